"""Loops that Numba compiles on first use. Numba itself is not imported until then."""

import glob
import os
import sys
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

MAX_INTERPRETED_ORDER = 9


class Kernel:
    """A function of arrays and numbers that also runs as it stands.

    It may call the plain functions of its own module, but no other kernel.
    """

    def __init__(self, function: Callable[..., Any], compile_seconds: float = 2.0) -> None:
        self.interpreted, self.compile_seconds = function, compile_seconds

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled(*arguments)

    def for_order(self, order: int) -> Callable[..., Any]:
        """A tiny matrix never waits for the compiler."""
        return self.interpreted if order <= MAX_INTERPRETED_ORDER else self

    @cached_property
    def _compiled(self) -> Any:
        from pyomo_lbb.support.numba_cache import compiled

        return compiled(self.interpreted, fastmath={"contract", "reassoc", "nsz", "arcp"})

    @property
    def is_cached(self) -> bool:
        if self._compiled.signatures:
            return True
        source = Path(sys.modules[self.interpreted.__module__].__file__ or "")
        folder = glob.escape(self._compiled.stats.cache_path or "")
        files = glob.glob(f"{folder}/{source.stem}.{self.interpreted.__name__}-*.nbi")
        return any(os.stat(file).st_mtime >= source.stat().st_mtime for file in files)


def long_kernel(function: Callable[..., Any]) -> Kernel:
    """One that takes four times as long to compile."""
    return Kernel(function, 8.0)


def are_ready(seconds: float, *kernels: Kernel) -> bool:
    """Whether there is time to compile those that the disk cache lacks."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return False
    if seconds >= sum(kernel.compile_seconds for kernel in kernels):
        return True
    return seconds >= sum(kernel.compile_seconds for kernel in kernels if not kernel.is_cached)
