"""The nodes that wait, best bound first, under a cap on their memory."""

import heapq
import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from pyomo_lbb.search.tree.parts import Children, WarmStart
from pyomo_lbb.support.arrays import Array

#: The bytes of a node, beside its state.
_NODE_BYTES = 400
#: Warm starts may fill this share of the cap. The rest is kept for the nodes themselves.
_WARM_START_SHARE = 0.9


@dataclass(order=True)
class Node:
    bound: float
    number: int
    state: Array = field(compare=False)
    warm_start: WarmStart | None = field(compare=False)


class OpenNodes:
    """Siblings share one warm start, whose bytes count until the last of them is taken."""

    def __init__(self, cap: float) -> None:
        self.heap: list[Node] = []
        self.cap, self.nbytes, self._count = cap, 0, 0
        self._users: Counter[WarmStart] = Counter()

    @property
    def least_bound(self) -> float:
        return self.heap[0].bound if self.heap else math.inf

    def push(self, children: Children, warm_start: WarmStart | None) -> bool:
        """Add all children, or none if they pass the cap."""
        needed = sum(_NODE_BYTES + state.nbytes for state, _ in children)
        if self.nbytes + needed > self.cap:
            return False
        self.nbytes += needed
        if (
            warm_start
            and children
            and self.nbytes + warm_start.nbytes <= _WARM_START_SHARE * self.cap
        ):
            self.nbytes += warm_start.nbytes
            self._users[warm_start] = len(children)
        else:
            warm_start = None
        for state, bound in children:
            self._count += 1
            heapq.heappush(self.heap, Node(bound, self._count, state, warm_start))
        return True

    def extend(self, nodes: list[Node]) -> bool:
        """Add all of these nodes from another tree, or none if they pass the cap."""
        room = self.cap - self.nbytes - sum(_NODE_BYTES + node.state.nbytes for node in nodes)
        families: dict[WarmStart | None, Children] = defaultdict(list)
        for node in sorted(nodes) if room >= 0 else ():
            families[node.warm_start].append((node.state, node.bound))
        for warm_start, children in families.items():
            taken = warm_start.nbytes if warm_start else 0
            self.push(children, warm_start if taken <= room else None)
            room -= taken * (taken <= room)
        return room >= 0

    def pop(self) -> Node:
        node = heapq.heappop(self.heap)
        self.nbytes -= _NODE_BYTES + node.state.nbytes
        if node.warm_start:
            self._users[node.warm_start] -= 1
            if not self._users[node.warm_start]:
                del self._users[node.warm_start]
                self.nbytes -= node.warm_start.nbytes
        return node
