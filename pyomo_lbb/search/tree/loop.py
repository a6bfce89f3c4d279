"""Best-first branch and bound. The loop knows the kinds of part, and no part by name."""

import math
from typing import TYPE_CHECKING

import numpy as np

from pyomo_lbb.proof.restriction import FREE
from pyomo_lbb.search.drafts import Ledger, Step
from pyomo_lbb.search.tree.open_nodes import Node, OpenNodes
from pyomo_lbb.search.tree.parts import Children, Relaxed, Visit
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.limits import Stop
from pyomo_lbb.support.progress import Status

if TYPE_CHECKING:
    from pyomo_lbb.search.tree.method import TreeMethod

#: A node that fixes this share of its free binaries is bounded again before it is split.
_WORTH_REPEATING = 0.3


class Tree:
    """The tree below ``start``, which is the root if the tree ``is_whole``."""

    def __init__(self, method: "TreeMethod", start: Node, is_whole: bool) -> None:
        draft, is_proving = method.search.draft, method.analysis.is_proving
        self.ledger = Ledger(start.state) if is_proving else None
        if draft and is_whole:
            self.ledger = draft.add_tree(start.state)
        self._search, self._restrictor = method.search, method.analysis.restrictor
        self._node_bounds, self._branching_rules, self._rounding = method.parts
        self.open = OpenNodes(method.search.settings.max_node_memory)
        #: The least bound of all that was cut off.
        self.discarded = math.inf
        self._has_grown, self._start = not is_whole, start
        self._node_work = 4e-3 + 1e-7 * method.analysis.row_entries + 5e-8 * len(start.state) ** 2

    @property
    def least_bound(self) -> float:
        """Of all nodes that are left."""
        return self.open.least_bound

    def run(self, most_work: float = math.inf, most_nodes: float = math.inf) -> None:
        """A limit raises ``Stop``."""
        search = self._search
        if not self.open.extend([self._start]):
            raise Stop(Status.MEMORY_LIMIT)
        while not search.closes(self.least_bound) and search.nodes < most_nodes:
            search.check_limits()
            self.advance()
            self.publish(math.inf)
            if search.limits.work >= most_work:
                break
        self.publish(math.inf)

    def advance(self) -> None:
        self._search.nodes += 1
        self._process(self.open.pop(), not self._has_grown)
        self._has_grown = True

    def _process(self, node: Node, is_root: bool) -> None:
        search, statistics = self._search, self._search.statistics
        if (state := self._unsettled(node.state)) is None:
            return
        search.limits.spend(self._node_work)
        restriction = self._restrictor.restricted(state)
        hooks = self.publish, self._rounding.round
        visit = Visit(restriction, node.bound, is_root, node.warm_start, *hooks)
        if self.ledger:
            visit.step, visit.enter = Step(node.state), self.ledger.enter
        for rule in self._node_bounds:
            with statistics.timing(rule.name):
                relaxed = rule.bound(visit)
                if search.closes(visit.bound) or visit.is_settled:
                    self.discarded = min(self.discarded, visit.bound)
                    state = None
                elif relaxed:
                    state = self._with_fixings(visit, relaxed)
                if state is None:
                    statistics.gain("nodes closed")
                    return
            if relaxed:
                children = self._children(visit, relaxed, state)
                self._push(children, relaxed)
                if self.ledger:
                    _note_split(visit, state, [child for child, _ in children])
                return
        raise AssertionError("the last node bound must give something to branch on")

    def _unsettled(self, given: Array) -> Array | None:
        """The state with all that the rows force, unless that leaves one point or none."""
        state = self._restrictor.propagated(given)
        if state is None or (state == FREE).any() or self.ledger:
            return state
        point = np.r_[state, np.zeros(len(self._search.problem.others))]
        self.discarded = min(self.discarded, self._search.offer_integers(point))
        return None

    def _with_fixings(self, visit: Visit, relaxed: Relaxed) -> Array | None:
        """Fix each binary whose other value is cut off. None if both values of one are."""
        state, variables = visit.restriction.state.copy(), visit.restriction.variables
        is_closed = (relaxed.conditional > self._search.cutoff) & (state[variables] == FREE)
        self.discarded = relaxed.conditional[is_closed].min(initial=self.discarded)
        is_fixed = is_closed.any(axis=0)
        visit.note(
            fields={"zeros": variables[is_fixed & ~is_closed[0]], "ones": variables[is_closed[0]]}
        )
        if is_closed.all(axis=0).any():
            return None
        state[variables[is_fixed]] = is_closed[0, is_fixed]
        self._search.statistics.gain("binaries fixed", is_fixed.sum())
        return state

    def _children(self, visit: Visit, relaxed: Relaxed, state: Array) -> Children:
        before, statistics = visit.restriction.state, self._search.statistics
        if (state != before).sum() >= _WORTH_REPEATING * (before == FREE).sum():
            return [(state, visit.bound)]
        for rule in self._branching_rules:
            with statistics.timing(rule.name):
                if (children := rule.split(visit, relaxed, state)) is not None:
                    statistics.gain("children", len(children))
                    return [(child, max(bound, visit.bound)) for child, bound in children]
        raise AssertionError("the last branching rule must split every node")

    def _push(self, children: Children, relaxed: Relaxed | None) -> None:
        if not self.open.push(children, relaxed.warm_start if relaxed else None):
            raise Stop(Status.MEMORY_LIMIT)

    def publish(self, current: float) -> None:
        bound = min(current, self.least_bound, self.discarded)
        if self.ledger and bound > self._start.bound:  # what it was given, it cannot prove
            self.ledger.bound = max(self.ledger.bound, bound)
        self._search.raise_bound(bound)


def _note_split(visit: Visit, state: Array, children: list[Array]) -> None:
    """Each child but the last sets a binary to 1, which those after it have at 0."""
    children = sorted(children, key=lambda child: int((child == 0).sum()))
    members = [int(((child == 1) & (state != 1)).argmax()) for child in children[:-1]]
    visit.note(fields={"split": np.array(members, int)}, children=children)
