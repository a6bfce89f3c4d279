"""Certificates from first-order steps, for a problem whose LP may not be solved in time.

Each batch of steps yields a certificate and its binaries, or None if no check is due.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_lbb.backends import first_order
from pyomo_lbb.backends.lp import LP
from pyomo_lbb.bounds.multipliers import certificate_from_duals
from pyomo_lbb.linearization.matrices import MatrixSet
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.relaxation.lifted import LiftedLP
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.limits import Limits

#: The most steps on the problem's own rows, whose bound is weak anyway, and on a lifted LP.
_OWN_STEPS, _LIFTED_STEPS = 500, 5000
#: The steps grow by this factor from one certificate to the next.
_GROWTH = 1.5
#: The share of its cost that is taken from a variable without a bound.
_MARGIN = 1e-3
#: The work to build a lifted LP and to set up its steps, for each nonzero.
WORK_PER_NONZERO = 8e-7


def on_own_rows(
    problem: Problem, limits: Limits, tol: float
) -> Iterator[tuple[Certificate, Array] | None]:
    """Positive products are dropped, and negative ones charged to x."""
    lp, Q = problem.with_product_columns(), problem.Q
    linear = Q.diagonal().clip(0) + Q.minimum(0).sum(axis=1)
    lp = _with_margin(problem, replace(lp, cost=np.r_[linear, lp.cost[problem.size :]]))
    for found in _estimates(lp, limits, max(tol, 1e-3), _OWN_STEPS) if len(problem.lower) else ():
        yield found and (Certificate(y=found.duals), found.point[: problem.size])


def on_lifted(
    problem: Problem, lifted: LiftedLP, limits: Limits, tol: float
) -> Iterator[tuple[Certificate, Array] | None]:
    """``lifted`` has no rows of linearizable matrices."""
    matrices = MatrixSet.empty(problem.size)
    for found in _estimates(_with_margin(problem, lifted.as_lp()), limits, tol, _LIFTED_STEPS):
        yield found and (
            certificate_from_duals(problem, lifted, matrices, found.duals),
            found.point[: problem.size],
        )


def _with_margin(problem: Problem, lp: LP) -> LP:
    """A reduced cost of the wrong sign proves nothing where its variable has no bound."""
    others, cost = problem.others, lp.cost.copy()
    open_end = 1.0 * np.isinf(others.upper) - np.isinf(others.lower)
    cost[problem.size : problem.size + len(others)] -= _MARGIN * open_end * np.abs(others.cost)
    return replace(lp, cost=cost)


def _estimates(
    lp: LP, limits: Limits, tol: float, most: int
) -> Iterator[first_order.Estimate | None]:
    steps, due, work = 0, 3 * first_order.STEPS_AT_ONCE, first_order.work_per_batch(lp)
    batches, is_last = first_order.estimates(lp), False
    while not is_last:
        with np.errstate(all="ignore"):  # the duals of an infeasible LP grow without limit
            found = next(batches)
        steps += first_order.STEPS_AT_ONCE
        limits.spend(work)
        is_last = not found.error > tol or steps >= most or bool(limits.reason_to_stop(4 * work))
        if is_last or steps >= due:
            yield found
            due = int(_GROWTH * steps)
            limits.spend(4 * work)
        else:
            yield None
