"""A partial assignment: what the rows then force, and the problem that is left.

A state holds 0, 1 or ``FREE`` for each binary.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.model.problem import Problem
from pyomo_lbb.structure.network import Network
from pyomo_lbb.structure.sides import capacity_form, sides_of
from pyomo_lbb.structure.zero_products import zero_matrix
from pyomo_lbb.support.arrays import Array, entry_rows
from pyomo_lbb.support.rounding import EPS

FREE = -1


@dataclass(frozen=True)
class Restriction:
    """A minimisation in the binaries ``variables`` with the original ``rows``.

    With the others as in ``state``, the original costs are at least ``offset`` more.
    """

    problem: Problem
    offset: float
    state: Array
    variables: Array
    rows: Array

    def completed(self, x: Array) -> Array:
        point = self.state.astype(float)
        point[self.variables] = x
        return point

    def with_offset(self, bound: Any) -> Any:
        """A bound on this problem as one on the original costs, rounded down."""
        total = bound + self.offset
        return np.where(np.isfinite(total), np.nextafter(total, -np.inf), total)[()]


class Restrictor:
    """For problems with binaries and linear rows only."""

    def __init__(self, problem: Problem, network: Network | None) -> None:
        self.problem, self.costs = problem, problem.Q.toarray()
        self._zero = zero_matrix(problem, network)
        self._is_arc = np.isin(np.arange(problem.size), network.variables if network else [])
        weights, capacity, tolerance = capacity_form(sides_of(problem))
        self._weights, self._capacity = weights, capacity + 2 * tolerance
        self._owner, self._relief = entry_rows(weights), weights.minimum(0)
        self._gain, self._loss = problem.A.maximum(0), problem.A.minimum(0)

    def propagated(self, state: Array) -> Array | None:
        """The state with every binary that a row or a zero product forces; None if one fails."""
        state, weights = state.copy(), self._weights
        while True:
            is_one = state == 1
            barred = self._zero[is_one].any(axis=0)
            state[barred & ~is_one] = 0
            is_free = state == FREE
            room = self._capacity - weights @ is_one - self._relief @ is_free
            if (room < 0).any() or (barred & is_one).any():
                return None
            forced = is_free[weights.indices] & (np.abs(weights.data) > room[self._owner])
            if not forced.any():
                return state
            # Where two rows disagree, the next round finds the loser violated.
            state[weights.indices[forced]] = weights.data[forced] < 0

    def restricted(self, state: Array) -> Restriction:
        """Substitute what is fixed, and drop the rows that can no longer bind."""
        problem = self.problem
        # An arc at 1 stays, so that the rows remain a network. Its zero products keep it at 1.
        is_kept = (state == FREE) | ((state == 1) & self._is_arc)
        is_one = (state == 1) & ~is_kept
        variables, ones = np.flatnonzero(is_kept), np.flatnonzero(is_one)
        paid = self.costs[ones]
        Q = self.costs[np.ix_(variables, variables)]
        Q.flat[:: len(variables) + 1] += 2 * paid[:, variables].sum(axis=0)
        rounding = 4 * (len(ones) + 4) * EPS * np.abs(paid).sum()
        used = problem.A @ is_one
        lower, upper = problem.lower - used, problem.upper - used
        most, least = self._gain @ is_kept, self._loss @ is_kept
        is_equality = lower == upper
        lower[(least >= lower) & ~is_equality], upper[(most <= upper) & ~is_equality] = (
            -np.inf,
            np.inf,
        )
        rows = np.flatnonzero((most > least) & (np.isfinite(lower) | np.isfinite(upper)))
        A = problem.A[rows][:, variables]
        sides, margin = (lower[rows], upper[rows]), problem.row_margin[rows]
        left = Problem.of_binaries(sp.csr_array(Q), A, *sides, row_uncertainty=margin)
        return Restriction(left, float(paid[:, ones].sum() - rounding), state, variables, rows)
