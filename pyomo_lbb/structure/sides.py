"""Rows in one-sided form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_lbb.model.problem import Problem
from pyomo_lbb.support.arrays import Array, Sparse, signed_rows


@dataclass(frozen=True)
class Sides:
    """Rows as ``matrix x >= rhs``, or ``= rhs`` where ``equal``. A range gives two sides.

    Side k is row ``row[k]`` of the problem times ``sign[k]``.
    """

    matrix: Sparse
    rhs: Array
    equal: Array
    row: Array
    sign: Array
    tolerance: Array

    def __len__(self) -> int:
        return len(self.rhs)


def sides_of(problem: Problem, rows: Array | None = None) -> Sides:
    """The finite sides of the rows in the mask ``rows`` (default: all), in row order."""
    equal = problem.lower == problem.upper
    present = np.column_stack([np.isfinite(problem.lower), np.isfinite(problem.upper) & ~equal])
    if rows is not None:
        present &= rows[:, None]
    row, is_upper = np.nonzero(present)
    sign = 1.0 - 2.0 * is_upper
    rhs = np.where(is_upper, -problem.upper[row], problem.lower[row])
    matrix = signed_rows(problem.A, row, sign)
    return Sides(matrix, rhs, equal[row], row, sign, problem.row_margin[row])


def capacity_form(sides: Sides) -> tuple[Sparse, Array, Array]:
    """The same rows as ``weights x <= capacity``, with tolerances. An equality gives two."""
    index = np.concatenate([np.arange(len(sides)), np.flatnonzero(sides.equal)])
    sign = np.where(np.arange(len(index)) < len(sides), -1.0, 1.0)
    return signed_rows(sides.matrix, index, sign), sign * sides.rhs[index], sides.tolerance[index]


def weighted_sides(problem: Problem, weights: Any) -> Array:
    """For each column of row weights, the weighted sum of the sides that their signs pick."""
    lower, upper = (np.where(np.isinf(side), 0, side) for side in (problem.lower, problem.upper))
    return (lower @ (weights + abs(weights)) + upper @ (weights - abs(weights))) / 2
