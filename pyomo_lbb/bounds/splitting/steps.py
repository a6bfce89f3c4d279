"""The splitting step in plain NumPy: the reference, the fallback, and the semidefinite version.

With ``W = project(V)`` on the entrywise set and ``R = 2W - V``, the image of ``V`` is
``2 project(R - sigma C) - R``, the second projection being on the subspace. At a fixed point ``W``
is optimal, and ``(W - V) / sigma`` are the multipliers of the entrywise set.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg

from pyomo_lbb.bounds.splitting.lifting import FREE, ZERO, Lifting
from pyomo_lbb.bounds.splitting.subspace import NullBasis
from pyomo_lbb.support.arrays import Array

_CACHE_LINE = 64
#: Below this share of positive eigenvalues, it pays to compute only those.
_LOW_RANK = 0.25


class PlainStep:
    """A step also decides how symmetric matrices are stored. Here they are plain squares."""

    #: Step k gives the anchor this weight over k + 1. Halpern's is 1.
    pull = 1.0

    def __init__(self, lifting: Lifting, dtype: type) -> None:
        self.lifting, self.dtype = lifting, dtype
        self.raw_cost = lifting.cost(dtype)
        #: The cost projected on the subspace.
        self.cost = self.pack(lifting.subspace.project(self.raw_cost))
        self._kind = self.pack(lifting.kind)
        self._floor = np.where(self._kind == FREE, dtype(-np.inf), dtype(0))
        self._is_used = (self._kind != ZERO).astype(dtype)
        j = np.arange(lifting.layout.order)
        diagonal = np.where((j >= 1) & (j <= lifting.layout.size), self._place(j, j), -1)
        self._places = np.array([self._place(0 * j, j), self._place(j, 0 * j), diagonal])

    def pack(self, matrix: Array) -> Array:
        return matrix

    def unpack(self, stored: Array) -> Array:
        return stored

    def dot(self, first: Array, second: Array) -> float:
        # Row by row, so that sums in float32 stay short.
        return float(np.vecdot(first, second).sum(dtype=float))

    def binaries(self, W: Array) -> Array:
        return W.take(self._places[2, self.lifting.x]).astype(float)

    def entrywise(self, V: Array, out: Array | None = None) -> Array:
        """The projection on the entrywise set."""
        one, x = self.lifting.one, self.lifting.x
        W = np.maximum(V, self._floor, out=out)
        W *= self._is_used
        first = V.take(self._places[0])
        tied = np.clip(
            (2 * one * first[x] + self.binaries(V)) / (2 * one**2 + 1),
            *self.lifting.bounds[:, x] / one,
        )
        first = np.clip(first, *self.lifting.bounds)
        first[x] = one * tied
        W.put(self._places[:2], first)
        W.put(self._places[2, x], tied)
        return W

    def advance(
        self, state: Array, anchor: Array, image: Array, sigma: float, done: int, count: int
    ) -> None:
        """Make Halpern steps ``done + 1`` to ``done + count`` in place, then fill in the image."""
        for k in range(done + 1, done + count + 1):
            state[:] = self._image(state, sigma)
            state += self.pull / (k + 1) * (anchor - state)
        image[:] = self._image(state, sigma)

    def factor(self, V: Array, sigma: float) -> Array | None:
        """``F`` such that ``FF'`` is the multiplier of the semidefinite constraint, if any."""
        return None

    def close(self) -> None:
        """Release threads."""

    def _place(self, i: Array, j: Array) -> Array:
        return i * self.lifting.layout.order + j

    def _image(self, V: Array, sigma: float) -> Array:
        R = 2 * self.entrywise(V) - V
        return 2 * (self.lifting.subspace.project(R) - sigma * self.cost) - R


class SemidefiniteStep(PlainStep):
    """The second projection is on the semidefinite matrices within the subspace."""

    def __init__(self, lifting: Lifting, dtype: type) -> None:
        super().__init__(lifting, dtype)
        used = lifting.layout.used
        self._basis = NullBasis(lifting.subspace.rows[:, :used], lifting.layout.order, dtype)
        self._reduced_cost = self._basis.reduced(self.cost)
        self._all, self._some = scipy.linalg.get_lapack_funcs(("syevd", "syevr"), dtype=dtype)
        self._rank = self._basis.dimension

    def factor(self, V: Array, sigma: float) -> Array:
        values, vectors, _ = self._all(self._reduced(2 * self.entrywise(V) - V, sigma))
        return self._basis.times(vectors[:, values < 0] * np.sqrt(-values[values < 0] / sigma))

    def _image(self, V: Array, sigma: float) -> Array:
        R = self.entrywise(V)
        R *= 2
        R -= V
        values, vectors = self._positive_part(self._reduced(R, sigma))
        self._rank = len(values)
        root = self._basis.times(vectors * np.sqrt(2 * values))
        return np.subtract(root @ root.T, R, out=R)

    def _reduced(self, R: Array, sigma: float) -> Array:
        return (self._basis.reduced(R) - sigma * self._reduced_cost).T

    def _positive_part(self, matrix: Array) -> tuple[Array, Array]:
        if self._rank < _LOW_RANK * len(matrix):
            values, vectors, count, _, failure = self._some(matrix, range="V", vl=0, vu=1e30)
            if not failure:
                return values[:count].clip(0), vectors[:, :count]
        values, vectors, _ = self._all(matrix, overwrite_a=True)
        return values[values > 0], vectors[:, values > 0]


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    length = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(length + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + length].view(dtype).reshape(shape)
