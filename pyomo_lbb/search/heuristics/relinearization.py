"""Take the shortest path for the costs as they look from the last one, while that helps."""

from pyomo_lbb.search.heuristics.linear_rounding import LinearRounding
from pyomo_lbb.search.parts import Context
from pyomo_lbb.support.arrays import Array

_MAX_ROUNDS = 10


class Relinearization:
    name = "relinearization"
    mends_rows = False

    @staticmethod
    def suits(context: Context) -> bool:
        return bool(context.subproblems.paths and context.subproblems.paths.is_alone)

    def __init__(self, context: Context) -> None:
        self._costs, self._nearest = context.restrictor.costs, LinearRounding(context)

    def propose(self, x: Array, steps: int) -> Array:
        Q = self._costs
        for _ in range(_MAX_ROUNDS):
            following = self._nearest.propose(-(2 * Q @ x + (1 - 2 * x) * Q.diagonal()), steps)
            if following is None or following @ Q @ following >= x @ Q @ x:
                break
            x = following
        return x
