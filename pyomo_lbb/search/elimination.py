"""Minimise a sparse polynomial in binaries by eliminating one at a time.

The work is exponential in the width of the order of elimination only (Bertelè and Brioschi,
"Nonserial Dynamic Programming", 1972). A row is a table that is infinite where the row is broken.
"""

import heapq
import math
from collections import defaultdict
from typing import Any

import numpy as np

from pyomo_lbb.model.problem import Problem
from pyomo_lbb.search.state import SearchState
from pyomo_lbb.support.arrays import Array, entry_rows, row_entries
from pyomo_lbb.support.limits import Limits
from pyomo_lbb.support.rounding import EPS

#: The most table entries in all, and for each binary; and the widest table.
MAX_ENTRIES, _ENTRIES_PER_BINARY, _MAX_WIDTH = 6e8, 2e6, 26
_SECONDS_PER_ENTRY, _LONGEST_ROW, _ORDERS_TRIED = 6e-9, 12, 6
#: The search for an order may take this share of a time limit.
_ORDERING_SHARE = 0.05
Scope = frozenset[int]
Terms = list[tuple[Scope, float]]


def solve_by_elimination(search: SearchState) -> bool:
    """Whether the problem was narrow enough. If so, it is solved."""
    problem, lengths = search.problem, np.diff(search.problem.discrete_rows.indptr)
    if len(problem.others) or problem.row_margin.any() or lengths.max(initial=0) > 4 * _LONGEST_ROW:
        return False
    if problem.Q.nnz > 2 * _MAX_WIDTH * problem.size or problem.A.nnz > 100 * problem.size:
        return False
    scopes, rows = _definitions(problem)
    upper = entry_rows(problem.Q) <= problem.Q.indices
    pairs = zip(entry_rows(problem.Q)[upper].tolist(), problem.Q.indices[upper].tolist())
    costs = [(scopes[i] | scopes[j], c) for (i, j), c in zip(pairs, problem.all_costs.tolist())]
    row_terms = [_terms(problem, row, scopes) for row in rows]
    row_scopes = [Scope().union(*(scope for scope, _ in terms)) for terms in row_terms]
    if max(map(len, row_scopes), default=0) > _LONGEST_ROW:
        return False
    most = min(
        MAX_ENTRIES,
        _ENTRIES_PER_BINARY * problem.size,
        search.limits.remaining / _SECONDS_PER_ENTRY,
    )
    width = min(_MAX_WIDTH, int(math.log2(max(search.settings.max_memory / 32, 1))))
    order = _best_order(
        [*(scope for scope, _ in costs), *row_scopes],
        min(most, search.settings.max_memory),
        width,
        search.limits.share(_ORDERING_SHARE),
    )
    if order is None:
        return False
    tables = [(scope, _table(scope, [(scope, cost)], order)) for scope, cost in costs]
    for row, scope, terms in zip(rows, row_scopes, row_terms):
        activity = _table(scope, terms, order)
        holds = (activity >= problem.lower[row]) & (activity <= problem.upper[row])
        tables.append((scope, np.where(holds, 0, np.inf)))
    with search.statistics.timing("elimination"):
        minimum, values = _eliminate(tables, order, search)
        search.nodes += 1
        if minimum < math.inf:
            search.offer(
                np.array([all(values.get(j, 0) for j in scope) for scope in scopes], float)
            )
    rounding = bool(search.cost_error) * len(costs) * EPS * sum(abs(cost) for _, cost in costs)
    search.raise_bound(minimum - min(rounding, search.cost_error * 2 * _MAX_WIDTH))
    return search.is_decided


def _definitions(problem: Problem) -> tuple[list[Scope], list[int]]:
    """Each binary as a product of free ones, by the rows ``z = x y``; and the other rows."""
    A, products = problem.A, problem.row_products
    scopes, rows, used = [Scope([j]) for j in range(problem.size)], [], set[int]()
    is_candidate = (np.diff(A.indptr) == 1) & (np.diff(products.indptr) == 1)
    for row, may_define in enumerate(
        (is_candidate & (problem.lower == 0) & (problem.upper == 0)).tolist()
    ):
        if may_define and A.data[A.indptr[row]] == -products.data[products.indptr[row]]:
            z, pair = (
                int(A.indices[A.indptr[row]]),
                divmod(int(products.indices[products.indptr[row]]), problem.size),
            )
            if z not in used and z not in pair:
                scopes[z] = scopes[pair[0]] | scopes[pair[1]]
                used.update((z, *pair))
                continue
        rows.append(row)
    return scopes, rows


def _terms(problem: Problem, row: int, scopes: list[Scope]) -> Terms:
    terms = [
        (scopes[j], a) for j, a in zip(*(part.tolist() for part in row_entries(problem.A, row)))
    ]
    for key, a in zip(*(part.tolist() for part in row_entries(problem.row_products, row))):
        terms.append((scopes[key // problem.size] | scopes[key % problem.size], a))
    return terms


def _best_order(
    scopes: list[Scope], most: float, width: int, limits: Limits
) -> dict[int, int] | None:
    """The place of each binary. Ties in the greedy rule matter much, so a few are tried."""
    graph: dict[int, set[int]] = defaultdict(set)
    for scope in set(scopes):
        if len(scope) > width:
            return None
        for j in scope:
            graph[j] |= scope - {j}
    best = None
    for seed in range(_ORDERS_TRIED):
        order, entries = _least_fill_order(
            {j: set(near) for j, near in graph.items()}, seed, 30 * most, width + 4, limits
        )
        if entries <= most and max(size for _, size in order or [(0, 0)]) < width:
            best, most = {j: place for place, (j, _) in enumerate(order)}, entries
        if entries == math.inf or most < 1e5 * len(graph):
            break
    return best


def _least_fill_order(
    graph: dict[int, set[int]], seed: int, most: float, width: int, limits: Limits
) -> tuple[list[tuple[int, int]], float]:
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


def _axes(scope: Scope, order: dict[int, int]) -> list[int]:
    """The binary that goes first has the first axis."""
    return sorted(scope, key=order.__getitem__)


def _table(scope: Scope, terms: Terms, order: dict[int, int]) -> Array:
    table, axes = np.zeros((2,) * len(scope)), _axes(scope, order)
    for factors, value in terms:
        table[tuple(1 if j in factors else slice(None) for j in axes)] += value
    return table


def _eliminate(
    tables: list[tuple[Scope, Array]], order: dict[int, int], search: SearchState
) -> tuple[float, dict[int, int]]:
    buckets: dict[Any, list[tuple[Scope, Array]]] = defaultdict(list)
    for scope, table in tables:
        buckets[min(scope, key=order.__getitem__, default=None)].append((scope, table))
    choices = []
    for j in order:
        search.limits.check()
        scope, total = Scope([j]), np.zeros(2)
        for other, table in sorted(buckets.pop(j, []), key=lambda item: len(item[0])):
            axes = _axes(scope | other, order)
            total = _spread(total, scope, axes) + _spread(table, other, axes)
            scope |= other
        rest = _axes(scope, order)[1:]
        choices.append((j, rest, total[1] < total[0]))
        buckets[rest[0] if rest else None].append((Scope(rest), np.minimum(total[0], total[1])))
    values: dict[int, int] = {}
    for j, rest, is_one in reversed(choices):
        values[j] = int(is_one[tuple(values[k] for k in rest)])
    return math.fsum(float(table) for _, table in buckets[None]), values


def _spread(table: Array, scope: Scope, axes: list[int]) -> Array:
    return np.reshape(table, [2 if j in scope else 1 for j in axes])
