"""Bound a node with the splitting engine: until it is cut off, or plainly will not be."""

import math
from contextlib import closing
from typing import NamedTuple

from pyomo_lbb.bounds.identity import Identity
from pyomo_lbb.bounds.splitting.lifting import Layout, Lifting
from pyomo_lbb.bounds.splitting.run import Run, has_time_for
from pyomo_lbb.bounds.subproblems import Subproblems
from pyomo_lbb.bounds.subproblems.general import InfeasibleRows
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.relaxation.plan import plan_relaxation
from pyomo_lbb.search.method import Method
from pyomo_lbb.search.tree.node_bounds.warm_start import WarmStart
from pyomo_lbb.search.tree.parts import Relaxed, Visit
from pyomo_lbb.support.limits import Stop
from pyomo_lbb.support.progress import Status


class Schedule(NamedTuple):
    name: str
    is_semidefinite: bool
    steps_at_once: int
    #: Steps before the first rounding. The pauses double from then on.
    rounding_steps: int
    most_steps: int


class Patience(NamedTuple):
    #: A node gets this many steps before it may be given up.
    least_steps: int
    #: It is given up once further steps could gain no more than this share of what it lacks.
    hopeless_share: float
    #: The share of the schedule's most steps. A node that runs long keeps other workers waiting.
    step_share: float


RLT1, DNN = Schedule("rlt1", False, 40, 400, 1500), Schedule("dnn", True, 20, 100, 1000)
_AT_ROOT, _IN_TREE = Patience(100, 0.25, 1.0), Patience(30, 0.5, 0.12)
#: The bound has arrived once it is this close to the estimate, as a share of the objective's step.
_TIE_SHARE = 0.005


class Splitting:
    def __init__(self, method: Method, schedule: Schedule) -> None:
        self.name, self._search, self._schedule = schedule.name, method.search, schedule

    def bound(self, visit: Visit) -> Relaxed | None:
        restriction, limits = visit.restriction, self._search.limits
        problem = restriction.problem
        plan = plan_relaxation(problem, "rlt1")
        if not has_time_for(Layout.of(problem, plan), limits):
            raise Stop(Status.TIME_LIMIT)
        subproblems = Subproblems(problem, plan.network, True, limits)
        lifting = Lifting(problem, plan, subproblems.excluded)
        parent = visit.warm_start
        is_own = isinstance(parent, WarmStart) and parent.relaxation == self.name
        start = parent.start_for(lifting, restriction) if is_own else None
        limits.check()
        options = self._schedule.is_semidefinite, self._search.settings.threads
        with closing(Run(lifting, subproblems, *options, start)) as run:
            self._iterate(run, visit)
            if self._search.closes(visit.bound):
                return None
            visit.round(run.iteration.X)
            warm_start = WarmStart.of(self.name, run.iteration.iterate(), lifting, restriction)
            return Relaxed(run.iteration.X, visit.conditional, warm_start)

    def _iterate(self, run: Run, visit: Visit) -> None:
        search, schedule, offset = self._search, self._schedule, visit.restriction.offset
        iteration, rounded_at = run.iteration, 0
        patience = _AT_ROOT if visit.is_root else _IN_TREE
        while True:
            run.advance(schedule.steps_at_once)
            if iteration.count >= 2 * rounded_at + schedule.rounding_steps:
                rounded_at = iteration.count
                visit.round(iteration.X)
            cutoff = search.cutoff - offset
            if math.isinf(cutoff):
                cutoff = run.cap + 0.01 * abs(run.cap + offset)
            reason, shortfall = run.reason_to_stop(), cutoff - run.cap
            is_over = reason or iteration.count >= patience.step_share * schedule.most_steps
            is_over = is_over or _is_hopeless(run, shortfall, patience)
            # The relaxation's optimum may be the cutoff itself, which no number of steps passes.
            is_over = is_over or abs(run.cap + offset - visit.bound) < _TIE_SHARE * search.step
            since = iteration.count - run.checked_at
            may_close = run.cap - run.expected_gap / 2 > cutoff and since >= run.check_cost / 2
            if is_over or may_close or since >= max(4 * run.check_cost, run.checked_at / 2):
                value = run.check(lambda identity: self._prove(identity, visit))
                if run.suggests_infeasibility(value) and not search.closes(visit.bound):
                    self._prove(run.identity(of_infeasibility=True), visit)
            if search.closes(visit.bound):
                return
            if reason and reason != Status.STALLED:
                raise Stop(reason)
            if is_over:
                return
            run.sharpen_for(abs(shortfall))

    def _prove(self, identity: Identity, visit: Visit) -> float:
        try:
            certificate, _ = identity.complete()
        except InfeasibleRows as failure:
            certificate = Certificate(y=failure.y, infeasible=True)
        return visit.prove(certificate, identity, self._search.closes)


def _is_hopeless(run: Run, shortfall: float, patience: Patience) -> bool:
    # Early on, the estimate of the optimum is far less sure than the last check suggests.
    within_reach = max(run.expected_gap, 0.1 * run.estimate.doubt)
    is_due = run.iteration.count >= patience.least_steps
    return is_due and within_reach < patience.hopeless_share * shortfall
