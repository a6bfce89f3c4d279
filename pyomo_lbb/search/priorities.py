"""Which method makes the next step: the one that has had the least work for its weight.

The rules read only the methods' reports, so ``benchmarks/replay.py`` can run them on recorded ones.
Work is in seconds of a typical machine.
"""

import math
from bisect import bisect_right

from pyomo_lbb.search.context import Forecast
from pyomo_lbb.search.method import Report

#: A step adds this share to its method's work, so that the number of steps stays small.
_GROWTH = 0.1
#: The least work of a step, beside which changing the method costs little.
_SHORTEST_STEP = 0.004
#: The most work of a step, so that a new incumbent soon reaches all methods.
_LONGEST_STEP = 0.2
#: A method starts once all have had this multiple of its first work, and is on trial until it has
#: had this multiple itself. So an easy model never pays for a costly method.
_TRIAL = 3.0
#: The weight of a method that is level with the leader, and of a heuristic that finds solutions.
#: The leader's is 1.
_RIVAL_WEIGHT = 0.25
#: The least weights of all methods sum to this, since a bound that is far behind may rise late.
#: After one second it falls with the square root of the work, so that long proofs lose little.
_LEAST_WEIGHTS = 0.6
#: A leader stands still if twice its work is expected to leave this share of its gap.
_STILL = 0.95
#: On processors that would be idle, a method may get this multiple of its share.
_IDLE_BONUS = 4.0


class Record:
    """What one method has reported."""

    def __init__(self, proves: bool, first_work: float) -> None:
        self.proves, self.first_work = proves, first_work
        #: Until it starts, it counts as having had its first work.
        self.work, self.is_started = first_work, False
        self.bound, self.forecast = -math.inf, Forecast()
        #: The count of its incumbents, and the work of all methods at the last of them.
        self.solutions, self.found_at = 0, -math.inf
        #: Its work and its bound after each step, from the first that beat the trivial bound.
        self.history: list[tuple[float, float]] = []

    def projected_gap(self, goal: float) -> float:
        """Its gap after twice its work, if that shrinks by the same factor as the last time."""
        gap = min(max(goal - self.bound, 1e-150), 1e150)
        if not self.history:
            return gap
        half = max(bisect_right(self.history, (self.work / 2, math.inf)) - 1, 0)
        return gap * gap / max(goal - self.history[half][1], gap)

    def work_left(self, cutoff: float) -> float:
        """By its own forecast. The longer that has been wrong, the further off the end is."""
        if self.work >= self.forecast.expiry:
            return math.inf
        return abs(self.forecast.total(cutoff) - self.work) + self.work / 4


class Priorities:
    def __init__(self, records: list[Record], trivial_bound: float) -> None:
        #: The methods that have not ended, and the work of all.
        self.live, self.total = records, 0.0
        #: The method with the greatest weight among those that prove bounds.
        self.leader: Record | None = None
        self._trivial_bound, self._has_bound = trivial_bound, False
        self._stands_still = False
        for record in records:
            record.bound = trivial_bound

    def note(self, record: Record, report: Report, has_found: bool) -> None:
        self.total += report.work - record.work * record.is_started
        record.work, record.is_started = report.work, True
        record.bound, record.forecast = report.own_bound, report.forecast
        if record.bound > self._trivial_bound:
            record.history.append((record.work, record.bound))
            self._has_bound = True
        if has_found:
            record.solutions, record.found_at = record.solutions + 1, self.total

    def budget(self, chosen: list[Record]) -> float:
        """The work of the next step of each of these."""
        work = max((record.work * record.is_started for record in chosen), default=0)
        return min(max(_GROWTH * work, _SHORTEST_STEP), _LONGEST_STEP)

    def ranked(self, ready: list[Record], cutoff: float) -> list[Record]:
        """Those that may make a step now, the most urgent first."""
        # While the leader stands still, waiting for it saves nothing.
        patience = 1.0 if self._stands_still else _TRIAL
        due = [r for r in ready if r.is_started or patience * r.first_work <= self.total]
        if not self._has_bound and not any(record.proves for record in due):
            due += sorted((r for r in ready if r.proves), key=lambda r: r.first_work)[:1]
        if cutoff == math.inf and all(record.proves for record in due):
            due += sorted((r for r in ready if not r.proves), key=lambda r: r.first_work)[:1]
        weights = self._weights(due or sorted(ready, key=lambda r: r.first_work)[:1], cutoff)
        loads = {record: record.work / weight for record, weight in weights.items()}
        latest = _IDLE_BONUS * max(min(loads.values(), default=0), self.total)
        return sorted((r for r in loads if loads[r] <= latest), key=loads.__getitem__)

    def _weights(self, due: list[Record], cutoff: float) -> dict[Record, float]:
        best = max((record.bound for record in due), default=-math.inf)
        # Without an incumbent, the bound's own size stands in for the gap.
        goal = cutoff if cutoff < math.inf else 2 * max(best, 0.0)
        gaps = {record: record.projected_gap(goal) for record in due if record.proves}
        first = min(gaps, key=lambda record: (gaps[record], record.work), default=None)
        if first and len(first.history) > 1:
            self._stands_still = gaps[first] > _STILL * (goal - first.bound)
        least = _LEAST_WEIGHTS / max(len(due), 1) / math.sqrt(max(self.total, 1))
        weights = {}
        for record in due:
            is_on_trial = record.work <= _TRIAL * record.first_work and not record.history
            if not record.proves:
                weight = self._of_heuristic(record, is_on_trial, best, cutoff)
            elif record is first or is_on_trial:
                weight = 1.0
            else:
                assert first
                weight = _RIVAL_WEIGHT * (gaps[first] / gaps[record]) ** 2
            # A method that expects to finish gets more, the less it needs beside all work so far.
            weights[record] = max(weight, least, self.total / max(record.work_left(cutoff), 1e-9))
        self.leader = max(gaps, key=lambda r: (bool(r.history), weights[r]), default=None)
        return weights

    def _of_heuristic(
        self, record: Record, is_on_trial: bool, bound: float, cutoff: float
    ) -> float:
        if cutoff == math.inf:
            return 1.0
        if is_on_trial or 2 * record.found_at > self.total:
            return _RIVAL_WEIGHT
        # Solutions matter more, the less the bounds have closed of the first gap.
        first_gap = cutoff - self._trivial_bound
        left = max(cutoff - bound, 0) / first_gap if 0 < first_gap < math.inf else 1.0
        return _RIVAL_WEIGHT * math.sqrt(left) * bool(record.solutions)
