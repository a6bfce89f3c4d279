"""The compiled loop of the search over choices, each of which takes exactly one of its binaries.

Two linked choices move the costs of their pairs to their binaries, as far as no pair's cost turns
negative (Tourani, Shekhovtsov, Rother and Savchynskyy, "MPLP++", 2018). The cheapest binary of each
choice then gives a bound. The binaries of a choice are neighbours.
"""

import numpy as np

from pyomo_lbb.search.depth_first import (
    AT_POINT,
    DEPTH,
    EXHAUSTED,
    LEAST_BOUND,
    NODES,
    OUT_OF_MEMORY,
    PAUSED,
    ROOT_BOUND,
    WORK,
)
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.kernels import kernel

#: The columns of ``levels``: the choice to branch on, the range of its binaries that the first
#: child keeps and the second drops, and how many children were started.
BRANCH, FIRST, LAST, STARTED = range(4)
#: A node stops passing over the links once ``_HORIZON`` passes like the last would not prune it.
_PASSES, _ROOT_PASSES, _HORIZON = 8, 60, 3
#: A choice with more binaries than this is halved.
_HALVED_FROM = 8


def _least_left(pairs: Array, is_live: Array, taken: Array, a: Array, b: Array, out: Array) -> int:
    """For each binary j of choice a, the least of ``pairs[j, k] - taken[k]`` over b's live ones."""
    first, count, work = a[0], a[1] - a[0], 0
    for j in range(count):
        out[j] = np.inf
    for k in range(b[0], b[1]):
        if is_live[k]:
            row, offset = pairs[k], taken[k]
            for j in range(count):
                cost = row[first + j] - offset
                out[j] = cost if cost < out[j] else out[j]
            work += 8 + int(count) // 3
    return work


def _move_costs(
    pairs: Array,
    ends: Array,
    links: Array,
    is_live: Array,
    counts: Array,
    moved: Array,
    costs: Array,
    scratch: Array,
) -> int:
    """``moved[b, j]`` is what binary j has taken from its pairs with choice b."""
    work, rest, least = 0, scratch[0], scratch[1]
    for link in range(len(links)):
        a, b = links[link, 0], links[link, 1]
        a, b = (b, a) if counts[b] < counts[a] else (a, b)
        if counts[a] > 1:
            for k in range(ends[b, 0], ends[b, 1]):
                rest[k] = moved[a, k] - costs[k]
            work += _least_left(pairs, is_live, rest, ends[a], ends[b], least)
            for j in range(ends[a, 0], ends[a, 1]):
                own = costs[j] - moved[b, j]
                moved[b, j] = (least[j - ends[a, 0]] - own) / 2
                costs[j] = own + moved[b, j]
        work += 50 + _least_left(pairs, is_live, moved[b], ends[b], ends[a], least)
        for k in range(ends[b, 0], ends[b, 1]):
            costs[k] += least[k - ends[b, 0]] - moved[a, k]
            moved[a, k] = least[k - ends[b, 0]]
    return work


def _checked_bound(
    own: Array, ends: Array, is_live: Array, moved: Array, costs: Array, least: Array
) -> tuple[float, float]:
    """The bound, and the magnitude of what it sums. ``least`` gets each choice's share."""
    magnitude, bound = 0.0, 0.0
    for j in range(len(own)):
        costs[j] = own[j]
    for b in range(len(ends)):
        for j in range(len(own)):
            costs[j] += moved[b, j]
            magnitude += abs(moved[b, j]) * is_live[j]
    for a in range(len(ends)):
        least[a] = np.inf
        for j in range(ends[a, 0], ends[a, 1]):
            least[a] = min(least[a], costs[j]) if is_live[j] else least[a]
        bound += least[a]
    return bound, magnitude


@kernel(
    "f8[2], f8[1], u4[2], i8[2], f8[2], f8, f8, i8[2], f8[3], b1[2], f8[1], f8[1], f8[1], f8, f8"
)
def search_choices(
    pairs: Array, own: Array, ends: Array, links: Array, strengths: Array,
    rounding: float, error: float,
    levels: Array, all_moved: Array, all_live: Array, failures: Array,
    point: Array, tally: Array, cutoff: float, until: float,
) -> int:  # fmt: skip
    """``ends`` has the range of each choice's binaries. Branching prefers choices that failed."""
    size, depth, outcome = len(own), max(int(tally[DEPTH]), 0), EXHAUSTED
    costs, scratch = np.zeros(size), np.zeros((2, size))
    counts, least = np.zeros(len(ends), np.int64), np.zeros(len(ends))
    if tally[DEPTH] < 0:
        levels[0, STARTED], failures[:] = 1, 1
    while depth >= 0:
        parent = levels[depth]
        if parent[STARTED] == 2:
            depth -= 1
            continue
        if depth + 1 == len(levels) or tally[WORK] >= until:
            outcome = OUT_OF_MEMORY if depth + 1 == len(levels) else PAUSED
            break
        moved, is_live, branch = all_moved[depth + 1], all_live[depth + 1], parent[BRANCH]
        for a in range(len(ends)):
            for j in range(size):
                moved[a, j] = all_moved[depth, a, j]
            for j in range(ends[a, 0], ends[a, 1]):
                is_kept = a != branch or (parent[FIRST] <= j <= parent[LAST]) != parent[STARTED]
                is_live[j] = all_live[depth, j] and is_kept
        parent[STARTED] += 1
        tally[NODES] += 1

        bound, is_open = -np.inf, True
        for turn in range(_PASSES if depth else _ROOT_PASSES):
            total, magnitude = _checked_bound(own, ends, is_live, moved, costs, least)
            before, bound = bound, total - error - rounding * magnitude
            if not turn and not depth:  # no costs were moved yet, so pairs may be negative
                bound = -np.inf
            if bound > cutoff:
                tally[LEAST_BOUND], is_open = min(tally[LEAST_BOUND], bound), False
                break
            for a in range(len(ends)):
                counts[a] = 0
                for j in range(ends[a, 0], ends[a, 1]):
                    if is_live[j] and bound + (costs[j] - least[a]) > cutoff:
                        is_live[j] = False
                        tally[LEAST_BOUND] = min(tally[LEAST_BOUND], bound + (costs[j] - least[a]))
                    counts[a] += is_live[j]
            tally[WORK] += size * (3 + len(ends) / 3)
            if turn > 1 and _HORIZON * (bound - before) < (cutoff - bound) * (depth > 0):
                break
            tally[WORK] += _move_costs(pairs, ends, links, is_live, counts, moved, costs, scratch)
        if not is_open:
            failures[branch] += 1
            continue
        if not depth:
            tally[ROOT_BOUND] = bound

        choice, best = -1, 0.0
        for a in range(len(ends)):
            score = 1e-300
            for b in range(len(ends)):
                score += strengths[a, b] * (counts[b] > 1) * (failures[a] + failures[b])
            if counts[a] > 1 and score / counts[a] > best:
                choice, best = a, score / counts[a]
        if choice < 0:
            for j in range(size):
                point[j] = is_live[j]
            outcome = AT_POINT
            break
        cheapest, middle, seen = -1, 0, 0
        for j in range(np.int64(ends[choice, 0]), np.int64(ends[choice, 1])):
            if is_live[j]:
                cheapest = j if cheapest < 0 or costs[j] < costs[cheapest] else cheapest
                middle, seen = j if 2 * seen < counts[choice] else middle, seen + 1
        depth += 1
        level = levels[depth]
        level[BRANCH], level[FIRST], level[LAST], level[STARTED] = choice, cheapest, cheapest, 0
        if counts[choice] > _HALVED_FROM:
            level[FIRST], level[LAST] = (0, middle) if cheapest <= middle else (middle + 1, size)
    tally[DEPTH] = depth
    return outcome
