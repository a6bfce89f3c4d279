"""Instance files: one reader a module."""

import os
from pathlib import Path

import numpy as np

from pyomo_lbb.errors import FormatError, ModelError, OptionError
from pyomo_lbb.formats.edge_lists import read_biqmac, read_maxcut
from pyomo_lbb.formats.lp import read_lp
from pyomo_lbb.formats.mps import read_mps
from pyomo_lbb.formats.qaplib import read_qaplib
from pyomo_lbb.formats.qplib import read_qplib
from pyomo_lbb.methods import FORMATS
from pyomo_lbb.problem import BQP

_READERS = {
    "qaplib": read_qaplib,
    "qplib": read_qplib,
    "biqmac": read_biqmac,
    "maxcut": read_maxcut,
    "lp": read_lp,
    "mps": read_mps,
}
_EXTENSIONS = {
    ".dat": "qaplib",
    ".qplib": "qplib",
    ".sparse": "biqmac",
    ".mc": "maxcut",
    ".lp": "lp",
    ".mps": "mps",
}


def read(path: str | os.PathLike[str], format: str | None = None) -> BQP:
    """Read an instance file, which may be gzipped.

    ``format`` is ``qaplib``, ``qplib``, ``biqmac``, ``maxcut``, ``lp`` or ``mps``. By default the
    extension decides. Content never does, as a Biq Mac matrix and a max-cut graph look alike.

    Raises
    ------
    FormatError
        If the file is missing or malformed. The message names the file and line.
    ModelError
        If it multiplies variables that are not binary.
    SizeLimitError
        If it declares a size past the limits of its format.
    """
    path = Path(path)
    known, choices = _EXTENSIONS.get(_unzipped(path).suffix.lower()), ", ".join(FORMATS)
    if format is None and known is None:
        if not path.is_file():
            raise FormatError(f"{path}: no such file. Check the path.")
        raise FormatError(
            f"{path}: the extension does not tell the format. Name one of {choices} with the "
            "format option."
        )
    reader = _READERS.get(str(format or known).lower())
    if reader is None:
        raise OptionError(f"format is {format!r}. Choose from {choices}.")
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # BQP refuses what overflows
            return reader(path, instance_name(path))
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def instance_name(path: Path) -> str:
    """The file's name without the extensions of its format. ``g05_60.0`` stays whole."""
    plain = _unzipped(path)
    return plain.stem if plain.suffix.lower() in _EXTENSIONS else plain.name


def _unzipped(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path
