"""Which step a run uses."""

from pathlib import Path

import numpy as np

from pyomo_lbb.bounds.splitting.lifting import Lifting
from pyomo_lbb.bounds.splitting.steps import PlainStep
from pyomo_lbb.support.limits import Limits
from pyomo_lbb.support.threads import processors

#: Below this order a whole run in NumPy takes less time than loading Numba.
FUSED_FROM_ORDER = 96
#: With less time left than this, kernels that are not yet in the disk cache stay uncompiled.
_COMPILE_SECONDS = 6.0


def linear_step(lifting: Lifting, dtype: type, limits: Limits, threads: int | None) -> PlainStep:
    """The fused step where it pays, and else the plain one."""
    if lifting.layout.order < FUSED_FROM_ORDER or lifting.subspace.is_thin or not _is_compiler_on():
        return PlainStep(lifting, dtype)
    from pyomo_lbb.bounds.splitting.fused import FusedStep

    if limits.remaining < _COMPILE_SECONDS and not _is_compiled(dtype):
        return PlainStep(lifting, dtype)
    return FusedStep(lifting, dtype, threads or processors())


def _is_compiler_on() -> bool:
    import numba

    return not numba.config.DISABLE_JIT


def _is_compiled(dtype: type) -> bool:
    from pyomo_lbb.bounds.splitting import kernels

    # float32 comes first in nearly every run.
    needed, folder = 1 if dtype is np.float32 else 2, kernels.sweep.stats.cache_path
    written = Path(kernels.__file__).stat().st_mtime
    files = Path(folder).glob("kernels.sweep-*.nbc") if folder else ()
    cached = sum(file.stat().st_mtime >= written and file.stat().st_size > 0 for file in files)
    return max(cached, len(kernels.sweep.signatures)) >= needed
