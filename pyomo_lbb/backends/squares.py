"""A quadratic form as a sum of squares, with an allowance for rounding."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_lbb.errors import SizeLimitError
from pyomo_lbb.support.arrays import Array, Sparse, from_entries
from pyomo_lbb.support.rounding import EPS

#: With a unit diagonal, rounding in a convex form's data explains eigenvalues down to this.
_ROUNDED_DATA = -1e-3
#: The most variables that a form may link, unless its diagonal dominates.
MAX_DENSE = 3000
#: With no more entries than this for each variable, a dominant form is taken pair by pair.
_SPARSE_ENTRIES = 8


class Squares(NamedTuple):
    """At every v, the form is at least ``weights @ (vectors @ v)**2 - shortfall @ v**2``."""

    weights: Array
    vectors: Sparse
    shortfall: Array
    #: The part of the shortfall that may be rounding in these computations, and no more.
    rounding: Array


def _dense_blocks(matrix: Sparse) -> list[Array]:
    """The sets of variables that the form links, where it takes eigenvalues to split it."""
    _, label = connected_components(matrix, directed=False)
    diagonal, entries = matrix.diagonal(), np.diff(matrix.indptr)
    is_dominant = 2 * diagonal >= abs(matrix).sum(axis=1) * (1 - entries * EPS)
    sizes = np.bincount(label)
    is_dense = (np.bincount(label, ~is_dominant) > 0) | (
        np.bincount(label, entries) > _SPARSE_ENTRIES * sizes
    )
    if sizes[is_dense].max(initial=0) > MAX_DENSE:
        raise SizeLimitError(
            f"A quadratic form links {sizes[is_dense].max():,} amounts, past the limit of "
            f"{MAX_DENSE:,}. Give each sum that is squared a variable of its own."
        )
    return [np.flatnonzero(label == k) for k in np.flatnonzero(is_dense & (sizes > 1))]


def concave_place(matrix: Sparse) -> int | None:
    """A variable along which the form clearly bends down, if there is one."""
    diagonal = matrix.diagonal()
    for j in np.flatnonzero((diagonal < 0) | ((diagonal == 0) & (abs(matrix).sum(axis=1) > 0))):
        return int(j)
    for block in _dense_blocks(matrix):
        values, vectors = np.linalg.eigh(_with_unit_diagonal(matrix, block)[0])
        if values[0] < _ROUNDED_DATA:
            return int(block[np.abs(vectors[:, 0]).argmax()])
    return None


def squares_of(matrix: Sparse, is_wanted_alone: Array) -> Squares:
    """The form passes :func:`concave_place`. Some variables get own squares, if they can."""
    size, diagonal = matrix.shape[0], matrix.diagonal()
    alone, shortfall, rounding = diagonal.copy(), np.zeros(size), np.zeros(size)
    weights, vectors, blocks = [], [], _dense_blocks(matrix)
    is_paired = np.ones(size, bool)
    is_paired[np.concatenate([np.zeros(0, int), *blocks])] = False
    # A product c u v is |c| (u ± v)**2 / 2, less parts of the two squares.
    pairs = sp.triu(matrix, 1, format="coo")
    i, j, c = (part[is_paired[pairs.row]] for part in (pairs.row, pairs.col, pairs.data))
    used, each = np.bincount(np.r_[i, j], np.abs(np.r_[c, c]), size), np.arange(len(c))
    rounding[:] = 4 * (np.diff(matrix.indptr) + 2) * EPS * used
    alone -= used + rounding / 2
    shortfall[:] = np.minimum(-alone.clip(max=0), rounding)
    weights.append(np.abs(c))
    vectors.append(
        from_entries(
            np.r_[np.ones(len(c)), np.sign(c)], np.r_[each, each], np.r_[i, j], (len(c), size)
        )
    )
    for block in blocks:
        part, scale = _with_unit_diagonal(matrix, block)
        shift = 0.99 * max(np.linalg.eigvalsh(part)[0], 0) * is_wanted_alone[block]
        values, directions = np.linalg.eigh(part - np.diag(shift))
        # This covers the scaling, the decomposition, and the products below.
        error = 16 * len(block) * EPS * values[-1]
        kept = values > 4 * error
        alone[block], rounding[block] = shift * scale**2, 4 * error * scale**2
        shortfall[block] = (error - min(values[0], 0)) * scale**2
        weights.append(values[kept])
        rows = sp.csr_array(directions[:, kept].T * scale)
        vectors.append(
            sp.csr_array((rows.data, block[rows.indices], rows.indptr), (kept.sum(), size))
        )
        if kept.all():  # it is definite, so the squares can pay for the error
            weights[-1], shortfall[block] = weights[-1] - 2 * error, 0
    own = np.flatnonzero(alone > 0)
    vectors.append(sp.eye_array(size, format="csr")[own])
    return Squares(
        np.concatenate([*weights, alone[own]]),
        sp.vstack(vectors, format="csr"),
        shortfall,
        rounding,
    )


def _with_unit_diagonal(matrix: Sparse, block: Array) -> tuple[Array, Array]:
    part = matrix[block][:, block].toarray()
    scale = np.sqrt(part.diagonal())
    return part / np.outer(scale, scale), scale
