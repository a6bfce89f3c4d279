"""The part of the check for terms that are products of two affine forms in ``(1, x)``."""

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.model.problem import Problem
from pyomo_lbb.support.arrays import Array, Sparse, entry_rows, from_entries

#: Larger numbers in a cut are no longer certain to be the whole numbers that they look like.
_LARGEST_WHOLE = 2.0**40


def cut_terms(cuts: Sparse, weights: Array) -> tuple[Sparse, float]:
    """The sum of ``w f (f - 1)`` as a matrix, and the magnitude of its terms.

    A form f with whole coefficients is whole at every binary point, so ``f (f - 1) >= 0``. Any
    other form, and any negative weight, counts for nothing.
    """
    owner, count = entry_rows(cuts), len(weights)
    is_odd = (cuts.data != np.round(cuts.data)) | ~(np.abs(cuts.data) < _LARGEST_WHOLE)
    weights = np.where((weights > 0) & (np.bincount(owner, is_odd, count) == 0), weights, 0)
    cuts = sp.csr_array((np.where(is_odd, 0, cuts.data), cuts.indices, cuts.indptr), cuts.shape)
    ones = from_entries(np.ones(count), np.arange(count), np.zeros(count), cuts.shape)
    return _weighted_products(cuts, cuts - ones, weights)


def side_terms(
    problem: Problem, lower: Array, upper: Array, products: Sparse
) -> tuple[Sparse, float]:
    """The same for products of two sides. Side ``2r`` is the lower one of row r."""
    sides = np.c_[lower, -upper].ravel()
    is_usable = np.isfinite(sides) & np.repeat(problem.is_binary_linear, 2)
    a, b = entry_rows(products), products.indices
    kept = is_usable[a] & is_usable[b] & (products.data > 0)

    def slacks(side: Array) -> Sparse:
        rows = problem.A[side // 2].multiply(1 - 2 * (side[:, None] % 2))
        return sp.hstack([sp.csr_array(-sides[side, None]), rows], format="csr")

    return _weighted_products(slacks(a[kept]), slacks(b[kept]), products.data[kept])


def _weighted_products(first: Sparse, second: Sparse, weights: Array) -> tuple[Sparse, float]:
    owner = entry_rows(first)
    weighted = sp.csr_array((first.data * weights[owner], first.indices, first.indptr), first.shape)
    sizes = [np.bincount(entry_rows(f), np.abs(f.data), len(weights)) for f in (weighted, second)]
    # No entry of the sum has more terms than a column has entries.
    depth = np.bincount(first.indices).max(initial=0) + first.shape[1] + 16
    return sp.csr_array(weighted.T @ second), float(depth * (sizes[0] @ sizes[1]))
