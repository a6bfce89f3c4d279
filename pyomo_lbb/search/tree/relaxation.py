"""The two kinds of plug-in that the tree knows: relaxations and branching rules."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from pyomo_lbb.search.drafts import Ledger
from pyomo_lbb.search.method import Steps
from pyomo_lbb.search.tree.node import Node
from pyomo_lbb.support.arrays import Array


class Place(NamedTuple):
    """What a relaxation may know of the tree while it bounds a node."""

    is_root: bool
    #: Takes a bound of the node as soon as it is proved, so that a long node shows its progress.
    publish: Callable[[float], None]
    #: Where a proof is written, it takes the record of the node.
    ledger: Ledger | None


@dataclass(frozen=True)
class Bounded:
    """What a relaxation found out about a node.

    Every solution in the node costs at least ``bound``. One that is not in ``rest`` has been
    offered to the search, or costs at least ``cut_off``.
    """

    bound: float
    #: What is left to split, with the warm start for its children. None if no split could help.
    rest: Node | None = None
    #: The relaxation's values of the box's variables, if it has any.
    values: Array | None = None
    cut_off: float = math.inf
    #: For branching rules that work with this relaxation only.
    detail: Any = None


class BranchingRule(Protocol):
    def split(self, node: Node, found: Bounded) -> list[Node] | None:
        """Children that together hold an optimum of ``found.rest``, the most promising first.

        None leaves the node to the next rule. No children give it up, and its bound then stays in
        the bound of the tree.
        """


class Relaxation:
    """Bounds boxes. It offers the solutions that it meets to the search, and counts its work."""

    #: The first rule that does not return None splits a node. The last one must not.
    rules: Sequence[BranchingRule]
    #: The tree adds to this table the gain and the count of each ``Branch``, as in ``Pseudocosts``.
    pseudocosts: Array | None = None
    #: Every so many nodes, and until there is a solution, the tree dives to a leaf. 0 means never.
    dive_every = 0
    #: Whether the newest of the nodes with equal bounds goes first, which reaches leaves sooner.
    prefers_newest = False
    #: Whether it adds to ``search.nodes`` itself, since it searches a tree of its own.
    counts_nodes = False
    #: The work before a new instance can bound a node quickly. A worker pays it for each task.
    setup_work = 0.0

    def bound(self, node: Node, place: Place) -> Steps[Bounded]:
        """It yields wherever it can be paused. A limit raises ``Stop``."""
        raise NotImplementedError

    def for_workers(self) -> Any:
        """What ``BranchAndBound.relaxation`` needs to build its like in another process."""
        return None
