"""The best proved bound of a run. Engines offer certificates; only the check gives them a value."""

import math

import numpy as np

from pyomo_lbb.model.problem import Problem
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.proof.verify import proved_minimum, reported_bound
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.limits import Limits, Stop
from pyomo_lbb.support.progress import Progress, Status
from pyomo_lbb.support.rounding import ordinary_magnitude

_SAMPLED_COSTS = 1000


class BestBound:
    """Values here are minima without the constant, like the engines' own."""

    def __init__(
        self,
        problem: Problem,
        limits: Limits,
        tol: float,
        points: Array | None = None,
        cost_error: float = 0.0,
    ) -> None:
        self.problem, self.limits, self.tol, self._points = problem, limits, tol, points
        self._cost_error = cost_error
        self.engine, self.iterations = "", 0
        self.minimum = -math.inf
        self.certificate: Certificate | None = None
        self.x: Array | None = None
        self.history: list[Progress] = []
        self._latest: tuple[float, Certificate] | None = None
        if factors := problem.large_assignment:
            costs = np.abs(factors.some_costs())
        else:
            costs = np.abs(
                np.r_[problem.Q.data[:: 1 + problem.Q.nnz // _SAMPLED_COSTS], problem.others.cost]
            )
        # An optimum of zero has no relative distance.
        costs = costs[costs > 0]
        self._floor = (
            min(1e-3 * float(np.median(costs)), ordinary_magnitude(costs)) if len(costs) else 1.0
        )

    @property
    def value(self) -> float:
        """The bound in the user's own sense, with the constant."""
        return reported_bound(self.problem, self.minimum, self._cost_error)

    def allowed_gap(self, minimum: float) -> float:
        """The distance from ``minimum`` that is within the tolerance."""
        return self.tol / (1 + self.tol) * max(abs(self.problem.report(minimum)), self._floor)

    def offer(self, certificate: Certificate, x: Array | None = None) -> float:
        """Check a certificate, keep it if it is the best, and return its value."""
        minimum = proved_minimum(self.problem, certificate, self._points)
        self._latest, self.x = (minimum, certificate), self.x if x is None else x
        is_better = minimum > self.minimum
        if is_better or self.certificate is None:
            self.minimum, self.certificate = minimum, certificate
        progress = Progress(self.limits.seconds, self.value, self.iterations)
        if is_better:
            self.history.append(progress)
        if self.minimum == math.inf:
            raise Stop(Status.INFEASIBLE)
        self.limits.report(progress)
        return minimum

    def has_converged(self, estimate: float) -> bool:
        """Whether the bound is within the tolerance of ``estimate``, which caps the optimum."""
        if self._latest is None or not math.isfinite(estimate):
            return False
        allowed = self.allowed_gap(estimate)
        if abs(estimate - self.minimum) <= allowed:
            return True
        # The check knows X_ij <= x_j and zero products even where the relaxation does not. So
        # inexact multipliers can prove more than the value that was asked for.
        if abs(estimate - self._latest[0]) > allowed:
            return False
        self.minimum, self.certificate = self._latest
        sign, limit = self.problem.sign, self.value
        self.history = [step for step in self.history if sign * (step.value - limit) < 0]
        self.history.append(Progress(self.limits.seconds, self.value, self.iterations))
        return True
