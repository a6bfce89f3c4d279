"""What ``lbb.bound`` and ``lbb.solve`` report."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyomo_lbb.arrays import Array
    from pyomo_lbb.proof.certificate import Certificate


class Status(StrEnum):
    """Why a run ended. Members compare equal to their lower-case names."""

    #: The bound is within ``tol`` of the relaxation's optimum.
    CONVERGED = "converged"
    #: ``solve`` closed the gap.
    OPTIMAL = "optimal"
    #: No point is feasible.
    INFEASIBLE = "infeasible"
    #: The relaxation, or for ``solve`` the problem, has no finite optimum.
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    #: ``solve`` filled the memory for open nodes.
    MEMORY_LIMIT = "memory_limit"
    #: Ctrl-C, or the callback asked for a stop.
    INTERRUPTED = "interrupted"
    #: Rounding keeps the run from reaching its tolerance. The bound is valid all the same.
    STALLED = "stalled"


@dataclass(frozen=True)
class Progress:
    """A bound that was proved after ``seconds`` and ``iterations``.

    In ``solve`` the iterations are nodes, and ``incumbent`` is the best objective found so far.
    """

    seconds: float
    value: float
    iterations: int
    incumbent: float | None = None


@dataclass(frozen=True, eq=False)
class BoundResult:
    """A proved bound.

    Attributes
    ----------
    value
        A lower bound for a minimisation and an upper bound for a maximisation, constant included.
        It is exactly what :func:`pyomo_lbb.verify` returns for ``certificate``.
    status
        Why the run ended. ``value`` is valid whatever it is.
    x
        The relaxation's values of the binaries, or None where it is infeasible or unbounded.
    names
        The name of each entry of ``x``.
    history
        Each improvement of the bound.
    certificate
        The proof. It is None for an unbounded relaxation, whose infinite ``value`` needs none.
    method
        The method that was asked for.
    engine
        The engine that ran.
    seconds
        The time of the whole call.
    iterations
        The engine's steps, passes or HiGHS iterations.
    """

    value: float
    status: Status
    method: str
    engine: str
    seconds: float
    iterations: int
    x: Array | None = field(repr=False)
    names: tuple[str, ...] = field(repr=False)
    history: tuple[Progress, ...] = field(repr=False)
    certificate: Certificate | None = field(repr=False)


@dataclass(frozen=True, eq=False)
class SolveResult:
    """The best solution that was found, and how far it can be from the optimum.

    Attributes
    ----------
    status
        ``optimal`` only when the gap is closed.
    objective
        The objective at ``x``, or None without a solution.
    bound
        No feasible point is better than this.
    x
        The binaries and then any other variables, or None without a solution.
    names
        The name of each entry of ``x``.
    history
        Each improvement of the bound or the solution.
    engine
        ``branch_and_bound``, or ``highs`` where a MILP solver took over.
    seconds
        The time of the whole call.
    nodes
        The nodes of the search.
    """

    status: Status
    objective: float | None
    bound: float
    engine: str
    seconds: float
    nodes: int
    x: Array | None = field(repr=False)
    names: tuple[str, ...] = field(repr=False)
    history: tuple[Progress, ...] = field(repr=False)

    @property
    def gap(self) -> float:
        """``|objective - bound| / |objective|``, and infinite without a solution."""
        return relative_gap(self.objective, self.bound)


def relative_gap(objective: float | None, bound: float) -> float:
    if objective == bound:
        return 0.0
    return abs(objective - bound) / abs(objective) if objective else math.inf
