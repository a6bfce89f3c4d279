"""Which step a run uses."""

from pyomo_lbb.bounds.splitting.lifting import Lifting
from pyomo_lbb.bounds.splitting.steps import PlainStep
from pyomo_lbb.support.kernels import is_compiler_on
from pyomo_lbb.support.limits import Limits
from pyomo_lbb.support.threads import processors

#: Below this order a whole run in NumPy takes less time than loading Numba.
FUSED_FROM_ORDER = 96
#: With less time left than this, kernels that are not yet in the disk cache are not waited for.
_COMPILE_SECONDS = 6.0


def linear_step(lifting: Lifting, dtype: type, limits: Limits, threads: int | None) -> PlainStep:
    """The fused step where it pays, and else the plain one."""
    if lifting.layout.order < FUSED_FROM_ORDER or lifting.subspace.is_thin or not is_compiler_on():
        return PlainStep(lifting, dtype)
    from pyomo_lbb.bounds.splitting import kernels
    from pyomo_lbb.bounds.splitting.fused import FusedStep

    if limits.remaining < _COMPILE_SECONDS and not kernels.coefficients.is_ready(dtype):
        return PlainStep(lifting, dtype)
    return FusedStep(lifting, dtype, threads or processors())
