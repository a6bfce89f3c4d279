"""Bound a node by the semidefinite relaxation with cuts, from its parent's iterate."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_lbb.bounds.admm import engine
from pyomo_lbb.bounds.admm.iteration import Estimate, Iteration
from pyomo_lbb.bounds.admm.multipliers import Multipliers
from pyomo_lbb.bounds.admm.space import Space
from pyomo_lbb.bounds.subproblems import Subproblems
from pyomo_lbb.bounds.subproblems.general import InfeasibleRows
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.search.method import Method
from pyomo_lbb.search.tree.node_bounds.inherited_iterate import InheritedIterate
from pyomo_lbb.search.tree.parts import Relaxed, Visit
from pyomo_lbb.structure.network import find_network
from pyomo_lbb.support.limits import Stop
from pyomo_lbb.support.progress import Status


class Patience(NamedTuple):
    #: A node gets so many rounds at least, and at most.
    least_rounds: int
    most_rounds: int
    #: It is given up if so many more rounds, at the present rate, would not cut it off.
    horizon: float


_AT_ROOT, _IN_TREE = Patience(9, 200, 20), Patience(5, 60, 20)
#: At the root, the rounds grow by this factor between checks, whose bounds the scheduler goes by.
_CHECK_GROWTH = 1.4


class Semidefinite:
    name = "dnn with cuts"

    def __init__(self, method: Method, is_spin: bool, families: engine.Families) -> None:
        self._method, self._search = method, method.search
        self._is_spin, self._families = is_spin, families

    def bound(self, visit: Visit) -> Relaxed | None:
        search, restriction = self._search, visit.restriction
        problem, parent = restriction.problem, visit.warm_start
        self._seconds = engine.seconds_per_check(problem)
        if search.limits.remaining < 3 * self._seconds:
            raise Stop(Status.TIME_LIMIT)
        self._subproblems = self._method.subproblems
        if not self._is_spin:
            network = find_network(problem) if self._method.analysis.network else None
            self._subproblems = Subproblems(problem, network, True, search.limits)
        space = Space(problem, None if self._is_spin else self._subproblems.excluded)
        start = (
            parent.iterate_for(space, restriction) if isinstance(parent, InheritedIterate) else None
        )
        iteration = Iteration(space, True, with_narrow_rows=self._is_spin, start=start)
        self._iterate(iteration, visit)
        if search.closes(visit.bound):
            return None
        X = iteration.moments[1:, 1:].astype(float)
        visit.round(X)
        return Relaxed(X, visit.conditional, InheritedIterate.of(iteration, restriction))

    def _iterate(self, iteration: Iteration, visit: Visit) -> None:
        search, limits = self._search, self._search.limits
        patience, values = _AT_ROOT if visit.is_root else _IN_TREE, []
        step_seconds, checked = self._seconds, 0
        for turn in range(1, patience.most_rounds + 1):
            start = limits.seconds
            steps = max(
                int(
                    min(
                        engine.STEPS_PER_ROUND,
                        min(limits.remaining - self._seconds, 2) / step_seconds,
                    )
                ),
                1,
            )
            estimate = iteration.advance(steps)
            step_seconds = (limits.seconds - start) / steps if turn > 1 else step_seconds
            limits.spend(iteration.work_of(steps))
            if visit.is_root and turn in (4, 8, 16, 32, 64, 128):
                visit.round(iteration.moments[1:, 1:].astype(float))
            cutoff = search.cutoff - visit.restriction.offset
            reason = limits.reason_to_stop(self._seconds + step_seconds)
            multipliers = Multipliers(iteration) if self._is_spin else None
            if multipliers and not len(iteration.space.problem.others):
                value = multipliers.spin_bound()
                is_due = value > cutoff
            else:
                value = min(estimate.primal, estimate.dual)
                is_due = value > cutoff and turn >= checked + 2
            values.append(value)
            is_over = (
                reason
                or turn == patience.most_rounds
                or _is_hopeless(values, estimate, cutoff, patience, self._is_spin)
            )
            if is_due or is_over or (visit.is_root and turn >= _CHECK_GROWTH * checked + 2):
                checked = turn
                self._prove(multipliers or Multipliers(iteration), iteration.space, visit)
            if search.closes(visit.bound):
                return
            if reason:
                raise Stop(reason)
            if is_over:
                return
            if not iteration.is_precise and iteration.is_blurred_for(abs(cutoff - max(values))):
                iteration.sharpen()
            if self._is_spin and turn >= 3:
                _adapt_step(iteration, values, estimate, cutoff)
            else:
                iteration.rebalance()
            self._separate(iteration, is_early=visit.is_root and turn <= 3)

    def _separate(self, iteration: Iteration, is_early: bool) -> None:
        """The larger cliques wait until the triangles have done their part."""
        view, statistics, found = iteration.view(), self._search.statistics, []
        for separator, share in self._families:
            if not (is_early and separator.waits):
                with statistics.timing(separator.name):
                    found.append(separator.separate(view, share))
                    statistics.gain("cuts", len(found[-1]))
        if found:
            iteration.exchange_cuts(found)

    def _prove(self, multipliers: Multipliers, space: Space, visit: Visit) -> None:
        try:
            certificate, identity = engine.certified(multipliers, space, self._subproblems)
        except InfeasibleRows as failure:
            certificate, identity = Certificate(y=failure.y, infeasible=True), None
        visit.prove(certificate, identity, self._search.closes)
        self._search.limits.spend(0.004 + self._seconds)


def _adapt_step(
    iteration: Iteration, values: list[float], estimate: Estimate, cutoff: float
) -> None:
    """Where the relaxation is tight, short steps leave the iterate near a costly point.

    The sign of that is a bound that goes up and down.
    """
    if estimate.primal > (cutoff + max(values)) / 2 and values[-1] < values[-2]:
        iteration.lengthen()
    elif iteration.stretch <= 1:
        iteration.rebalance()
    elif len(values) > 4 and values[-4:] == sorted(values[-4:]):
        iteration.shorten()


def _is_hopeless(
    values: list[float], estimate: Estimate, cutoff: float, patience: Patience, is_proved: bool
) -> bool:
    if len(values) < patience.least_rounds:
        return False
    if math.isinf(cutoff):
        return len(values) >= 3 * patience.least_rounds
    if is_proved:
        # While the iterate closes in on a binary point, the multipliers get worse for a while.
        if estimate.primal > cutoff:
            return False
        best = np.maximum.accumulate(values)
        span = max(2, len(values) // 4)
        return bool((best[-1] - best[-1 - span]) / span * patience.horizon < cutoff - best[-1])
    rate = abs(values[-1] - values[-3]) / 2
    return max(estimate.primal, estimate.dual) + rate * patience.horizon / 4 < cutoff
