"""Bound one node: iterate until it is cut off, or until it is plain that it will not be."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_lbb.arrays import Array
from pyomo_lbb.bounds.identity import Identity
from pyomo_lbb.bounds.result import Status
from pyomo_lbb.bounds.splitting.lifting import Layout, Lifting
from pyomo_lbb.bounds.splitting.run import Run, has_time_for
from pyomo_lbb.bounds.subproblems import Subproblems
from pyomo_lbb.bounds.subproblems.general import InfeasibleRows
from pyomo_lbb.bounds.watch import Stop
from pyomo_lbb.exact.fixing import conditional_bounds
from pyomo_lbb.exact.heuristics import Heuristics
from pyomo_lbb.exact.inheritance import Inheritance
from pyomo_lbb.exact.restriction import Restriction
from pyomo_lbb.exact.standing import Standing
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.proof.verify import proved_bound
from pyomo_lbb.relaxation.plan import plan_relaxation

#: By whether the relaxation is semidefinite: the most steps, and the steps between roundings.
_MOST_STEPS, _ROUNDING_STEPS = {False: 1500, True: 1000}, {False: 400, True: 100}
_STEPS_AT_ONCE = 20
#: By whether it is the root: a node is given up after so many steps at the earliest, once more
#: steps could make up no more than this share of what its relaxation lacks.
_LEAST_STEPS, _HOPELESS = {False: 30, True: 100}, {False: 0.5, True: 0.25}


@dataclass(frozen=True)
class OpenBound:
    """What a node that stays open passes on. Arrays are over the node's own binaries."""

    X: Array
    conditional: Array
    choices: list[Array]
    inheritance: Inheritance


class NodeBounder:
    """``value`` is the best bound so far on the original costs. ``publish`` hears of each."""

    def __init__(
        self,
        standing: Standing,
        heuristics: Heuristics,
        restriction: Restriction,
        value: float,
        publish: Callable[[float], None],
    ) -> None:
        self.standing, self.heuristics, self.restriction = standing, heuristics, restriction
        self.value, self.stop, self._publish = value, Status.STALLED, publish
        self._conditional = np.full((2, restriction.problem.size), value)

    def run(self, semidefinite: bool, inherited: Inheritance | None) -> OpenBound | None:
        """None if the node is closed."""
        restriction, watch = self.restriction, self.standing.watch
        problem = restriction.problem
        plan = plan_relaxation(problem, "rlt1")
        if not has_time_for(Layout.of(problem, plan), watch):
            self.heuristics.use_remaining_time()
            raise Stop(Status.TIME_LIMIT)
        subproblems = Subproblems(problem, plan.network, True, watch)
        lifting = Lifting(problem, plan, subproblems.excluded)
        start = inherited.start_for(lifting, restriction) if inherited else None
        watch.check()
        threads = self.standing.settings.threads
        with closing(Run(lifting, subproblems, semidefinite, threads, start)) as run:
            self._iterate(run, semidefinite)
            if self._is_closed:
                return None
            self._round(run)
            choices = [] if plan.network else subproblems.choices.members
            inheritance = Inheritance.of(run.iteration.warm_start(), lifting, restriction)
            return OpenBound(run.iteration.X, self._conditional, choices, inheritance)

    @property
    def _is_closed(self) -> bool:
        return self.standing.closes(self.value)

    @property
    def _is_root(self) -> bool:
        """The root is bounded twice."""
        return self.standing.nodes <= 2

    def _iterate(self, run: Run, semidefinite: bool) -> None:
        iteration, rounded_at = run.iteration, 0
        while True:
            run.advance(_STEPS_AT_ONCE if semidefinite else 2 * _STEPS_AT_ONCE)
            if iteration.count >= 2 * rounded_at + _ROUNDING_STEPS[semidefinite]:
                rounded_at = iteration.count
                self._round(run)
            cutoff = self.standing.cutoff - self.restriction.offset
            if math.isinf(cutoff):
                cutoff = run.cap + 0.01 * abs(run.cap + self.restriction.offset)
            self.stop = run.reason_to_stop() or Status.STALLED
            shortfall = cutoff - run.cap
            is_over = (
                run.reason_to_stop() is not None
                or iteration.count >= _MOST_STEPS[semidefinite]
                or self._is_hopeless(run, shortfall)
            )
            since = iteration.count - run.checked_at
            may_close = run.cap - run.expected_gap / 2 > cutoff and since >= run.check_cost / 2
            if is_over or may_close or since >= max(4 * run.check_cost, run.checked_at / 2):
                value = run.check(self._prove)
                if run.suggests_infeasibility(value) and not self._is_closed:
                    self._prove(run.identity(of_infeasibility=True))
            if is_over or self._is_closed:
                return
            run.sharpen_for(abs(shortfall))

    def _is_hopeless(self, run: Run, shortfall: float) -> bool:
        # Early on, the estimate of the optimum is far less sure than the last check suggests.
        within_reach = max(run.expected_gap, 0.1 * run.estimate.doubt)
        return (
            run.iteration.count >= _LEAST_STEPS[self._is_root]
            and within_reach < _HOPELESS[self._is_root] * shortfall
        )

    def _prove(self, identity: Identity) -> float:
        problem, offset = self.restriction.problem, self.restriction.offset
        try:
            certificate, _ = identity.complete()
        except InfeasibleRows as failure:
            certificate = Certificate(y=failure.y, infeasible=True)
        value = proved_bound(problem, certificate)
        self.value = max(self.value, _lower_sum(value, offset))
        self._publish(self.value)
        if math.isfinite(value) and not self._is_closed:
            found = _lower_sum(conditional_bounds(identity, certificate, value), offset)
            self._conditional = np.maximum(self._conditional, found)
        return value

    def _round(self, run: Run) -> None:
        restriction, is_root = self.restriction, self._is_root
        point = restriction.completed(run.iteration.x)
        X = np.outer(point, point)
        X[np.ix_(restriction.variables, restriction.variables)] = run.iteration.X
        self.heuristics.try_rows(X, 3 if is_root else 0, 300 if is_root else 40)


def _lower_sum(first: Any, second: float) -> Any:
    total = first + second
    return np.where(np.isfinite(total), np.nextafter(total, -np.inf), total)[()]
