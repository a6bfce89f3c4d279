"""Shor's relaxation over spins, by a primal-dual interior-point method.

    min <C, Y> + c'v    where  diag Y = 1,  A Y[0] + E v = b,  v >= 0,  Y = V R V',  R psd

The direction is that of Helmberg, Rendl, Vanderbei and Wolkowicz (1996), with Mehrotra's corrector.
Unlike ADMM it takes about 20 steps however the costs are conditioned.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from pyomo_lbb.support.arrays import Array, Sparse

_MAX_STEPS = 60
#: Larger multipliers, as without an interior point, would round the costs away.
_MAX_MULTIPLIER = 1e4
_BACKTRACKING, _TO_BOUNDARY = 0.8, 0.93


class Shor(NamedTuple):
    """The largest costs and the lengths of the rows are near 1. ``V`` is None for the identity."""

    C: Array
    V: Array | None
    A: Array
    E: Sparse
    b: Array
    c: Array


class Solution(NamedTuple):
    Y: Array
    v: Array
    #: The multipliers of the diagonal, and then of the rows.
    y: Array
    #: ``C`` less their combination. It is positive definite on the span of ``V``.
    slack: Array


class _Point(NamedTuple):
    R: Array
    v: Array
    y: Array
    Z: Array
    s: Array


def solve_shor(shor: Shor, tol: float, must_stop: Callable[[], object]) -> Solution:
    """The multipliers are valid wherever it stops."""
    order, count = len(shor.C), len(shor.c)
    inside = _inside(shor, shor.C)
    level = 1.1 * np.abs(inside).sum(axis=1).max(initial=0) + 1e-3
    y, rank = np.r_[np.full(order, -level), np.zeros(len(shor.b))], len(inside)
    R = np.eye(rank) * (1 if shor.V is None else order)
    point = _Point(R, np.ones(count), y, inside + level * np.eye(rank), np.full(count, level))
    for _ in range(_MAX_STEPS if rank else 0):
        if must_stop() or _is_optimal(shor, point, tol):
            break
        following = _step(shor, point)
        if following is None or not np.abs(following.y).max() < _MAX_MULTIPLIER * level:
            break
        point = following
    return Solution(_outside(shor, point.R), point.v, point.y, shor.C - _combined(shor, point.y))


def _inside(shor: Shor, matrix: Array) -> Array:
    return matrix if shor.V is None else shor.V.T @ matrix @ shor.V


def _outside(shor: Shor, matrix: Array) -> Array:
    return matrix if shor.V is None else shor.V @ matrix @ shor.V.T


def _combined(shor: Shor, y: Array) -> Array:
    order = len(shor.C)
    matrix, half = np.diag(y[:order]), y[order:] @ shor.A / 2
    matrix[0] += half
    matrix[:, 0] += half
    return matrix


def _residual(shor: Shor, R: Array, v: Array) -> Array:
    """``R`` need not be symmetric."""
    if shor.V is None:
        diagonal, first = R.diagonal(), (R[0] + R[:, 0]) / 2
    else:
        diagonal, first = ((shor.V @ R) * shor.V).sum(axis=1), shor.V @ ((R + R.T) @ shor.V[0]) / 2
    return np.r_[1 - diagonal, shor.b - shor.A @ first - shor.E @ v]


def _is_optimal(shor: Shor, point: _Point, tol: float) -> bool:
    R, v, y, Z, s = point
    order = len(shor.C)
    value = y[:order].sum() + y[order:] @ shor.b
    misses = np.r_[_residual(shor, R, v), shor.c - y[order:] @ shor.E - s]
    return bool(
        np.vdot(R, Z) + v @ s <= tol * max(abs(value), 1) and np.abs(misses).max() <= 10 * tol
    )


def _schur_factor(shor: Shor, Y: Array, W: Array, ratios: Array) -> Array | None:
    """Entry (i, j) is ``trace(A_i Y A_j W)``, and what the variables ``v`` add."""
    A, M = shor.A, Y * W
    if len(A):
        AY, AW = A @ Y, A @ W
        mixed, corner = (AY * W[0] + AW * Y[0]) / 2, np.outer(AY[:, 0], AW[:, 0])
        rows = ((Y[0, 0] * AW + W[0, 0] * AY) @ A.T + corner + corner.T) / 4
        M = np.block([[M, mixed.T], [mixed, rows + (shor.E @ sp.diags_array(ratios) @ shor.E.T)]])
    # Equalities can make the constraints depend on each other.
    for ridge in (1e-13, 1e-10, 1e-7):
        factor, failure = lapack.dpotrf(M + np.diag(ridge * M.diagonal() + 1e-30), lower=True)
        if not failure:
            return factor
    return None


def _step(shor: Shor, point: _Point) -> _Point | None:
    (R, v, y, Z, s), order = point, len(shor.C)
    inverse = np.tril(lapack.dpotri(lapack.dpotrf(Z, lower=True)[0], lower=True)[0])
    inverse += np.tril(inverse, -1).T
    factor = _schur_factor(shor, _outside(shor, R), _outside(shor, inverse), v / s)
    if factor is None:
        return None
    dual_miss = shor.c - y[order:] @ shor.E - s

    def direction(aim_R: Array, aim_v: Array) -> _Point:
        """Towards these primal values, less what the change of the multipliers takes off."""
        dy = lapack.dpotrs(factor, _residual(shor, aim_R, aim_v - v / s * dual_miss), lower=True)[0]
        dZ, ds = -_inside(shor, _combined(shor, dy)), dual_miss - dy[order:] @ shor.E
        dR = aim_R - R @ dZ @ inverse
        return _Point((dR + dR.T) / 2 - R, aim_v - v / s * ds - v, dy, dZ, ds)

    def advanced(d: _Point) -> _Point:
        primal, dual = _length(R, d.R, v, d.v), _length(Z, d.Z, s, d.s)
        return _Point(
            R + primal * d.R, v + primal * d.v, y + dual * d.y, Z + dual * d.Z, s + dual * d.s
        )

    first = direction(0 * R, 0 * v)
    gap, hoped = (float(np.vdot(p.R, p.Z) + p.v @ p.s) for p in (point, advanced(first)))
    mu = gap / (len(R) + len(v)) * min(max((hoped / gap) ** 2, 0.02), 1)
    second = direction(mu * inverse - first.R @ first.Z @ inverse, (mu - first.v * first.s) / s)
    return advanced(second) if all(np.isfinite(part).all() for part in second) else None


def _length(M: Array, dM: Array, v: Array, dv: Array) -> float:
    """A step of at most 1 that keeps ``M`` definite and ``v`` positive, with a margin."""
    length = float((-v[dv < 0] / dv[dv < 0]).min(initial=1 / _TO_BOUNDARY))
    while length > 1e-9:
        if not lapack.dpotrf((M + length * dM).T, overwrite_a=True, clean=False)[1]:
            return _TO_BOUNDARY * length
        length *= _BACKTRACKING
    return 0.0
