"""Refuse work that would not fit in memory, before any is taken."""

import os
from contextlib import suppress
from pathlib import Path

from pyomo_lbb.errors import SizeLimitError

_ASSUMED_BYTES = 8e9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def default_limit() -> float:
    """Half of the bytes that this machine or container has."""
    total = _ASSUMED_BYTES
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            total = min(total, int(Path(path).read_text()))
    return total / 2


def check_memory(needed: float, limit: float, what: str, remedy: str) -> None:
    if needed > limit:
        raise SizeLimitError(
            f"{what} needs about {needed / 1e6:,.1f} MB, past max_memory={limit:.3g} bytes. "
            f"Raise max_memory, or {remedy}."
        )
