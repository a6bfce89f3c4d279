"""Solve the problem as a MILP, and decide how far HiGHS's word can be taken.

HiGHS works to absolute tolerances. Its bound is taken where the data are well scaled, after a
second opinion where they are not, and never where they are far out. There, and on tiny problems,
the search is our own, on LP bounds that are checked.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_lbb.backends import highs
from pyomo_lbb.backends.big_m import Spans, spans_of, tightened
from pyomo_lbb.backends.lp import LP
from pyomo_lbb.backends.verdicts import CheckedLP
from pyomo_lbb.bounds.dispatch import compute_bound
from pyomo_lbb.bounds.lp_engine import BYTES_PER_NONZERO
from pyomo_lbb.bounds.request import Request
from pyomo_lbb.errors import SizeLimitError
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.proof.verify import proved_minimum
from pyomo_lbb.relaxation.lifted import LiftedLP, build_lifted, estimate_nonzeros, own_rows
from pyomo_lbb.relaxation.plan import plan_relaxation
from pyomo_lbb.search.milp.compact import compact_model
from pyomo_lbb.search.milp.highs_mip import HighsMip
from pyomo_lbb.search.milp.integer_tree import IntegerTree
from pyomo_lbb.search.state import SearchState
from pyomo_lbb.support.arrays import Array, row_minima
from pyomo_lbb.support.limits import Stop
from pyomo_lbb.support.memory import check_memory
from pyomo_lbb.support.progress import Status

#: Up to this many products for each binary, a variable for each beats the compact model.
SPARSE_PRODUCTS = 6
#: The spans within a row and among the costs up to which HiGHS is taken at its word, and up to
#: which it is after a second opinion.
_SAFE_SPANS, _MAX_SPANS = (1e4, 1e6), (2e8, 2e10)
#: The same as the first, for the largest cost counted in steps of the objective.
_SAFE_STEPS = 1e8
#: With no more integers than this, our own search is as quick as HiGHS.
TINY_INTEGERS = 10
#: On badly scaled data, our own search comes first, for about this many nonzeros in all its nodes.
FIRST_TRY_NONZEROS = 1_000_000
_MAX_FIRST_TRY_NODES, _SECOND_OPINION_NODES, _MAX_HIGHS_RUNS = 3000, 500, 60


class Milp(NamedTuple):
    """``lp`` starts with the problem's variables, and with sides of its ``rows``."""

    lp: LP
    offset: float
    rows: Array
    #: How many rows are still to be scaled, counted from the first.
    unscaled: int


def products_per_binary(problem: Problem) -> float:
    return (problem.Q.nnz - int(np.count_nonzero(problem.Q.diagonal()))) / max(2 * problem.size, 1)


def solve_as_milp(search: SearchState) -> Status:
    problem = search.problem
    search.engine = "highs" if problem.size + len(problem.others) else search.engine
    if not problem.is_integer.any():
        search.raise_bound(search.offer_integers(np.zeros(len(problem.others))))
        if search.is_decided:
            return search.verdict
    spans = _spans(search)
    is_safe = _are_within(spans, _SAFE_SPANS)
    is_tiny = problem.is_integer.sum() <= TINY_INTEGERS
    is_sparse = products_per_binary(problem) <= SPARSE_PRODUCTS
    plan = plan_relaxation(problem, "lbb", exact=True)
    needed = BYTES_PER_NONZERO * estimate_nonzeros(problem, plan)
    fits = needed <= search.settings.max_memory
    standard = None
    if fits and (is_sparse or is_tiny or not is_safe):
        standard = _standard(build_lifted(problem, plan))
    elif is_sparse or not is_safe:
        check_memory(needed, search.settings.max_memory, "The MILP")
    tree = None
    if standard and (is_tiny or not is_safe):
        tree = _checked_tree(search, standard)
        if _run(
            search,
            tree,
            min(FIRST_TRY_NONZEROS // (standard.lp.matrix.nnz + 1), _MAX_FIRST_TRY_NODES),
        ):
            return _verdict(search, spans)
    with search.statistics.timing("HiGHS"):
        _by_highs(search, standard or _compact(search), spans, is_safe)
    search.settle_for_allowed_gap()
    if not search.is_decided and fits:
        _run(
            search,
            tree or _checked_tree(search, standard or _standard(build_lifted(problem, plan))),
        )
    return _verdict(search, spans)


def is_well_scaled(search: SearchState) -> bool:
    """Whether HiGHS's bound can count at all."""
    return _are_within(_spans(search), _MAX_SPANS)


def has_safe_rows(problem: Problem) -> bool:
    """Whether no row has taken on so much rounding that it could hide a wrong point."""
    return bool((problem.row_uncertainty <= 1e-6 * problem.row_check.smallest).all())


def _are_within(spans: Spans, limits: tuple[float, float]) -> bool:
    return spans.rows <= limits[0] and spans.costs <= limits[1]


def find_point(search: SearchState, max_nodes: int) -> None:
    """Look for a feasible point where the heuristics find none."""
    problem = search.problem
    lp = own_rows(problem).as_lp()
    integer = np.pad(problem.is_integer, (0, len(lp.cost) - len(problem.is_integer)))
    options = {"time_limit": search.limits.remaining, "mip_max_nodes": max_nodes}
    with search.statistics.timing("HiGHS, for a point"):
        solver = highs.load(
            replace(lp, cost=0 * lp.cost).equilibrated()[0],
            integer,
            mip_max_improving_sols=1,
            **options,
        )
        highs.run(solver, search.limits.reason_to_stop)
        if solver.getSolution().value_valid:
            search.offer_integers(
                np.round(solver.getSolution().col_value[: len(problem.is_integer)])
            )


def _run(search: SearchState, tree: IntegerTree, max_nodes: float = math.inf) -> bool:
    with search.statistics.timing("checked LP bounds"):
        return tree.run(max_nodes)


def _spans(search: SearchState) -> Spans:
    """Those of the problem's own rows and costs, once its big Ms are tightened."""
    problem, costs = search.problem, search.problem.all_costs
    lp = _tightened(search, problem.with_product_columns(), problem.row_margin)
    spans = spans_of(replace(lp, cost=costs))
    # Costs of one size can still differ in digits that HiGHS does not see.
    steps = np.abs(costs).max(initial=0) / (search.step or math.inf)
    return spans._replace(costs=max(spans.costs, steps if steps > _SAFE_STEPS else 0))


def _verdict(search: SearchState, spans: Spans) -> Status:
    if not search.is_decided:
        problem = search.problem
        if spans.rows > _SAFE_SPANS[0]:
            search.obstacle = (
                f"The numbers in row {problem.row_names[spans.row]!r} span a factor of "
                f"{spans.rows:.0e}. Use a smaller big M, or bound its variables."
            )
        elif np.isinf(np.r_[problem.others.lower, problem.others.upper]).any():
            search.obstacle = search.obstacle or "Give every variable finite bounds."
    return search.verdict


def _checked_tree(search: SearchState, milp: Milp) -> IntegerTree:
    margin = np.zeros(len(milp.lp.row_lower))
    margin[: len(milp.rows)] = search.problem.row_margin[milp.rows]
    lp = _tightened(search, milp.lp, margin).widened(margin)
    checked = CheckedLP(lp)

    def relaxation(lower: Array, upper: Array) -> tuple[float, Array | None]:
        search.nodes += 1
        return checked.solve(lower, upper, search.limits.remaining)

    return IntegerTree(search, lp, relaxation)


def _by_highs(search: SearchState, milp: Milp, spans: Spans, is_safe: bool) -> None:
    if search.dual_bound == math.inf:
        return
    check, margin = search.problem.row_check, np.zeros(len(milp.lp.row_lower))
    margin[: len(milp.rows)] = check.margin[milp.rows]
    lp = _tightened(search, milp.lp, margin)
    # HiGHS's own tolerance covers an ordinary margin, and would keep an equality from being one.
    margin[: len(milp.rows)] *= ~check.has_continuous[milp.rows]
    lp = lp.widened(margin * (margin > 1e-8 * row_minima(lp.matrix)))
    lp = lp.equilibrated(milp.unscaled)[0]
    if not is_safe:
        opinion = partial(HighsMip, search, lp, milp.offset, publish=False)
        for tolerance, presolve in ((1e-6, "on"), (1e-8, "off")):
            search.check_limits()
            opinion(tolerance, max_nodes=_SECOND_OPINION_NODES, presolve=presolve).run()
        if not _are_within(spans, _MAX_SPANS):
            return

    def relaxation(lower: Array, upper: Array) -> tuple[float, Array | None]:
        """A point that passed a loose tolerance, but not the check, calls for a tighter one."""
        is_root = np.array_equal(lower, lp.lower) and np.array_equal(upper, lp.upper)
        box = replace(lp, lower=lower, upper=upper)
        for tolerance in (1e-6, 1e-9) if is_safe and is_root else (1e-9,):
            search.check_limits()
            mip = HighsMip(search, box, milp.offset, tolerance, publish=is_root)
            bound, point = mip.run()
            if mip.limit:
                raise Stop(search.limits.reason_to_stop() or mip.limit)
            if is_root and bound > search.primal_bound + search.allowed_gap + search.step:
                raise _Refuted
            if search.closes(bound + search.allowed_gap - search.target_gap):
                search.settle_for_allowed_gap()
                break
        return bound, point

    with suppress(_Refuted):
        IntegerTree(search, lp, relaxation).run(_MAX_HIGHS_RUNS)


class _Refuted(Exception):
    """HiGHS claims a bound that a feasible point beats."""


def _tightened(search: SearchState, lp: LP, margin: Array) -> LP:
    return tightened(lp, np.arange(len(lp.cost)) < search.problem.size, margin)


def _own_rows(lifted: LiftedLP) -> Array:
    return lifted.sides.row[lifted.family("y").index[:, 0]]


def _standard(lifted: LiftedLP) -> Milp:
    """A product that is in the objective alone needs only the bounds that its cost presses on."""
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
    return Milp(lp, 0.0, _own_rows(lifted), len(lp.row_lower))


def _compact(search: SearchState) -> Milp:
    """On the strongest certificate that fits in memory, or on none."""
    problem, settings, certificate = search.problem, search.settings, None
    needed = BYTES_PER_NONZERO * (problem.Q.nnz + problem.A.nnz + problem.row_products.nnz)
    check_memory(needed / 3, settings.max_memory, "The smallest MILP")
    for method in ("rlt1", "gl"):
        request = Request(
            method=method, tol=1e-3, max_memory=settings.max_memory, threads=settings.threads
        )
        with suppress(SizeLimitError):
            root = compute_bound(problem, request, search.limits.share(1 / 3))
            if certificate := root.certificate:
                search.raise_bound(proved_minimum(problem, certificate))
            break
    search.limits.check()
    model = compact_model(problem, certificate)
    base_rows = sum(len(family.rhs) for family in model.base.families)
    return Milp(model.as_lp(), model.offset, _own_rows(model.base), base_rows)
