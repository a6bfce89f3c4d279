"""Remove binaries that no row holds, where their best value leaves quadratic costs.

Over spins ``s = 2x - 1``, with a vertex that is always 1 for the linear terms, the cost is a sum of
``J_uv s_u s_v``. A vertex goes if one of its edges outweighs all the others together, or if it has
at most three, which become a triangle (Rehfeldt, Koch and Shinano, "Faster exact solution of sparse
MaxCut and QUBO problems", 2023).
"""

import math
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.model.kronecker import Kronecker
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.reductions.chain import Reduced
from pyomo_lbb.reductions.presolve.step import with_binaries
from pyomo_lbb.support.arrays import Array, from_entries, row_magnitudes
from pyomo_lbb.support.rounding import EPS, MAX_EXACT

_MAX_NONZEROS, _MAX_DECIMALS = 300_000, 6
Graph = list[dict[int, float]]


def contracted(problem: Problem) -> Reduced | None:
    """None if no binary can go."""
    if isinstance(problem.costs, Kronecker) or problem.Q.nnz > _MAX_NONZEROS:
        return None
    size, is_loose = problem.size, np.ones(problem.size + 1, bool)
    is_loose[np.r_[problem.A.indices, *np.divmod(problem.row_pairs, max(size, 1)), size]] = False
    if not is_loose.any():
        return None
    Q, scale, is_exact = _in_whole_numbers(problem.Q)
    field = sp.csr_array(Q.sum(axis=1)[:, None])
    J = (
        sp.block_array([[Q - sp.diags_array(Q.diagonal()), field], [field.T, None]], format="csr")
        / 2
    )
    J.eliminate_zeros()
    is_ripe = (np.diff(J.indptr) <= 3) | (2 * row_magnitudes(J) >= abs(J).sum(axis=1))
    if not (waiting := np.flatnonzero(is_loose & is_ripe).tolist()):
        return None
    rows = sp.lil_array(J)
    graph = [dict(zip(*row)) for row in zip(rows.rows, rows.data)]
    gone, constant, moved = _remove_vertices(graph, waiting, is_loose.tolist())
    if not gone:
        return None
    kept = np.delete(np.arange(size), [v for v, _ in gone])
    costs, at_zero = _costs_of(graph, kept)
    constant = (constant + at_zero - (J.sum() / 2 - 2 * J[[size]].sum())) / scale
    magnitude = (moved + abs(J).sum()) / scale + abs(problem.constant)
    error = (
        0.0
        if is_exact and scale == 1 and problem.constant % 1 == 0
        else (16 if is_exact else 16 + size) * 4 * EPS * magnitude
    )
    entries = np.r_[kept, size + np.arange(len(problem.others))]

    def restore(point: Array) -> Array:
        spins = np.ones(size + 1)
        spins[kept] = 2 * point[: len(kept)] - 1
        for v, edges in reversed(gone):
            spins[v] = 1 if sum(weight * spins[u] for u, weight in edges.items()) < 0 else -1
        return np.r_[(spins[:size] + 1) / 2, point[len(kept) :]]

    costs.data /= scale
    left = replace(with_binaries(problem, kept), costs=costs, constant=problem.report(constant))
    return Reduced(left, restore, lambda point: point[entries], error)


def _in_whole_numbers(Q: sp.csr_array) -> tuple[sp.csr_array, float, bool]:
    """Short decimals are scaled up, so that the costs that are left are short decimals too."""
    for decimals in range(_MAX_DECIMALS + 1):
        doubled = 2 * 10.0**decimals * Q.data
        is_near = np.abs(doubled - np.round(doubled)) <= 4 * EPS * np.abs(doubled) * bool(decimals)
        if is_near.all() and np.abs(doubled).sum() < MAX_EXACT / 256:
            return (
                sp.csr_array((np.round(doubled) / 2, Q.indices, Q.indptr), Q.shape),
                10.0**decimals,
                True,
            )
    return Q, 1.0, False


def _remove_vertices(
    graph: Graph, waiting: list[int], is_loose: list[bool]
) -> tuple[list[tuple[int, dict[int, float]]], float, float]:
    """Each vertex that went, with its edges; the constant; and the magnitude of all sums."""
    gone, constants, moved = [], [], 0.0
    while waiting:
        if not is_loose[v := waiting.pop()] or (found := _without(edges := graph[v])) is None:
            continue
        is_loose[v] = False
        gone.append((v, edges))
        constants.append(found[0])
        for u in edges:
            del graph[u][v]
        for a, b, weight in found[1]:
            graph[a][b] = graph[b][a] = total = graph[a].get(b, 0.0) + weight
            moved += abs(total) + abs(found[0]) * (len(edges) <= 3) + abs(weight)
            if not total:
                del graph[a][b], graph[b][a]
        waiting.extend(edges)
    return gone, math.fsum(constants), moved


def _without(edges: dict[int, float]) -> tuple[float, list[tuple[int, int, float]]] | None:
    """``-|sum J_u s_u|``, the least that a vertex adds, as a constant and edges among the u."""
    if not edges:
        return 0.0, []
    heaviest = max(edges, key=lambda u: abs(edges[u]))
    if 2 * abs(top := edges[heaviest]) >= math.fsum(map(abs, edges.values())):
        return -abs(top), [
            (heaviest, u, -J if top > 0 else J) for u, J in edges.items() if u != heaviest
        ]
    if len(edges) > 3:
        return None
    spins = [dict(zip(edges, (1, *rest))) for rest in product((1, -1), repeat=2)]
    least = [-abs(sum(J * s[u] for u, J in edges.items())) for s in spins]
    pairs = combinations(edges, 2)
    return sum(least) / 4, [
        (a, b, sum(c * s[a] * s[b] for c, s in zip(least, spins)) / 4) for a, b in pairs
    ]


def _costs_of(graph: Graph, kept: Array) -> tuple[sp.csr_array, float]:
    """``Q``, and the cost where all binaries are 0."""
    size = len(graph) - 1
    edges = [(u, v, J) for u in kept.tolist() for v, J in graph[u].items()]
    u, v, weights = np.reshape(edges, (-1, 3)).T
    J = from_entries(weights, u.astype(int), v.astype(int), (size, size + 1))[kept]
    pairs, field = J[:, kept], J[:, [size]].toarray()[:, 0]
    Q = sp.csr_array(2 * pairs + sp.diags_array(2 * (field - pairs.sum(axis=1))))
    Q.eliminate_zeros()
    return Q, float(pairs.sum() / 2 - field.sum())
