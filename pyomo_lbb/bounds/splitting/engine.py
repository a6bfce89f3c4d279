"""The splitting engine: iterate, and turn the iterate into a certificate when that may pay."""

from contextlib import closing

from pyomo_lbb.bounds.best_bound import BestBound
from pyomo_lbb.bounds.identity import DENSE_COPIES
from pyomo_lbb.bounds.request import Request
from pyomo_lbb.bounds.splitting.lifting import Layout, Lifting
from pyomo_lbb.bounds.splitting.run import Run
from pyomo_lbb.bounds.subproblems import Subproblems
from pyomo_lbb.relaxation.plan import Plan
from pyomo_lbb.support.progress import Status
from pyomo_lbb.support.threads import blas_threads

MAX_ITERATIONS = 100_000


def memory_needed(layout: Layout, semidefinite: bool) -> float:
    """An estimate in bytes, for a run that ends in ``float64``."""
    copies = 16 if semidefinite else 8
    tables = 4 * layout.definitions**2 + 4 * layout.definitions * layout.order
    return 8.0 * (copies * layout.order**2 + tables + DENSE_COPIES * layout.size**2)


def run_splitting(
    best: BestBound, plan: Plan, subproblems: Subproblems, request: Request
) -> Status:
    problem, limits, threads = best.problem, best.limits, request.threads
    with blas_threads(problem.size, threads):
        lifting = Lifting(problem, plan, subproblems.excluded)
        limits.check()
        with closing(Run(lifting, subproblems, request.method == "dnn", threads)) as run:
            return _until_done(best, run, request.max_iterations or MAX_ITERATIONS)


def _until_done(best: BestBound, run: Run, most: int) -> Status:
    iteration = run.iteration
    while True:
        run.advance(most - iteration.count)
        best.iterations = iteration.count
        allowed, reason = best.allowed_gap(run.estimate.value), run.reason_to_stop()
        if iteration.count >= most:
            reason = reason or Status.ITERATION_LIMIT
        is_due = reason or iteration.is_at_noise or _is_check_due(best, run, allowed)
        # The estimate may have come down to a bound that is already proved.
        if is_due and not _is_close(best, run):
            value = run.check(lambda identity: best.offer(identity.complete()[0], iteration.x))
            if run.suggests_infeasibility(value) and not _is_close(best, run):
                best.offer(run.identity(of_infeasibility=True).complete()[0])
        if _is_close(best, run):
            best.x = iteration.x
            return Status.CONVERGED
        if reason := reason or best.limits.reason_to_stop():
            return reason
        run.sharpen_for(allowed)


def _is_check_due(best: BestBound, run: Run, allowed: float) -> bool:
    """Checks are scheduled by counts of steps, not by the clock, so a run repeats exactly."""
    since, cost = run.iteration.count - run.checked_at, run.check_cost
    if run.expected_gap <= allowed:
        return since >= max(cost / 3, run.checked_at / 20)
    if best.limits.is_observed:
        return since >= min(max(cost / 2, run.checked_at / 3), 8 * cost)
    return since >= max(8 * cost, run.checked_at / 2)


def _is_close(best: BestBound, run: Run) -> bool:
    is_trusted = run.cap - run.estimate.value <= best.allowed_gap(run.cap)
    return is_trusted and best.has_converged(run.cap)
