"""The projection on the semidefinite matrices within a subspace."""

import numpy as np
import scipy.linalg

from pyomo_lbb.bounds.spectrum import Spectrum
from pyomo_lbb.support.arrays import Array


class Cone:
    """``normals`` has orthonormal columns, and the subspace is what is orthogonal to them."""

    def __init__(self, normals: Array, dtype: type) -> None:
        self.normals: Array = np.ascontiguousarray(normals, dtype)
        (self._all,) = scipy.linalg.get_lapack_funcs(("syevd",), dtype=dtype)
        self._last: Spectrum | None = None

    def within_subspace(self, M: Array, on_normals: float = 0.0) -> Array:
        """``PMP + on_normals * UU'``, with U the normals and ``P = I - UU'``."""
        U = self.normals.astype(M.dtype, copy=False)
        if not U.shape[1]:
            return M.copy()
        H = M @ U
        half = U @ (H - U @ (U.T @ H + on_normals * np.eye(U.shape[1], dtype=M.dtype)) / 2).T
        return M - (half + half.T)

    def decompose(self, M: Array) -> tuple[Array, Array]:
        """All eigenvalues, in rising order, and their vectors."""
        # The normals get an eigenvalue below all others, and are left out.
        floor, count = (
            -2 * float(np.linalg.norm(M)) if self.normals.size else 0.0,
            self.normals.shape[1],
        )
        values, vectors, _ = self._all(self.within_subspace(M, floor).T, overwrite_a=True)
        values, vectors = values[count:], vectors[:, count:]
        self._last = Spectrum(values, vectors, self.within_subspace)
        return values, vectors

    def project(self, M: Array, out: Array, is_exact: bool) -> None:
        if self._last and not is_exact:
            self._last.project_nearby(M, out)
            return
        root = Spectrum(*self.decompose(M)).root()
        np.matmul(root, root.T, out=out)
