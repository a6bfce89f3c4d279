"""The exceptions and the warning of the package."""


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


class LBBWarning(UserWarning):
    """The result is valid, but may be weaker than the caller expects."""
