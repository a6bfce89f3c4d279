"""An iteration kept within the time limit, and what it suggests about the optimum."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pyomo_lbb.bounds.identity import Identity
from pyomo_lbb.bounds.splitting.backend import linear_step
from pyomo_lbb.bounds.splitting.iteration import Estimate, Iterate, Iteration
from pyomo_lbb.bounds.splitting.lifting import Layout, Lifting
from pyomo_lbb.bounds.splitting.steps import SemidefiniteStep
from pyomo_lbb.bounds.subproblems import Subproblems
from pyomo_lbb.support.limits import Limits, Stop
from pyomo_lbb.support.progress import Status

#: For each entry of W, the seconds that a step and a check are taken to need until they are timed.
_LINEAR_SECONDS, _SEMIDEFINITE_SECONDS, _CHECK_SECONDS = 1e-8, 2e-7, 1.5e-7
#: The same for the setup, and for its factorisation for each entry and row.
_SETUP_SECONDS, _FACTOR_SECONDS = 1e-7, 3e-11
_OVERRUN_SECONDS = 0.4
#: The work of a setup or a check, however small the problem is.
_FIXED_CHECK_WORK = 0.003
#: A batch of steps is short enough for a prompt answer to Ctrl-C.
_BATCH_SECONDS = 2.0


def has_time_for(layout: Layout, limits: Limits) -> bool:
    """Whether the setup, one step and a check, none of which can be cut short, fit in the limit."""
    per_entry = _SETUP_SECONDS + _FACTOR_SECONDS * layout.definitions + _CHECK_SECONDS
    return layout.order**2 * per_entry <= limits.remaining + _OVERRUN_SECONDS


def doubt_share(order: int) -> float:
    """How much of an estimate's doubt is real, as measured. Few entries average out less."""
    return min(max(30 / order**1.2, 0.02), 1.0)


class Run:
    estimate: Estimate

    def __init__(
        self,
        lifting: Lifting,
        subproblems: Subproblems,
        semidefinite: bool,
        threads: int | None,
        start: Iterate | None = None,
    ) -> None:
        self.subproblems, self.limits, layout = subproblems, subproblems.limits, lifting.layout
        fast_step = partial(linear_step, limits=self.limits, threads=threads)
        self.iteration = Iteration(lifting, SemidefiniteStep if semidefinite else fast_step, start)
        #: What a check costs, in steps, and the step of the last one.
        self.check_cost, self.checked_at = 10 if semidefinite else 60, 0
        per_entry = _SEMIDEFINITE_SECONDS if semidefinite else _LINEAR_SECONDS
        self._step_work = self.iteration.step.work
        self._step_seconds = max(per_entry * layout.order**2, 2 * self._step_work)
        self._check_seconds = _CHECK_SECONDS * layout.order**2
        self._batch = int(_BATCH_SECONDS / self._step_seconds)
        self._check_work = _FIXED_CHECK_WORK + self._check_seconds
        self.limits.spend(_FIXED_CHECK_WORK + _SETUP_SECONDS * layout.order**2)
        self._doubt_share = doubt_share(layout.used)
        self._gap_per_doubt = 2 * self._doubt_share

    @property
    def cap(self) -> float:
        """The relaxation's optimum is estimated to be no higher."""
        estimate = self.estimate
        return estimate.value + self._doubt_share * estimate.doubt + estimate.rounding

    @property
    def expected_gap(self) -> float:
        """How far below ``cap`` a check would land now, judging by the last one."""
        return self._gap_per_doubt * self.estimate.doubt

    def advance(self, most: int) -> None:
        limits, before, start = self.limits, self.iteration.count, self.limits.seconds
        spare = limits.remaining - self._check_seconds
        # The setup can take longer than has_time_for assumed.
        if not before and spare < -_OVERRUN_SECONDS:
            raise Stop(Status.TIME_LIMIT)
        affordable = spare / self._step_seconds
        self.estimate = self.iteration.run(int(min(most, self._batch, affordable)))
        # The first batch may include the compiler's time.
        if before:
            self._step_seconds = (limits.seconds - start) / (self.iteration.count - before)
        limits.spend(self._step_work * (self.iteration.count - before))

    def reason_to_stop(self) -> Status | None:
        """It leaves the time for one more check."""
        is_stalled = self.iteration.is_at_noise and self.iteration.is_precise
        reason = self.limits.reason_to_stop(self._check_seconds + self._step_seconds)
        return reason or (Status.STALLED if is_stalled else None)

    def identity(self, *, of_infeasibility: bool = False) -> Identity:
        start = self.iteration.multipliers(of_infeasibility=of_infeasibility)
        identity = Identity(self.subproblems, start)
        identity.repair()
        return identity

    def check(self, prove: Callable[[Identity], float]) -> float:
        """Have the present multipliers proved, and learn from the bound and the time."""
        start = self.limits.seconds
        value = prove(self.identity())
        self.checked_at, self._check_seconds = self.iteration.count, self.limits.seconds - start
        self.limits.spend(self._check_work)
        if math.isfinite(value) and self.estimate.doubt > 0:
            self._gap_per_doubt = max(
                abs(self.cap - value) / self.estimate.doubt, self._doubt_share
            )
        return value

    def suggests_infeasibility(self, value: float) -> bool:
        """Whether a bound exceeds the cost of every binary point."""
        problem = self.subproblems.problem
        return bool(value > np.maximum(problem.Q.data, 0).sum())

    def sharpen_for(self, accuracy: float) -> None:
        """Change to ``float64`` once ``float32`` stands in the way of this accuracy."""
        estimate = self.estimate
        is_blurred = estimate.rounding > 0.3 * accuracy and estimate.doubt < 1e3 * estimate.rounding
        if (is_blurred or self.iteration.is_at_noise) and not self.iteration.is_precise:
            self.iteration.sharpen()

    def close(self) -> None:
        self.iteration.step.close()
