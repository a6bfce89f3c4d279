"""Which parts a search uses, and when a MILP solver takes over. The thresholds are measured."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.bounds.admm import engine as admm
from pyomo_lbb.bounds.admm.kernels import expand_cuts, project
from pyomo_lbb.bounds.splitting.engine import memory_needed
from pyomo_lbb.bounds.splitting.lifting import Layout
from pyomo_lbb.cuts.row_products import BOUND_PRODUCTS, ROW_PRODUCTS
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.proof.verify import proved_minimum
from pyomo_lbb.relaxation.plan import plan_relaxation
from pyomo_lbb.search.branching.largest_gain import LargestGain
from pyomo_lbb.search.branching.orbital import Orbital
from pyomo_lbb.search.heuristics.annealing import Annealing
from pyomo_lbb.search.heuristics.diving import Diving
from pyomo_lbb.search.heuristics.exchanges import Exchanges
from pyomo_lbb.search.heuristics.linear_rounding import LinearRounding
from pyomo_lbb.search.heuristics.relinearization import Relinearization
from pyomo_lbb.search.heuristics.runner import Heuristics
from pyomo_lbb.search.heuristics.tabu_search import TabuSearch
from pyomo_lbb.search.milp.handover import SPARSE_PRODUCTS, products_per_binary
from pyomo_lbb.search.node_bounds.enumeration import Enumeration
from pyomo_lbb.search.node_bounds.semidefinite import Semidefinite
from pyomo_lbb.search.node_bounds.splitting import DNN, RLT1, Splitting
from pyomo_lbb.search.parts import BranchingRule, Context, Heuristic, NodeBound, Visit
from pyomo_lbb.support.arrays import Array

#: Of each list of heuristics, the first that suits the problem is used.
ROUNDINGS: list[type[Heuristic]] = [LinearRounding, Diving]
IMPROVEMENTS: list[type[Heuristic]] = [Relinearization, Exchanges, Annealing, TabuSearch]
#: At each node, the first rule that does not pass splits it.
BRANCHING_RULES: list[type[BranchingRule]] = [Orbital, LargestGain]

#: Past this many binaries one eigendecomposition takes too long for a search.
_MAX_SEMIDEFINITE = 1000
#: The tree keeps the semidefinite bound if it leaves no more than this share of RLT1's gap.
_SEMIDEFINITE_GAP_SHARE = 0.7
#: Up to this size a node is so cheap that HiGHS wins only with very few products for each binary.
_CHEAP_NODES, _FEW_PRODUCTS = 150, 3
#: With more inequalities than this for each binary, their slacks make RLT1 too slow.
_ROWS_PER_BINARY = 3
#: With more other variables than this for each binary, the problem is mostly a MILP.
_OTHERS_PER_BINARY = 0.5
#: A tiny problem does without the compiler for so many nodes.
_UNCOMPILED_NODES = 25
#: With so many products and so few seconds for each binary, HiGHS gets nowhere, and annealing does.
_HARD_PRODUCTS, _HOPELESS_SECONDS = 2, 2e-3
#: Before a handover, the heuristics may take no more bytes than this.
_HEURISTICS_BYTES = 3e8


def suits_milp(problem: Problem) -> bool:
    most = _FEW_PRODUCTS if problem.size <= _CHEAP_NODES else SPARSE_PRODUCTS
    products = products_per_binary(problem) + len(problem.row_pairs) / problem.size
    # Many short rows, as in an ordering, make the LP slow and the semidefinite bound tight.
    if _is_pure(problem) and not _suits_rlt1(problem) and problem.size <= _MAX_SEMIDEFINITE:
        most = _HARD_PRODUCTS
    return products <= most or len(problem.others) > _OTHERS_PER_BINARY * problem.size


def suits_tree(context: Context) -> bool:
    """Whether some node bound can take the problem, within the limits and without a wait."""
    problem = context.problem
    is_enumerated = problem.size <= 12 and not len(problem.others)
    return (
        is_enumerated
        or _suits_rlt1(problem)
        or (_fits_semidefinite(context) and _is_ready(context))
    )


def least_memory(problem: Problem) -> float:
    layout = Layout.of(problem, plan_relaxation(problem, "rlt1"))
    bounds = memory_needed(layout, False) if _suits_rlt1(problem) else admm.memory_needed(problem)
    return _context_bytes(problem) + bounds


def start_before_handover(context: Context) -> None:
    problem, search = context.problem, context.search
    if Annealing.suits(context):
        (heuristics := Heuristics(context, None, Annealing(context))).start()
        is_hard = products_per_binary(problem) >= _HARD_PRODUCTS
        if is_hard and search.limits.remaining < _HOPELESS_SECONDS * problem.size:
            # Each positive product is split evenly between x_i x_j and (1 - x_i)(1 - x_j).
            even = Certificate(
                y=np.zeros(len(problem.lower)), Lambda=sp.triu(problem.Q, 1, "csr").maximum(0)
            )
            search.raise_bound(proved_minimum(problem, even))
            heuristics.use_remaining_time()
    elif _is_pure(problem) and _context_bytes(problem) <= min(
        _HEURISTICS_BYTES, search.settings.max_memory
    ):
        _heuristics(context).start()


def _context_bytes(problem: Problem) -> float:
    """The context and the heuristics hold a few dense matrices."""
    return 8 * problem.size * (8 * problem.size + len(problem.lower))


def _heuristics(context: Context) -> Heuristics:
    chosen = (
        next(kind for kind in kinds if kind.suits(context)) for kinds in (ROUNDINGS, IMPROVEMENTS)
    )
    return Heuristics(context, *(kind(context) for kind in chosen))


def _is_pure(problem: Problem) -> bool:
    return bool(problem.is_binary_linear.all()) and not len(problem.others)


def _suits_rlt1(problem: Problem) -> bool:
    return _is_pure(problem) and (problem.lower < problem.upper).sum() <= max(
        _ROWS_PER_BINARY * problem.size, 100
    )


def _fits_semidefinite(context: Context) -> bool:
    problem = context.problem
    needed = _context_bytes(problem) + admm.memory_needed(problem)
    return problem.size <= _MAX_SEMIDEFINITE and needed <= context.search.settings.max_memory


def _lacks_only_accuracy(context: Context) -> bool:
    """The costs are a sum of squares and the incumbent is 0, so no cut can raise the bound."""
    Q = context.restrictor.costs
    noise = 1e-8 * np.abs(Q).max(initial=0)
    return abs(context.search.primal_bound) <= noise and np.linalg.eigvalsh(Q)[0] >= -noise


def _is_ready(context: Context) -> bool:
    return context.may_compile(expand_cuts, project)


class DefaultPolicy:
    """Small nodes are enumerated. The root tries RLT1 and DNN, and the tree keeps one."""

    def __init__(self, context: Context, may_give_up: bool) -> None:
        self._context, self._may_give_up, self.gives_up = context, may_give_up, False
        self.heuristics = _heuristics(context)
        self.branching_rules = [kind(context) for kind in BRANCHING_RULES]
        self._enumeration = Enumeration(context)
        self._linear = Splitting(context, RLT1) if _suits_rlt1(context.problem) else None
        self._chosen = self._linear or self._semidefinite()

    def start(self) -> None:
        self.heuristics.start()

    def root_state(self) -> Array:
        return self._context.root_state.copy()

    def node_bounds(self, visit: Visit) -> Iterator[NodeBound]:
        context, search = self._context, self._context.search
        if context.is_tiny and search.nodes > _UNCOMPILED_NODES:
            context.is_tiny, self.heuristics = False, _heuristics(context)
            self._chosen = self._chosen if self._chosen is self._linear else self._semidefinite()
        yield self._enumeration
        yield self._chosen
        if not visit.is_root or self._chosen is not self._linear:
            return
        linear_bound = visit.bound
        if _fits_semidefinite(context):
            yield (semidefinite := self._semidefinite())
            gaps = search.primal_bound - visit.bound, search.primal_bound - linear_bound
            if search.x is None or gaps[0] < _SEMIDEFINITE_GAP_SHARE * gaps[1]:
                self._chosen = semidefinite
        # With a linear bound and inequalities only, as in a knapsack, a MILP solver is faster.
        has_equalities = (context.problem.lower == context.problem.upper).any()
        self.gives_up = self._may_give_up and self._chosen is self._linear and not has_equalities

    def _semidefinite(self) -> NodeBound:
        context, problem = self._context, self._context.problem
        if self._linear and (not _is_ready(context) or _lacks_only_accuracy(context)):
            return Splitting(context, DNN)
        is_spin, subproblems = admm.suits_spins(problem, context.subproblems), context.subproblems
        families = [(ROW_PRODUCTS, 3.0)] * bool(
            (problem.is_binary_linear & (problem.lower < problem.upper)).any()
        )
        # In assignments and paths the equalities imply the products of bounds, and cliques add
        # little.
        is_covered = subproblems.paths or (subproblems.choices.uses >= 2).mean() > 0.8
        if is_covered and self._linear and not families:  # with nothing to separate it is faster
            return Splitting(context, DNN)
        kernels = [kernel for separator, _ in admm.CLIQUE_FAMILIES for kernel in separator.kernels]
        if not is_covered:
            families += (
                admm.CLIQUE_FAMILIES
                if context.may_compile(*set(kernels))
                else [(BOUND_PRODUCTS, 5)]
            )
        return Semidefinite(context, is_spin, families)
