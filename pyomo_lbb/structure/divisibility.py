"""Rows of integers that no integer point can meet, however wide the bounds are.

Branching never shows that ``2x - 2y = 1`` has no solution. Column operations that bring the
equalities to triangular form do (Schrijver, "Theory of Linear and Integer Programming", 1986).
"""

import math
from fractions import Fraction

import numpy as np

from pyomo_lbb.backends.rational import exact_rows
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.rounding import as_written

#: The most entries of equalities that are eliminated together. More are tested row by row.
_MAX_ENTRIES = 2000

_Equality = tuple[dict[int, int], int]


class IntegerRows:
    """The linear rows that hold integers only, as they were written."""

    def __init__(self, problem: Problem) -> None:
        rows = np.flatnonzero(~problem.row_check.has_continuous & ~problem.is_quadratic)
        matrix = problem.with_product_columns().matrix[rows][:, np.flatnonzero(problem.is_integer)]
        self._rows = exact_rows(matrix)
        # Twice the margin also covers the distance between the floats and what was written.
        self._sides = [
            (as_written(low) - 2 * Fraction(margin), as_written(high) + 2 * Fraction(margin))
            for low, high, margin in np.c_[problem.lower, problem.upper, problem.row_margin][
                rows
            ].tolist()
        ]

    def are_solvable(self, lower: Array, upper: Array) -> bool:
        """Whether they can be met once the integers that these bounds leave free lose them."""
        fixed = {j: int(lower[j]) for j in np.flatnonzero(lower == upper).tolist()}
        equalities = []
        for row, (low, high) in zip(self._rows, self._sides):
            free = {j: a for j, a in row.items() if j not in fixed}
            if not free or math.isinf(high - low):
                continue
            unit = Fraction(
                math.gcd(*(a.numerator for a in free.values())),
                math.lcm(*(a.denominator for a in free.values())),
            )
            used = sum(a * fixed[j] for j, a in row.items() if j in fixed)
            least, most = math.ceil((low - used) / unit), math.floor((high - used) / unit)
            if least > most:
                return False
            if least == most:
                equalities.append(({j: int(a / unit) for j, a in free.items()}, least))
        is_small = sum(len(row) for row, _ in equalities) <= _MAX_ENTRIES
        return not is_small or _have_solution(equalities)


def _have_solution(equalities: list[_Equality]) -> bool:
    """Euclid's algorithm on the columns leaves one unknown in a row, which then has its value."""
    while equalities:
        row, side = equalities.pop()
        while len(row) > 1:
            pivot = min(row, key=lambda j: abs(row[j]))
            quotients = {j: a // row[pivot] for j, a in row.items() if j != pivot}
            for changed in (row, *(other for other, _ in equalities)):
                for j, quotient in quotients.items() if pivot in changed else ():
                    changed[j] = changed.get(j, 0) - quotient * changed[pivot]
                    if not changed[j]:
                        del changed[j]
        pivot, weight = next(iter(row.items()), (-1, 0))
        value, remainder = divmod(side, weight) if weight else (0, side)
        if remainder:
            return False
        equalities = [(other, rest - other.pop(pivot, 0) * value) for other, rest in equalities]
    return True
