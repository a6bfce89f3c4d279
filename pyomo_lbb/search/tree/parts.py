"""The parts of the relaxation of binaries: node bounds, local searches and rules that fix binaries.

A further kind, ``cuts.Separator``, is called by the node bounds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from pyomo_lbb.bounds.fixing import conditional_bounds, conditional_weights
from pyomo_lbb.bounds.identity import Identity
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.proof.restriction import Restriction
from pyomo_lbb.proof.verify import remainder_of
from pyomo_lbb.search.method import Method, Steps
from pyomo_lbb.search.tree.node import WarmStart
from pyomo_lbb.support.arrays import Array

if TYPE_CHECKING:
    from pyomo_lbb.search.drafts import Step

#: A state for each child, with a bound on its cost.
Children = list[tuple[Array, float]]


@dataclass
class Visit:
    """A node while it is being bounded. ``bound`` refers to the costs of the whole problem."""

    restriction: Restriction
    bound: float
    is_root: bool
    warm_start: Any
    #: Hears of each better bound.
    publish: Callable[[float], None]
    heuristics: Callable[["Visit", Array], None]
    #: Where a proof is made: what it will say of this node, and who hears of each change to that.
    step: "Step | None" = None
    enter: Callable[["Step"], None] = lambda _: None

    def __post_init__(self) -> None:
        #: Row v holds, for each j, a bound for the points with ``x_j = v``.
        self.conditional = np.full((2, self.restriction.problem.size), self.bound)
        #: Whether no split could raise the bound any more.
        self.is_settled = False
        self._inherited, self._best = self.bound, -math.inf

    def prove(
        self, certificate: Certificate, identity: Identity | None, closes: Callable[[float], bool]
    ) -> float:
        """Raise the bounds by a certificate, which completes ``identity``. Returns its value."""
        restriction = self.restriction
        remainder = remainder_of(restriction.problem, certificate)
        value, bound = remainder.minimum, restriction.bound_from(remainder.minimum)
        is_open = math.isfinite(bound) and not closes(max(bound, self.bound))
        if self.step is None and identity and is_open:
            found = restriction.with_offset(conditional_bounds(identity, certificate, value))
            self.conditional = np.maximum(self.conditional, found)
        if self.step and value > self._best:  # only this one will be in the proof
            weights = conditional_weights(identity, certificate) if identity and is_open else None
            columns = np.arange(0 if weights is None else restriction.problem.size)
            found = restriction.with_offset(remainder.conditional(columns, weights))
            self.conditional, self._best = np.maximum(found, self._inherited), value
            self.note(certificate=certificate, weights=weights, variables=restriction.variables)
        self.raise_bound(bound)
        return value

    def note(self, **changes: Any) -> None:
        """Change what the proof says of this node. Another thread may be reading the old step."""
        if self.step:
            fields = self.step.fields | changes.pop("fields", {})
            self.step = replace(self.step, fields=fields, **changes)
            self.enter(self.step)

    def round(self, X: Array) -> None:
        """Look for incumbents near a relaxed ``X`` over the restriction's binaries."""
        self.heuristics(self, X)

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)
        self.publish(self.bound)


@dataclass(frozen=True)
class Relaxed:
    """What the relaxation of an open node says, over the restriction's binaries."""

    X: Array
    #: Row v holds, for each j, a bound for the points with ``x_j = v``.
    conditional: Array
    warm_start: WarmStart | None
    #: How much a branching on each binary promises, where ``X`` does not tell.
    scores: Array | None = None


class NodeBound(Protocol):
    name: str

    def bound(self, visit: Visit) -> Steps[Relaxed | None]:
        """Raise the visit's bound by what is proved. None if there is nothing to branch on."""


class Heuristic(Protocol):
    """Its points are proposals. The search checks them against the original rows."""

    name: str
    #: Whether it can start from a binary point that breaks rows.
    mends_rows: bool
    #: Whether it gets far from its start, so that the incumbent is as good a start as any.
    wanders: bool

    @staticmethod
    def suits(method: Method) -> bool: ...

    def __init__(self, method: Method) -> None: ...

    def propose(self, x: Array, steps: int) -> Steps[Array | None]:
        """A binary solution near the binary vector ``x``."""


class FixingRule(Protocol):
    name: str

    def __init__(self, method: Method) -> None: ...

    def split(self, visit: Visit, relaxed: Relaxed, state: Array) -> Children | None:
        """States that hold an optimum of ``state``, the likeliest first. None to pass."""
