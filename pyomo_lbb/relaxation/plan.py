"""What each method multiplies, decided before any LP is built."""

from dataclasses import dataclass

import numpy as np

from pyomo_lbb.model.problem import Problem
from pyomo_lbb.structure.implied import implied_upper_bounds
from pyomo_lbb.structure.network import Network, find_network
from pyomo_lbb.support.arrays import Array, row_minima

#: A row is multiplied only if its margin is within this share of its smallest coefficient.
_MAX_MARGIN, _MAX_EXACT_MARGIN = 1e-2, 1e-7


@dataclass(frozen=True)
class Plan:
    """The factors of a relaxation's product rows.

    ``multiplied`` rows are multiplied by every ``x_j``, and the inequalities among them by
    ``1 - x_j`` where ``complemented[j]``. ``X_ij <= x_i`` is added where ``boxed[j]``, and
    ``X_ij >= x_i + x_j - 1`` where both are boxed. A ``fixed`` binary gets all three inequalities
    with each partner, so that fixing it acts like substituting it.
    """

    multiplied: Array
    complemented: Array
    boxed: Array
    fixed: Array
    implied_upper: Array
    network: Network | None
    zero_products: bool


def plan_relaxation(
    problem: Problem,
    method: str,
    *,
    multiply: Array | None = None,
    zero_products: bool = True,
    exact: bool = False,
    fixed: Array | None = None,
) -> Plan:
    """The plan of ``method``; with ``exact``, binary ``x`` forces ``X = xx'``."""
    none = np.zeros(problem.size, bool)
    multiplied = problem.is_binary_linear & (method != "lbb") & (np.diff(problem.A.indptr) > 0)
    # A product would turn the rounding in a huge coefficient into a cut.
    most = _MAX_EXACT_MARGIN if exact else _MAX_MARGIN
    if problem.row_margin.any():
        multiplied &= problem.row_margin <= most * row_minima(problem.A)
    if multiply is not None:
        multiplied &= multiply
    network = find_network(problem)
    upper = implied_upper_bounds(problem, multiplied, network)
    complemented = boxed = none
    if exact or method in ("rlt1", "exlbb"):
        boxed = upper > 1
        # Where 1 - x_j is a sum of slacks of inequalities, its product with another inequality
        # would need a slack times a slack. That is no row of RLT1, so only equalities count here.
        equalities = multiplied & (problem.lower == problem.upper)
        complemented = implied_upper_bounds(problem, equalities, network) > 1
    fixed = none if fixed is None else fixed
    return Plan(multiplied, complemented, boxed, fixed, upper, network, zero_products)


def uncapped_product(problem: Problem, plan: Plan) -> tuple[int, int] | None:
    """A product that improves the objective and that no row is known to cap, if there is one."""
    loose = np.flatnonzero(np.isinf(plan.implied_upper) & ~plan.boxed & ~plan.fixed)
    if not len(loose):
        return None
    costs = problem.Q[loose][:, loose].tocoo()
    for entry in np.flatnonzero((costs.data < 0) & (costs.row < costs.col))[:1]:
        return int(loose[costs.row[entry]]), int(loose[costs.col[entry]])
    return None
