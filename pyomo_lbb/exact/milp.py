"""Hand the problem to HiGHS as a MILP. Its bound rests on its tolerances, not on a proof."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from pyomo_lbb import highs
from pyomo_lbb.arrays import Array
from pyomo_lbb.bounds.dispatch import compute_bound
from pyomo_lbb.bounds.lp_engine import BYTES_PER_NONZERO
from pyomo_lbb.bounds.request import Request
from pyomo_lbb.bounds.result import Status
from pyomo_lbb.bounds.watch import Stop
from pyomo_lbb.exact.compact import compact_model
from pyomo_lbb.exact.standing import DEFAULT_REL_GAP, Standing
from pyomo_lbb.memory import check_memory
from pyomo_lbb.problem import BQP
from pyomo_lbb.relaxation.lifted import LiftedLP, build_lifted, estimate_nonzeros
from pyomo_lbb.relaxation.plan import plan_relaxation
from pyomo_lbb.structure.points import linear_relaxation

#: Up to this many products for each binary, a variable for each beats the compact model.
SPARSE_PRODUCTS = 6
_LIMITS = {
    highs.ModelStatus.kTimeLimit: Status.TIME_LIMIT,
    highs.ModelStatus.kSolutionLimit: Status.ITERATION_LIMIT,
    highs.ModelStatus.kMemoryLimit: Status.MEMORY_LIMIT,
}
_UNBOUNDED = highs.ModelStatus.kUnbounded, highs.ModelStatus.kUnboundedOrInfeasible
_FEASIBILITY_TOLERANCES = 1e-6, 1e-9
#: After a limit, HiGHS is waited for this long. Then it is left to stop by itself.
_GRACE_SECONDS = 0.3


def products_per_binary(problem: BQP) -> float:
    return (problem.Q.nnz - int(np.count_nonzero(problem.Q.diagonal()))) / max(2 * problem.size, 1)


def solve_as_milp(standing: Standing) -> Status:
    standing.engine, watch = "highs", standing.watch
    is_sparse = products_per_binary(standing.problem) <= SPARSE_PRODUCTS
    lp, offset = _standard(standing) if is_sparse else _compact(standing)
    if standing.bound == math.inf:
        return Status.INFEASIBLE
    if not len(lp.cost):
        standing.offer(np.zeros(0))
        return Status.INFEASIBLE if standing.x is None else Status.OPTIMAL
    # The second round is for a point that passed HiGHS's tolerances, but not the check.
    for tolerance in _FEASIBILITY_TOLERANCES:
        watch.check()
        status = _Milp(standing, lp, offset, tolerance).run()
        if status in _UNBOUNDED:
            status = _Milp(standing, replace(lp, cost=0 * lp.cost), -math.inf, tolerance).run()
            if status == highs.ModelStatus.kOptimal:
                return Status.UNBOUNDED
        if status == highs.ModelStatus.kInfeasible and standing.x is None:
            return Status.INFEASIBLE
        if standing.is_closed:
            return Status.OPTIMAL
        if reason := _LIMITS.get(status) or watch.reason_to_stop():
            return reason
    return Status.STALLED


def find_point(standing: Standing, near: Array, max_nodes: int) -> None:
    """Look for a feasible point where rounding finds none."""
    lp = replace(linear_relaxation(standing.problem), cost=1 - 2 * near).equilibrated()[0]
    limits = {"time_limit": standing.watch.remaining, "mip_max_nodes": max_nodes}
    solver = highs.load(lp, np.ones(len(near), bool), mip_max_improving_sols=1, **limits)
    highs.run(solver, standing.watch.reason_to_stop)
    if solver.getSolution().value_valid:
        standing.offer(np.round(solver.getSolution().col_value))


def _standard(standing: Standing) -> tuple[highs.LP, float]:
    problem = standing.problem
    plan = plan_relaxation(problem, "lbb", exact=True)
    needed = BYTES_PER_NONZERO * estimate_nonzeros(problem, plan)
    check_memory(needed, standing.settings.max_memory, "The MILP", "use a smaller problem")
    return _without_idle_rows(build_lifted(problem, plan)), 0.0


def _without_idle_rows(lifted: LiftedLP) -> highs.LP:
    """A product that is in the objective alone needs only the bounds that its cost presses on."""
    lp, first = lifted.as_lp(), lifted.columns.size + lifted.columns.extras
    is_bound = np.concatenate(
        [np.full(len(f.rhs), f.name in ("Omega", "Lambda")) for f in lifted.families]
    )
    products = lp.matrix[:, first:]
    cost = lp.cost[first:].copy()
    cost[products[~is_bound].indices] = 0
    kept = ~is_bound | (products @ cost >= 0)
    sides = {"row_lower": lp.row_lower[kept], "row_upper": lp.row_upper[kept]}
    return replace(lp, matrix=lp.matrix[kept], **sides)


def _compact(standing: Standing) -> tuple[highs.LP, float]:
    problem, settings = standing.problem, standing.settings
    request = Request(
        method="rlt1", tol=1e-3, max_memory=settings.max_memory, threads=settings.threads
    )
    root = compute_bound(problem, request, standing.watch.share(1 / 3))
    standing.raise_bound(problem._sign * (root.value - problem.constant))
    standing.watch.check()
    model = compact_model(problem, root.certificate)
    return model.as_lp(), model.offset


class _Milp:
    """One run of HiGHS. The first columns of the LP are the problem's variables."""

    def __init__(self, standing: Standing, lp: highs.LP, offset: float, tolerance: float) -> None:
        problem, settings = standing.problem, standing.settings
        self.standing, self.offset, self.unit = standing, offset, highs.cost_unit(lp.cost)
        self.integer = np.r_[np.ones(problem.size, bool), problem._extras.integer]
        self.nodes_before, self.tolerance = standing.nodes, tolerance
        default = 0 if standing.step else DEFAULT_REL_GAP
        rel_gap = default if settings.rel_gap is None else settings.rel_gap
        self.solver = solver = highs.load(
            replace(lp, cost=lp.cost / self.unit).equilibrated()[0],
            np.pad(self.integer, (0, len(lp.cost) - len(self.integer))),
            time_limit=standing.watch.remaining,
            mip_rel_gap=rel_gap / 2,
            mip_abs_gap=max(settings.abs_gap / 2, 0.9 * standing.step) / self.unit,
            mip_feasibility_tolerance=tolerance,
            mip_max_nodes=min(settings.max_nodes or math.inf, 2**31 - 1),
        )
        #: HiGHS measures its gap with this added, and so does the caller.
        self.shift = problem._sign * problem.constant if settings.rel_gap is not None else 0.0
        if math.isfinite(offset):
            solver.changeObjectiveOffset((offset + self.shift) / self.unit)
        if standing.x is not None:
            solver.setSolution(
                len(standing.x), np.arange(len(standing.x), dtype=np.int32), standing.x
            )

    def run(self) -> Any:
        solver = self.solver
        self._search()
        status, info = solver.getModelStatus(), solver.getInfo()
        if solver.getSolution().value_valid:
            self._offer(np.array(solver.getSolution().col_value))
        is_optimal, bound = status == highs.ModelStatus.kOptimal, info.mip_dual_bound
        if not self.integer.any():
            bound = info.objective_function_value if is_optimal else -math.inf
        if is_optimal or status in (highs.ModelStatus.kInterrupt, *_LIMITS):
            self._note(info.mip_node_count, bound, is_final=is_optimal)
        return status

    def _search(self) -> None:
        """HiGHS can go for seconds without a look at the clock, so it gets a thread of its own."""
        watch, is_over = self.standing.watch, threading.Event()
        news: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self.solver.cbMipImprovingSolution.subscribe(
            lambda event: news.put(partial(self._offer, np.array(event.data_out.mip_solution)))
        )
        self.solver.cbMipInterrupt.subscribe(
            lambda event: news.put(
                partial(self._note, event.data_out.mip_node_count, event.data_out.mip_dual_bound)
            )
        )

        def work() -> None:
            with highs.borrowed_threads():
                highs.run(self.solver, lambda: is_over.is_set() or watch.reason_to_stop())

        pool, given_up_at = ThreadPoolExecutor(1), math.inf
        try:
            job = pool.submit(work)
            job.add_done_callback(lambda _: news.put(is_over.set))
            while not is_over.is_set():
                with suppress(Empty):
                    news.get(timeout=_GRACE_SECONDS / 5)()
                if reason := watch.reason_to_stop():
                    given_up_at = min(given_up_at, watch.seconds + _GRACE_SECONDS)
                    if watch.seconds > given_up_at and news.empty():
                        raise Stop(reason)
            job.result()
        finally:
            is_over.set()
            pool.shutdown(wait=False)

    def _offer(self, solution: Array) -> None:
        point = solution[: len(self.integer)]
        self.standing.offer(np.where(self.integer, np.round(point), point))

    def _note(self, nodes: int, dual_bound: float, *, is_final: bool = False) -> None:
        standing = self.standing
        standing.nodes = self.nodes_before + max(nodes, 0)
        bound = self.unit * dual_bound - self.shift
        if not math.isfinite(self.offset) or not math.isfinite(bound):
            return
        # Its tolerances blur the bound by about this much, in either direction.
        blur = self.tolerance * self.unit + 1e-12 * abs(bound)
        if is_final and abs(bound - standing.incumbent) <= blur:
            standing.raise_bound(standing.incumbent)
        else:
            standing.raise_bound(bound - max(blur, min(1e4 * blur, standing.step / 20)))
