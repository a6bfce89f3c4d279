"""The kinds of part that the search is made of, and what they are given.

The loop in ``tree`` knows only these protocols. ``policy`` lists the parts and chooses among them.
The fourth kind, ``cuts.Separator``, is called by the node bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pyomo_lbb.bounds.subproblems import Subproblems
from pyomo_lbb.search.restriction import FREE, Restriction, Restrictor
from pyomo_lbb.search.state import SearchState
from pyomo_lbb.structure.network import Network, find_network
from pyomo_lbb.structure.symmetry import Symmetry, is_cut
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.kernels import Kernel, are_ready

#: A state for each child, with a bound on its cost.
Children = list[tuple[Array, float]]
_TINY, _MAX_SYMMETRY_NONZEROS = 36, 2_000_000


class Context:
    """What all parts of one search share. Each part is built from it."""

    def __init__(self, search: SearchState) -> None:
        self.search, self.problem = search, search.problem
        choices = int((self.problem.lower == self.problem.upper).sum())
        #: A tiny problem is solved before the compiler would be ready.
        self.is_tiny = self.problem.size <= _TINY + 2 * min(choices, _TINY // 2)
        #: The orbits under the symmetries that keep a set of ones, or None where all are trivial.
        self.orbits: dict[bytes, Array | None] = {}
        self._known: Context | None = None

    def for_subtree(self, search: SearchState) -> "Context":
        """It shares what depends on the problem alone."""
        other = Context(search)
        other.is_tiny, other.orbits, other._known = False, self.orbits, self
        other.network, other.restrictor = self.network, self.restrictor
        return other

    def may_compile(self, *kernels: Kernel) -> bool:
        return not self.is_tiny and are_ready(self.search.limits.remaining, *kernels)

    @cached_property
    def network(self) -> Network | None:
        return find_network(self.problem)

    @cached_property
    def restrictor(self) -> Restrictor:
        return Restrictor(self.problem, self.network)

    @cached_property
    def root_state(self) -> Array:
        """For a cut, half the points will do."""
        state = np.full(self.problem.size, FREE, np.int8)
        if is_cut(self.problem):
            state[abs(self.problem.Q).sum(axis=1).argmax()] = 0
        return state

    @cached_property
    def symmetry(self) -> Symmetry | None:
        problem = self.problem
        if self._known:
            return self._known.symmetry
        if problem.Q.nnz + problem.A.nnz + problem.row_products.nnz > _MAX_SYMMETRY_NONZEROS:
            return None
        return Symmetry(problem, self.root_state != FREE)

    @cached_property
    def subproblems(self) -> Subproblems:
        return Subproblems(self.problem, self.network, True, self.search.limits)


class WarmStart(Protocol):
    """What a node bound leaves to itself for the children. Other node bounds ignore it."""

    @property
    def nbytes(self) -> int: ...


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

    def bound(self, visit: Visit) -> Relaxed | None:
        """Raise the visit's bound by what is proved. None if there is nothing to branch on."""


class Heuristic(Protocol):
    """Its points are proposals. The search checks them against the original rows."""

    name: str
    #: Whether it can start from a binary point that breaks rows.
    mends_rows: bool

    @staticmethod
    def suits(context: Context) -> bool: ...

    def __init__(self, context: Context) -> None: ...

    def propose(self, x: Array, steps: int) -> Array | None:
        """A binary point near ``x``, which is fractional for a rounding and binary otherwise."""


class BranchingRule(Protocol):
    name: str

    def __init__(self, context: Context) -> None: ...

    def split(self, visit: Visit, relaxed: Relaxed, state: Array) -> Children | None:
        """States that hold an optimum of ``state``, the likeliest first. None to pass."""
