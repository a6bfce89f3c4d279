"""One run of HiGHS's MILP solver. Its points are only proposals, and its bound is blurred."""

import math
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from pyomo_lbb.backends import highs
from pyomo_lbb.backends.lp import LP, cost_unit, finite_part
from pyomo_lbb.search.state import SearchState
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.limits import Stop
from pyomo_lbb.support.progress import Status
from pyomo_lbb.support.threads import Workers

_LIMITS = {
    highs.ModelStatus.kTimeLimit: Status.TIME_LIMIT,
    highs.ModelStatus.kSolutionLimit: Status.ITERATION_LIMIT,
    highs.ModelStatus.kMemoryLimit: Status.MEMORY_LIMIT,
    highs.ModelStatus.kInterrupt: Status.INTERRUPTED,
}
#: After a limit, HiGHS is waited for this long. Then it is left to stop by itself.
_GRACE_SECONDS = 0.3
#: HiGHS takes a scaled cost below this for zero.
_DUAL_TOLERANCE = 1e-7
#: It may take costs that differ by this share for equal.
_EQUAL_COSTS = 1e-9


class HighsMip:
    """The first columns of ``lp``, whose rows are scaled, are the problem's variables.

    With ``publish``, its bound counts for the whole problem and is reported as it rises.
    """

    def __init__(
        self,
        search: SearchState,
        lp: LP,
        offset: float,
        tolerance: float,
        *,
        publish: bool,
        max_nodes: float = math.inf,
        **options: Any,
    ) -> None:
        problem, settings = search.problem, search.settings
        self.search, self._publish, self._unit = (
            search,
            publish,
            cost_unit(lp.cost, search.resolution),
        )
        self._integer, self._nodes_before = problem.is_integer, search.nodes
        is_lost = np.abs(lp.cost) < _DUAL_TOLERANCE * self._unit
        reach = np.maximum(finite_part(lp.upper - lp.lower), 1)
        #: Its tolerances blur the bound by about this much, in either direction.
        self._blur = tolerance * self._unit + np.abs(lp.cost[is_lost]) @ reach[is_lost]
        max_nodes = min(max_nodes, (settings.max_nodes or math.inf) - search.nodes, 2**31 - 1)
        self._solver = solver = highs.load(
            replace(lp, cost=lp.cost / self._unit),
            np.pad(self._integer, (0, len(lp.cost) - len(self._integer))),
            time_limit=search.limits.remaining,
            mip_rel_gap=(settings.rel_gap or 0.0) / 2,
            mip_abs_gap=max(search.target_gap / 2, 0.9 * search.step) / self._unit,
            mip_feasibility_tolerance=tolerance,
            mip_max_nodes=max(max_nodes, 1),
            **options,
        )
        #: HiGHS measures its gap with this added, and so does the caller.
        self._shift = problem.sign * problem.constant if settings.rel_gap is not None else 0.0
        solver.changeObjectiveOffset((offset + self._shift) / self._unit)
        if (x := search.x) is not None and np.array_equal(
            x, np.clip(x, lp.lower[: len(x)], lp.upper[: len(x)])
        ):
            solver.setSolution(len(x), np.arange(len(x), dtype=np.int32), x)
        #: The limit that ended the run, if one did.
        self.limit: Status | None = None

    def run(self) -> tuple[float, Array | None]:
        """The bound that HiGHS claims, and its point as it left it."""
        solver = self._solver
        self._search()
        status, info, point = solver.getModelStatus(), solver.getInfo(), None
        if solver.getSolution().value_valid:
            self._offer(point := np.array(solver.getSolution().col_value))
        self.limit = _LIMITS.get(status)
        is_optimal, bound = status == highs.ModelStatus.kOptimal, info.mip_dual_bound
        if not self._integer.any():
            bound = info.objective_function_value if is_optimal else -math.inf
        if not is_optimal and not self.limit:
            return math.inf if status == highs.ModelStatus.kInfeasible else -math.inf, None
        return self._note(max(info.mip_node_count, 1), bound, is_final=is_optimal), point

    def _search(self) -> None:
        """HiGHS can go for seconds without a look at the clock, so it gets a thread of its own."""
        limits, is_over = self.search.limits, threading.Event()
        news: SimpleQueue[Callable[[], Any]] = SimpleQueue()
        self._solver.cbMipImprovingSolution.subscribe(
            lambda event: news.put(partial(self._offer, np.array(event.data_out.mip_solution)))
        )
        self._solver.cbMipInterrupt.subscribe(
            lambda event: news.put(
                partial(self._note, event.data_out.mip_node_count, event.data_out.mip_dual_bound)
            )
        )

        def work() -> None:
            with highs.borrowed_threads():
                highs.run(self._solver, lambda: is_over.is_set() or limits.reason_to_stop())

        given_up_at = math.inf
        with closing(Workers(1)) as workers:
            try:
                job = workers.submit(work)
                job.add_done_callback(lambda _: news.put(is_over.set))
                while not is_over.is_set():
                    with suppress(Empty):
                        news.get(timeout=_GRACE_SECONDS / 5)()
                    if reason := limits.reason_to_stop():
                        given_up_at = min(given_up_at, limits.seconds + _GRACE_SECONDS)
                        if limits.seconds > given_up_at and news.empty():
                            raise Stop(reason)
                job.result()
            finally:
                is_over.set()

    def _offer(self, solution: Array) -> None:
        point = solution[: len(self._integer)]
        self.search.offer_integers(np.where(self._integer, np.round(point), point))

    def _note(self, nodes: int, dual_bound: float, *, is_final: bool = False) -> float:
        search = self.search
        search.nodes = self._nodes_before + max(nodes, 0)
        bound = self._unit * dual_bound - self._shift
        if not math.isfinite(bound):
            return -math.inf
        blur = self._blur + 1e-14 * (abs(bound) + abs(self._shift))
        if is_final and abs(bound - search.primal_bound) <= min(blur, search.target_gap):
            bound = search.primal_bound
        else:
            bound -= max(blur, min(1e4 * blur, search.step / 20))
        if not search.step:
            bound -= _EQUAL_COSTS * abs(bound)
        # A final bound must first be weighed against what else is known.
        if self._publish and not is_final and not search.closes(bound):
            search.raise_bound(bound)
        return bound
