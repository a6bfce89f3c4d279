"""Round a semidefinite iterate by random hyperplanes (Goemans and Williamson, 1995)."""

import numpy as np
from scipy.linalg import lapack

from pyomo_lbb.model.problem import Problem
from pyomo_lbb.support.arrays import Array

_PLANES = 100
#: An iterate counts as semidefinite if no eigenvalue of its spins lies further below 0.
_TOLERANCE = 0.02


def best_by_hyperplanes(problem: Problem, X: Array, random: np.random.Generator) -> Array | None:
    """The cheapest of the points that break the fewest rows. None if X is not semidefinite."""
    x = np.r_[1, X.diagonal()]
    moments = np.block([[x], [x[1:, None], X]])
    spins = 4 * moments - 2 * x[:, None] - 2 * x + 1
    vectors, failure = lapack.dpotrf(spins + _TOLERANCE * np.eye(len(x)), lower=True)
    if failure:
        return None
    sides = random.normal(size=(_PLANES, len(x))) @ vectors.T > 0
    points = 1.0 * (sides[:, 1:] == sides[:, :1])
    activity = points @ problem.A.T
    is_broken = ((activity < problem.lower) | (activity > problem.upper)) & problem.is_binary_linear
    costs = ((points @ problem.Q) * points).sum(axis=1)
    return points[np.lexsort([costs, is_broken.sum(axis=1)])[0]]
