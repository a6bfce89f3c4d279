"""The problem as a MILP: on McCormick's rows, on those of RLT1, or on those of mixed RLT1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_lbb.backends.big_m import tightened
from pyomo_lbb.backends.lp import LP
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.reductions.presolve import mixed_products
from pyomo_lbb.relaxation.lifted import build_lifted
from pyomo_lbb.relaxation.plan import Plan, plan_relaxation
from pyomo_lbb.support.arrays import Array


class Milp(NamedTuple):
    """``lp`` starts with the problem's variables, and has its big Ms tightened."""

    lp: LP
    offset: float
    #: The margin of every row, and whether the first rows hold continuous variables.
    margin: Array
    has_continuous: Array
    #: From a point of the problem to the values of all columns.
    lift: Callable[[Array], Array]


def lifted_milp(problem: Problem, plan: Plan) -> Milp:
    """A product that is in the objective alone needs only the bounds that its cost presses on."""
    lifted = build_lifted(problem, plan)
    lp, first = lifted.as_lp(), lifted.columns.size + lifted.columns.others
    is_bound = np.concatenate(
        [np.full(len(f.rhs), f.name in ("Omega", "Lambda")) for f in lifted.families]
    )
    products = lp.matrix[:, first:]
    cost = lp.cost[first:].copy()
    cost[products[~is_bound].indices] = 0
    kept = ~is_bound | (products @ cost >= 0)
    upper = np.where(np.arange(len(lp.cost)) < first, lp.upper, 1)
    lp = LP(lp.cost, lp.matrix[kept], lp.row_lower[kept], lp.row_upper[kept], lp.lower, upper)
    rows, margin = lifted.sides.row[lifted.family("y").index[:, 0]], np.zeros(len(lp.row_lower))
    margin[: len(rows)] = problem.row_margin[rows]
    lp = tightened(lp, np.arange(len(lp.cost)) < problem.size, margin)
    i, j = np.divmod(lifted.columns.pairs, max(lifted.columns.size, 1))
    has_continuous = problem.row_check.has_continuous[rows]
    return Milp(lp, 0.0, margin, has_continuous, lambda point: np.r_[point, point[i] * point[j]])


def mixed_milp(problem: Problem, choices: Array) -> Milp:
    mixed = mixed_products.multiplied(problem, choices)
    milp = lifted_milp(mixed.problem, plan_relaxation(mixed.problem, "rlt1", exact=True))
    return milp._replace(lift=lambda point: milp.lift(mixed.extended(point)))
