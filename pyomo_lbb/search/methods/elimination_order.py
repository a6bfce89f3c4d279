"""An order of elimination with small tables, by the greedy rule of least fill."""

import heapq
import math
from collections import defaultdict

import numpy as np

from pyomo_lbb.search.method import Steps
from pyomo_lbb.support.limits import Limits

Scope = frozenset[int]
#: An order is tried again, up to so many times, while one try costs less than its tables.
_MOST_TRIES, _ENTRIES_PER_TRY_AND_BINARY = 10, 1e6
#: A first order may be this much too large, since another may be so much better.
_HOPE = 30


def best_order(
    scopes: list[Scope], most: float, width: int, limits: Limits
) -> Steps[tuple[dict[int, int], float] | None]:
    """The place of each binary, and the entries of all tables.

    Ties in the greedy rule matter much, so a few are tried.
    """
    graph: dict[int, set[int]] = defaultdict(set)
    for scope in set(scopes):
        if len(scope) > width:
            return None
        for j in scope:
            graph[j] |= scope - {j}
    best = None
    if _least_width(graph, width) >= width:
        return None
    for seed in range(_MOST_TRIES):
        order, entries = yield from _least_fill_order(
            {j: set(near) for j, near in graph.items()}, seed, _HOPE * most, width + 4, limits
        )
        if entries <= most and max(size for _, size in order or [(0, 0)]) < width:
            best, most = {j: place for place, (j, _) in enumerate(order)}, entries
        if (entries == math.inf and not seed) or (
            best and most < (seed + 1) * _ENTRIES_PER_TRY_AND_BINARY * len(graph)
        ):
            break
    return None if best is None else (best, most)


def _least_width(graph: dict[int, set[int]], enough: int) -> int:
    """No order is narrower than the least degree of a minor (Gogate and Dechter, 2004)."""
    graph = {j: set(near) for j, near in graph.items()}
    heap, width = sorted((len(near), j) for j, near in graph.items()), 0
    while heap and width < enough:
        degree, j = heapq.heappop(heap)
        if j not in graph or len(graph[j]) != degree:
            continue
        near, width = graph.pop(j), max(width, degree)
        if near:
            heir = min(near, key=lambda k: len(graph[k] & near))
            graph[heir] |= near - {heir}
            for k in near:
                graph[k].discard(j)
                graph[k].update([heir] * (k != heir))
                heapq.heappush(heap, (len(graph[k]), k))
    return width


def _least_fill_order(
    graph: dict[int, set[int]], seed: int, most: float, width: int, limits: Limits
) -> Steps[tuple[list[tuple[int, int]], float]]:
    def score(j: int) -> tuple[float, float, int]:
        near = graph[j]
        fill = sum(len(near - graph[k]) - 1 for k in near) if len(near) <= width else math.inf
        return fill, ties[j], j

    ties = dict(zip(graph, np.random.default_rng(seed).random(len(graph)).tolist()))
    latest = {j: score(j) for j in graph}
    heap, entries = sorted(latest.values()), 0.0
    order: list[tuple[int, int]] = []
    while graph:
        item = heapq.heappop(heap)
        if (j := item[2]) not in graph or latest[j] != item:
            continue
        if not len(order) % 32 and limits.reason_to_stop():
            return order, math.inf
        near = graph.pop(j)
        limits.spend(2e-5 + 2e-6 * len(near) ** 2)
        yield
        order.append((j, len(near)))
        if item[0] == math.inf or (entries := entries + 2.0 ** (len(near) + 1)) > most:
            return order, math.inf
        for k in near:
            graph[k] = (graph[k] | near) - {j, k}
        for k in near.union(*(graph[k] for k in near)) if item[0] else near:
            if k in near or len(graph[k] & near) > 1:
                latest[k] = score(k)
                heapq.heappush(heap, latest[k])
    return order, entries
