"""The compiled loop of the search under conflicts. It maximises profits, the negated costs.

The candidates of a node are coloured so that a point takes at most one of each colour. A candidate
is credited with its best partner in each earlier colour, which is a Gilmore-Lawler bound (Shimizu,
Yamaguchi and Masuda, "A maximum edge-weight clique extraction algorithm based on
branch-and-bound", 2020). Child k takes candidate k and none of the later ones.
"""

import numpy as np

from pyomo_lbb.search.depth_first import (
    AT_POINT,
    DEPTH,
    EXHAUSTED,
    LEAST_BOUND,
    NODES,
    PAUSED,
    ROOT_BOUND,
    WORK,
)
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.kernels import kernel

#: The lines of a level's ``vectors``, by candidate: what it adds alone, and what its child can add.
GAIN, MOST = range(2)


def _colour(
    profits: Array, conflicts: Array, waiting: Array, gains: Array, credits: Array, count: int,
    candidates: Array, V: Array, is_barred: Array,
) -> None:  # fmt: skip
    """Move the waiting binaries to ``candidates``, colour by colour, the least credited first."""
    placed, earlier = 0, 0.0
    while count:
        first, best = placed, 0.0
        for k in range(count):
            is_barred[k] = False
        pick = 0
        for k in range(count):
            pick = k if credits[k] < credits[pick] else pick
        while pick >= 0:
            j, credit, count = waiting[pick], credits[pick], count - 1
            candidates[placed], V[GAIN, placed], V[MOST, placed] = j, gains[pick], earlier + credit
            if credit < 0:  # a point is better without it, so another child has a better one
                V[MOST, placed] = -np.inf
            placed, best = placed + 1, max(best, credit)
            waiting[pick], gains[pick] = waiting[count], gains[count]
            credits[pick], is_barred[pick] = credits[count], is_barred[count]
            pick, least, row = -1, np.inf, conflicts[j]
            for k in range(count):
                is_barred[k] |= not row[waiting[k]]
                if not is_barred[k] and credits[k] < least:
                    pick, least = k, credits[k]
        earlier += best
        for k in range(count):
            partner, row = 0.0, profits[waiting[k]]
            for place in range(first, placed):
                partner = max(partner, row[candidates[place]])
            credits[k] += partner


@kernel("f8[2], b1[2], f8, u4[2], f8[3], i8[1], f8[1], f8[1], f8[1], f8, f8")
def search_conflicts(
    profits: Array, conflicts: Array, error: float,
    candidates: Array, vectors: Array, remaining: Array, totals: Array,
    point: Array, tally: Array, cutoff: float, until: float,
) -> int:  # fmt: skip
    """``profits`` has those of single binaries on its diagonal, and 0 where there is a conflict."""
    size, depth, outcome = len(profits), int(tally[DEPTH]), EXHAUSTED
    waiting, is_barred = np.zeros(size, np.uint32), np.zeros(size, np.bool_)
    gains, credits, is_root = np.zeros(size), np.zeros(size), tally[DEPTH] < 0
    while depth >= 0 or is_root:
        count, total = 0, 0.0
        if is_root:
            for j in range(size):
                waiting[j], gains[j] = j, profits[j, j]
            count, is_root = size, False
        elif not remaining[depth]:
            depth -= 1
            continue
        elif tally[WORK] >= until:
            outcome = PAUSED
            break
        else:
            remaining[depth] -= 1
            last, listed, V = remaining[depth], candidates[depth], vectors[depth]
            bound = -(totals[depth] + V[MOST, last]) - error
            if bound > cutoff:
                tally[LEAST_BOUND] = min(tally[LEAST_BOUND], bound)
                continue
            total, row, is_barred_by = (
                totals[depth] + V[GAIN, last],
                profits[listed[last]],
                conflicts[listed[last]],
            )
            for k in range(last):
                waiting[count], gains[count] = listed[k], V[GAIN, k] + row[listed[k]]
                count += not is_barred_by[listed[k]]
        depth += 1
        for k in range(count):
            credits[k] = gains[k]
        _colour(
            profits,
            conflicts,
            waiting,
            gains,
            credits,
            count,
            candidates[depth],
            vectors[depth],
            is_barred,
        )
        remaining[depth], totals[depth] = count, total
        if not depth:
            tally[ROOT_BOUND] = -max(vectors[0, MOST].max(), 0.0) - error
        tally[NODES] += 1
        tally[WORK] += 100 + count * (20 + 2 * count)
        if -total - error <= cutoff:
            for j in range(size):
                point[j] = 0
            for level in range(depth):
                point[candidates[level, remaining[level]]] = 1
            outcome = AT_POINT
            break
        tally[LEAST_BOUND] = min(tally[LEAST_BOUND], -total - error)
    tally[DEPTH] = depth
    return outcome
