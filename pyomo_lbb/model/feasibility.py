"""The one definition of "feasible": a row may be missed by what rounding explains, and no more.

Whole numbers are exact. Every other number is uncertain in its last few bits, and counts only at
points where its term is not zero. So a big M loosens nothing, whether it is switched off or
cancels.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.support.arrays import Array, Sparse, entry_rows, row_minima
from pyomo_lbb.support.rounding import EPS, MAX_EXACT, is_whole

#: Decimals that were cut short, such as 0.3333333333, may be off by this share of the row's
#: smallest coefficient, and by no more than this in absolute terms.
SHORT_DECIMALS = 1e-9
#: A continuous value comes from some solver, and may be off by this, or by this share of itself.
CONTINUOUS_ABSOLUTE, CONTINUOUS_RELATIVE = 1e-6, 1e-9
#: The value that stands in for a missing bound of an integer, in estimates of rounding errors.
_LARGE_INTEGER = 1e6


class RowCheck:
    """Rows ``lower <= discrete t + continuous u <= upper``, where ``t`` holds integers.

    ``t`` lists binaries, their products and general integers, and ``reach`` caps their magnitudes.
    ``uncertainty`` is the rounding error that each row took on while its terms were summed up.
    """

    def __init__(
        self,
        discrete: Sparse,
        continuous: Sparse,
        lower: Array,
        upper: Array,
        reach: Array,
        uncertainty: Array,
    ) -> None:
        self.lower, self.upper, self._continuous = lower, upper, continuous
        owner, count = entry_rows(discrete), len(lower)
        largest_terms = np.abs(discrete.data) * np.minimum(reach, _LARGE_INTEGER)[discrete.indices]
        magnitude = np.bincount(owner, largest_terms, count)
        is_exact = is_whole(discrete.data) & (magnitude < MAX_EXACT)[owner]
        self._exact, self._inexact = (
            sp.csr_array((discrete.data * part, discrete.indices, discrete.indptr), discrete.shape)
            for part in (is_exact, ~is_exact)
        )
        inexact_terms = np.bincount(owner, ~is_exact, count)
        self._relative = (4 + inexact_terms) * EPS
        self._side_errors = [
            self._relative * np.where(is_whole(side), 0, np.abs(side)) for side in (lower, upper)
        ]
        is_rounded = inexact_terms + sum(self._side_errors) + uncertainty > 0
        self.has_continuous = np.diff(continuous.indptr) > 0
        #: The smallest magnitude of a coefficient in each row.
        self.smallest = np.minimum(row_minima(discrete), row_minima(continuous))
        forgiven = SHORT_DECIMALS * np.minimum(self.smallest, 1) * (np.diff(discrete.indptr) > 0)
        self._absolute = uncertainty + forgiven * (is_rounded & ~self.has_continuous)
        #: No feasible point misses a row by more than this, even if it is summed carelessly.
        #: Algorithms may rule out only what misses by more.
        self.margin = self._absolute + is_rounded * (
            2 * (4 + np.diff(discrete.indptr)) * EPS * magnitude
            + self.has_continuous * np.maximum(*self._side_errors)
        )

    def remainders(self, t: Array) -> tuple[Array, Array, Array, Array]:
        """The sides less the discrete terms, and the tolerance of each: a row for each point."""
        exact, inexact = t @ self._exact.T, t @ self._inexact.T
        tolerance = self._absolute + self._relative * (np.abs(t) @ abs(self._inexact).T)
        # A big M cancels against its side before anything smaller is added to it.
        lower, upper = (side - exact - inexact for side in (self.lower, self.upper))
        return lower, upper, tolerance + self._side_errors[0], tolerance + self._side_errors[1]

    def holds(self, t: Array, u: Array) -> Array:
        """Whether each row holds, for points that share the continuous values ``u``."""
        lower, upper, below, above = self.remainders(t)
        activity, weights = self._continuous @ u, abs(self._continuous)
        slack = CONTINUOUS_ABSOLUTE * np.minimum(weights.sum(axis=1), 1)
        slack += CONTINUOUS_RELATIVE * (weights @ np.abs(u))
        return (activity >= lower - below - slack) & (activity <= upper + above + slack)
