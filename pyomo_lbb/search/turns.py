"""A method in a thread of its own, so that it can be paused wherever it counts its work.

That includes the callbacks of HiGHS, which no generator could leave.
"""

import math
import threading
import time
from collections.abc import Callable
from contextvars import copy_context

from pyomo_lbb.support import kernels
from pyomo_lbb.support.limits import Limits, Stop
from pyomo_lbb.support.progress import Status

#: Counts can be far off. The clock corrects them once they are by this share of a time limit.
_CLOCK_SHARE = 0.03


class Turns(Limits):
    """The limits of one method. Its thread calls ``spend``, and the scheduler's the rest."""

    def __init__(self, parent: Limits) -> None:
        super().__init__(parent.remaining, parent=parent)
        self._slack = _CLOCK_SHARE * parent.remaining
        self._go, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        self._thread: threading.Thread | None = None
        self._until, self._has_own_thread = 0.0, True
        self._resumed_at, self._seconds_before = time.perf_counter(), 0.0
        #: The last of ``own_seconds``.
        self.seconds_run = 0.0
        self.is_running = self.has_ended = False
        #: When to look again whether the kernel that it waits for is compiled. 0 if there is none.
        self.waits_until = 0.0
        #: What ended the method, unless it simply returned.
        self.error: BaseException | None = None

    @property
    def is_started(self) -> bool:
        return self._thread is not None

    def own_seconds(self) -> float:
        """The time that the method has run, without pauses and without loading kernels."""
        since = time.perf_counter() - self._resumed_at
        return self._seconds_before + since - kernels.seconds_of_loading()

    def spend(self, work: float) -> None:
        self.seconds_run = self.own_seconds()
        self.work = max(self.work + work, self.seconds_run - self._slack)
        if self.work >= self._until:
            self._pause()

    def reason_to_stop(self, reserve: float = 0.0) -> Status | None:
        return Status.INTERRUPTED if self.is_over else super().reason_to_stop(reserve)

    def resume(self, run: Callable[[], None], work: float) -> None:
        """Let the method go on for about this much work. The first call starts ``run``."""
        self._until, self.is_running = self.work + work, True
        if self._thread:
            self._go.release()
            return
        self._thread = threading.Thread(target=copy_context().run, args=(self._live, run))
        try:
            self._thread.start()
        except RuntimeError:  # the system allows no more threads, so it gets no pause
            self._until, self._has_own_thread = math.inf, False
            self._live(run)

    def has_paused(self, seconds: float) -> bool:
        """Wait so long for the turn to end."""
        if self.is_running and self._paused.acquire(timeout=seconds):
            self.is_running = False
        return not self.is_running

    def end(self) -> None:
        """From now on the method finds a reason to stop, and is paused no more."""
        self.is_over, self._until = True, math.inf
        self._go.release()

    def join(self, seconds: float) -> None:
        if self._thread and not self.has_ended:
            self._thread.join(seconds)

    def _live(self, run: Callable[[], None]) -> None:
        self._resumed_at = time.perf_counter() - kernels.seconds_of_loading()
        try:
            with kernels.while_compiling(self._wait_for_kernel):
                run()
        except BaseException as error:
            self.error = error
        self.seconds_run = self.seconds_run if self.is_over else self.own_seconds()
        self.has_ended = True
        self._paused.release()

    def _pause(self) -> None:
        if not self.is_over:
            self._seconds_before += time.perf_counter() - self._resumed_at
            self._paused.release()
            self._go.acquire()
            self._resumed_at = time.perf_counter()

    def _wait_for_kernel(self, is_coming: bool) -> None:
        if not is_coming:
            raise Stop(Status.STALLED)
        self.waits_until = time.perf_counter() + self.POLL_SECONDS
        if self._has_own_thread:
            self._pause()
        else:
            time.sleep(self.POLL_SECONDS)
        self.waits_until = 0.0
        self.check()
