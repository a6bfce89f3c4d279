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

from pyomo_lbb.arrays import Array
from pyomo_lbb.backends import highs
from pyomo_lbb.backends.lp import LP, cost_unit, finite_part
from pyomo_lbb.bounds.result import Status
from pyomo_lbb.bounds.watch import Stop
from pyomo_lbb.exact.standing import Standing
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


class HighsMip:
    """The first columns of ``lp``, whose rows are scaled, are the problem's variables.

    With ``publish``, its bound counts for the whole problem and is reported as it rises.
    """

    def __init__(
        self,
        standing: Standing,
        lp: LP,
        offset: float,
        tolerance: float,
        *,
        publish: bool,
        max_nodes: float = math.inf,
        **options: Any,
    ) -> None:
        problem, settings = standing.problem, standing.settings
        self.standing, self._publish, self._unit = (
            standing,
            publish,
            cost_unit(lp.cost, standing.ordinary),
        )
        self._integer, self._nodes_before = problem._is_integer, standing.nodes
        is_lost = np.abs(lp.cost) < _DUAL_TOLERANCE * self._unit
        reach = np.maximum(finite_part(lp.upper - lp.lower), 1)
        #: Its tolerances blur the bound by about this much, in either direction.
        self._blur = tolerance * self._unit + np.abs(lp.cost[is_lost]) @ reach[is_lost]
        max_nodes = min(max_nodes, (settings.max_nodes or math.inf) - standing.nodes, 2**31 - 1)
        self._solver = solver = highs.load(
            replace(lp, cost=lp.cost / self._unit),
            np.pad(self._integer, (0, len(lp.cost) - len(self._integer))),
            time_limit=standing.watch.remaining,
            mip_rel_gap=(settings.rel_gap or 0.0) / 2,
            mip_abs_gap=max(standing.target_gap / 2, 0.9 * standing.step) / self._unit,
            mip_feasibility_tolerance=tolerance,
            mip_max_nodes=max(max_nodes, 1),
            **options,
        )
        #: HiGHS measures its gap with this added, and so does the caller.
        self._shift = problem._sign * problem.constant if settings.rel_gap is not None else 0.0
        solver.changeObjectiveOffset((offset + self._shift) / self._unit)
        if (x := standing.x) is not None and np.array_equal(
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
        watch, is_over = self.standing.watch, threading.Event()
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
                highs.run(self._solver, lambda: is_over.is_set() or watch.reason_to_stop())

        given_up_at = math.inf
        with closing(Workers(1)) as workers:
            try:
                job = workers.submit(work)
                job.add_done_callback(lambda _: news.put(is_over.set))
                while not is_over.is_set():
                    with suppress(Empty):
                        news.get(timeout=_GRACE_SECONDS / 5)()
                    if reason := watch.reason_to_stop():
                        given_up_at = min(given_up_at, watch.seconds + _GRACE_SECONDS)
                        if watch.seconds > given_up_at and news.empty():
                            raise Stop(reason)
                job.result()
            finally:
                is_over.set()

    def _offer(self, solution: Array) -> None:
        point = solution[: len(self._integer)]
        self.standing.offer_integers(np.where(self._integer, np.round(point), point))

    def _note(self, nodes: int, dual_bound: float, *, is_final: bool = False) -> float:
        standing = self.standing
        standing.nodes = self._nodes_before + max(nodes, 0)
        bound = self._unit * dual_bound - self._shift
        if not math.isfinite(bound):
            return -math.inf
        blur = self._blur + 1e-14 * abs(bound)
        if is_final and abs(bound - standing.incumbent) <= min(blur, standing.target_gap):
            bound = standing.incumbent
        else:
            bound -= max(blur, min(1e4 * blur, standing.step / 20))
        # A final bound must first be weighed against what else is known.
        if self._publish and not is_final and not standing.closes(bound):
            standing.raise_bound(bound)
        return bound
