"""Best-first branch and bound on certified bounds."""

import heapq
import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from pyomo_lbb.arrays import Array
from pyomo_lbb.bounds.result import Status
from pyomo_lbb.bounds.subproblems import Subproblems
from pyomo_lbb.errors import SizeLimitError
from pyomo_lbb.exact.branching import split
from pyomo_lbb.exact.heuristics import Heuristics
from pyomo_lbb.exact.inheritance import Inheritance
from pyomo_lbb.exact.node_bound import NodeBounder, OpenBound
from pyomo_lbb.exact.restriction import FREE, Restriction, Restrictor
from pyomo_lbb.exact.standing import Standing
from pyomo_lbb.structure.network import find_network
from pyomo_lbb.structure.points import candidate_points

#: A node with no more binaries and feasible points than this is enumerated.
LEAF_SIZE, LEAF_POINTS = 64, 6000
#: The bytes of a node, beside its state.
_NODE_BYTES = 400
#: A node that fixes this share of its binaries is bounded again before it is split.
_WORTH_REPEATING = 0.3


@dataclass(order=True)
class Node:
    bound: float
    number: int
    state: Array = field(compare=False)
    inherited: Inheritance | None = field(compare=False)


class OpenNodes:
    """A heap that counts its bytes. Siblings share one warm start."""

    def __init__(self, cap: float) -> None:
        self.heap: list[Node] = []
        self.cap, self.nbytes, self._count = cap, 0, 0
        self._heirs: Counter[Inheritance] = Counter()

    def push(self, children: list[tuple[Array, float]], inherited: Inheritance | None) -> bool:
        """Add all children, or none if they pass the cap. Warm starts leave a tenth of it free."""
        needed = sum(_NODE_BYTES + state.nbytes for state, _ in children)
        if self.nbytes + needed > self.cap:
            return False
        self.nbytes += needed
        if inherited and children and self.nbytes + inherited.nbytes <= 0.9 * self.cap:
            self.nbytes += inherited.nbytes
            self._heirs[inherited] = len(children)
        else:
            inherited = None
        for state, bound in children:
            self._count += 1
            heapq.heappush(self.heap, Node(bound, self._count, state, inherited))
        return True

    def pop(self) -> Node:
        node = heapq.heappop(self.heap)
        self.nbytes -= _NODE_BYTES + node.state.nbytes
        if node.inherited:
            self._heirs[node.inherited] -= 1
            if not self._heirs[node.inherited]:
                del self._heirs[node.inherited]
                self.nbytes -= node.inherited.nbytes
        return node


class Search:
    """The root is bounded by RLT1, then by DNN. The tree keeps DNN if that gained enough."""

    def __init__(self, standing: Standing, allows_semidefinite: bool) -> None:
        problem = standing.problem
        network = find_network(problem)
        self.standing, self.restrictor = standing, Restrictor(problem, network)
        root = Subproblems(problem, network, True, standing.watch)
        self.heuristics = Heuristics(standing, self.restrictor, root)
        self.open = OpenNodes(standing.settings.max_node_memory)
        self._allows_semidefinite, self._is_semidefinite = allows_semidefinite, False
        self._linear_bound = -math.inf
        #: The least bound of all that was cut off.
        self._discarded = math.inf

    def run(self, may_yield: bool) -> Status | None:
        """None, if it ``may_yield``, where the root shows that a MILP solver should do better."""
        standing = self.standing
        if not self.open.push([(self._root_state(), standing.bound)], None):
            return Status.MEMORY_LIMIT
        while self.open.heap and not standing.closes(self.open.heap[0].bound):
            standing.watch.check()
            if standing.nodes >= (standing.settings.max_nodes or math.inf):
                return Status.ITERATION_LIMIT
            if may_yield and standing.nodes == 2 and not self._has_an_edge:
                return None
            standing.nodes += 1
            if reason := self._process(self.open.pop()):
                return reason
            self._publish(math.inf)
        self._publish(math.inf)
        return Status.INFEASIBLE if standing.x is None else Status.OPTIMAL

    def _root_state(self) -> Array:
        """Where ``1 - x`` costs exactly what ``x`` does, as for a cut, half the points will do."""
        problem, Q = self.standing.problem, self.restrictor.costs
        state, weights = np.full(problem.size, FREE, np.int8), np.abs(Q).sum(axis=1)
        is_exact = (2 * Q % 1 == 0).all() and weights.max() < 2.0**51
        if is_exact and not len(problem.lower) and not Q.sum(axis=1).any():
            state[weights.argmax()] = 0
        return state

    @property
    def _has_an_edge(self) -> bool:
        """With a linear bound and inequalities only, as in a knapsack, a MILP solver is faster."""
        problem = self.standing.problem
        return bool(self._is_semidefinite or (problem.lower == problem.upper).any())

    def _publish(self, current: float) -> None:
        waiting = self.open.heap[0].bound if self.open.heap else math.inf
        self.standing.raise_bound(min(current, waiting, self._discarded))

    def _process(self, node: Node) -> Status | None:
        state = self.restrictor.propagated(node.state)
        if state is None or self._is_settled(state):
            return None
        restriction = self.restrictor.restricted(state)
        if self._enumerate(restriction):
            return None
        bounder = NodeBounder(
            self.standing, self.heuristics, restriction, node.bound, self._publish
        )
        found = bounder.run(self._is_semidefinite, node.inherited)
        if found is None or self.standing.closes(bounder.value):
            self._discarded = min(self._discarded, bounder.value)
            return None
        if bounder.stop != Status.STALLED:
            return bounder.stop
        children = self._children(restriction, found, bounder.value)
        # The iterate of RLT1 is a poor start for DNN.
        is_changing = self.standing.nodes == 1 and self._is_semidefinite
        inheritance = None if is_changing else found.inheritance
        return None if self.open.push(children, inheritance) else Status.MEMORY_LIMIT

    def _is_settled(self, state: Array) -> bool:
        if (state == FREE).any():
            return False
        self.standing.offer(state)
        return True

    def _enumerate(self, restriction: Restriction) -> bool:
        problem, standing = restriction.problem, self.standing
        if problem.size > LEAF_SIZE:
            return False
        try:
            points = candidate_points(problem, LEAF_POINTS).astype(float)
        except SizeLimitError:
            return False
        costs = ((points @ problem.Q.toarray()) * points).sum(axis=1)
        for k in np.argsort(costs, kind="stable"):
            if costs[k] + restriction.offset - standing.cost_error >= standing.incumbent:
                break
            standing.offer(restriction.completed(points[k]))
        return True

    def _children(
        self, restriction: Restriction, found: OpenBound, value: float
    ) -> list[tuple[Array, float]]:
        standing, state = self.standing, restriction.state.copy()
        is_free = state[restriction.variables] == FREE
        is_closed = (found.conditional > standing.cutoff) & is_free
        self._discarded = found.conditional[is_closed].min(initial=self._discarded)
        if is_closed.all(axis=0).any():
            return []
        is_fixed = is_closed.any(axis=0)
        state[restriction.variables[is_fixed]] = is_closed[0, is_fixed]
        if self._changes_relaxation(value) or is_fixed.sum() >= _WORTH_REPEATING * is_free.sum():
            return [(state, value)]
        return [(child, max(bound, value)) for child, bound in split(restriction, found, state)]

    def _changes_relaxation(self, value: float) -> bool:
        standing = self.standing
        if standing.nodes == 1 and self._allows_semidefinite:
            self._linear_bound, self._is_semidefinite = value, True
            return True
        if standing.nodes == 2 and self._is_semidefinite and standing.x is not None:
            gaps = standing.incumbent - value, standing.incumbent - self._linear_bound
            self._is_semidefinite = gaps[0] < 0.7 * gaps[1]
        return False
