"""Incumbents: round a fractional point, then search around it."""

import sys

import numpy as np

from pyomo_lbb.arrays import Array
from pyomo_lbb.bounds.subproblems import Subproblems
from pyomo_lbb.exact.local_search import LocalSearch
from pyomo_lbb.exact.restriction import FREE, Restrictor
from pyomo_lbb.exact.standing import Standing


class Heuristics:
    def __init__(self, standing: Standing, restrictor: Restrictor, root: Subproblems) -> None:
        self.standing, self.restrictor, self.root = standing, restrictor, root
        self._search = LocalSearch(standing.problem, restrictor.costs, root.assignment)
        self._tried: set[int] = set()

    def try_near(self, x: Array, steps: int) -> None:
        point = self._rounded(x)
        if point is None or (key := hash(tuple(np.flatnonzero(point).tolist()))) in self._tried:
            return
        self._tried.add(key)
        self.standing.offer(point)
        if self.root.paths and self.root.paths.is_alone:
            self._relinearize(point)
        else:
            self.standing.offer(self._search.improved(point, steps, self.standing.watch))

    def try_rows(self, X: Array, count: int, steps: int) -> None:
        """Row j of ``X`` is a point given ``x_j = 1``. It leaves a mixture of optima behind."""
        x = X.diagonal()
        self.try_near(x, steps)
        for j in np.argsort(np.abs(x - 0.5), kind="stable")[:count]:
            if 0.01 < x[j] < 0.99:
                self.try_near(X[j] / x[j], steps)

    def use_remaining_time(self) -> None:
        standing = self.standing
        if standing.x is not None:
            standing.offer(self._search.improved(standing.x, sys.maxsize, standing.watch))

    def _rounded(self, x: Array) -> Array | None:
        if self.root.assignment or (self.root.paths and self.root.paths.is_alone):
            found = (self.root.assignment or self.root.paths).whole(-x)  # type: ignore[union-attr]
            return found[1] if found else None
        return self._dive(x)

    def _dive(self, x: Array) -> Array | None:
        """Fix the binaries from the largest down, and follow what the rows then force."""
        propagated, watch = self.restrictor.propagated, self.standing.watch
        if not len(self.standing.problem.lower):
            return 1.0 * (x > 0.5)
        state = propagated(np.full(len(x), FREE, np.int8))
        is_tied = self.root.choices.uses > 0
        for j in np.argsort(-x, kind="stable"):
            if state is None or watch.reason_to_stop():
                return None
            if state[j] == FREE:
                state[j] = x[j] > 0.5 or is_tied[j]
                if (following := propagated(state)) is None:
                    state[j] = 1 - state[j]
                    following = propagated(state)
                state = following
        return None if state is None else state.astype(float)

    def _relinearize(self, point: Array) -> None:
        """Take the shortest path for the costs as they look from the last one, while that helps."""
        costs = self.restrictor.costs
        for _ in range(10):
            following = self._rounded(-(2 * costs @ point + (1 - 2 * point) * costs.diagonal()))
            if following is None or following @ costs @ following >= point @ costs @ point:
                return
            self.standing.offer(point := following)
