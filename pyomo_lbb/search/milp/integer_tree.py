"""Branch on the integers of a MILP, with any relaxation, and settle the leaves exactly."""

import heapq
import math
from collections.abc import Callable
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from pyomo_lbb.backends.lp import LP
from pyomo_lbb.search.state import SearchState
from pyomo_lbb.structure.divisibility import IntegerRows
from pyomo_lbb.support.arrays import Array, row_magnitudes
from pyomo_lbb.support.limits import Stop
from pyomo_lbb.support.progress import Status

#: A bound on the cost within the given bounds of the columns, and a point there if one is known.
Relaxation = Callable[[Array, Array], tuple[float, Array | None]]
#: An integer without a bound could be split for ever, so a branch is given up after so many times.
_MAX_OPEN_SPLITS = 40
#: An integer with more values than this is wide, and is not searched one value after the other.
_WIDE = 1e4
#: After so many splits of wide integers, the rows are tested for divisibility.
_FEW_SPLITS = 3
#: Once so many of them in a row have left the bound where it was, the branch is given up.
_MAX_IDLE_SPLITS = 200
_NODE_BYTES = 400


class _Splits(NamedTuple):
    """Those that led to a node: that left it unbounded, of wide integers, and idle ones of late."""

    open: int = 0
    wide: int = 0
    idle: int = 0


class IntegerTree:
    """Best first. The first columns of ``lp`` are the problem's variables."""

    def __init__(self, search: SearchState, lp: LP, relaxation: Relaxation) -> None:
        problem = search.problem
        self.search, self._lp, self._relaxation = search, lp, relaxation
        self._width = problem.size + len(problem.others)
        self._integers = integers = np.flatnonzero(problem.is_integer)
        self._weights = 1 + row_magnitudes(lp.matrix[:, integers].T.tocsr())
        self._order = count(0, -1)
        box = np.ceil(lp.lower[integers]), np.floor(lp.upper[integers])
        self._heap: list[tuple[Any, ...]] = [
            (search.dual_bound, next(self._order), *box, _Splits())
        ]
        #: The least bound of all that was cut off or given up.
        self._discarded = math.inf

    def run(self, max_nodes: float = math.inf) -> bool:
        """Whether the tree is exhausted. Otherwise a later call goes on with it."""
        search, heap = self.search, self._heap
        while heap and not search.closes(heap[0][0]):
            if (max_nodes := max_nodes - 1) < 0:
                return False
            search.check_limits()
            if (
                len(heap) * (_NODE_BYTES + 16 * len(self._integers))
                > search.settings.max_node_memory
            ):
                raise Stop(Status.MEMORY_LIMIT)
            bound, _, *node = heapq.heappop(heap)
            self._process(bound, *node)
            search.raise_bound(min(self._discarded, heap[0][0] if heap else math.inf))
        return True

    def _process(self, bound: float, lower: Array, upper: Array, splits: _Splits) -> None:
        search, integers = self.search, self._integers
        if (lower > upper).any():
            return
        if splits.wide >= _FEW_SPLITS and not self._integer_rows.are_solvable(lower, upper):
            return
        if (lower == upper).all():
            search.nodes += 1
            self._discard(max(bound, search.offer_integers(self._point(lower))))
            return
        box = self._lp.lower.copy(), self._lp.upper.copy()
        box[0][integers], box[1][integers] = lower, upper
        found, solution = self._relaxation(*box)
        idle = splits.idle * (not found > bound + 1e-9 * abs(found) + 1e-3 * search.ordinary)
        bound = max(bound, found)
        values = np.clip(0.5 if solution is None else solution[integers], lower, upper)
        fractions = np.abs(values - np.round(values))
        if solution is not None and not search.closes(bound) and fractions.max() < 0.01:
            search.offer_integers(self._point(np.round(values)))
        if search.closes(bound) or splits.open >= _MAX_OPEN_SPLITS or idle >= _MAX_IDLE_SPLITS:
            self._discard(bound)
            return
        # Beside a big M, the slightest fraction is the one that matters.
        j = int(np.where(lower < upper, (fractions + 1e-18) * self._weights, -1).argmax())
        is_wide = bool(upper[j] - lower[j] > _WIDE)
        if is_wide and idle >= _FEW_SPLITS and idle % 2:  # the other integers take turns
            free = np.flatnonzero(lower < upper)
            j = int(free[idle // 2 % len(free)])
        nearest = np.round(values[j])
        ranges = (lower[j], nearest - 1), (nearest + 1, upper[j]), (nearest, nearest)
        for low, high in ranges:
            if low <= high:
                child = lower.copy(), upper.copy()
                child[0][j], child[1][j] = low, high
                is_open = math.isinf(high - low)
                later = _Splits(splits.open + is_open, splits.wide + is_wide, idle + is_wide)
                heapq.heappush(self._heap, (bound, next(self._order), *child, later))

    @cached_property
    def _integer_rows(self) -> IntegerRows:
        return IntegerRows(self.search.problem)

    def _discard(self, bound: float) -> None:
        self._discarded = min(self._discarded, bound)

    def _point(self, values: Array) -> Array:
        point = np.zeros(self._width)
        point[self._integers] = values
        return point
