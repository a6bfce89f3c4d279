"""The MPS format, free or fixed, with quadratic objectives and rows."""

import math
import re
from pathlib import Path

from pyomo_lbb.errors import FormatError, warn
from pyomo_lbb.formats.columns_and_rows import ColumnsAndRows
from pyomo_lbb.formats.text import Lines, is_number
from pyomo_lbb.model.program import OBJECTIVE, Indicator, Program

_WITH_ARGUMENT = ("NAME", "OBJSENSE", "OBJNAME", "QCMATRIX", "QSECTION")
#: Lazy constraints and user cuts are rows like any other.
_ROW_SECTIONS = ("ROWS", "LAZYCONS", "USERCUTS")
_SECTIONS = (
    *_WITH_ARGUMENT,
    *_ROW_SECTIONS,
    *("COLUMNS", "RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX", "SOS", "SETS", "INDICATORS"),
)
_UNSUPPORTED = ("CSECTION", "GENCONS", "PWLOBJ")
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_SENSE_REMARK = re.compile(r"\*SENSE:Max", re.I)
#: An N row other than the objective restricts nothing.
_FREE_ROW = -2


def read_mps(path: Path, name: str) -> Program:
    try:
        model = _Parser(path, is_fixed=False).parsed()
    except FormatError as error:
        # Only the fixed format allows spaces within names.
        try:
            model = _Parser(path, is_fixed=True).parsed()
        except FormatError:
            raise error from None
    return model.program(name)


class _Parser:
    def __init__(self, path: Path, is_fixed: bool) -> None:
        self._lines, self._is_fixed, self._model = Lines(path), is_fixed, ColumnsAndRows()
        self._rows: dict[str, int] = {}
        self._kinds: list[str] = []
        self._sections: list[str] = []
        self._objective_name = self._argument = ""
        self._is_integer = False
        #: The values of RHS and RANGES by row.
        self._vectors: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self._unlisted: dict[int, str] = {}
        self._bounded: set[int] = set()
        self._switched: set[int] = set()
        #: The name of the ordered set that is being read.
        self._set_name: str | None = None
        #: The value of each listed product, and NaN once it may not come again.
        self._listed_products: dict[tuple[int, ...], float] = {}
        #: By section: the name of its first set of values, and where a second one starts.
        self._set_names: dict[str, str] = {}
        self._passed_over: dict[str, str] = {}

    def parsed(self) -> ColumnsAndRows:
        lines, header_indent = self._lines, None
        for line in lines.whole():
            words = line.split()
            if not words or line.startswith("*") or (header_indent is None and words[0][0] == "*"):
                continue
            indent, keyword = len(line) - len(line.lstrip()), words[0].upper()
            header_indent = indent if header_indent is None else header_indent
            if keyword == "ENDATA" and len(words) == 1:
                return self._finished()
            if self._is_header(words, indent > header_indent):
                self._open(keyword, words[1:])
            elif keyword in _UNSUPPORTED and len(words) < 3 and indent <= header_indent:
                raise lines.error(
                    f"the section {keyword} cannot be handled. Model that with binaries"
                )
            elif not self._sections:
                raise lines.error("expected NAME or ROWS. Check the format")
            else:
                self._entry(self._fields(line) if self._is_fixed else words)
        raise lines.truncated("'ENDATA'")

    def _is_header(self, words: list[str], is_indented: bool) -> bool:
        keyword = words[0].upper()
        if keyword not in _SECTIONS:
            return False
        if keyword in ("NAME", "OBJSENSE", "OBJNAME") and "COLUMNS" not in self._sections:
            return self._sections[-1:] != ["OBJNAME"] or bool(self._objective_name)
        return len(words) == 1 or (
            len(words) == 2 and keyword in _WITH_ARGUMENT and not is_indented
        )

    def _fields(self, line: str) -> list[str]:
        gaps = zip(
            (0, *(stop for _, stop in _FIXED_FIELDS)), (*(s for s, _ in _FIXED_FIELDS), None)
        )
        if any(line[start:stop].strip() for start, stop in gaps):
            raise self._lines.error("the line is not in fixed format")
        return [field for start, stop in _FIXED_FIELDS if (field := line[start:stop].strip())]

    def _open(self, section: str, arguments: list[str]) -> None:
        self._sections.append(section)
        self._argument = " ".join(arguments)
        if arguments and section in ("OBJSENSE", "OBJNAME"):
            self._entry(arguments)

    def _entry(self, words: list[str]) -> None:
        section, model = self._sections[-1], self._model
        remark = next((k for k in range(3, len(words)) if words[k][0] in "$*"), None)
        words = words[: None if remark is None or words[remark] in self._rows else remark]
        if section == "OBJSENSE" and words[0].upper()[:3] in ("MIN", "MAX"):
            model.sense = words[0].lower()[:3]
        elif section == "OBJNAME":
            self._objective_name = words[0]
        elif section in _ROW_SECTIONS and len(words) == 2 and words[0].upper() in tuple("NLGE"):
            self._declare_row(words[0].upper(), words[1])
        elif section == "COLUMNS" and len(words) == 3 and words[1].upper() == "'MARKER'":
            self._is_integer = "INTORG" in words[2].upper()
        elif section == "COLUMNS" and len(words) in (3, 5):
            column = model.column(words[0])
            model.integer[column] |= self._is_integer
            for row, value in self._pairs(words[1:], finite=True):
                if (row, column) in model.terms:
                    raise self._lines.error(f"{words[0]!r} has two entries in one row. Add them up")
                model.terms[row, column] = value
        elif section in self._vectors and 2 <= len(words) <= 5:
            pairs = self._pairs(words[len(words) % 2 :], finite=False)
            for row, value in pairs if self._is_first_set(words[: len(words) % 2]) else ():
                if self._vectors[section].setdefault(row, value) != value:
                    raise self._lines.error(f"a row has two values in {section}. Remove one")
        elif section == "BOUNDS" and 2 <= len(words) <= 4:
            self._bound(words[0].upper(), words[1:])
        elif section in ("SOS", "SETS") and len(words) <= 4:
            self._set_entry(words)
        elif section == "INDICATORS" and len(words) == 4 and words[0].upper() == "IF":
            self._indicator(*words[1:])
        elif section[0] == "Q" and len(words) == 3:
            self._product(section, words)
        else:
            shown = " ".join(words)[:60]
            raise self._lines.error(f"{shown!r} is no entry of {section}. Correct the line")

    def _set_entry(self, words: list[str]) -> None:
        """A head such as ``S1 SOS name 1``, or a member and its weight, perhaps after a name."""
        model, lines = self._model, self._lines
        is_member = len(words) == 2 and words[0] in model.columns and is_number(words[1])
        if (
            words[0].upper() in ("S1", "S2")
            and not is_member
            and not (len(words) == 3 and words[0] == self._set_name and words[1] in model.columns)
        ):
            self._set_name = next((word for word in words[1:] if word.upper() != "SOS"), None)
            model.add_ordered_set(self._set_name, int(words[0][1]))
            return
        words = words[-1].rsplit(":", 1) if not is_number(words[-1]) else words
        if not 2 <= len(words) <= 3:
            raise lines.error("expected a member and its weight. Correct the line")
        column = self._known(words[-2], model.columns, "COLUMNS")
        if fault := model.add_member(column, lines.real(words[-1], "a weight")):
            raise lines.error(fault)

    def _indicator(self, row_name: str, column: str, value: str) -> None:
        row, when = self._known(row_name, self._rows, "ROWS"), self._lines.real(value, "0 or 1")
        if row < 0 or when not in (0, 1) or row in self._switched:
            raise self._lines.error(
                "an indicator needs a row of its own with a side, and 0 or 1. Correct it"
            )
        self._switched.add(row)
        binary = self._known(column, self._model.columns, "COLUMNS")
        self._model.indicators.append(Indicator(row, binary, int(when)))

    def _is_first_set(self, name: list[str]) -> bool:
        """A section may hold several named sets of values. They are alternatives to the first."""
        section = self._sections[-1]
        if not name or self._set_names.setdefault(section, name[0]) == name[0]:
            return True
        self._passed_over.setdefault(section, f"line {self._lines.number}: {name[0][:40]!r}")
        return False

    def _declare_row(self, kind: str, name: str) -> None:
        if name in self._rows:
            raise self._lines.error(f"the row {name!r} is declared twice. Rename one")
        if kind != "N":
            self._rows[name] = self._model.add_row(name, 0, 0)
            self._kinds.append(kind)
        else:
            self._objective_name = self._objective_name or name
            self._rows[name] = OBJECTIVE if name == self._objective_name else _FREE_ROW

    def _pairs(self, words: list[str], finite: bool) -> list[tuple[int, float]]:
        rows = [self._known(name, self._rows, "ROWS") for name in words[::2]]
        values = [self._lines.real(word, "a value", finite=finite) for word in words[1::2]]
        return [(row, value) for row, value in zip(rows, values) if row != _FREE_ROW]

    def _known(self, name: str, numbers: dict[str, int], section: str) -> int:
        if name not in numbers:
            raise self._lines.error(
                f"{name[:40]!r} is not listed under {section}. Correct the name"
            )
        return numbers[name]

    def _bound(self, kind: str, words: list[str]) -> None:
        model, lines, value = self._model, self._lines, 0.0
        if kind in ("LO", "UP", "FX", "LI", "UI", "SC", "SI"):
            value = lines.real(words.pop(), "a bound", finite=False)
        elif len(words) == 3 or (words[-1] not in model.columns and is_number(words[-1])):
            words.pop()
        if not words:
            raise lines.error("the bound names no column. Correct the line")
        if not self._is_first_set(words[:-1]):
            return
        # Pyomo leaves a column out of COLUMNS if it is in products only.
        if words[-1] not in model.columns:
            self._unlisted[len(model.columns)] = f"line {lines.number}: {words[-1][:40]!r}"
        column = model.column(words[-1])
        if kind in ("SC", "SI"):
            model.semi_continuous.append(column)
        ends = {
            "LO": (value, None), "LI": (value, None), "MI": (-math.inf, None),
            "UP": (None, value), "UI": (None, value), "PL": (None, math.inf),
            "FX": (value, value), "FR": (-math.inf, math.inf),
            "BV": (None, None), "SC": (None, value or math.inf), "SI": (None, value or math.inf),
        }  # fmt: skip
        if kind not in ends:
            raise lines.error(f"{kind[:40]!r} is no type of bound. Use one of {', '.join(ends)}")
        self._bounded.add(column)
        if kind == "BV":
            self._model.binaries.append(column)
        model.integer[column] |= kind in ("LI", "UI", "BV", "SI")
        for bounds, end in zip((model.lower, model.upper), ends[kind]):
            bounds[column] = bounds[column] if end is None else end

    def _product(self, section: str, words: list[str]) -> None:
        """Of ``x'Hx / 2``, QUADOBJ lists a triangle and QMATRIX all. QCMATRIX has no half."""
        i, j = (self._known(name, self._model.columns, "COLUMNS") for name in words[:2])
        value = self._lines.real(words[2], "a value")
        row = self._known(self._argument, self._rows, "ROWS") if self._argument else OBJECTIVE
        is_triangle = section in ("QUADOBJ", "QSECTION")
        entry = (row, *sorted((i, j))) if is_triangle else (row, i, j)
        if self._listed_products.get(entry, value) != value:
            raise self._lines.error(
                f"the pair {words[0]} {words[1]} is listed twice under {section}. List it once"
            )
        # SCIP writes a square as it does any product: as two equal halves.
        may_repeat = section == "QCMATRIX" and i == j and entry not in self._listed_products
        self._listed_products[entry] = value if may_repeat else math.nan
        share = 1 if section == "QCMATRIX" or (is_triangle and i != j) else 0.5
        if row != _FREE_ROW:
            self._model.add((row, min(i, j), max(i, j)), share * value)

    def _finished(self) -> ColumnsAndRows:
        model, lines, sides, ranges = self._model, self._lines, *self._vectors.values()
        if "OBJSENSE" not in self._sections and lines.find(_SENSE_REMARK):
            raise lines.error(
                "only a comment says to maximise, and solvers ignore comments. Replace it by "
                "'OBJSENSE MAX' after the NAME line"
            )
        if self._objective_name and self._rows.get(self._objective_name) != OBJECTIVE:
            raise lines.error(
                f"OBJNAME {self._objective_name!r} is no N row that follows it. Correct it"
            )
        for column in self._unlisted.keys() - {
            j for entry in self._listed_products for j in entry[1:]
        }:
            warn(
                f"{lines.path}, {self._unlisted[column]} has a bound, but no entry. Check the name."
            )
            break
        for section, place in self._passed_over.items():
            warn(
                f"{lines.path}, {place} is a second set under {section}, and is ignored. To use "
                f"it as well, name it {self._set_names[section][:40]!r}."
            )
        model.constant = 0.0 - sides.get(OBJECTIVE, 0.0)
        for row, kind in enumerate(self._kinds):
            side, width = sides.get(row, 0.0), ranges.get(row, 0.0 if kind == "E" else math.inf)
            is_below = kind == "L" or (kind == "E" and width < 0)
            if math.isinf(width):
                model.sides[row] = [-math.inf, side] if is_below else [side, math.inf]
            else:
                model.sides[row] = (
                    [side - abs(width), side] if is_below else [side, side + abs(width)]
                )
        for column, is_integer in enumerate(model.integer):
            if is_integer and column not in self._bounded:
                model.upper[column] = 1
        return model
