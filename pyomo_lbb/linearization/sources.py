"""Where a whole spanning set comes from."""

import numpy as np

from pyomo_lbb.arrays import Array
from pyomo_lbb.errors import ModelError, SizeLimitError
from pyomo_lbb.linearization.enumerated import spanning_matrices
from pyomo_lbb.linearization.matrices import MatrixSet
from pyomo_lbb.problem import BQP
from pyomo_lbb.structure.points import enumerate_points

_REMEDY = (
    "Raise max_points, declare the feasible set with points=[...], or use method='lbb_prime' "
    "and add what you know with lbb.spanning_set."
)


def whole_spanning_set(problem: BQP, points: Array | None, max_points: int) -> MatrixSet:
    """Matrices that span all linearizable ones of ``points``, or else of the feasible set."""
    try:
        return spanning_matrices(all_points(problem, max_points) if points is None else points)
    except (ModelError, SizeLimitError) as error:
        raise type(error)(f"No whole spanning set can be had. {error} {_REMEDY}") from None


def all_points(problem: BQP, max_points: int) -> Array:
    """Exactly the feasible values of the binaries; there is at least one."""
    has_binaries = np.diff(problem.A.indptr) + np.diff(problem._row_products.indptr) > 0
    for row in np.flatnonzero(problem._has_extras & has_binaries)[:1]:
        raise ModelError(
            f"Row {problem._row_names[row]!r} ties binaries to other variables, so the feasible "
            "set cannot be enumerated."
        )
    points = enumerate_points(problem, max_points)
    if not len(points):
        raise ModelError(f"{problem.name!r} is infeasible: no binary point satisfies its rows.")
    return points
