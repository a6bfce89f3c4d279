"""What a method is, and what it is given."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_lbb.backends.big_m import Spans, spans_of, tightened
from pyomo_lbb.bounds.subproblems import Subproblems
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.proof.restriction import FREE, Restrictor
from pyomo_lbb.search.state import SearchState
from pyomo_lbb.search.tree.restriction import NetworkRestrictor
from pyomo_lbb.structure.network import Network, find_network
from pyomo_lbb.structure.symmetry import Symmetry, is_cut
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.processes import Processes

_MAX_SYMMETRY_NONZEROS = 2_000_000


class Analysis:
    """What depends on the problem alone. All methods share it, and it is found when first asked."""

    def __init__(self, problem: Problem, is_proving: bool = False, wants_one: bool = True) -> None:
        self.problem, factors = problem, problem.large_assignment
        #: Whether each step of a tree must be one that the check of a proof can follow.
        self.is_proving = is_proving
        self._wants_one = wants_one
        #: The entries of the costs, even where they are too many to be formed, and of the rows.
        self.cost_entries = factors.products if factors else problem.Q.nnz
        self.row_entries = problem.A.nnz + problem.row_products.nnz + problem.others.columns.nnz
        #: Whether the problem has binaries and linear rows only.
        self.is_pure = bool(problem.is_binary_linear.all()) and not len(problem.others)
        #: The bytes of the few dense matrices that a tree or a local search holds.
        self.dense_bytes = 8.0 * problem.size * (8 * problem.size + len(problem.lower))
        #: The worker processes, once a tree has started them.
        self.processes: Processes | None = None

    @cached_property
    def network(self) -> Network | None:
        return find_network(self.problem)

    @cached_property
    def restrictor(self) -> Restrictor:
        if self.network and not self.is_proving:
            return NetworkRestrictor(self.problem, self.network)
        return Restrictor(self.problem)

    @cached_property
    def root_state(self) -> Array:
        """For a cut, half the points will do."""
        state = np.full(self.problem.size, FREE, np.int8)
        if self._wants_one and is_cut(self.problem):
            state[abs(self.problem.Q).sum(axis=1).argmax()] = 0
        return state

    @cached_property
    def symmetry(self) -> Symmetry | None:
        if not self._wants_one or self.cost_entries + self.row_entries > _MAX_SYMMETRY_NONZEROS:
            return None
        return Symmetry(self.problem, self.root_state != FREE)

    @cached_property
    def spans(self) -> Spans:
        """Those of the problem's own rows and costs, once its big Ms are tightened."""
        problem, lp = self.problem, self.problem.with_product_columns()
        lp = tightened(lp, np.arange(len(lp.cost)) < problem.size, problem.row_margin)
        return spans_of(replace(lp, cost=problem.all_costs))


class Method:
    """One way to attack the whole problem. It says whether it can run, never whether it should.

    ``search`` is its own view of the state. The scheduler brings new incumbents to it between
    turns, and takes its points and its bound. Work is counted in seconds of a typical machine, by
    ``search.limits.spend``, which is where the method is paused. A step that cannot be paused is
    paid for before it starts.
    """

    name: str
    #: What results call it, which is also the value of ``engine=`` that keeps it. None for a method
    #: that only gives points.
    engine: str | None = "branch_and_bound"
    #: Whether it works on the two matrices of a large assignment problem, without their product.
    takes_factors = False
    #: Whether it is for the problems that have ``curves``, which no other method sees.
    takes_curves = False
    #: Whether its bounds come with what the proof of a search needs.
    justifies = False
    #: Whether it offers every point below the cutoff, and not only the best.
    enumerates = False

    def __init__(self, search: SearchState, analysis: Analysis) -> None:
        self.search, self.problem, self.analysis = search, search.problem, analysis

    def first_work(self) -> float:
        """About what it takes to get a first result. It is asked early, so it must be cheap."""
        raise NotImplementedError

    def can_run(self) -> bool:
        """Whether it is valid for the problem's structure."""
        raise NotImplementedError

    def memory(self) -> float:
        """An estimate in bytes."""
        return self.analysis.dense_bytes

    def run(self) -> None:
        """Until it has nothing left to try. A limit raises ``Stop``."""
        raise NotImplementedError

    @cached_property
    def subproblems(self) -> Subproblems:
        """Each method has its own, since they hold an LP solver."""
        return Subproblems(self.problem, self.analysis.network, True, self.search.limits)
