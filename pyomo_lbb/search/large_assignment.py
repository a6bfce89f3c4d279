"""The start of a large quadratic assignment problem: a bound and a point from its two matrices."""

import sys

import numpy as np
from scipy.optimize import quadratic_assignment

from pyomo_lbb.bounds.assignment_bound import gilmore_lawler_of, gilmore_lawler_seconds
from pyomo_lbb.model.kronecker import Kronecker
from pyomo_lbb.proof.verify import proved_minimum
from pyomo_lbb.search.heuristics.exchange_kernels import exchange_by_factors
from pyomo_lbb.search.heuristics.exchanges import Population, by_factors
from pyomo_lbb.search.state import SearchState
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.kernels import are_ready
from pyomo_lbb.support.limits import Stop
from pyomo_lbb.support.progress import Status

#: For each pair of binaries, what the tree needs to get past the Gilmore-Lawler bound.
_TREE_SECONDS, _TREE_BYTES = 2e-6, 170
#: The steps for each item before the tree takes over, and between two reports.
_FIRST_STEPS, _STEPS_AT_ONCE = 6000, 60


def start_large_assignment(search: SearchState, costs: Kronecker) -> None:
    """Returns if the tree should go on. Otherwise the point gets all time, until ``Stop``."""
    limits, statistics, pairs = search.limits, search.statistics, float(costs.order) ** 4
    limits.check()

    def offer(held: Array) -> None:
        search.offer(np.eye(costs.order)[held].ravel())

    with statistics.timing("Frank-Wolfe"):
        held = quadratic_assignment(costs.flow, costs.distance).col_ind.astype(np.int64)
        offer(held)
    if limits.remaining + 0.4 > gilmore_lawler_seconds(costs):
        with statistics.timing("Gilmore-Lawler"):
            search.raise_bound(proved_minimum(search.problem, gilmore_lawler_of(costs)[0]))
    fits = max(costs.expansion_bytes, _TREE_BYTES * pairs) <= search.settings.max_memory
    goes_on = fits and limits.remaining > _TREE_SECONDS * pairs
    steps = _FIRST_STEPS if goes_on or limits.remaining == np.inf else sys.maxsize
    if are_ready(limits.remaining, exchange_by_factors):
        population = Population(by_factors(costs), limits)
        with statistics.timing("tabu search on exchanges"):
            for _ in range(steps // _STEPS_AT_ONCE):
                if search.is_closed or limits.reason_to_stop():
                    break
                offer(held := population.best_after(held, _STEPS_AT_ONCE))
    if not goes_on:
        raise Stop(limits.reason_to_stop() or (Status.TIME_LIMIT if fits else Status.MEMORY_LIMIT))
