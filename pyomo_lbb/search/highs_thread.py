"""Pause a method inside HiGHS, whose callbacks no generator can leave."""

import threading
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, closing
from contextvars import copy_context

from pyomo_lbb.search.context import Budget


def in_own_thread(
    steps: Generator[None, None, None],
    budget: Budget,
    surroundings: Callable[[], AbstractContextManager[object]],
) -> Generator[None, None, None]:
    """The same steps, which now also pause wherever they count work that uses up the budget.

    If the system allows no more threads, they pause only where they yield.
    """
    go, paused = threading.Semaphore(0), threading.Semaphore(0)
    ending: list[BaseException | None] = []

    def pause() -> None:
        if budget.is_used_up:
            paused.release()
            go.acquire()

    def run() -> None:
        error = None
        try:
            with surroundings(), closing(steps):
                for _ in steps:
                    pause()
        except BaseException as raised:
            error = raised
        budget.after_spending = lambda: None
        ending.append(error)
        paused.release()

    budget.after_spending = pause
    try:
        threading.Thread(target=copy_context().run, args=(run,)).start()
    except RuntimeError:
        budget.after_spending = lambda: None
        yield from steps
        return
    try:
        while paused.acquire() and not ending:
            yield
            go.release()
    except GeneratorExit:
        # The thread finds a reason to stop at its next check, and nothing waits for that.
        budget.is_over = True
        go.release()
        raise
    if error := ending[0]:
        raise error
