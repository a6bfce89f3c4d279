"""Two rows whose amounts cancel give a row in binaries alone (Fourier and Motzkin).

Where that says that two binaries exclude each other, as for the two directions of an arc under the
ranks of Miller, Tucker and Zemlin, it is added. Every bound on the binaries then knows it.
"""

from collections import defaultdict
from itertools import islice, product

import numpy as np

from pyomo_lbb.model.problem import Problem
from pyomo_lbb.reductions.chain import Reduced
from pyomo_lbb.reductions.presolve.step import with_added_rows
from pyomo_lbb.support.arrays import from_entries, row_entries

#: Of the sides that hold the same amounts, so many pairs are tried.
_MOST_PAIRS = 16
#: Two sides must be missed by this share of their numbers, so that no tolerance explains it.
_CLEAR_SHARE = 1e-4


def with_exclusions(problem: Problem) -> Reduced | None:
    A, columns = problem.A, problem.others.columns
    is_switched = (np.diff(A.indptr) == 1) & problem.has_others & ~problem.is_quadratic
    #: For each sum of amounts, the binaries that make it at most a number when they are 1.
    caps: dict[tuple[bytes, bytes], list[tuple[int, float]]] = defaultdict(list)
    for row in np.flatnonzero(is_switched & (np.diff(columns.indptr) > 1)).tolist():
        (amounts, weights), ((x,), (weight,)) = row_entries(columns, row), row_entries(A, row)
        sign, side = (1, problem.upper[row]) if weight > 0 else (-1, problem.lower[row])
        if np.isfinite(side):
            margin = _CLEAR_SHARE * (abs(side) + abs(weight) + np.abs(weights).sum())
            cap = sign * (side - weight) + margin + 2 * problem.row_margin[row]
            caps[amounts.tobytes(), (sign * weights).tobytes()].append((int(x), cap))
    pairs = set()
    for (members, signed), own in caps.items():
        opposite = caps.get((members, (-np.frombuffer(signed)).tobytes()), [])
        for (x, first), (y, second) in islice(product(own, opposite), _MOST_PAIRS):
            if x != y and first + second < 0:
                pairs.add((min(x, y), max(x, y)))
    if not pairs:
        return None
    ones, width = np.ones(len(pairs)), len(problem.is_integer)
    entries = np.arange(2 * len(pairs)) // 2, np.ravel(sorted(pairs))
    added = from_entries(np.tile(ones, 2), *entries, (len(pairs), width))
    names = [f"exclusion of {problem.names[x]} and {problem.names[y]}" for x, y in sorted(pairs)]
    return Reduced(with_added_rows(problem, added, -np.inf * ones, ones, names))
