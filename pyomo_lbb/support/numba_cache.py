"""Numba, with a disk cache whose damage costs a compilation and nothing else."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

_REGISTERED: set[Callable[..., Any]] = set()


class _NotCached(Exception):
    """Keeps Numba from compiling."""


class _ForgivingCache(FunctionCache):
    """A crash or a full disk can leave a file of the cache empty or cut short."""

    may_compile = True

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # unpickling raises many kinds
            found = None
            with suppress(OSError):
                self.flush()
        if found is None and not self.may_compile:
            raise _NotCached
        return found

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
    dispatcher = numba.njit(function, nogil=True, no_cfunc_wrapper=True, **options)
    with suppress(RuntimeError):  # no folder for the cache is writable
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher


def is_shared(dispatcher: Any) -> bool:
    """Whether what another process compiles can reach this one."""
    return isinstance(dispatcher._cache, _ForgivingCache)


def load(dispatcher: Any, signature: str) -> bool:
    """Whether Numba found code for this source and this processor in its cache, and loaded it."""
    with global_compiler_lock, suppress(_NotCached):
        if is_shared(dispatcher):
            dispatcher._cache.may_compile = False
            try:
                return bool(dispatcher.compile(signature))
            finally:
                dispatcher._cache.may_compile = True
    return False
