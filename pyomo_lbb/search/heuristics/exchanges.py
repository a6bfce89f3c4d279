"""Tabu search over the exchanges in an assignment.

See Taillard, "Robust taboo search for the quadratic assignment problem" (1991).
"""

import numpy as np

from pyomo_lbb.search.parts import Context
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.kernels import Kernel

#: A call of the kernel looks at about this many exchanges.
_EXCHANGES_AT_ONCE = 2_000_000


@Kernel
def _exchange(
    Q: Array, table: Array, held: Array, gradient: Array, free_from: Array, best: Array,
    costs: Array, tenures: Array, first_step: int,
) -> None:  # fmt: skip
    """``table[i, k]`` is the binary that gives k to i, or -1, and ``held[i]`` is what i has.

    ``gradient[j]`` is what ``x_j = 1`` adds. ``costs`` holds the present cost and the best one.
    """
    n = len(held)
    for turn in range(len(tenures)):
        step, least, pair = first_step + turn, np.inf, (-1, -1)
        for i in range(n):
            a = table[i, held[i]]
            for j in range(i + 1, n):
                b, c, d = table[j, held[j]], table[i, held[j]], table[j, held[i]]
                if c < 0 or d < 0:
                    continue
                change = (
                    gradient[c] + gradient[d] - gradient[a] - gradient[b] + 2 * (Q[a, b] + Q[c, d])
                )
                if costs[0] + change >= costs[1]:
                    if free_from[c] > step and free_from[d] > step:
                        continue
                    # A place that was not tried for long is forced, which moves the search on.
                    change -= 1e300 * (max(free_from[c], free_from[d]) < step - 4 * n * n)
                if change < least:
                    least, pair = change, (i, j)
        i, j = pair
        if i < 0:
            continue
        a, b, c, d = table[i, held[i]], table[j, held[j]], table[i, held[j]], table[j, held[i]]
        costs[0] += gradient[c] + gradient[d] - gradient[a] - gradient[b] + 2 * (Q[a, b] + Q[c, d])
        held[i], held[j] = held[j], held[i]
        free_from[a], free_from[b] = step + tenures[turn], step + tenures[turn - 1]
        for k in range(len(gradient)):
            gradient[k] += 2 * (Q[c, k] + Q[d, k] - Q[a, k] - Q[b, k])
        if costs[0] < costs[1]:
            costs[1] = costs[0]
            for k in range(n):
                best[k] = held[k]


class Exchanges:
    name = "tabu search on exchanges"
    mends_rows = False

    @staticmethod
    def suits(context: Context) -> bool:
        is_pure = context.problem.is_binary_linear.all()
        return bool(is_pure and context.subproblems.assignment and context.may_compile(_exchange))

    def __init__(self, context: Context) -> None:
        assignment = context.subproblems.assignment
        assert assignment
        self._assignment, self._limits = assignment, context.search.limits
        self._diagonal, self._random = context.problem.Q.diagonal(), np.random.default_rng(0)
        self._Q = np.where(context.subproblems.excluded, 0, context.restrictor.costs)
        self._table = np.full((len(assignment.order) // 2,) * 2, -1)
        self._table[assignment.first, assignment.second] = np.arange(context.problem.size)

    def propose(self, x: Array, steps: int) -> Array:
        n, ones = len(self._table), np.flatnonzero(x)
        held = np.zeros(n, np.int64)
        held[self._assignment.first[ones]] = self._assignment.second[ones]
        gradient, best = self._diagonal + 2 * self._Q[ones].sum(axis=0), held.copy()
        state = held, gradient, self._random.integers(-n * n, 0, len(x)), best, np.zeros(2)
        batch, total = max(2 * _EXCHANGES_AT_ONCE // n**2, 1), steps * n
        for step in range(0, total, batch):
            if self._limits.reason_to_stop():
                break
            tenures = (n * (0.2 + 1.5 * self._random.random(min(batch, total - step)))).astype(
                np.int64
            )
            _exchange(self._Q, self._table, *state, tenures, step)
        return np.bincount(self._table[np.arange(n), best], minlength=len(x)).astype(float)
