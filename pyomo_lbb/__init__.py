"""Bounds and exact solutions for binary quadratic Pyomo models.

Importing the package registers its Pyomo plugins. The names in ``__all__`` are the public
interface; every other module is private. They load on first use, so that the import stays cheap.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from pyomo_lbb.errors import (
    FormatError,
    LBBError,
    LBBWarning,
    LinearizationUnknownError,
    ModelError,
    NotLinearizableError,
    OptionError,
    SizeLimitError,
)
from pyomo_lbb.plugins import linearize as _linearize  # noqa: F401
from pyomo_lbb.plugins import reformulate as _reformulate  # noqa: F401
from pyomo_lbb.plugins import relax as _relax  # noqa: F401
from pyomo_lbb.plugins import solver as _solver  # noqa: F401
from pyomo_lbb.plugins import spanning_set as _spanning_set  # noqa: F401

if TYPE_CHECKING:
    from pyomo_lbb import generators, qspp
    from pyomo_lbb.api import bound, solve, verify
    from pyomo_lbb.bounds.result import BoundResult, Progress, SolveResult, Status
    from pyomo_lbb.experiments.compare import compare
    from pyomo_lbb.experiments.study import Study
    from pyomo_lbb.formats import read
    from pyomo_lbb.plugins.construction import to_pyomo
    from pyomo_lbb.plugins.extraction import from_pyomo
    from pyomo_lbb.problem import BQP
    from pyomo_lbb.proof.certificate import Certificate

__version__ = "0.1.0"

__all__ = [
    "BQP",
    "BoundResult",
    "Certificate",
    "FormatError",
    "LBBError",
    "LBBWarning",
    "LinearizationUnknownError",
    "ModelError",
    "NotLinearizableError",
    "OptionError",
    "Progress",
    "SizeLimitError",
    "SolveResult",
    "Status",
    "Study",
    "bound",
    "compare",
    "from_pyomo",
    "generators",
    "qspp",
    "read",
    "solve",
    "to_pyomo",
    "verify",
]

_MODULES = ("generators", "qspp")
_HOMES = {
    "BQP": "problem",
    "BoundResult": "bounds.result",
    "Certificate": "proof.certificate",
    "Progress": "bounds.result",
    "SolveResult": "bounds.result",
    "Status": "bounds.result",
    "Study": "experiments.study",
    "bound": "api",
    "compare": "experiments.compare",
    "from_pyomo": "plugins.extraction",
    "read": "formats",
    "solve": "api",
    "to_pyomo": "plugins.construction",
    "verify": "api",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return _import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
