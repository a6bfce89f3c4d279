"""Which parts a search uses, and when a MILP solver takes over. The thresholds are measured."""

from collections.abc import Iterator

import numpy as np

from pyomo_lbb.bounds.splitting.engine import memory_needed
from pyomo_lbb.bounds.splitting.lifting import Layout
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.search.branching.largest_gain import LargestGain
from pyomo_lbb.search.heuristics.diving import Diving
from pyomo_lbb.search.heuristics.linear_rounding import LinearRounding
from pyomo_lbb.search.heuristics.relinearization import Relinearization
from pyomo_lbb.search.heuristics.runner import Heuristics
from pyomo_lbb.search.heuristics.tabu_search import TabuSearch
from pyomo_lbb.search.milp.handover import SPARSE_PRODUCTS, products_per_binary
from pyomo_lbb.search.node_bounds.enumeration import Enumeration
from pyomo_lbb.search.node_bounds.splitting import DNN, RLT1, Splitting
from pyomo_lbb.search.parts import BranchingRule, Context, Heuristic, NodeBound, Visit
from pyomo_lbb.search.restriction import FREE
from pyomo_lbb.support.arrays import Array

#: Of each list of heuristics, the first that suits the problem is used.
ROUNDINGS: list[type[Heuristic]] = [LinearRounding, Diving]
IMPROVEMENTS: list[type[Heuristic]] = [Relinearization, TabuSearch]
#: At each node, the first rule that does not pass splits it.
BRANCHING_RULES: list[type[BranchingRule]] = [LargestGain]

#: Past this many binaries one eigendecomposition takes too long for a search.
_MAX_SEMIDEFINITE = 1000
#: The tree keeps the semidefinite bound if it leaves no more than this share of RLT1's gap.
_SEMIDEFINITE_GAP_SHARE = 0.7
#: Up to this size a node is so cheap that HiGHS wins only with very few products for each binary.
_CHEAP_NODES, _FEW_PRODUCTS = 150, 3
#: With more inequalities than this for each binary, their slacks make a node too slow.
_ROWS_PER_BINARY = 10


def suits_milp(problem: Problem) -> bool:
    inequalities = int((problem.lower < problem.upper).sum())
    most = _FEW_PRODUCTS if problem.size <= _CHEAP_NODES else SPARSE_PRODUCTS
    return products_per_binary(problem) <= most or inequalities > _ROWS_PER_BINARY * problem.size


def heuristics_bytes(problem: Problem) -> float:
    """The context and the heuristics hold a few dense matrices."""
    return 8 * problem.size * (8 * problem.size + len(problem.lower))


def heuristics_for(context: Context) -> Heuristics:
    lists = ROUNDINGS, IMPROVEMENTS
    chosen = (next(kind for kind in kinds if kind.suits(context)) for kinds in lists)
    return Heuristics(context, *(kind(context) for kind in chosen))


class DefaultPolicy:
    """Small nodes are enumerated. The root tries RLT1 and DNN, and the tree keeps one."""

    def __init__(self, context: Context, layout: Layout, may_give_up: bool) -> None:
        problem, settings = context.problem, context.search.settings
        self._context, self._may_give_up, self.gives_up = context, may_give_up, False
        self.heuristics = heuristics_for(context)
        self.branching_rules = [kind(context) for kind in BRANCHING_RULES]
        self._enumeration = Enumeration(context)
        self._linear = self._chosen = Splitting(context, RLT1)
        needed = heuristics_bytes(problem) + memory_needed(layout, True)
        is_affordable = problem.size <= _MAX_SEMIDEFINITE and needed <= settings.max_memory
        self._semidefinite = Splitting(context, DNN) if is_affordable else None

    def root_state(self) -> Array:
        """Where ``1 - x`` costs exactly what ``x`` does, as for a cut, half the points will do."""
        problem, Q = self._context.problem, self._context.restrictor.costs
        state, weights = np.full(problem.size, FREE, np.int8), np.abs(Q).sum(axis=1)
        is_exact = (2 * Q % 1 == 0).all() and weights.max() < 2.0**51
        if is_exact and not len(problem.lower) and not Q.sum(axis=1).any():
            state[weights.argmax()] = 0
        return state

    def node_bounds(self, visit: Visit) -> Iterator[NodeBound]:
        yield self._enumeration
        yield self._chosen
        if not visit.is_root:
            return
        search, problem, linear_bound = self._context.search, self._context.problem, visit.bound
        if self._semidefinite:
            yield self._semidefinite
            gaps = search.primal_bound - visit.bound, search.primal_bound - linear_bound
            if search.x is None or gaps[0] < _SEMIDEFINITE_GAP_SHARE * gaps[1]:
                self._chosen = self._semidefinite
        # With a linear bound and inequalities only, as in a knapsack, a MILP solver is faster.
        has_equalities = (problem.lower == problem.upper).any()
        self.gives_up = self._may_give_up and self._chosen is self._linear and not has_equalities
