"""The projection on the semidefinite matrices within a subspace, by tracking its eigenspace.

From one step to the next the eigenvectors move little. So a Rayleigh-Ritz step on the last ones,
and two Chebyshev steps on their residuals, replace most full decompositions (Saad, "Numerical
Methods for Large Eigenvalue Problems", 2011, chapters 4 and 7). Bounds never rest on the tracked
ones.
"""

import numpy as np
import scipy.linalg

from pyomo_lbb.support.arrays import Array

#: Tracking pays from this order on, and while it follows no more than this share of the vectors.
_LEAST_ORDER, _MOST_TRACKED = 40, 0.5
#: Vectors with negative eigenvalues that are followed too, since they may turn positive.
_GUARDS, _GUARD_SHARE = 6, 0.15


class Cone:
    """``normals`` has orthonormal columns, and the subspace is what is orthogonal to them."""

    def __init__(self, normals: Array, dtype: type) -> None:
        self.normals: Array = np.ascontiguousarray(normals, dtype)
        self._all, self._pencil = scipy.linalg.get_lapack_funcs(("syevd", "sygvd"), dtype=dtype)
        self._basis: Array | None = None
        #: The smaller side of the spectrum is followed: the positive eigenvalues of ``sign * M``.
        self._sign, self._lowest = 1, 0.0
        self._root: Array = np.zeros((len(normals), 0), dtype)

    def within_subspace(self, M: Array, on_normals: float = 0.0) -> Array:
        """``PMP + on_normals * UU'``, with U the normals and ``P = I - UU'``."""
        U = self.normals.astype(M.dtype, copy=False)
        if not U.shape[1]:
            return M.copy()
        H = M @ U
        half = U @ (H - U @ (U.T @ H + on_normals * np.eye(U.shape[1], dtype=M.dtype)) / 2).T
        return M - (half + half.T)

    def decompose(self, M: Array) -> tuple[Array, Array]:
        """All eigenvalues, in rising order, and their vectors. It also restarts the tracking."""
        # The normals get an eigenvalue below all others, and are left out.
        floor, count = (
            -2 * float(np.linalg.norm(M)) if self.normals.size else 0.0,
            self.normals.shape[1],
        )
        values, vectors, _ = self._all(self.within_subspace(M, floor).T, overwrite_a=True)
        values, vectors = values[count:], vectors[:, count:]
        self._sign = sign = 1 if 2 * (values > 0).sum() <= len(values) else -1
        self._lowest = 1.1 * float((sign * values).min(initial=0))
        self._keep(sign * values[::sign], vectors[:, ::sign])
        return values, vectors

    def project(self, M: Array, out: Array, may_track: bool) -> None:
        if self._basis is None or not may_track or not self._track(M, self._basis):
            self.decompose(M)
        np.matmul(self._root, self._root.T, out=out)
        if self._sign < 0:
            out += self.within_subspace(M) if self.normals.size else M

    def _keep(self, values: Array, vectors: Array) -> None:
        rank, (order, available) = int((values > 0).sum()), vectors.shape
        self._root = vectors[:, available - rank :] * np.sqrt(values[available - rank :])
        wanted = min(rank + _GUARDS + int(_GUARD_SHARE * rank), available)
        pays = order >= _LEAST_ORDER and wanted <= _MOST_TRACKED * order and rank + 2 <= wanted
        self._basis = np.ascontiguousarray(vectors[:, available - wanted :]) if pays else None

    def _track(self, M: Array, Q: Array) -> bool:
        U, sign, Z = self.normals, self._sign, M @ Q
        values, rotation, failure = self._pencil(sign * (Q.T @ Z), Q.T @ Q)
        if failure or values[0] > 0:
            return False
        Q, Z = Q @ rotation, Z @ rotation
        # The correction d of vector i solves (value_i - M) d = residual, outside of Q and U.
        known = np.hstack([U, Q]) if U.size else Q
        residual = Z - known @ (known.T @ Z)
        high = values - min(self._lowest, 1.1 * values[0]) + 1e-20
        low = np.maximum(values - values[0], high / 12)
        middle, radius = (high + low) / 2, (high - low) * 0.35
        first, second = 1 / (middle + radius), 1 / (middle - radius)
        pushed = M @ residual
        pushed -= known @ (known.T @ pushed)
        Q += residual * (sign * (first + second - first * second * values)) + pushed * (
            first * second
        )
        if U.size:
            Q -= U @ (U.T @ Q)
        self._keep(values, Q)
        return True
