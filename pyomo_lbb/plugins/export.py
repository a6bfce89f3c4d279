"""Write a model that this package built as an LP or MPS file."""

import re
from pathlib import Path
from typing import Any

from pyomo_lbb.errors import OptionError
from pyomo_lbb.files import replacing


def check_model_path(path: str) -> None:
    if Path(path).suffix.lower() not in (".lp", ".mps"):
        raise OptionError(f"{path}: the extension must tell the format. Use .lp or .mps.")


def write_model(model: Any, path: str) -> None:
    import pyomo.environ  # noqa: F401  (registers the writers)

    # The name goes into the file's header, where a line break would start a section.
    model.name = re.sub(r"[^A-Za-z0-9_]", "_", model.name)[:200]
    with replacing(path) as scratch:
        kind = Path(path).suffix[1:].lower()
        model.write(str(scratch), format=kind, io_options={"symbolic_solver_labels": True})
