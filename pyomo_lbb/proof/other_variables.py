"""The part of the check that concerns variables other than the binaries.

An unbounded variable turns the smallest error in its reduced cost into an infinite one. So these
costs are exact, and missing bounds are derived from the rows where they can be.
"""

import math
from fractions import Fraction

import numpy as np

from pyomo_lbb.model.problem import OtherVariables, Problem
from pyomo_lbb.support.arrays import Array, entry_rows
from pyomo_lbb.support.rounding import EPS

_MAX_ROUNDS = 100
#: Past this many entries, exact arithmetic is kept for the variables that need it.
_MANY_ENTRIES = 5000
_UNDERFLOW = 1e-280


def least_cost_of_others(problem: Problem, weight: int, y: Array) -> float:
    """A lower bound on ``(weight * cost - columns'y)'u`` at feasible points."""
    others = problem.others
    if not len(others):
        return 0.0
    if not np.isfinite(y).all():
        return -math.inf
    doubts = np.zeros(len(others))
    if (growth := problem.row_check.growth) is not None:
        doubts[others.integer] = 2 * (np.abs(y) @ growth)[-others.integer.sum() :]
    is_done, total, derived = np.zeros(len(others), bool), Fraction(0), None
    if others.columns.nnz > _MANY_ENTRIES:
        is_done, total = _in_floats(others, weight, y, doubts == 0)
    reduced = {k: weight * Fraction(others.cost[k]) for k in np.flatnonzero(~is_done).tolist()}
    columns, multiplier = others.columns, y[entry_rows(others.columns)]
    for entry in np.flatnonzero(multiplier * ~is_done[columns.indices]).tolist():
        reduced[columns.indices[entry]] -= Fraction(multiplier[entry]) * Fraction(
            columns.data[entry]
        )
    for index, cost in reduced.items():
        doubt = Fraction(doubts[index])
        # ``cost u - doubt |u|`` is concave, so it is least at an end that it falls towards.
        values = []
        for is_upper, slope in ((False, -cost - doubt), (True, cost - doubt)):
            end = (others.upper if is_upper else others.lower)[index]
            if math.isinf(end) and slope < 0:
                derived = derived or _derived_bounds(problem)
                if not math.isfinite(end := derived[is_upper][index]):
                    return -math.inf
            if math.isfinite(end) and (slope < 0 or doubt):
                values.append(cost * Fraction(end) - doubt * abs(Fraction(end)))
        total += min(values, default=0)
    return float(total) if abs(total) < 1e300 else -math.inf


def _in_floats(
    others: OtherVariables, weight: int, y: Array, allowed: Array
) -> tuple[Array, Fraction]:
    """The variables for which an interval around the reduced cost will do, and their bound."""
    columns = others.columns
    reduced, magnitude = weight * others.cost - y @ columns, np.abs(y) @ abs(columns)
    depth = np.bincount(columns.indices, minlength=len(others)) + 4
    error = depth * EPS * (magnitude + np.abs(others.cost)) + _UNDERFLOW * (magnitude > 0)
    slopes = reduced - error, reduced + error
    least = np.minimum(
        *(s * np.where(s > 0, others.lower, np.where(s, others.upper, 0)) for s in slopes)
    )
    is_done = allowed & (np.abs(least) < 1e300 / len(others))
    terms = least[is_done]
    return is_done, Fraction(math.fsum(terms) - 4 * EPS * np.abs(terms).sum())


def _derived_bounds(problem: Problem) -> tuple[Array, Array]:
    """The bounds of the other variables, with infinite ones replaced by what rows imply."""
    others, count = problem.others, len(problem.lower)
    lower, upper = others.lower.copy(), others.upper.copy()
    reach = abs(problem.A).sum(axis=1) + abs(problem.row_products).sum(axis=1)
    reach = reach + problem.row_margin
    # Each side reads: the sum of value * u is at most its capacity.
    capacity = np.r_[problem.upper + reach, reach - problem.lower]
    row = np.r_[entry_rows(others.columns), entry_rows(others.columns) + count]
    column, value = (
        np.tile(others.columns.indices, 2),
        np.r_[others.columns.data, -others.columns.data],
    )
    for _ in range(_MAX_ROUNDS):
        least = np.where(value > 0, lower[column], upper[column]) * value
        is_open = np.isinf(least)
        finite = np.where(is_open, 0, least)
        room = capacity[row] - np.bincount(row, finite, 2 * count)[row] + finite
        magnitude = (
            np.abs(capacity) + np.bincount(row, np.abs(finite), 2 * count) + np.tile(reach, 2)
        )
        limit = np.nextafter((room + 1e-6 * magnitude[row]) / value, value * np.inf)
        usable = np.isfinite(limit) & (np.bincount(row, is_open, 2 * count)[row] == is_open)
        caps = usable & (value > 0) & np.isinf(upper[column])
        floors = usable & (value < 0) & np.isinf(lower[column])
        if not (caps | floors).any():
            break
        np.minimum.at(upper, column[caps], limit[caps])
        np.maximum.at(lower, column[floors], limit[floors])
    return lower, upper
