"""What a certificate says about the cost of setting one binary to 0 or to 1."""

import numpy as np

from pyomo_lbb.bounds.identity import DENSE_COPIES, Identity
from pyomo_lbb.bounds.subproblems import Subproblems
from pyomo_lbb.errors import SizeLimitError
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.proof.other_variables import least_cost_of_others
from pyomo_lbb.proof.verify import proved_minimum
from pyomo_lbb.structure.network import find_network
from pyomo_lbb.structure.sides import weighted_sides
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.limits import Limits
from pyomo_lbb.support.memory import default_limit

#: Far more than the rounding in the sums below, relative to the magnitudes that enter them.
_MARGIN = 1e-11


def bounds_given_each(problem: Problem, certificate: Certificate) -> Array:
    """The :func:`conditional_bounds` of a finished certificate."""
    needed = 8 * (DENSE_COPIES + 3) * problem.size**2
    if needed > default_limit():
        raise SizeLimitError(
            f"Fixing variables needs about {needed:.3g} bytes, and {default_limit():.3g} may be "
            "taken. Leave out the incumbent."
        )
    identity = Identity(Subproblems(problem, find_network(problem), True, Limits()), certificate)
    identity.charge_negatives()
    completed, _ = identity.complete()
    proved = proved_minimum(problem, completed)
    return conditional_bounds(identity, completed, proved)


def conditional_weights(identity: Identity, certificate: Certificate) -> Array:
    """Column j weighs the rows once ``x_j = 1``, as the check of a proof wants it."""
    reduced = identity.linear - (certificate.y - identity.start.y) @ identity.problem.A
    return identity.subproblems.quick_columns(_costs_given_each(identity, reduced))


def _costs_given_each(identity: Identity, reduced: Array) -> Array:
    """With ``x_j = 1``, each other binary also pays for its product with j."""
    costs = identity.R + identity.R.T
    costs += reduced[:, None]
    return costs


def conditional_bounds(identity: Identity, certificate: Certificate, proved: float) -> Array:
    """Row v holds, for each j, a bound on the minimum where ``x_j = v``.

    ``certificate`` completes ``identity``, whose ``R`` is non-negative, and proves ``proved``.
    """
    problem, subproblems = identity.problem, identity.subproblems
    A, y = problem.A, certificate.y - identity.start.y
    reduced = identity.linear - y @ A
    others = least_cost_of_others(problem, 1, certificate.y)
    on_box = np.minimum(reduced, 0).sum()
    own = identity.constant + weighted_sides(problem, y[:, None])[0] + others + on_box
    costs = _costs_given_each(identity, reduced)
    Y = subproblems.quick_columns(costs)
    taken = A.T @ Y
    costs -= taken
    paid = weighted_sides(problem, Y) - taken.diagonal() + np.minimum(costs, 0).sum(axis=0)
    weights = np.abs(Y).max(axis=1, initial=0) + np.abs(identity.Y).max(axis=1, initial=0)
    magnitude = (weights + np.abs(y)) @ abs(A).sum(axis=1) + np.abs(identity.linear).sum()
    magnitude += abs(own) + np.abs(problem.Q.data).sum()
    base = min(proved, own) - _MARGIN * magnitude
    at_one = np.maximum(reduced + paid - on_box, np.maximum(reduced, 0))
    return np.maximum(base + np.array([np.maximum(-reduced, 0), at_one]), proved)
