"""Incumbents: round a fractional point, then search around the result."""

import sys

import numpy as np

from pyomo_lbb.search.parts import Context, Heuristic, Visit
from pyomo_lbb.support.arrays import Array

#: The steps of a local search from a relaxation's point, and the further points tried at the root.
_ROOT_STEPS, _TREE_STEPS, _ROOT_STARTS = 300, 40, 3
#: The steps of the one before any relaxation.
_FIRST_STEPS = 300


class Heuristics:
    def __init__(
        self, context: Context, rounding: Heuristic | None, improvement: Heuristic
    ) -> None:
        self._search, self._rounding, self._improvement = context.search, rounding, improvement
        self._tried: set[int] = set()

    def start(self) -> None:
        self.try_near(np.full(self._search.problem.size, 0.5), _FIRST_STEPS)

    def try_near(self, x: Array, steps: int) -> None:
        point = self._run(self._rounding, x, steps) if self._rounding else None
        if point is None and self._improvement.mends_rows:
            point = 1.0 * (x > 0.5)
        if (
            point is not None
            and (key := hash(tuple(np.flatnonzero(point).tolist()))) not in self._tried
        ):
            self._tried.add(key)
            self._run(self._improvement, point, steps)

    def round(self, visit: Visit, X: Array) -> None:
        """``X[j] / x[j]`` is the relaxed point given ``x_j = 1``. It is less of a mixture."""
        x, completed = X.diagonal(), visit.restriction.completed
        self.try_near(completed(x), _ROOT_STEPS if visit.is_root else _TREE_STEPS)
        for j in np.argsort(np.abs(x - 0.5), kind="stable")[: _ROOT_STARTS * visit.is_root]:
            if 0.01 < x[j] < 0.99:
                self.try_near(completed(X[j] / x[j]), _ROOT_STEPS)

    def use_remaining_time(self) -> None:
        if (x := self._search.x) is not None and self._search.limits.remaining:
            self._run(self._improvement, x[: self._search.problem.size], sys.maxsize)

    def _run(self, heuristic: Heuristic, x: Array, steps: int) -> Array | None:
        with self._search.statistics.timing(heuristic.name):
            point = heuristic.propose(x, steps)
            if point is not None and len(others := self._search.problem.others):
                self._search.offer_integers(np.r_[point, np.zeros(len(others))])
            elif point is not None:
                self._search.offer(point)
        return point
