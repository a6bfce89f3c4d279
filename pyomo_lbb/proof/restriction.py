"""A partial assignment: what the rows then force, and the problem that is left.

A state holds 0, 1 or ``FREE`` for each binary.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.errors import SizeLimitError
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.proof.vanishing import feasible_batches
from pyomo_lbb.support.arrays import Array, Sparse, entry_rows, from_entries, locate, signed_rows
from pyomo_lbb.support.rounding import EPS, sum_rounded_down

FREE = -1
#: The most work for listing the points of one node, and the most points: a few seconds.
_LISTING_WORK, _MOST_LISTED = 100_000_000, 50_000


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

    def bound_from(self, minimum: float) -> float:
        """The same for what a certificate proves, which may show that no point is feasible."""
        return (
            math.inf if minimum > greatest_cost(self.problem) else float(self.with_offset(minimum))
        )


def greatest_cost(problem: Problem) -> float:
    """No point costs more, so a bound past it shows that there is none."""
    others = problem.others
    ends = np.where(others.cost > 0, others.upper, others.lower)[others.cost != 0]
    terms = np.r_[problem.Q.data.clip(0), others.cost[others.cost != 0] * ends]
    return float(terms.sum() + 1e-9 * np.abs(terms).sum())


class Restrictor:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.costs = problem, problem.Q.toarray()
        #: Binaries that stay in the problem that is left, even once they are 1.
        self.stays = np.zeros(problem.size, bool)
        ends = np.c_[-problem.lower, problem.upper]
        row, is_upper = np.nonzero(np.isfinite(ends) & problem.is_binary_linear[:, None])
        self._weights = weights = signed_rows(problem.A, row, 2.0 * is_upper - 1)
        self._capacity = ends[row, is_upper] + 2 * problem.row_margin[row]
        self._owner, self._relief = entry_rows(weights), weights.minimum(0)
        self._gain, self._loss = problem.A.maximum(0), problem.A.minimum(0)

    def propagated(self, state: Array) -> Array | None:
        """The state with every binary that a row forces. None if a row cannot hold."""
        state, weights = state.copy(), self._weights
        while True:
            is_free = state == FREE
            room = self._capacity - weights @ (state == 1) - self._relief @ is_free
            if (room < 0).any():
                return None
            forced = is_free[weights.indices] & (np.abs(weights.data) > room[self._owner])
            if not forced.any():
                return state
            # Where two rows disagree, the next round finds the loser violated.
            state[weights.indices[forced]] = weights.data[forced] < 0

    def listed_minimum(self, restriction: Restriction) -> tuple[float, Array | None]:
        """The least cost of its feasible points and one that has it, by looking at them all."""
        problem, best, best_point = self.problem, math.inf, None
        if len(problem.others):
            return -math.inf, None
        left, costs = restriction.problem, self.costs
        Q, listed = left.Q.toarray(), 0
        error = 4 * (problem.size + 4) * EPS * float(np.abs(problem.Q.data).sum())
        for points in feasible_batches(left, _LISTING_WORK):
            if (listed := listed + len(points)) > _MOST_LISTED:
                raise SizeLimitError("The node has too many points to list.")
            rough = ((points @ Q) * points).sum(axis=1) + restriction.offset - error
            for k in np.argsort(rough):
                if rough[k] >= best:
                    break
                ones = np.flatnonzero(point := restriction.completed(points[k]))
                cost = sum_rounded_down(*costs[np.ix_(ones, ones)].ravel().tolist())
                if cost < best and problem.is_feasible(point):
                    best, best_point = cost, point
        return best, best_point

    def restricted(self, state: Array) -> Restriction:
        """Substitute what is fixed, and drop the rows that can no longer bind."""
        problem = self.problem
        is_kept = (state == FREE) | ((state == 1) & self.stays)
        is_one = (state == 1) & ~is_kept
        variables, ones = np.flatnonzero(is_kept), np.flatnonzero(is_one)
        paid = self.costs[ones]
        Q = self.costs[np.ix_(variables, variables)]
        Q.flat[:: len(variables) + 1] += 2 * paid[:, variables].sum(axis=0)
        rounding = 4 * (len(ones) + 4) * EPS * np.abs(paid).sum()
        A, products, used = self._rows_given(is_one, variables)
        lower, upper = problem.lower - used, problem.upper - used
        most, least = self._gain @ is_kept, self._loss @ is_kept
        is_loose = (lower < upper) & problem.is_binary_linear
        lower[(least >= lower) & is_loose], upper[(most <= upper) & is_loose] = -np.inf, np.inf
        is_live = (most > least) | ~problem.is_binary_linear
        rows = np.flatnonzero(is_live & (np.isfinite(lower) | np.isfinite(upper)))
        left = Problem(
            costs=sp.csr_array(Q),
            A=A[rows],
            lower=lower[rows],
            upper=upper[rows],
            row_products=products[rows],
            row_uncertainty=problem.row_margin[rows],
            others=replace(problem.others, columns=problem.others.columns[rows]),
        )
        return Restriction(left, float(paid[:, ones].sum() - rounding), state, variables, rows)

    def _rows_given(self, is_one: Array, variables: Array) -> tuple[Sparse, Sparse, Array]:
        """The linear terms and the products in ``variables``, and what the ones contribute."""
        problem, count = self.problem, len(variables)
        A, products, used = problem.A[:, variables], problem.row_products, problem.A @ is_one
        shape = (len(used), count**2)
        if not products.nnz:
            return A, sp.csr_array(shape), used
        owner, pairs = (
            entry_rows(products),
            np.divmod(products.indices.astype(np.int64), problem.size),
        )
        (i, j), (one_i, one_j) = (locate(variables, k) for k in pairs), (is_one[k] for k in pairs)
        both, single = (i >= 0) & (j >= 0), ((i >= 0) & one_j) | ((j >= 0) & one_i)
        A = A + from_entries(
            products.data[single], owner[single], np.maximum(i, j)[single], A.shape
        )
        used = used + np.bincount(owner, products.data * (one_i & one_j), len(used))
        return A, from_entries(products.data[both], owner[both], (i * count + j)[both], shape), used
