"""The best proved bound of a run. Engines offer certificates; only the check gives them a value."""

import math

import numpy as np

from pyomo_lbb.arrays import Array
from pyomo_lbb.bounds.result import Progress, Status
from pyomo_lbb.bounds.watch import Stop, Watch
from pyomo_lbb.problem import BQP
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.proof.verify import proved_bound
from pyomo_lbb.support.rounding import ordinary_magnitude

_SAMPLED_COSTS = 1000


class Record:
    """Values here are minima without the constant, like the engines' own."""

    def __init__(self, problem: BQP, watch: Watch, tol: float, points: Array | None = None) -> None:
        self.problem, self.watch, self.tol, self._points = problem, watch, tol, points
        self.engine, self.iterations = "", 0
        self.value = -problem._sign * math.inf
        self.certificate: Certificate | None = None
        self.x: Array | None = None
        self.history: list[Progress] = []
        self._latest: tuple[float, Certificate] | None = None
        costs = np.abs(
            np.r_[problem.Q.data[:: 1 + problem.Q.nnz // _SAMPLED_COSTS], problem._extras.cost]
        )
        # An optimum of zero has no relative distance.
        costs = costs[costs > 0]
        self._floor = (
            min(1e-3 * float(np.median(costs)), ordinary_magnitude(costs)) if len(costs) else 1.0
        )

    @property
    def best(self) -> float:
        return self._as_minimum(self.value)

    def allowed_gap(self, minimum: float) -> float:
        """The distance from ``minimum`` that is within the tolerance."""
        return self.tol / (1 + self.tol) * max(abs(self.problem._report(minimum)), self._floor)

    def offer(self, certificate: Certificate, x: Array | None = None) -> float:
        """Check a certificate, keep it if it is the best, and return its value."""
        value = proved_bound(self.problem, certificate, self._points)
        self._latest, self.x = (value, certificate), self.x if x is None else x
        is_better = self._as_minimum(value) > self.best
        if is_better or self.certificate is None:
            self.value, self.certificate = value, certificate
        progress = Progress(self.watch.seconds, self.value, self.iterations)
        if is_better:
            self.history.append(progress)
        if self.best == math.inf:
            raise Stop(Status.INFEASIBLE)
        self.watch.report(progress)
        return self._as_minimum(value)

    def has_converged(self, estimate: float) -> bool:
        """Whether the bound is within the tolerance of ``estimate``, which caps the optimum."""
        if self._latest is None or not math.isfinite(estimate):
            return False
        allowed = self.allowed_gap(estimate)
        if abs(estimate - self.best) <= allowed:
            return True
        # The check knows X_ij <= x_j and zero products even where the relaxation does not. So
        # inexact multipliers can prove more than the value that was asked for.
        if abs(estimate - self._as_minimum(self._latest[0])) > allowed:
            return False
        self.value, self.certificate = self._latest
        limit = self.best
        self.history = [step for step in self.history if self._as_minimum(step.value) < limit]
        self.history.append(Progress(self.watch.seconds, self.value, self.iterations))
        return True

    def _as_minimum(self, value: float) -> float:
        return self.problem._sign * (value - self.problem.constant)
