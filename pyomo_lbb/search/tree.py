"""Best-first branch and bound. The loop knows the kinds of part, and no part by name."""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from pyomo_lbb.search.heuristics.runner import Heuristics
from pyomo_lbb.search.open_nodes import Node, OpenNodes
from pyomo_lbb.search.parts import BranchingRule, Children, Context, NodeBound, Relaxed, Visit
from pyomo_lbb.search.restriction import FREE
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.limits import Stop
from pyomo_lbb.support.progress import Status

#: A node that fixes this share of its free binaries is bounded again before it is split.
_WORTH_REPEATING = 0.3


class Policy(Protocol):
    heuristics: Heuristics
    branching_rules: list[BranchingRule]
    #: Whether to leave the tree for another method.
    gives_up: bool

    def root_state(self) -> Array: ...

    def node_bounds(self, visit: Visit) -> Iterator[NodeBound]:
        """The bounds to try in turn. Each choice may depend on what the ones before proved."""


class Tree:
    """The tree below ``start``, or the whole one."""

    def __init__(self, context: Context, policy: Policy, start: Node | None = None) -> None:
        self._search, self._restrictor, self._policy = context.search, context.restrictor, policy
        self.open = OpenNodes(context.search.settings.max_node_memory)
        #: The least bound of all that was cut off.
        self.discarded = math.inf
        self._has_grown, self._start = start is not None, start

    @property
    def least_bound(self) -> float:
        """Of all nodes that are left."""
        return self.open.least_bound

    def run(self, most_nodes: float = math.inf) -> bool:
        """Whether the tree was not given up. A limit raises ``Stop``."""
        search, start = self._search, self._start
        if not self.open.extend(
            [start or Node(search.dual_bound, 0, self._policy.root_state(), None)]
        ):
            raise Stop(Status.MEMORY_LIMIT)
        while not search.closes(self.least_bound) and search.nodes < most_nodes:
            search.check_limits()
            if self._policy.gives_up:
                return False
            self.advance()
            self.publish(math.inf)
            if not start and not search.closes(self.least_bound):
                self._policy.heuristics.keep_up()
        self.publish(math.inf)
        return True

    def advance(self) -> None:
        self._search.nodes += 1
        self._process(self.open.pop(), not self._has_grown)
        self._has_grown = True

    def _process(self, node: Node, is_root: bool) -> None:
        search, statistics = self._search, self._search.statistics
        if (state := self._unsettled(node.state)) is None:
            return
        restriction = self._restrictor.restricted(state)
        hooks = self.publish, self._policy.heuristics.round
        visit, relaxed = Visit(restriction, node.bound, is_root, node.warm_start, *hooks), None
        for rule in self._policy.node_bounds(visit):
            if relaxed:  # a second relaxation costs what a node does, and counts as one
                search.check_limits()
                search.nodes += 1
            if relaxed and (state != visit.restriction.state).any():
                if (state := self._unsettled(state)) is None:
                    return
                visit.restriction = self._restrictor.restricted(state)
            with statistics.timing(rule.name):
                relaxed = rule.bound(visit) or relaxed
                if search.closes(visit.bound):
                    self.discarded = min(self.discarded, visit.bound)
                    state = None
                elif relaxed:
                    state = self._with_fixings(visit, relaxed)
                if state is None:
                    statistics.gain("nodes closed")
                    return
        assert relaxed, "the last node bound must give something to branch on"
        self._push(self._children(visit, relaxed, state), relaxed)

    def _unsettled(self, given: Array) -> Array | None:
        """The state with all that the rows force, unless that leaves one point or none."""
        state = self._restrictor.propagated(given)
        if state is None or (state == FREE).any():
            return state
        point = np.r_[state, np.zeros(len(self._search.problem.others))]
        self.discarded = min(self.discarded, self._search.offer_integers(point))
        return None

    def _with_fixings(self, visit: Visit, relaxed: Relaxed) -> Array | None:
        """Fix each binary whose other value is cut off. None if both values of one are."""
        state, variables = visit.restriction.state.copy(), visit.restriction.variables
        is_closed = (relaxed.conditional > self._search.cutoff) & (state[variables] == FREE)
        self.discarded = relaxed.conditional[is_closed].min(initial=self.discarded)
        if is_closed.all(axis=0).any():
            return None
        is_fixed = is_closed.any(axis=0)
        state[variables[is_fixed]] = is_closed[0, is_fixed]
        self._search.statistics.gain("binaries fixed", is_fixed.sum())
        return state

    def _children(self, visit: Visit, relaxed: Relaxed, state: Array) -> Children:
        before, statistics = visit.restriction.state, self._search.statistics
        if (state != before).sum() >= _WORTH_REPEATING * (before == FREE).sum():
            return [(state, visit.bound)]
        for rule in self._policy.branching_rules:
            with statistics.timing(rule.name):
                if (children := rule.split(visit, relaxed, state)) is not None:
                    statistics.gain("children", len(children))
                    return [(child, max(bound, visit.bound)) for child, bound in children]
        raise AssertionError("the last branching rule must split every node")

    def _push(self, children: Children, relaxed: Relaxed | None) -> None:
        if not self.open.push(children, relaxed.warm_start if relaxed else None):
            raise Stop(Status.MEMORY_LIMIT)

    def publish(self, current: float) -> None:
        self._search.raise_bound(min(current, self.least_bound, self.discarded))
