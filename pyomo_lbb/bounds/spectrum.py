"""The projection on the semidefinite cone at one matrix, and its derivative there.

The derivative (Daleckii and Krein's formula) stands in for the projection of matrices nearby. It
takes four thin products, and is non-expansive too. No bound rests on it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pyomo_lbb.support.arrays import Array


class Spectrum:
    """The ``vectors`` span a subspace, on which ``within`` projects a matrix."""

    def __init__(
        self, values: Array, vectors: Array, within: Callable[[Array], Array] | None = None
    ) -> None:
        self.values, self.vectors = values, vectors
        # The smaller side of the spectrum is cheaper, and the other follows from it.
        self._within = within if 2 * (values > 0).sum() > len(values) else None

    def root(self, sign: int = 1) -> Array:
        """``F`` such that ``FF'`` is the projection of ``sign`` times the matrix."""
        kept = sign * self.values > 0
        return self.vectors[:, kept] * np.sqrt(sign * self.values[kept])

    def project_nearby(self, M: Array, out: Array) -> None:
        side, weights = self._weights
        half = self.vectors @ (weights * (self.vectors.T @ (M @ side))) @ side.T
        np.add(half, half.T, out=out)
        if self._within:
            np.subtract(self._within(M), out, out=out)

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        values = -self.values if self._within else self.values
        kept = values[values > 0]
        weights = kept / (kept - np.minimum(values, 0)[:, None])
        weights[values > 0] = 0.5
        return np.ascontiguousarray(self.vectors[:, values > 0]), weights
