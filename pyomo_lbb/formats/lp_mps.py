"""LP and MPS files, parsed by HiGHS. What it would pass over or misread is refused here."""

import re
import tempfile
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_lbb import highs
from pyomo_lbb.assembly import OBJECTIVE, Program, assemble
from pyomo_lbb.errors import FormatError, ModelError
from pyomo_lbb.formats.text import read_text
from pyomo_lbb.problem import BQP

_LAST_WORD = {"lp": "End", "mps": "ENDATA"}
_MPS_SENSE = re.compile(r"^OBJSENSE(?:\s|^\*.*$)+(\S+)", re.I | re.M)
_COMPLAINTS = int(highspy.HighsLogType.kWarning), int(highspy.HighsLogType.kError)
_PLAIN_TYPES = int(highspy.HighsVarType.kContinuous), int(highspy.HighsVarType.kInteger)


def read_lp(path: Path, name: str) -> BQP:
    model = _parsed(path, read_text(path), "lp")
    return _problem(model, name, model.lp_.sense_ == highspy.ObjSense.kMaximize)


def read_mps(path: Path, name: str) -> BQP:
    text = read_text(path)
    # HiGHS reads "OBJSENSE MAXIMIZE" on one line as a minimisation.
    sense = _MPS_SENSE.search(text)
    if not sense and (remark := re.search(r"^\*SENSE:Max", text, re.I | re.M)):
        line = text.count("\n", 0, remark.start()) + 1
        raise FormatError(
            f"{path}, line {line}: only a comment says to maximise, and solvers ignore comments. "
            "Replace it by 'OBJSENSE MAX' after the NAME line."
        )
    return _problem(_parsed(path, text, "mps"), name, bool(sense and sense[1][:3].upper() == "MAX"))


def _parsed(path: Path, text: str, kind: str) -> Any:
    if not re.search(rf"(?<!\S){_LAST_WORD[kind]}\s*(\\.*)?$", text, re.I | re.M):
        line = text.rstrip().count("\n") + 1
        raise FormatError(
            f"{path}, line {line}: the file ends before {_LAST_WORD[kind]!r}. "
            "It is truncated or of another format."
        )
    solver, complaints = highspy.Highs(), []

    def listen(event: Any) -> None:
        level = int(event.data_out.log_type)
        if level == _COMPLAINTS[1] or (level in _COMPLAINTS and "ignor" in event.message):
            complaints.append(event.message)

    highs.configure(solver, log_to_console=False, small_matrix_value=1e-12)
    solver.cbLogging.subscribe(listen)
    with tempfile.TemporaryDirectory() as folder:
        # HiGHS knows one encoding, and takes the format from a lower-case extension.
        copy = Path(folder, f"model.{kind}")
        copy.write_text(text.replace("\xa0", " ") + "\n", "utf-8")
        try:
            has_failed = solver.readModel(str(copy)) == highspy.HighsStatus.kError
        except (UnicodeError, RuntimeError, ValueError, IndexError):
            has_failed = True
    if has_failed or complaints:
        raise _refusal(path, (complaints or ["unknown content"])[0].replace(str(copy), "model"))
    return solver.getModel()


def _refusal(path: Path, complaint: str) -> FormatError:
    line = re.search(r"--> model:(\d+)", complaint)
    reason = re.sub(r"^(ERROR|WARNING):\s*", "", complaint).partition("\n")[0][:200]
    advice = re.search("= help: (.*)", complaint)
    remedy = advice[1] if advice else "correct the file"
    if "not supported" in reason:
        remedy = "state the model in Pyomo or as a QPLIB file"
    place = f"{path}, line {line[1]}" if line else path
    return FormatError(f"{place}: HiGHS cannot read it whole: {reason}. Remedy: {remedy}.")


def _problem(model: Any, name: str, maximises: bool) -> BQP:
    lp, hessian = model.lp_, model.hessian_
    size, count, names = lp.num_col_, lp.num_row_, lp.col_names_
    if not size:
        raise ModelError("The file holds no variables. Check the format.")
    names = names or [f"x[{j}]" for j in range(size)]
    types = np.array([int(kind) for kind in lp.integrality_] or [0] * size)
    for j in np.flatnonzero(~np.isin(types, _PLAIN_TYPES))[:1]:
        raise ModelError(f"Variable {names[j]!r} is semi-continuous. Model that with a binary.")
    matrix = _columns(lp.a_matrix_, count, size)
    cost, low, high = (np.array(v, float) for v in (lp.col_cost_, lp.col_lower_, lp.col_upper_))
    products = (_columns(hessian, size, hessian.dim_) if hessian.dim_ else matrix[:0]).tocoo()
    # The objective holds half of x'Hx, and the triangle stands for both halves of H.
    is_once = (products.row == products.col) | (hessian.format_ == highspy.HessianFormat.kSquare)
    weights = products.data / (1 + is_once)
    # Writers state a constant as the cost of a variable that is fixed and stands in no row.
    is_used = np.isin(np.arange(size), np.r_[matrix.tocoo().col, products.row, products.col])
    is_kept = is_used | (low != high) | (types != 0)
    kept, position = np.flatnonzero(is_kept), np.cumsum(is_kept) - 1
    program = Program(
        name=name,
        sense="max" if maximises else "min",
        constant=lp.offset_ + cost[~is_kept] @ low[~is_kept],
        names=[names[j] for j in kept],
        cost=cost[kept],
        variable_lower=low[kept],
        variable_upper=high[kept],
        integer=types[kept] != 0,
        row_names=lp.row_names_ or [f"row[{r}]" for r in range(count)],
        matrix=sp.csr_array(matrix[:, kept]),
        lower=np.array(lp.row_lower_, float),
        upper=np.array(lp.row_upper_, float),
        products=(
            np.full(len(weights), OBJECTIVE),
            position[products.row],
            position[products.col],
            weights,
        ),
    )
    return assemble(program)[0]


def _columns(stored: Any, rows: int, columns: int) -> sp.csc_array:
    parts = np.array(stored.value_, float), np.array(stored.index_, int), stored.start_
    return sp.csc_array(parts, shape=(rows, columns))
