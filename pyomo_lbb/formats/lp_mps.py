"""LP and MPS files, parsed by HiGHS. What it would pass over or misread is refused here."""

import re
import tempfile
from dataclasses import replace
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

_UNIT = "ONE_VAR_CONSTANT"
_LAST_WORD = {"lp": "End", "mps": "ENDATA"}
_MPS_SENSE = re.compile(r"^[ \t]*OBJSENSE(?:\s|^\*.*$)+(\S+)", re.I | re.M)
_MPS_OBJECTIVE = re.compile(r"^[ \t]*OBJNAME(?:\s|^\*.*$)+(\S+)", re.I | re.M)
_MPS_FREE_ROW = re.compile(r"^[ \t]*N[ \t]+(\S+)[ \t]*$", re.I | re.M)
_COMPLAINTS = int(highspy.HighsLogType.kWarning), int(highspy.HighsLogType.kError)
_PLAIN_TYPES = int(highspy.HighsVarType.kContinuous), int(highspy.HighsVarType.kInteger)


def read_lp(path: Path, name: str) -> BQP:
    return _problem(_parsed(path, read_text(path), "lp"), name)


def read_mps(path: Path, name: str) -> BQP:
    text = read_text(path)
    # HiGHS reads "OBJSENSE MAXIMIZE" on one line as a minimisation.
    sense = _MPS_SENSE.search(text)
    if not sense and (remark := re.search(r"^\*SENSE:Max", text, re.I | re.M)):
        raise FormatError(
            f"{_place(path, remark)}: only a comment says to maximise, and solvers ignore "
            "comments. Replace it by 'OBJSENSE MAX' after the NAME line."
        )
    first = _MPS_FREE_ROW.search(text)
    named = first and _MPS_OBJECTIVE.search(text, 0, first.start())
    if first and named and named[1] != first[1]:
        raise FormatError(
            f"{_place(path, named)}: OBJNAME makes {named[1]!r} the objective, but HiGHS takes the "
            f"first N row, {first[1]!r}. List the objective first under ROWS."
        )
    model = _parsed(path, text, "mps")
    if sense and sense[1].upper().startswith("MAX"):
        model.lp_.sense_ = highspy.ObjSense.kMaximize
    return _problem(model, name)


def _place(path: Path, found: re.Match[str]) -> str:
    line = found.string.count("\n", 0, found.start()) + 1
    return f"{path}, line {line}"


def _parsed(path: Path, text: str, kind: str) -> Any:
    if not re.search(rf"^(?!\*)[^\\\n]*(?<!\S){_LAST_WORD[kind]}[ \t]*(\\.*)?$", text, re.I | re.M):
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


def _problem(model: Any, name: str) -> BQP:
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
    products.eliminate_zeros()
    # The objective holds half of x'Hx, and the triangle stands for both halves of H.
    is_once = (products.row == products.col) | (hessian.format_ == highspy.HessianFormat.kSquare)
    weights = products.data / (1 + is_once)
    program = Program(
        name=name,
        sense="max" if lp.sense_ == highspy.ObjSense.kMaximize else "min",
        constant=lp.offset_,
        names=names,
        cost=cost,
        variable_lower=low,
        variable_upper=high,
        integer=types != 0,
        row_names=lp.row_names_ or [f"row[{r}]" for r in range(count)],
        matrix=sp.csr_array(matrix),
        lower=np.array(lp.row_lower_, float),
        upper=np.array(lp.row_upper_, float),
        products=(np.full(len(weights), OBJECTIVE), products.row, products.col, weights),
    )
    return assemble(_without_unit_variable(program))[0]


def _without_unit_variable(program: Program) -> Program:
    """Pyomo writes the objective's constant as the cost of a variable that is held at 1."""
    if _UNIT not in program.names:
        return program
    k, (owner, i, j, value) = program.names.index(_UNIT), program.products
    rows = program.matrix[:, [k]].tocoo().row
    own = program.matrix[rows]
    low = np.r_[program.variable_lower[k], program.lower[rows]].max()
    high = np.r_[program.variable_upper[k], program.upper[rows]].min()
    if not low == high == 1 or own.nnz > len(rows) or (own.data != 1).any() or k in np.r_[i, j]:
        return program
    kept = np.delete(np.arange(len(program.names)), k)
    others = np.delete(np.arange(len(program.row_names)), rows)
    return replace(
        program,
        constant=program.constant + program.cost[k],
        names=[program.names[index] for index in kept.tolist()],
        cost=program.cost[kept],
        variable_lower=program.variable_lower[kept],
        variable_upper=program.variable_upper[kept],
        integer=program.integer[kept],
        row_names=[program.row_names[row] for row in others.tolist()],
        matrix=program.matrix[others][:, kept],
        lower=program.lower[others],
        upper=program.upper[others],
        products=(owner, i - (i > k), j - (j > k), value),
    )


def _columns(stored: Any, rows: int, columns: int) -> sp.csc_array:
    parts = np.array(stored.value_, float), np.array(stored.index_, int), stored.start_
    return sp.csc_array(parts, shape=(rows, columns))
