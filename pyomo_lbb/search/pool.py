"""A search for the k best points. It cuts off at the last of them, and not at the first."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from pyomo_lbb.search.state import DEFAULT_REL_GAP, SearchState
from pyomo_lbb.support.arrays import Array


class _Member(NamedTuple):
    cost: float
    key: bytes
    x: Array


class Pool(SearchState):
    """Bounds hold for the points that are not members. ``x`` is the best one, once there are k."""

    wants_one = False

    def start(self, count: int, key_of: Callable[[Array], bytes | None]) -> None:
        """Of points with the same key, only the cheapest counts. One without a key does not."""
        self._count, self._key_of = count, key_of
        #: Views share it, so it is replaced and never changed.
        self._members: dict[bytes, _Member] = {}

    def points(self) -> Iterator[Array]:
        return (member.x for member in self._members.values())

    @property
    def best_point(self) -> Array | None:
        return next(self.points(), None)

    def learn_from(self, shared: SearchState) -> None:
        assert isinstance(shared, Pool)
        self._members = shared._members
        super().learn_from(shared)

    def take_points(self, view: SearchState) -> bool:
        assert isinstance(view, Pool)
        return sum(map(self._admit, view._members.values())) > 0

    def offer(self, point: Array) -> bool:
        point = point.astype(float) + 0.0
        if not self.problem.cost_at(point) - self.cost_error < self.primal_bound:
            return False
        key = self._key_of(point) if self.problem.is_feasible(point) else None
        return key is not None and self._admit(_Member(self.exact_cost(point), key, point))

    def offer_integers(self, point: Array) -> float:
        """Nothing is left to find where a member has the same key and costs no more."""
        best, bound = self.completed(point)
        if best is None:
            return bound
        self.offer(best)
        member = self._members.get(self._key_of(best) or b"")
        slack = DEFAULT_REL_GAP * max(abs(bound), 1e-2 * self.ordinary)
        return math.inf if member and member.cost <= bound + slack < math.inf else bound

    def _admit(self, new: _Member) -> bool:
        old = self._members.get(new.key)
        if new.cost >= (old.cost if old else self.primal_bound):
            return False
        members = sorted({**self._members, new.key: new}.values(), key=lambda member: member.cost)
        self._members = {member.key: member for member in members[: self._count]}
        if len(self._members) == self._count:
            self._lower_primal_bound(members[0].x, members[self._count - 1].cost)
        return True
