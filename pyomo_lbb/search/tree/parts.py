"""The kinds of part that a tree is made of. The loop knows only these protocols.

The fourth kind, ``cuts.Separator``, is called by the node bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from pyomo_lbb.search.method import Method
from pyomo_lbb.search.tree.restriction import Restriction
from pyomo_lbb.support.arrays import Array

#: A state for each child, with a bound on its cost.
Children = list[tuple[Array, float]]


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
    #: Whether it gets far from its start, so that the incumbent is as good a start as any.
    wanders: bool

    @staticmethod
    def suits(method: Method) -> bool: ...

    def __init__(self, method: Method) -> None: ...

    def propose(self, x: Array, steps: int) -> Array | None:
        """A binary point near ``x``, which is fractional for a rounding and binary otherwise."""


class BranchingRule(Protocol):
    name: str

    def __init__(self, method: Method) -> None: ...

    def split(self, visit: Visit, relaxed: Relaxed, state: Array) -> Children | None:
        """States that hold an optimum of ``state``, the likeliest first. None to pass."""
