"""The few points of equalities with large coefficients, by meeting in the middle.

The sums of each half of the binaries are listed, and matched (Horowitz and Sahni, 1974).
"""

import numpy as np

from pyomo_lbb.model.problem import Problem
from pyomo_lbb.support.arrays import Array, entry_rows
from pyomo_lbb.support.rounding import EPS

_MAX_SIZE, _MAX_POINTS = 42, 300_000


def has_few_points(problem: Problem) -> bool:
    """An estimate: the likely values of a row a span about ``1.25 |a|``."""
    is_equality = problem.is_binary_linear & (problem.lower == problem.upper)
    if problem.size > _MAX_SIZE or len(problem.others) or not is_equality.any():
        return False
    B = problem.A[is_equality]
    lengths = np.sqrt(np.bincount(entry_rows(B), B.data**2, B.shape[0]))
    is_whole = np.bincount(entry_rows(B), B.data % 1 != 0, B.shape[0]) == 0
    steps = np.where(is_whole, 1, 0.01 * problem.row_check.smallest[is_equality])
    values = np.minimum(1.25 * lengths / steps, 2.0 ** np.diff(B.indptr)).clip(1)
    # Rows of small numbers are better left to the bounds.
    return bool(values.max() >= 30 and problem.size - np.log2(values).sum() <= np.log2(_MAX_POINTS))


def matched_points(problem: Problem) -> Array | None:
    """All points that satisfy the linear equalities, and perhaps a few more. None for too many."""
    rows = problem.is_binary_linear & (problem.lower == problem.upper)
    B, half = problem.A[rows], problem.size // 2
    mix = (1 + np.random.default_rng(0).random(B.shape[0])) / abs(B).sum(axis=1).clip(1e-300)
    weights, side = mix @ B, mix @ problem.lower[rows]
    margin = 2 * mix @ problem.row_margin[rows] + 8 * (problem.size + len(mix)) * EPS * (
        len(mix) + abs(side)
    )
    first, second = _subset_sums(weights[:half]), _subset_sums(weights[half:])
    order, by_need = np.argsort(second), np.argsort(-first)
    starts, ends = (
        np.searchsorted(second[order], side - first[by_need] + give) for give in (-margin, margin)
    )
    if (counts := ends - starts).sum() > _MAX_POINTS:
        return None
    places = np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
    numbers = np.repeat(by_need, counts) + (order[places] << half)
    return (numbers[:, None] >> np.arange(problem.size) & 1).astype(bool)


def _subset_sums(weights: Array) -> Array:
    """Entry k sums the weights at the bits of k."""
    sums = np.zeros(1)
    for weight in weights:
        sums = np.r_[sums, sums + weight]
    return sums
