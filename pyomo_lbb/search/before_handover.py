"""A point and a bound of our own for a problem that is about to go to the MILP solver."""

import math

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.bounds.cycle_lp import CycleLP
from pyomo_lbb.cuts import odd_cycles
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.proof.verify import proved_minimum
from pyomo_lbb.search.heuristics.annealing import Annealing
from pyomo_lbb.search.heuristics.runner import Heuristics
from pyomo_lbb.search.milp.handover import SPARSE_PRODUCTS, products_per_binary
from pyomo_lbb.search.node_bounds.cycles import ROOT_HORIZON, Cycles, cut_in_rounds
from pyomo_lbb.search.parts import Context
from pyomo_lbb.search.policy import heuristics_for
from pyomo_lbb.search.suitability import HARD_PRODUCTS, context_bytes, is_pure

#: With so few seconds for each binary, or a gap of so many mean costs after the odd cycles, HiGHS
#: gets nowhere, and annealing does.
_HOPELESS_SECONDS, _HOPELESS_GAP = 2e-3, 100
#: The share of a time limit for the odd cycles, and the most bytes for heuristics on dense
#: matrices.
_CYCLES_SHARE, _HEURISTICS_BYTES = 0.3, 3e8


def start_before_handover(context: Context) -> bool:
    """Whether the odd cycles have solved the problem, so that no handover is needed."""
    problem, search = context.problem, context.search
    if not Annealing.suits(context):
        if is_pure(problem) and context_bytes(problem) <= min(
            _HEURISTICS_BYTES, search.settings.max_memory
        ):
            heuristics_for(context).start()
        return False
    (heuristics := Heuristics(context, None, Annealing(context))).start()
    was_open, is_far = not search.is_closed, _bound_by_cycles(context)
    if was_open and search.is_closed:
        return True
    is_short = search.limits.remaining < _HOPELESS_SECONDS * problem.size
    is_hard = products_per_binary(problem) >= HARD_PRODUCTS and not search.is_closed
    if is_hard and (is_short or (is_far and math.isfinite(search.limits.remaining))):
        # Each positive product is split evenly between x_i x_j and (1 - x_i)(1 - x_j).
        even = Certificate(
            y=np.zeros(len(problem.lower)), Lambda=sp.triu(problem.Q, 1, "csr").maximum(0)
        )
        search.raise_bound(proved_minimum(problem, even))
        heuristics.use_remaining_time()
    return False


def _bound_by_cycles(context: Context) -> bool:
    """For a problem that is too large for a tree on them. Whether they ran, and left a wide gap."""
    problem, search = context.problem, context.search
    is_graph = (
        not len(problem.lower)
        and not len(problem.others)
        and products_per_binary(problem) <= SPARSE_PRODUCTS
    )
    if (
        search.settings.engine == "highs"
        or not is_graph
        or not context.may_compile(*odd_cycles.KERNELS)
    ):
        return False
    with search.statistics.timing(Cycles.name):
        lp, limits = CycleLP(problem, context.root_state), search.limits.share(_CYCLES_SHARE)
        cut_in_rounds(lp, search, limits, search.raise_bound, ROOT_HORIZON * problem.size / 50)
    return bool(
        search.primal_bound - search.dual_bound > _HOPELESS_GAP * np.abs(problem.all_costs).mean()
    )
