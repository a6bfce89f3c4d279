"""Choose the engine for a request, run it, and sum the run up."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_lbb.backends import highs
from pyomo_lbb.backends.verdicts import has_improving_ray
from pyomo_lbb.bounds.gilmore_lawler import generalized, gilmore_lawler
from pyomo_lbb.bounds.identity import DENSE_COPIES
from pyomo_lbb.bounds.lp_engine import BYTES_PER_NONZERO, LPEngine
from pyomo_lbb.bounds.record import Record
from pyomo_lbb.bounds.request import Request
from pyomo_lbb.bounds.result import BoundResult, Status
from pyomo_lbb.bounds.splitting.engine import memory_needed, run_splitting
from pyomo_lbb.bounds.splitting.lifting import Layout
from pyomo_lbb.bounds.splitting.run import has_time_for
from pyomo_lbb.bounds.subproblems import Subproblems
from pyomo_lbb.bounds.subproblems.general import InfeasibleRows
from pyomo_lbb.bounds.watch import Stop, Watch
from pyomo_lbb.errors import ModelError, OptionError
from pyomo_lbb.linearization.matrices import MatrixSet, check_matrices
from pyomo_lbb.linearization.sources import whole_spanning_set
from pyomo_lbb.memory import check_memory
from pyomo_lbb.methods import LP_METHODS
from pyomo_lbb.problem import BQP
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.relaxation.lifted import build_lifted, estimate_nonzeros
from pyomo_lbb.relaxation.plan import Plan, plan_relaxation, uncapped_product
from pyomo_lbb.structure.network import find_network
from pyomo_lbb.structure.paths import Paths
from pyomo_lbb.support.threads import blas_threads

#: HiGHS solves an LP with fewer nonzeros at once, and exactly.
_SMALL_NONZEROS = 12_000
#: Splitting loses where W has more entries than this for each nonzero of the LP.
_ENTRIES_PER_NONZERO = 6
#: Or where its projection must solve for more slacks than this for each binary.
_ROWS_PER_BINARY = 10
_LEAST_SPLITTING_TOLERANCE = 1e-7


def compute_bound(problem: BQP, request: Request, watch: Watch) -> BoundResult:
    record = Record(problem, watch, request.tol, request.points)
    try:
        with highs.borrowed_threads():
            status = (
                _if_feasible(record, request) if has_ray(problem, watch) else _run(record, request)
            )
    except Stop as stop:
        status = stop.status
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    except InfeasibleRows as failure:
        status = Status.INFEASIBLE
        _offer_last(record, Certificate(y=failure.y, infeasible=True))
    if status != Status.UNBOUNDED and record.best == -math.inf:
        _offer_last(record, Certificate(y=np.zeros(len(problem.lower))))
    if record.best == math.inf:
        status = Status.INFEASIBLE
    is_unbounded = status == Status.UNBOUNDED
    return BoundResult(
        value=-problem._sign * math.inf if is_unbounded else record.value,
        status=status,
        method=request.method,
        engine=record.engine,
        seconds=watch.seconds,
        iterations=record.iterations,
        x=None if is_unbounded or status == Status.INFEASIBLE else record.x,
        names=problem.names,
        history=() if is_unbounded else tuple(record.history),
        certificate=None if is_unbounded else record.certificate,
    )


def has_ray(problem: BQP, watch: Watch) -> bool:
    """Whether the variables beside the binaries can lower the cost for ever, from any point."""
    if not len(problem._extras):
        return False
    return has_improving_ray(
        problem._with_product_columns(), watch.remaining + 1, watch.reason_to_stop
    )


def _if_feasible(record: Record, request: Request) -> Status:
    """A relaxation that has a ray is unbounded, unless it is infeasible."""
    found = compute_bound(record.problem._without_costs(), request, record.watch.share(1))
    record.engine, record.iterations = found.engine, found.iterations
    if found.certificate is not None:
        _offer_last(record, replace(found.certificate, infeasible=True))
    return (
        Status.UNBOUNDED
        if found.status == Status.CONVERGED and record.best < math.inf
        else found.status
    )


def _offer_last(record: Record, certificate: Certificate) -> None:
    with suppress(Stop):
        record.offer(certificate)


def _run(record: Record, request: Request) -> Status:
    problem, method = record.problem, request.method
    if not problem.size:
        return _by_highs(record, plan_relaxation(problem, "rlt1"), MatrixSet.empty(0), request)
    if method in ("gl", "ggl"):
        return _by_subproblems(record, request)
    zero_products = request.zero_products
    plan = plan_relaxation(
        problem, "rlt1" if method == "dnn" else method, zero_products=zero_products
    )
    matrices = _matrices(problem, plan, request)
    obstacle = _obstacle_to_splitting(problem, matrices, method)
    if obstacle and method == "dnn":
        raise ModelError(f"Method 'dnn' does not take {obstacle}. Use method='rlt1'.")
    if obstacle and request.engine == "splitting":
        raise OptionError(f"The splitting engine does not take {obstacle}. Use engine='highs'.")
    if method == "dnn" or request.engine == "splitting":
        return _by_splitting(record, plan, request)
    if request.engine == "auto" and not obstacle and _suits_splitting(problem, plan, request):
        status = _by_splitting(record, plan, request)
        is_stuck = status == Status.STALLED or (
            status == Status.ITERATION_LIMIT and request.max_iterations is None
        )
        if not is_stuck or _lp_bytes(problem, plan, matrices) > request.max_memory:
            return status
    return _by_highs(record, plan, matrices, request)


def _matrices(problem: BQP, plan: Plan, request: Request) -> MatrixSet:
    matrices = request.matrices or MatrixSet.empty(problem.size)
    check_matrices(problem, matrices, request.points)
    if request.method != "lbb_star":
        return matrices
    if request.points is None and plan.network and Paths.of(plan.network).are_all_of(problem):
        # On a DAG, LBB' implies every row of a spanning set.
        return matrices
    most = request.max_memory / BYTES_PER_NONZERO
    spanning = whole_spanning_set(problem, None, request.points, request.max_points, most)
    return matrices.joined(spanning)


def _obstacle_to_splitting(problem: BQP, matrices: MatrixSet, method: str) -> str | None:
    for row in np.flatnonzero(np.diff(problem._row_products.indptr))[:1]:
        return f"the quadratic row {problem._row_names[row]!r}"
    return "the rows of linearizable matrices" if len(matrices) or method == "lbb" else None


def _suits_splitting(problem: BQP, plan: Plan, request: Request) -> bool:
    layout, nonzeros = Layout.of(problem, plan), estimate_nonzeros(problem, plan)
    if memory_needed(layout, False) > request.max_memory:
        return False
    if BYTES_PER_NONZERO * nonzeros > request.max_memory:
        return True
    return (
        nonzeros > _SMALL_NONZEROS
        and layout.used**2 <= _ENTRIES_PER_NONZERO * nonzeros
        and layout.definitions <= _ROWS_PER_BINARY * problem.size
        and request.tol >= _LEAST_SPLITTING_TOLERANCE
    )


def _lp_bytes(problem: BQP, plan: Plan, matrices: MatrixSet) -> float:
    return BYTES_PER_NONZERO * (estimate_nonzeros(problem, plan) + matrices.quadratic.nnz)


def _subproblem_bytes(problem: BQP) -> float:
    return 8 * problem.size * (DENSE_COPIES * problem.size + 4 * len(problem.lower))


def _smaller_route(problem: BQP, plan: Plan, matrices: MatrixSet, request: Request) -> str | None:
    """Advice for a run that is too large: the strongest options that would fit, if any."""
    method = "" if request.method in LP_METHODS else "method='rlt1' with "
    if _lp_bytes(problem, plan, matrices) <= request.max_memory:
        return f"use {method}engine='highs'"
    fits = memory_needed(Layout.of(problem, plan), False) <= request.max_memory
    if fits and not _obstacle_to_splitting(problem, matrices, request.method):
        return f"use {method}engine='splitting'"
    if _subproblem_bytes(problem) <= request.max_memory and not len(matrices):
        return "use method='gl'" + " with engine='auto'" * (request.engine != "auto")
    return None


def _by_highs(record: Record, plan: Plan, matrices: MatrixSet, request: Request) -> Status:
    record.engine, needed = "highs", _lp_bytes(record.problem, plan, matrices)
    remedy = _smaller_route(record.problem, plan, matrices, request)
    check_memory(needed, request.max_memory, "The LP", remedy)
    record.watch.check()
    return LPEngine(record, plan, matrices, request).run()


def _by_splitting(record: Record, plan: Plan, request: Request) -> Status:
    record.engine, problem = "splitting", record.problem
    layout = Layout.of(problem, plan)
    needed = memory_needed(layout, request.method == "dnn")
    remedy = _smaller_route(problem, plan, MatrixSet.empty(problem.size), request)
    check_memory(needed, request.max_memory, "The splitting engine", remedy)
    if uncapped_product(problem, plan):
        needed = _lp_bytes(problem, plan, MatrixSet.empty(problem.size))
        check_memory(needed, request.max_memory, "The test for unboundedness", "use method='rlt1'")
        lp, watch = build_lifted(problem, plan).as_lp(), record.watch
        if has_improving_ray(lp, watch.remaining, watch.reason_to_stop):
            return _if_feasible(record, request)
    record.watch.check()
    if not has_time_for(layout, record.watch):
        return Status.TIME_LIMIT
    subproblems = Subproblems(problem, plan.network, request.zero_products, record.watch)
    return run_splitting(record, plan, subproblems, request)


def _by_subproblems(record: Record, request: Request) -> Status:
    record.engine, problem = "subproblems", record.problem
    if (needed := _subproblem_bytes(problem)) > request.max_memory:
        plan, matrices = plan_relaxation(problem, "rlt1"), MatrixSet.empty(problem.size)
        remedy = _smaller_route(problem, plan, matrices, request)
        check_memory(needed, request.max_memory, f"Method {request.method!r}", remedy)
    subproblems = Subproblems(problem, find_network(problem), request.zero_products, record.watch)
    with blas_threads(problem.size, request.threads):
        if request.method == "gl":
            return gilmore_lawler(record, subproblems)
        skew = "symmetric" if request.skew is None else request.skew
        return generalized(record, subproblems, skew, request.max_iterations)
