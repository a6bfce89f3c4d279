"""Reductions, and the chain that leads from a problem through them and back."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from pyomo_lbb.model.problem import Problem
from pyomo_lbb.support.arrays import Array

#: The name of a reduction, and the choices that it was applied to.
Step = tuple[str, Array]


class Inapplicable(Exception):
    """The choices are not valid for this problem."""


def _unchanged(point: Array) -> Array:
    return point


class Reduced(NamedTuple):
    """A problem with the same optimum. In presolve, the binaries keep their places."""

    problem: Problem
    #: From a reduced point to an original one, and back. Only integers need to come out right.
    restore: Callable[[Array], Array] = _unchanged
    project: Callable[[Array], Array] = _unchanged
    #: The most by which rounding can have raised the optimum.
    cost_error: float = 0.0


class Reduction(NamedTuple):
    """``find`` chooses, and may change between releases. ``apply`` checks, and must not.

    A certificate records the choices, and ``verify`` applies them again. So ``apply`` must raise
    ``Inapplicable`` for any choices with which it could raise the optimum.
    """

    name: str
    find: Callable[[Problem], Array]
    apply: Callable[[Problem, Array], Reduced]


@dataclass(frozen=True)
class Chain:
    """``problem`` is what the ``steps`` have made of the first one."""

    problem: Problem
    steps: tuple[Step, ...] = ()
    results: tuple[Reduced, ...] = ()

    def then(self, reduction: Reduction, choices: Array) -> "Chain":
        return self.followed_by((reduction.name, choices), reduction.apply(self.problem, choices))

    def followed_by(self, step: Step, result: Reduced) -> "Chain":
        # The problems in between would take memory, and are not needed again.
        results = (*self.results, result._replace(problem=None))  # type: ignore[arg-type]
        return replace(
            self,
            problem=result.problem,
            steps=(*self.steps, step),
            results=results,
        )

    @property
    def cost_error(self) -> float:
        """The most by which rounding can have raised the optimum."""
        return sum(result.cost_error for result in self.results)

    @property
    def summary(self) -> tuple[str, ...]:
        counts = Counter[str]()
        for name, choices in self.steps:
            counts[name] += len(choices)
        return tuple(f"{name}: {count}" for name, count in counts.items())

    def restore(self, point: Array) -> Array:
        """The integers of an original point. The continuous values are to be solved for."""
        for result in reversed(self.results):
            point = result.restore(point)
        return point

    def project(self, point: Array) -> Array:
        """The integers of a reduced point that costs no more than this feasible one."""
        for result in self.results:
            point = result.project(point)
        return point
