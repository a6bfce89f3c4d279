"""Search depth first where the rows split the binaries into choices of one."""

from collections.abc import Callable

import numpy as np

from pyomo_lbb.bounds.subproblems.assignment import Choices
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.search.depth_first.choice_kernel import BRANCH, search_choices
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.rounding import EPS


class ChoiceSearch:
    name = "choice nodes"

    @staticmethod
    def suits(problem: Problem) -> bool:
        choices = Choices(problem)
        return bool(choices.are_disjoint_and_alone and choices.uses.all())

    @staticmethod
    def setup_work(problem: Problem) -> float:
        return 1e-3 + 3e-8 * problem.size**2

    def __init__(self, problem: Problem, memory: float, must_stop: Callable[[], object]) -> None:
        members, size = Choices(problem).members, problem.size
        self._order, starts = np.concatenate(members), np.cumsum([0, *map(len, members)])
        Q, count = problem.Q.toarray()[np.ix_(self._order, self._order)], len(members)
        sums = np.add.reduceat(np.add.reduceat(np.abs(Q), starts[:-1]), starts[:-1], axis=1)
        np.fill_diagonal(sums, 0)
        links, rounding = np.argwhere(np.triu(sums)).copy(), 8 * (count + 4) * EPS
        strengths = np.sqrt(sums / np.outer(*[np.diff(starts)] * 2))
        # Unsigned indices spare Numba its test for negative ones.
        ends = np.c_[starts[:-1], starts[1:]].astype(np.uint32)
        self._data = (
            2 * Q,
            Q.diagonal().copy(),
            ends,
            links,
            strengths,
            rounding,
            rounding * np.abs(Q).sum(),
        )
        depth = int(max(min(memory / (8 * count * size), size + 2), 1))
        levels, moved = np.zeros((depth, 4), np.int64), np.zeros((depth, count, size))
        levels[0, BRANCH] = -1
        self._stack = levels, moved, np.ones((depth, size), bool), np.ones(count)
        self._sorted_point, self.point = np.zeros((2, size))
        self._shares = np.repeat(1 / np.diff(starts), np.diff(starts))

    def advance(self, tally: Array, cutoff: float, until: float) -> int:
        outcome = search_choices(
            *self._data, *self._stack, self._sorted_point, tally, cutoff, until
        )
        self.point[self._order] = self._sorted_point
        return int(outcome)

    def moments(self) -> Array:
        """Without a relaxed point, the costs alone decide where to branch."""
        return np.diag(self._shares[np.argsort(self._order)])
