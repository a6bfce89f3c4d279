"""Bound a node of a sparse problem without rows by odd cycles, from its parent's basis."""

from collections.abc import Callable

import numpy as np

from pyomo_lbb.bounds.cycle_lp import CycleBasis, CycleLP
from pyomo_lbb.search.method import Method, Steps
from pyomo_lbb.search.state import SearchState
from pyomo_lbb.search.tree.parts import Relaxed, Visit
from pyomo_lbb.support.arrays import Array

_MAX_ROUNDS = 400
#: The rounds end once so many more, at the rate of the last few, would not prune the node.
_SPAN, ROOT_HORIZON, _HORIZON = 3, 200, 30


class Cycles:
    name = "odd cycles"

    def __init__(self, method: Method) -> None:
        self._search = method.search

    def bound(self, visit: Visit) -> Steps[Relaxed | None]:
        search, restriction = self._search, visit.restriction
        start = visit.warm_start if isinstance(visit.warm_start, CycleBasis) else None
        lp = CycleLP(search.problem, restriction.state, start)
        conditional = yield from cut_in_rounds(lp, search, visit.raise_bound, _HORIZON)
        if search.closes(visit.bound):
            return None
        search.limits.check()
        free = restriction.variables
        visit.round(X := np.diag(lp.rounded()[free]))
        return Relaxed(X, conditional[:, free], lp.basis(), lp.branching_scores()[free])


def cut_in_rounds(
    lp: CycleLP,
    search: SearchState,
    raise_bound: Callable[[float], None],
    horizon: float,
) -> Steps[Array]:
    """Offer each round's bound and point. Returns the last bounds given each value of a binary."""
    values: list[float] = []
    while True:
        conditional = lp.solve(limits := search.limits)
        values.append(value := float(conditional.min()))
        raise_bound(value)
        search.offer(lp.rounded())
        is_slow = (
            len(values) > 2 * _SPAN
            and (value - values[-1 - _SPAN]) * horizon / _SPAN < search.cutoff - value
        )
        if search.closes(value) or is_slow or len(values) == _MAX_ROUNDS or limits.reason_to_stop():
            return conditional
        if not (count := lp.add_cycles()):
            return conditional
        search.statistics.gain("cuts", count)
        yield
