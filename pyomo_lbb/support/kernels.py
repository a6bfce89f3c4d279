"""Loops that Numba compiles on first use. Numba itself is not imported until then."""

import glob
import os
import sys
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

#: What compiling one kernel may take.
_COMPILE_SECONDS = 2.0
MAX_INTERPRETED_ORDER = 9


class Kernel:
    """A function of arrays and numbers that calls no other kernel, so it also runs as it stands."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.interpreted = function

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


def are_ready(seconds: float, *kernels: Kernel) -> bool:
    """Whether there is time to compile those that the disk cache lacks."""
    if seconds >= _COMPILE_SECONDS * len(kernels):
        return True
    return seconds >= _COMPILE_SECONDS * sum(not kernel.is_cached for kernel in kernels)
