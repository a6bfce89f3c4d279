"""The splitting engine: iterate, and turn the iterate into a certificate when that may pay."""

import math
from functools import partial

import numpy as np

from pyomo_lbb.bounds.identity import DENSE_COPIES, Identity
from pyomo_lbb.bounds.record import Record
from pyomo_lbb.bounds.request import Request
from pyomo_lbb.bounds.result import Status
from pyomo_lbb.bounds.splitting.backend import blas_threads, linear_step
from pyomo_lbb.bounds.splitting.iteration import Estimate, Iteration
from pyomo_lbb.bounds.splitting.lifting import Layout, Lifting
from pyomo_lbb.bounds.splitting.steps import SemidefiniteStep
from pyomo_lbb.bounds.subproblems import Subproblems
from pyomo_lbb.relaxation.plan import Plan

MAX_ITERATIONS = 100_000
#: What a certificate costs, in steps of the linear and of the semidefinite kind.
_CHECK_COST = {False: 60, True: 10}
#: The time that a step takes at most, for each entry of W. It sizes the first batch.
_SECONDS_PER_ENTRY = {False: 2e-8, True: 3e-7}
#: A batch of steps is short enough for a prompt answer to Ctrl-C.
_BATCH_SECONDS = 2.0


def memory_needed(layout: Layout, semidefinite: bool) -> float:
    """An estimate in bytes, for a run that ends in ``float64``."""
    copies = 16 if semidefinite else 8
    tables = 4 * layout.definitions**2 + 4 * layout.definitions * layout.order
    return 8.0 * (copies * layout.order**2 + tables + DENSE_COPIES * layout.size**2)


def run_splitting(record: Record, plan: Plan, subproblems: Subproblems, request: Request) -> Status:
    problem, semidefinite = record.problem, request.method == "dnn"
    fast_step = partial(linear_step, watch=record.watch, threads=request.threads)
    with blas_threads(problem.size, request.threads):
        lifting = Lifting(problem, plan, subproblems.excluded)
        record.watch.check()
        iteration = Iteration(lifting, SemidefiniteStep if semidefinite else fast_step)
        try:
            run = _Run(record, iteration, subproblems, semidefinite)
            return run.until_done(request.max_iterations or MAX_ITERATIONS)
        finally:
            iteration.step.close()


class _Run:
    """Checks are scheduled by counts of steps, not by the clock, so a run repeats exactly."""

    def __init__(
        self, record: Record, iteration: Iteration, subproblems: Subproblems, semidefinite: bool
    ) -> None:
        self.record, self.iteration, self.subproblems = record, iteration, subproblems
        problem, order = record.problem, iteration.lifting.layout.order
        self._check_cost = _CHECK_COST[semidefinite]
        self._step_seconds = _SECONDS_PER_ENTRY[semidefinite] * order**2
        self._check_seconds = 1e-7 * order**2
        self._checked_at = 0
        #: Few entries average their errors out less, so the estimate deserves more doubt.
        self._doubt_share = min(max(30 / iteration.lifting.layout.used**1.2, 0.02), 1.0)
        #: The gap that the last check found, for each unit of doubt.
        self._gap_per_doubt = 2 * self._doubt_share
        self._dearest = float(np.maximum(problem._sign * problem.Q.data, 0).sum())

    def until_done(self, most: int) -> Status:
        record, iteration = self.record, self.iteration
        while True:
            estimate = self._advance(most - iteration.count)
            allowed = record.allowed_gap(estimate.value)
            is_blurred = iteration.is_at_noise or (
                estimate.rounding > 0.3 * allowed and estimate.doubt < 1e3 * estimate.rounding
            )
            reason = record.watch.reason_to_stop(self._check_seconds + self._step_seconds)
            if iteration.count >= most:
                reason = reason or Status.ITERATION_LIMIT
            if iteration.is_at_noise and iteration.is_precise:
                reason = reason or Status.STALLED
            is_due = reason or iteration.is_at_noise or self._is_check_due(estimate, allowed)
            # The estimate may have come down to a bound that is already proved.
            if is_due and not self._is_close(estimate):
                self._check(estimate)
            if self._is_close(estimate):
                record.x = iteration.x
                return Status.CONVERGED
            if reason := reason or record.watch.reason_to_stop():
                return reason
            if is_blurred and not iteration.is_precise:
                iteration.sharpen()

    def _advance(self, most: int) -> Estimate:
        watch, iteration = self.record.watch, self.iteration
        seconds = min(watch.remaining - self._check_seconds, _BATCH_SECONDS)
        start, before = watch.seconds, iteration.count
        estimate = iteration.run(min(most, int(seconds / self._step_seconds)))
        # The first batch may include the compiler's time.
        if before:
            self._step_seconds = (watch.seconds - start) / (iteration.count - before)
        self.record.iterations = iteration.count
        return estimate

    def _is_check_due(self, estimate: Estimate, allowed: float) -> bool:
        since, cost = self.iteration.count - self._checked_at, self._check_cost
        if self._gap_per_doubt * estimate.doubt <= allowed:
            return since >= max(cost / 3, self._checked_at / 20)
        if self.record.watch.is_observed:
            return since >= min(max(cost / 2, self._checked_at / 3), 8 * cost)
        return since >= max(8 * cost, self._checked_at / 2)

    def _cap(self, estimate: Estimate) -> float:
        return estimate.value + self._doubt_share * estimate.doubt + estimate.rounding

    def _is_close(self, estimate: Estimate) -> bool:
        cap = self._cap(estimate)
        is_trusted = cap - estimate.value <= self.record.allowed_gap(cap)
        return is_trusted and self.record.has_converged(cap)

    def _check(self, estimate: Estimate) -> None:
        watch, start = self.record.watch, self.record.watch.seconds
        value = self._offer(of_infeasibility=False)
        self._checked_at, self._check_seconds = self.iteration.count, watch.seconds - start
        if math.isfinite(value) and estimate.doubt > 0:
            gap = abs(self._cap(estimate) - value)
            self._gap_per_doubt = max(gap / estimate.doubt, self._doubt_share)
        if value > self._dearest and not self._is_close(estimate):
            self._offer(of_infeasibility=True)

    def _offer(self, *, of_infeasibility: bool) -> float:
        start = self.iteration.multipliers(of_infeasibility=of_infeasibility)
        identity = Identity(self.subproblems, start)
        identity.repair()
        certificate, _ = identity.complete()
        del identity, start
        return self.record.offer(certificate, self.iteration.x)
