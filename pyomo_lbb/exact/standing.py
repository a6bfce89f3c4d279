"""The incumbent, the global bound, and when the gap between them counts as closed."""

import math

import numpy as np

from pyomo_lbb.arrays import Array, entry_rows
from pyomo_lbb.bounds.result import Progress
from pyomo_lbb.bounds.watch import Watch
from pyomo_lbb.exact.settings import Settings
from pyomo_lbb.problem import BQP
from pyomo_lbb.proof.verify import EPS

DEFAULT_REL_GAP = 1e-6
_MAX_DECIMALS = 6


class Standing:
    """Values here are minima without the constant."""

    def __init__(self, problem: BQP, settings: Settings, watch: Watch) -> None:
        self.problem, self.settings, self.watch = problem, settings, watch
        self.x: Array | None = None
        self.incumbent, self.bound, self.nodes = math.inf, -math.inf, 0
        self.engine = "branch_and_bound"
        self.history: list[Progress] = []
        Q, extras = problem.Q, problem._extras
        costs = np.abs(np.r_[Q.data * (1 + (entry_rows(Q) != Q.indices)), extras.cost])
        costs = costs[costs > 0]
        #: The cost of every point is within ``_blur`` of a multiple of ``step``, unless that is 0.
        self.step, self._blur = 0.0, 0.0
        if not extras.cost[~extras.integer].any():
            self.step, self._blur = _lattice(costs)
        self._least_scale = 1e-3 * float(np.median(costs)) if len(costs) else 1.0

    @property
    def allowed_gap(self) -> float:
        settings, objective = self.settings, abs(self.problem._report(self.incumbent))
        if self.x is None:
            return 0.0
        if settings.rel_gap is not None:
            return max(settings.abs_gap, settings.rel_gap * objective)
        # A large constant must not loosen the default, nor an optimum of zero put it out of reach.
        scale = max(min(objective, abs(self.incumbent)), self._least_scale)
        return max(settings.abs_gap, 0.0 if self.step else DEFAULT_REL_GAP * scale)

    @property
    def cutoff(self) -> float:
        """A part of the feasible set with a bound above this needs no search."""
        if self.x is None:
            return math.inf
        return self.incumbent - max(self.allowed_gap, self.step - 4 * self._blur)

    @property
    def is_closed(self) -> bool:
        return self.x is not None and self.bound >= self.incumbent - self.allowed_gap

    def closes(self, bound: float) -> bool:
        return bound > self.cutoff or bound >= self.incumbent

    def offer(self, point: Array) -> bool:
        """Take ``point`` as the incumbent if it is better and satisfies the original rows."""
        problem, point = self.problem, np.asarray(point, float) + 0.0
        x, others = point[: problem.size], point[problem.size :]
        value = problem._sign * float(x @ (problem.Q @ x) + problem._extras.cost @ others)
        if not (value < self.incumbent and problem.is_feasible(point)):
            return False
        self.x, self.incumbent, self.bound = point, value, min(self.bound, value)
        self._note()
        return True

    def raise_bound(self, bound: float) -> None:
        """``bound`` holds for all points that are better than the incumbent."""
        if self.step and math.isfinite(bound):
            steps = (bound - self._blur) / self.step
            rounded = math.ceil(steps - 4 * EPS * abs(steps)) * self.step
            is_reached = rounded > self.incumbent - self.step / 2
            bound = self.incumbent if is_reached else max(bound, rounded - self._blur)
        bound = min(bound, self.incumbent)
        if bound > self.bound:
            self.bound = bound
            self._note()
        else:
            self.watch.report(self.progress)

    @property
    def progress(self) -> Progress:
        report = self.problem._report
        objective = None if self.x is None else report(self.incumbent)
        return Progress(self.watch.seconds, report(self.bound), self.nodes, objective)

    def _note(self) -> None:
        self.history.append(self.progress)
        self.watch.report(self.history[-1])


def _lattice(costs: Array) -> tuple[float, float]:
    """The greatest decimal that divides all costs, and the most by which a sum can miss it."""
    if not len(costs):
        return 1.0, 0.0
    total = float(costs.sum())
    # Decimals are counted from the largest cost, or from the point, whichever comes later.
    for decimals in range(_MAX_DECIMALS + 1 + max(-math.floor(math.log10(costs.max())), 0)):
        if decimals > 300 or total * 10.0**decimals > 2.0**52:
            break
        scaled = costs * 10.0**decimals
        if (np.abs(scaled - np.round(scaled)) <= 4 * EPS * scaled).all():
            step = float(np.gcd.reduce(np.round(scaled).astype(np.int64))) / 10.0**decimals
            is_exact = not decimals and (costs == np.round(costs)).all()
            blur = 0.0 if is_exact else (16 + 2 * math.sqrt(len(costs))) * EPS * total
            return (step, blur) if step > 100 * blur else (0.0, 0.0)
    return 0.0, 0.0
