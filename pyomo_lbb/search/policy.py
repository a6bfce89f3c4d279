"""Which parts a search uses. The thresholds are measured."""

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_lbb.bounds.admm import engine as admm
from pyomo_lbb.cuts.row_products import BOUND_PRODUCTS, ROW_PRODUCTS
from pyomo_lbb.search.branching.largest_gain import LargestGain
from pyomo_lbb.search.branching.orbital import Orbital
from pyomo_lbb.search.depth_first.convex import ConvexSearch
from pyomo_lbb.search.heuristics.annealing import Annealing
from pyomo_lbb.search.heuristics.diving import Diving
from pyomo_lbb.search.heuristics.exchanges import Exchanges
from pyomo_lbb.search.heuristics.linear_rounding import LinearRounding
from pyomo_lbb.search.heuristics.relinearization import Relinearization
from pyomo_lbb.search.heuristics.runner import Heuristics
from pyomo_lbb.search.heuristics.tabu_search import TabuSearch
from pyomo_lbb.search.node_bounds.cycles import Cycles
from pyomo_lbb.search.node_bounds.depth_first import DepthFirst
from pyomo_lbb.search.node_bounds.enumeration import Enumeration
from pyomo_lbb.search.node_bounds.semidefinite import Semidefinite
from pyomo_lbb.search.node_bounds.splitting import DNN, RLT1, Splitting
from pyomo_lbb.search.node_bounds.sum_of_squares import SumOfSquares
from pyomo_lbb.search.parts import BranchingRule, Context, Heuristic, NodeBound, Visit
from pyomo_lbb.search.suitability import (
    can_run_admm,
    cheap_search,
    fits_semidefinite,
    is_covered,
    suits_cycles,
    suits_rlt1,
)
from pyomo_lbb.support.arrays import Array

#: Of each list of heuristics, the first that suits the problem is used.
ROUNDINGS: list[type[Heuristic]] = [LinearRounding, Diving]
IMPROVEMENTS: list[type[Heuristic]] = [Relinearization, Exchanges, Annealing, TabuSearch]
#: At each node, the first rule that does not pass splits it.
BRANCHING_RULES: list[type[BranchingRule]] = [Orbital, LargestGain]
CHEAP, CYCLES, LINEAR, SEMIDEFINITE = "cheap", "cycles", "linear", "semidefinite"

#: The tree keeps a costlier bound if it leaves no more than this share of the gap.
_GAP_SHARE = 0.7
#: Odd cycles go unchallenged if they leave a gap of no more than so many mean costs for each
#: binary.
_CYCLES_GAP = 0.008
#: A task has about this many nodes, times the square of the size, and no more than so many.
_TASK_WORK, _MOST_PER_TASK = 1e5, 16
#: A tiny problem does without the compiler for so many nodes.
_UNCOMPILED_NODES = 25


def heuristics_for(context: Context) -> Heuristics:
    chosen = (
        next(kind for kind in kinds if kind.suits(context)) for kinds in (ROUNDINGS, IMPROVEMENTS)
    )
    return Heuristics(context, *(kind(context) for kind in chosen))


class DefaultPolicy:
    """Small nodes are enumerated. The root tries bounds from cheap to strong, and keeps one.

    ``choice`` names that one, so that another process can go on with a part of the tree.
    """

    def __init__(self, context: Context, may_give_up: bool, choice: str | None = None) -> None:
        self._context, self._may_give_up, self.gives_up = context, may_give_up, False
        self.heuristics = heuristics_for(context)
        self.branching_rules = [kind(context) for kind in BRANCHING_RULES]
        self._bounds: dict[str, NodeBound] = {}
        self._has_rlt1 = suits_rlt1(context.problem)
        self.choice = choice or self._plain_choice

    def start(self) -> None:
        self.heuristics.start()

    def root_state(self) -> Array:
        return self._context.root_state.copy()

    def node_bounds(self, visit: Visit) -> Iterator[NodeBound]:
        context, search = self._context, self._context.search
        yield Enumeration(context)
        if context.is_tiny and search.nodes > _UNCOMPILED_NODES:
            context.is_tiny, self.heuristics = False, heuristics_for(context)
            self._bounds.clear()
            self.choice = CHEAP if cheap_search(context) else self.choice
        if visit.is_root:
            yield from self._at_root(visit)
            return
        yield (chosen := self._bound(self.choice))
        if isinstance(chosen, DepthFirst) and not chosen.has_searched:
            yield self._bound(self._plain_choice)

    @property
    def nodes_per_task(self) -> int:
        """So many take long enough to be worth sending to a worker."""
        nodes = min(_TASK_WORK // self._context.problem.size**2, _MOST_PER_TASK)
        return 1 if self.choice == CHEAP else max(int(nodes), 1)

    @property
    def _plain_choice(self) -> str:
        return LINEAR if self._has_rlt1 else SEMIDEFINITE

    def _at_root(self, visit: Visit) -> Iterator[NodeBound]:
        context, search, problem = self._context, self._context.search, self._context.problem
        kind, is_sparse = cheap_search(context), suits_cycles(context)
        if is_sparse:
            self.heuristics.intensify()
        if is_sparse or kind:
            self.choice = CYCLES if is_sparse else CHEAP
            yield (first := self._bound(self.choice))
        if search.is_at_zero and kind is ConvexSearch:
            yield SumOfSquares(context)
        if is_sparse:
            small = _CYCLES_GAP * problem.size * np.abs(problem.all_costs).mean()
            if search.primal_bound - visit.bound <= small:
                return
        elif kind:
            assert isinstance(first, DepthFirst)
            if first.foretold <= first.worthwhile:
                self.heuristics.intensify()
                return
        if self._has_rlt1 and not is_sparse:
            yield from self._challenge(LINEAR, visit)
        if not self._has_rlt1 or fits_semidefinite(context):
            yield from self._challenge(SEMIDEFINITE, visit)
        # With a linear bound and inequalities only, a MILP solver is faster.
        has_equalities = (problem.lower == problem.upper).any()
        self.gives_up = self._may_give_up and self.choice == LINEAR and not has_equalities

    def _challenge(self, name: str, visit: Visit) -> Iterator[NodeBound]:
        search, before = self._context.search, visit.bound
        yield self._bound(name)
        gaps = search.primal_bound - visit.bound, search.primal_bound - before
        if search.x is None or gaps[0] < _GAP_SHARE * gaps[1]:
            self.choice = name

    def _bound(self, name: str) -> NodeBound:
        context = self._context
        makers: dict[str, Callable[[], NodeBound]] = {
            CHEAP: lambda: DepthFirst(context, cheap_search(context)),
            CYCLES: lambda: Cycles(context),
            LINEAR: lambda: Splitting(context, RLT1),
            SEMIDEFINITE: self._semidefinite,
        }
        if name not in self._bounds:
            self._bounds[name] = makers[name]()
        return self._bounds[name]

    def _semidefinite(self) -> NodeBound:
        context, problem = self._context, self._context.problem
        if self._has_rlt1 and not can_run_admm(context):
            return Splitting(context, DNN)
        is_spin = admm.suits_spins(problem, context.subproblems)
        families = [(ROW_PRODUCTS, 3.0)] * bool(
            (problem.is_binary_linear & (problem.lower < problem.upper)).any()
        )
        needs_cliques = not is_covered(context)
        if (
            not needs_cliques and self._has_rlt1 and not families
        ):  # with nothing to separate it is faster
            return Splitting(context, DNN)
        kernels = [kernel for separator, _ in admm.CLIQUE_FAMILIES for kernel in separator.kernels]
        if needs_cliques:
            families += (
                admm.CLIQUE_FAMILIES
                if context.may_compile(*set(kernels))
                else [(BOUND_PRODUCTS, 5)]
            )
        return Semidefinite(context, is_spin, families)
