"""Incumbents: round a fractional point, then search around the result."""

import sys

import numpy as np

from pyomo_lbb.search.heuristics.hyperplanes import best_by_hyperplanes
from pyomo_lbb.search.parts import Context, Heuristic, Visit
from pyomo_lbb.support.arrays import Array

#: The steps of a local search from a relaxation's point, and the further points tried at the root.
_ROOT_STEPS, _TREE_STEPS, _ROOT_STARTS = 300, 40, 3
#: The steps of the one before any relaxation.
_FIRST_STEPS = 300
_LONG_RUNS, _LONG_STEPS = 6, 3000
_STEPS_PER_NODE, _MOST_STEPS = 100, 100_000


class Heuristics:
    def __init__(
        self, context: Context, rounding: Heuristic | None, improvement: Heuristic
    ) -> None:
        self._search, self._rounding, self._improvement = context.search, rounding, improvement
        self._tried: set[int] = set()
        self._kept_up_at, self._random = 3, np.random.default_rng(0)
        # A random point meets no more than one equality.
        self._wants_hyperplanes = (context.problem.lower == context.problem.upper).sum() <= 1

    def start(self) -> None:
        self.try_near(np.full(self._search.problem.size, 0.5), _FIRST_STEPS)

    def keep_up(self) -> None:
        """Whenever the tree has doubled, give the local search a share of that work."""
        if (nodes := self._search.nodes) >= 2 * self._kept_up_at:
            self._kept_up_at = nodes
            self.intensify(min(_STEPS_PER_NODE * nodes, _MOST_STEPS))

    def intensify(self, steps: int = _LONG_STEPS) -> None:
        """Longer runs from the incumbent, for a search whose size depends much on it."""
        for _ in range(_LONG_RUNS if self._improvement.mends_rows else 0):
            if (x := self._search.x) is not None:
                self._run(self._improvement, x[: self._search.problem.size], steps)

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
        if self._wants_hyperplanes:
            with self._search.statistics.timing("hyperplanes"):
                point = best_by_hyperplanes(visit.restriction.problem, X, self._random)
                if point is not None and not len(self._search.problem.others):
                    self._search.offer(completed(point))
            if point is not None and visit.is_root:
                self.try_near(completed(point), _ROOT_STEPS)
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
