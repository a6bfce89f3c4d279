"""Refuse work that would not fit in memory, before any is taken."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pyomo_lbb.errors import SizeLimitError

_ASSUMED_BYTES = 8e9
_PROCESS, _CONTROL_GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def default_limit() -> float:
    """Half of the bytes that the machine, the container and ``ulimit`` leave to this process."""
    total = _ASSUMED_BYTES
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return max(min([total, *_container_limits(), *_process_limits()]) / 2, 1.0)


def check_memory(needed: float, limit: float, what: str, remedy: str | None = None) -> None:
    if needed > limit:
        raise SizeLimitError(
            f"{what} needs about {needed:.3g} bytes, past max_memory={limit:.3g}. "
            f"Raise max_memory{f', or {remedy}' if remedy else ''}."
        )


def check_size(nonzeros: float, max_nonzeros: float, remedy: str | None = None) -> None:
    if nonzeros > max_nonzeros:
        raise SizeLimitError(
            f"The LP would have up to {nonzeros:,.0f} nonzeros, past max_nonzeros="
            f"{max_nonzeros:,.0f}. Raise max_nonzeros{f', or {remedy}' if remedy else ''}."
        )


def _container_limits() -> Iterator[int]:
    """The caps of this process's control group and of its ancestors, in versions 1 and 2."""
    groups = ["/"]
    with suppress(OSError):
        lines = (_PROCESS / "cgroup").read_text().splitlines()
        fields = (line.split(":", 2) for line in lines)
        groups += [path for _, kinds, path in fields if not kinds or "memory" in kinds.split(",")]
    for group in (Path(name.lstrip("/")) for name in set(groups)):
        for folder in (group, *group.parents):
            for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                with suppress(ValueError, OSError):
                    yield int((_CONTROL_GROUPS / file).read_text())


def _process_limits() -> Iterator[int]:
    """What ``ulimit -v`` and ``ulimit -d`` leave, as libraries already take a good part."""
    try:
        import resource
    except ImportError:  # Windows
        return
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit, used = resource.getrlimit(kind)[0], 0
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError):
                used = int((_PROCESS / "statm").read_text().split()[field]) * resource.getpagesize()
            yield limit - used
