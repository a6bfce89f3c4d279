"""Costs on binaries times small integers become costs on pairs of binaries.

It is done where no other variable is then left, since most methods take binaries only. It is no
step of the presolve that certificates record.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.model.problem import Problem
from pyomo_lbb.reductions.chain import Reduced
from pyomo_lbb.reductions.indicators import plain_products, switched_cases
from pyomo_lbb.reductions.presolve import step
from pyomo_lbb.reductions.presolve.integers import bit_weights, with_bits

#: The widest range of such an integer: four bits.
_MOST_STEPS = 15


def in_binaries(problem: Problem) -> Reduced | None:
    size, others = problem.size, problem.others
    whole = np.flatnonzero(others.integer)
    start, steps = others.lower[whole], (others.upper - others.lower)[whole]
    if not (
        size and 0 < len(whole) < len(others) and ((steps >= 0) & (steps <= _MOST_STEPS)).all()
    ):
        return None
    x, u, w, misses = plain_products(problem)
    if len(w) + len(whole) < len(others) or not problem.is_integer[u].all():
        return None
    cases, is_untouched, is_tangled = switched_cases(problem, x, u, w)
    if len(cases.row) or is_tangled.any():  # some row does more than define a product
        return None
    bare = step.without_others(
        step.with_rows(problem, np.flatnonzero(is_untouched)), w - size, lambda _: 0.0, 0.0
    )
    expanded = with_bits(bare.problem, np.arange(len(whole)), start, np.ones(len(whole)), steps)
    owner, cost = np.searchsorted(whole, u - size), others.cost[w - size]
    bits = sp.coo_array(bit_weights(steps)[owner])
    reduced, error = step.with_added_costs(
        expanded.problem,
        np.r_[x[bits.row], x],
        np.r_[size + bits.col, x],
        np.r_[cost[bits.row] * bits.data, cost * start[owner]],
        np.zeros(0),
    )
    return Reduced(
        reduced,
        lambda point: bare.restore(expanded.restore(point)),
        lambda point: expanded.project(bare.project(point)),
        expanded.cost_error + error + float(np.abs(cost) @ misses),
    )
