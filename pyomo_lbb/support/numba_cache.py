"""Numba, with a disk cache whose damage costs a compilation and nothing else."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

_REGISTERED: set[Callable[..., Any]] = set()


class _ForgivingCache(FunctionCache):
    """A crash or a full disk can leave a file of the cache empty or cut short."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling raises many kinds
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, without the interpreter lock and without checks for division by 0."""
    options = {"error_model": "numpy", **options}
    for helper in function.__globals__.values():
        if (
            inspect.isfunction(helper)
            and helper.__module__ == function.__module__
            and helper not in _REGISTERED
        ):
            _REGISTERED.add(register_jitable(**options)(helper))
    dispatcher = numba.njit(function, nogil=True, **options)
    with suppress(RuntimeError):  # no folder for the cache is writable
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher
