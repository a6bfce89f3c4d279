"""Processes that compile a module's kernels into Numba's disk cache.

They finish their work even if the process that started them ends, so short runs fill the cache too.
"""

import os
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from pyomo_lbb.support.processes import start_interpreter
from pyomo_lbb.support.threads import processors

#: Every module that holds a kernel, those that take longest first.
MODULES = (
    "pyomo_lbb.search.depth_first.choice_kernel",
    "pyomo_lbb.search.depth_first.convex_kernel",
    "pyomo_lbb.search.depth_first.knapsack_kernel",
    "pyomo_lbb.bounds.splitting.kernels",
    "pyomo_lbb.search.heuristics.annealing_kernel",
    "pyomo_lbb.bounds.admm.kernels",
    "pyomo_lbb.search.convex.block_kernel",
    "pyomo_lbb.search.depth_first.conflict_kernel",
    "pyomo_lbb.search.heuristics.exchange_kernels",
    "pyomo_lbb.cuts.odd_cycles",
    "pyomo_lbb.cuts.cliques",
)
#: The solve that is under way has the first claim on the processors.
_NICENESS = 5

_LOCK = threading.Lock()
#: The process for each module, and None once it has been seen to end, or could not start.
_PROCESSES: dict[str, subprocess.Popen[bytes] | None] = {}


def request(module: str) -> bool:
    """Have the module compiled, once a processor is free for it. False when that is over."""
    with _LOCK:
        if module not in _PROCESSES:
            running = sum(bool(other and other.poll() is None) for other in _PROCESSES.values())
            if running < max(processors(), 2):
                code = f"from {__name__} import serve; serve({module!r})"
                _PROCESSES[module] = start_interpreter(code, subprocess.DEVNULL)
            return True
        process = _PROCESSES[module]
        # Once more true after its end, since its last kernel may have come since the last look.
        if process and process.poll() is not None:
            _PROCESSES[module] = None
        return process is not None


def kernels_of(module: str) -> list[Any]:
    members = vars(import_module(module)).values()
    return [member for member in members if hasattr(member, "precisions")]


def compile_here(module: str) -> None:
    """``float32`` first, since nearly every run starts with it."""
    for precisions in (("", "f4"), ("f8",)):
        for kernel in kernels_of(module):
            for precision in {*kernel.precisions} & {*precisions}:
                kernel.compile(precision)


def compile_all() -> None:
    """Return once every kernel is loaded. What the other processes fail to make is made here."""
    missing = [m for m in MODULES if not all(kernel.is_cached() for kernel in kernels_of(m))]
    while missing := [module for module in missing if request(module)]:
        time.sleep(0.05)
    for module in MODULES:
        compile_here(module)


def serve(module: str) -> None:
    """A compiling process's whole life."""
    with suppress(AttributeError, OSError):
        os.nice(_NICENESS)
    with _alone_on(Path(import_module(module).__file__ or "")):
        compile_here(module)


@contextmanager
def _alone_on(source: Path) -> Iterator[None]:
    """Runs that start together wait for one compilation, where the system has locks on files."""
    with source.open("rb") as file:
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _after_fork() -> None:
    global _LOCK
    _LOCK = threading.Lock()
    _PROCESSES.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
