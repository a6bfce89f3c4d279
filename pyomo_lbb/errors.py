"""The exceptions and the warning of the package, and how their text is shown."""

import inspect
import warnings
from typing import Any


class LBBError(Exception):
    """Root of every error that pyomo_lbb raises on purpose."""


class ModelError(LBBError, ValueError):
    """A model, graph or array is malformed, or outside the class that can be handled."""


class OptionError(LBBError, ValueError):
    """An option is unknown, out of range or in conflict with another."""


class FormatError(LBBError, ValueError):
    """A file cannot be read or written."""


class SizeLimitError(LBBError):
    """The work asked for is past a stated limit."""


class NotLinearizableError(LBBError):
    """No linear function equals the objective on the feasible set.

    ``witness`` proves it: its feasible ``points`` (the names of the binaries at 1) cancel when
    summed with its ``weights``, but their ``costs`` do not.
    """

    def __init__(self, message: str, witness: Any = None) -> None:
        super().__init__(message)
        self.witness = witness


class LinearizationUnknownError(LBBError):
    """Neither a linear equal of the objective nor a witness against one was found."""


class LBBWarning(UserWarning):
    """The result is valid, but may be weaker than the caller expects."""


def warn(message: str) -> None:
    """Warn at the first caller outside this package and Pyomo."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("pyomo", "pyomo_lbb"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LBBWarning, stacklevel=level)


def describe(error: BaseException) -> str:
    """One line about any exception."""
    if isinstance(error, LBBError):
        return str(error)
    return f"{type(error).__name__}: {' '.join(str(error).split())[:500] or 'no details'}"


def quoted(name: str) -> str:
    """A name in one pair of quotes. Pyomo has put one around a name that has odd characters."""
    return name if len(name) > 1 and name[0] == name[-1] == "'" else repr(name)


def printable(text: object) -> str:
    """``text`` with control characters spelled out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
