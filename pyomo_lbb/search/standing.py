"""How each method stands, and the share of the work that this earns it."""

import math
from bisect import bisect_right

from pyomo_lbb.search.method import Analysis, Method
from pyomo_lbb.search.state import SearchState
from pyomo_lbb.search.turns import Turns

#: Beside the leader's 1: the weight of a method that has no bound yet, of one that is level with
#: the leader, and of one that has lost. Together they get no more than the leader.
_TRIAL_WEIGHT, _LEVEL_WEIGHT, _LEAST_WEIGHT = 0.35, 0.25, 0.03
#: A method that has no bound after this many times its first work starts to lose weight.
_TRIAL_LENGTH = 8.0
#: A weight halves for each so many doublings of its work that a method needs to draw level.
_DOUBLINGS_TO_HALVE = 4.0
#: A bound that stands still may move again, as when a tree leaves its root. So doubling any
#: method's work is expected to gain at least this share of the smallest gap.
_LEAST_GAIN = 0.3
#: A method is slow if its pace needs more than so many doublings of its work to reach a bound.
_SLOW_DOUBLINGS = 3.0
#: While the leader is slow, a method that has no bound yet gets this many times its weight.
_CURIOSITY = 3.0
#: The leader is expected to need this many times the work that it has had.
_HOPE = 2.0
#: A method's own forecast counts until it has had this many times as much.
_OVERDUE = 4.0
#: A method does not lead if it foretells this many times the work that all have had.
_OUT_OF_SIGHT = 16.0
#: The weight of a search for points, and of the one that last found one.
_POINTS_WEIGHT, _FINDER_WEIGHT = 0.03, 0.12
#: A finder gets this many times as much while its last point is from the later half of all work.
_FRESH_FACTOR = 3.0
#: Once the gap is below this share of the trivial one, all other methods' weights shrink with it.
#: They keep at least the second share of them.
_NEARLY_CLOSED, _LEAST_CAUTION = 0.1, 0.3
#: A search for points is favoured until it has had this many times its first work.
_FIRST_TURNS = 3.0
#: Until then, one whose first work is no more than this has the leader's weight.
_CHEAP_TRIAL = 0.01


class Standing:
    """One method, with its own view of the search."""

    def __init__(self, kind: type[Method], shared: SearchState, analysis: Analysis) -> None:
        self.turns, self._shared = Turns(shared.limits), shared
        self.view = shared.view(self.turns)
        self.method = kind(self.view, analysis)
        self.proves, self.first_work = kind.engine is not None, self.method.first_work()
        if (factors := shared.problem.large_assignment) and not kind.takes_factors:
            self.first_work += factors.expansion_work
        self.weight, self.memory, self.points = 1.0, 0.0, 0
        #: The work of all methods when it last found an incumbent.
        self.found_at = 0.0
        #: The work, and the bound that it had led to, from the first bound on.
        self._marks: list[tuple[float, float]] = []
        self.trivial_bound = self.view.own_bound
        #: The work at each of its points, and how much that point gained.
        self._finds: list[tuple[float, float]] = []

    @property
    def work(self) -> float:
        """A method that has not started stands as if it had had its first turn."""
        return self.turns.work if self.turns.is_started else self.first_work

    def note_turn(self, gain: float) -> None:
        """``gain`` is by how much its point beats the incumbent."""
        if self.view.own_bound > self.trivial_bound or self.view.has_first_bound:
            self._marks.append((self.work, self.view.own_bound))
        self.points += gain > 0
        if 0 < gain < math.inf:
            self._finds.append((self.work, gain))

    @property
    def has_bound(self) -> bool:
        return bool(self._marks)

    @property
    def foretold_left(self) -> float:
        work, forecast = self.work, self.view.forecast
        foretold = forecast.total(self._shared.cutoff)
        is_valid = work < min(_OVERDUE * foretold, forecast.expiry)
        # The longer a forecast has been wrong, the further off the end is likely to be.
        return max(foretold - work, work / 4 + 2 * (work - foretold)) if is_valid else math.inf

    def is_far(self, total: float) -> bool:
        """Whether it foretells no end in sight, or has outlived its guess without a forecast."""
        is_overdue = self.work >= self.view.forecast.expiry
        return is_overdue or math.inf > self.foretold_left > _OUT_OF_SIGHT * total

    def is_slow(self, goal: float) -> bool:
        """Whether neither its forecast nor the pace of its bound promises to reach ``goal``."""
        is_behind = goal - self.view.own_bound > _SLOW_DOUBLINGS * self.recent_gain()
        return is_behind and self.foretold_left > _HOPE * self.work

    def recent_gain(self) -> float:
        """By how much the later half of its work has narrowed the gap, from either side."""
        finds = sum(gain for work, gain in self._finds[-20:] if 2 * work >= self.work)
        if not self._marks:
            return finds
        count = bisect_right(self._marks, (self.work / 2, math.inf))
        # A first bound tells nothing of the pace yet, so all of it counts as recent.
        earlier = self._marks[count - 1][1] if count else max(self.trivial_bound, -1e300)
        return finds + self.view.own_bound - earlier


def weigh(standings: list[Standing], search: SearchState, total: float) -> Standing | None:
    """Set each method's weight, and return the leader. ``total`` is the work of all so far."""
    provers = [standing for standing in standings if standing.proves]
    best = max((standing.view.own_bound for standing in provers), default=search.dual_bound)
    # Without an incumbent, the bound's own size stands in for the gap.
    gap = max(min(search.cutoff - best, math.inf if search.x is not None else abs(best)), 1e-300)
    finder = max(standings, key=lambda standing: not standing.proves and standing.found_at)
    trivial = max((standing.trivial_bound for standing in provers), default=-math.inf)
    left = gap / (gap + best - trivial) if math.isfinite(trivial) and search.x is not None else 1
    caution = min(max(left / _NEARLY_CLOSED, _LEAST_CAUTION), 1)
    for standing in standings:
        if not standing.proves:
            base = _FINDER_WEIGHT * caution if standing is finder else _POINTS_WEIGHT * caution
            if standing.work <= _FIRST_TURNS * standing.first_work:
                base = max(_FINDER_WEIGHT, _CHEAP_TRIAL / max(standing.first_work, _CHEAP_TRIAL))
            if standing.points and 2 * standing.found_at > total:
                base = max(base, _FINDER_WEIGHT * _FRESH_FACTOR)
            standing.weight = min(base + standing.recent_gain() / gap + (search.x is None), 1.0)
        elif standing.has_bound:
            doublings = (best - standing.view.own_bound) / (
                standing.recent_gain() + _LEAST_GAIN * gap
            )
            weight = _LEVEL_WEIGHT * 2 ** (-doublings / _DOUBLINGS_TO_HALVE)
            standing.weight = max(weight, _LEAST_WEIGHT * caution)
        else:
            patience = min(_TRIAL_LENGTH * standing.first_work / max(standing.work, 1e-9), 1.0)
            standing.weight = caution * max(_TRIAL_WEIGHT * patience, _LEAST_WEIGHT)
    return _lead(provers, best, search.cutoff, total) if provers else None


def _lead(provers: list[Standing], best: float, cutoff: float, total: float) -> Standing:
    """The best bound leads, unless a method foretells that it will end sooner."""

    def rank(standing: Standing) -> tuple[bool, float, float]:
        is_unfit = standing.is_far(total) or not standing.has_bound or standing.is_slow(best)
        return is_unfit, -standing.view.own_bound, standing.work

    leader = min(provers, key=rank)
    others = [standing for standing in provers if standing is not leader]
    crowd = sum(standing.weight for standing in others if standing.turns.is_started)
    curiosity = _CURIOSITY if leader.has_bound and leader.is_slow(cutoff) else 1.0
    for standing in others:
        standing.weight *= (1.0 if standing.has_bound else curiosity) / max(crowd, 1.0)
    leader.weight = _LEVEL_WEIGHT if leader.is_far(total) and others else 1.0
    soonest = min(provers, key=lambda standing: standing.foretold_left)
    if soonest is leader or math.isinf(soonest.foretold_left):
        return leader
    odds = _HOPE * leader.work / max(soonest.foretold_left, 1e-9)
    if odds <= 1:
        soonest.weight = max(soonest.weight, odds / 2)
        return leader
    leader.weight, soonest.weight = max(0.5 / odds, _LEAST_WEIGHT), 1.0
    return soonest
