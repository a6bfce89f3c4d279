"""The LP format of CPLEX, as Pyomo, Gurobi, HiGHS and GLPK write it.

Writers do not keep variables from being called ``end``, ``free`` or ``bin``. Such a word is a
keyword only where no name can stand, or where the layout shows it. Otherwise the file is refused.
"""

import math
import re
from pathlib import Path

from pyomo_lbb.errors import FormatError
from pyomo_lbb.formats.columns_and_rows import ColumnsAndRows
from pyomo_lbb.formats.text import read_text
from pyomo_lbb.model.program import OBJECTIVE, Indicator, Program
from pyomo_lbb.support.rounding import clean_sum

#: A comment ends with its line. Lines between ``\\*`` and a bare ``*\\`` are one too, since that
#: star could mean nothing else.
_COMMENT = re.compile(r"(?:\\\*[^\\]*\n[^\\\n]*\*)?\\[^\n]*")
_LETTER = r"[^\s+\-*^<>=:\[\]]"
_TOKEN = re.compile(
    rf"(?P<label>(?:{_LETTER}|\[[^\s\[\]]*\])+)[ \t]*:"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<sense>=?[<>]=?|==?)|(?P<sign>[+-])|(?P<mark>[*^/\[\]:])"
    rf"|(?P<word>(?i:semi-continuous)|{_LETTER}(?:{_LETTER}|\[[^\s\[\]]*\])*)"
)
_SECTIONS = {
    "min": "min minimize minimise minimum",
    "max": "max maximize maximise maximum",
    "rows": "st s.t. st. subject such lazy user",
    "bounds": "bound bounds",
    "general": "gen general generals integer integers",
    "binary": "bin binary binaries",
    "semi-continuous": "semi semis semi-continuous",
    "sos": "sos",
    "end": "end",
}
_SECTION_OF = {word: name for name, words in _SECTIONS.items() for word in words.split()}
#: The headings of two words. Lazy constraints and user cuts are rows like any other.
_SECOND_WORDS = {
    "subject": ("to", "that"),
    "such": ("to", "that"),
    "lazy": ("constraints",),
    "user": ("cuts",),
}
_INFINITIES = ("inf", "infinity")
_CONDITION = re.compile(r"[^\s=<>]+\s*==?\s*[+-]?[0-9.]+\s*(<?->|<-(?![\d.]))")


def read_lp(path: Path, name: str) -> Program:
    return _Parser(path).parsed().program(name)


class _Parser:
    def __init__(self, path: Path) -> None:
        self._path, self._model = path, ColumnsAndRows()
        self._text = _COMMENT.sub(lambda m: re.sub(r"[^\n]", " ", m[0]), read_text(path))
        self._tokens = _TOKEN.finditer(self._text)
        self._next, self._at = next(self._tokens, None), 0
        self._kind = self._word = ""
        self._take()
        self._header_column, self._entry_column = self._column(), -1

    def parsed(self) -> ColumnsAndRows:
        model = self._model
        sense, section = _SECTION_OF.get(self._word.lower()), "objective"
        if sense in ("min", "max"):
            model.sense = str(sense)
            self._take()
            self._label()
            model.constant = clean_sum(self._expression(OBJECTIVE))[0]
        elif sense != "rows" or not self._heading(section):
            raise self._error(
                "the file must start with 'Minimize', 'Maximize' or 'Subject To'. Check the format"
            )
        while (heading := self._heading(section)) != "end":
            if heading in ("min", "max") or (not heading and section == "objective"):
                raise self._unexpected("'+', '-' or the next section")
            if heading:
                section, self._entry_column = heading, -1
                if second_words := _SECOND_WORDS.get(self._take().lower()):
                    self._expect(*second_words)
                continue
            if section == "rows":
                self._row()
                continue
            if self._entry_column < 0:
                self._entry_column = self._column()
            if section == "bounds":
                self._bound()
            elif section in ("general", "binary"):
                model.integer[column := self._variable()] = True
                model.binaries += [column] * (section == "binary")
            elif section == "semi-continuous":
                model.semi_continuous.append(self._variable())
            else:
                self._set_entry()
        if self._next and self._word in model.columns:
            raise self._ambiguity()
        return model

    def _heading(self, section: str) -> str | None:
        """The section that the present word opens, if it opens one."""
        heading = _SECTION_OF.get(self._word.lower()) if self._kind == "word" else None
        if not self._kind:
            raise self._error("the file ends before 'End'. It is truncated or of another format")
        following = self._next and self._text[self._at + len(self._word) : self._next.start()]
        is_last = following is None or "\n" in following
        if not heading or (not is_last and self._next and self._next.lastgroup == "sense"):
            return None
        if self._word.lower() in _SECOND_WORDS:
            # In a list of names, two variables could be called so.
            is_listed = section in ("general", "binary") and self._word in self._model.columns
            return heading if self._is_two_word_heading() and not is_listed else None
        if self._word not in self._model.columns or not self._next:
            return heading
        if section in ("objective", "rows"):
            return heading if is_last or section == "objective" else None
        if not is_last or self._column() > self._header_column:
            return None
        if self._entry_column > self._header_column:
            return heading
        raise self._ambiguity()

    def _row(self) -> None:
        name, model, sides = self._label(), self._model, [-math.inf, math.inf]
        row = model.add_row(name, 0, 0)
        if self._kind == "word" and (condition := _CONDITION.match(self._text, self._at)):
            self._indicator(row, condition[1])
        terms = len(model.terms)
        constants = self._expression(row)
        if len(model.terms) == terms and len(constants) == 1 and self._kind == "sense":
            # The row opens with a side.
            sense, side = self._take(), constants[0]
            if self._is_constant_row():
                _restrict(sides, sense, self._number())
            else:
                _restrict(sides, sense, side, is_reversed=True)
                constants = self._expression(row)
            needs_side = self._kind == "sense"
        else:
            needs_side = True
        if needs_side:
            _restrict(sides, self._sense(), self._number())
        if self._kind in ("word", "sign") and not self._starts_line() and not self._heading("rows"):
            raise self._error("a term follows the side of the row. Move it to the left")
        model.sides[row] = sides
        for k, side in enumerate(sides if constants else ()):
            model.sides[row][k], error = clean_sum([side, *(-c for c in constants)])
            model.uncertainty[row] += error

    def _indicator(self, row: int, arrow: str) -> None:
        binary, _, when = self._variable(), self._take(), self._number()
        if arrow != "->" or when not in (0, 1):
            raise self._error("an indicator must read 'x = 0 ->' or 'x = 1 ->'. Write it so")
        self._expect("-")
        self._expect(">")
        self._model.indicators.append(Indicator(row, binary, int(when)))

    def _set_entry(self) -> None:
        """The head of a set, as in ``name: S1::``, or a member, as in ``x:1``."""
        name, label = None, self._label()
        if label is not None and self._kind == "label":
            name, label = label, self._label()
        if label is None:
            raise self._unexpected("'S1::', 'S2::' or a member such as 'x:1'")
        if self._word == ":" or name is not None:
            if label.upper() not in ("S1", "S2") or self._word != ":":
                raise self._error(f"{label[:40]!r} is no type of set. Use 'S1::' or 'S2::'")
            self._take()
            self._model.add_ordered_set(name, int(label[1]))
        elif fault := self._model.add_member(self._model.column(label), self._number()):
            raise self._error(fault)

    def _is_constant_row(self) -> bool:
        """Whether a lone number ends the line, as in ``0 >= -1``."""
        return bool(
            re.compile(r"[+-]?\s*[0-9.]+([eE][+-]?\d+)?[ \t]*\n").match(self._text, self._at)
        )

    def _bound(self) -> None:
        first = None
        is_infinity = self._word.lower() in _INFINITIES and self._word not in self._model.columns
        if self._kind != "word" or is_infinity:
            first = self._number(), self._sense()
        model, column = self._model, self._variable()
        ends = [model.lower[column], model.upper[column]]
        if first:
            _restrict(ends, first[1], first[0], is_reversed=True)
        if not first and self._word.lower() == "free":
            ends = [-math.inf, math.inf]
            self._take()
        elif not first or self._kind == "sense":
            _restrict(ends, self._sense(), self._number())
        model.lower[column], model.upper[column] = ends

    def _expression(self, row: int) -> list[float]:
        """Add the terms to ``row``, and return the constants among them."""
        constants, is_first = [], True
        while self._kind == "sign" or (is_first and self._starts_term(row)):
            value, is_first = self._signs(), False
            if self._word == "[":
                self._products(row, value)
                continue
            if self._word.lower() in _INFINITIES and row != OBJECTIVE and self._opens_range():
                constants.append(value * float(self._take()))
                continue
            has_number = self._kind == "number"
            value *= self._coefficient()
            if has_number and (self._kind != "word" or self._ends_objective(row)):
                constants.append(value)
            else:
                self._model.add((row, self._variable()), value)
        return constants

    def _opens_range(self) -> bool:
        return bool(
            re.compile(r"\w+\s*[<>]=?[^<>=\n]*[A-Za-z][^<>=\n]*[<>]").match(self._text, self._at)
        )

    def _starts_term(self, row: int) -> bool:
        is_term = self._kind in ("word", "number") or self._word == "["
        return is_term and not self._ends_objective(row)

    def _ends_objective(self, row: int) -> bool:
        if row != OBJECTIVE or self._kind != "word" or self._word.lower() not in _SECTION_OF:
            return False
        if self._word.lower() in _SECOND_WORDS:
            return self._is_two_word_heading()
        return self._starts_line()

    def _is_two_word_heading(self) -> bool:
        return bool(self._next and self._next[0].lower() in _SECOND_WORDS[self._word.lower()])

    def _products(self, row: int, sign: float) -> None:
        self._take()
        products: list[tuple[float, int, int]] = []
        while self._word != "]":
            if products and self._kind != "sign":
                raise self._unexpected("'+', '-' or ']'")
            value, first = self._signs() * self._coefficient(), self._variable()
            if self._expect("*", "^") == "*":
                products.append((value, first, self._variable()))
            else:
                self._expect("2")
                products.append((value, first, first))
        self._take()
        if row == OBJECTIVE or self._word == "/":
            self._expect("/")
            self._expect("2", "2.0")
            sign /= 2
        for value, first, second in products:
            self._model.add((row, min(first, second), max(first, second)), sign * value)

    def _signs(self) -> float:
        sign = 1.0
        while self._kind == "sign":
            sign = -sign if self._take() == "-" else sign
        return sign

    def _coefficient(self) -> float:
        if self._kind != "number":
            return 1.0
        if math.isinf(value := float(self._word)):
            raise self._error(f"the coefficient {self._word[:40]} is too large. Correct it")
        self._take()
        return value

    def _number(self) -> float:
        sign = self._signs()
        if self._kind != "number" and self._word.lower() not in _INFINITIES:
            raise self._unexpected("a number")
        return sign * float(self._take())

    def _variable(self) -> int:
        if self._kind != "word":
            raise self._unexpected("the name of a variable")
        if self._word[0] in ",.":
            raise self._error(
                f"{self._word[:40]!r} is no name. Write numbers with one decimal point"
            )
        return self._model.column(self._take())

    def _sense(self) -> str:
        if self._kind != "sense":
            raise self._unexpected("'+', '-', '<=', '>=' or '='")
        return self._take()

    def _label(self) -> str | None:
        return self._take() if self._kind == "label" else None

    def _expect(self, *words: str) -> str:
        if self._word.lower() not in words:
            raise self._unexpected(" or ".join(map(repr, words)))
        return self._take()

    def _take(self) -> str:
        """Return the present token, and move to the next."""
        taken, token = self._word, self._next
        self._kind = (token and token.lastgroup) or ""
        self._word = token[self._kind] if token else ""
        self._at = token.start() if token else len(self._text.rstrip())
        self._next = next(self._tokens, None)
        return taken

    def _column(self) -> int:
        return self._at - self._text.rfind("\n", 0, self._at) - 1

    def _starts_line(self) -> bool:
        return not self._text[self._at - self._column() : self._at].strip()

    def _ambiguity(self) -> FormatError:
        return self._error(f"{self._word!r} may be a variable or a keyword. Rename the variable")

    def _unexpected(self, wanted: str) -> FormatError:
        if not self._kind:
            return self._error(f"the file ends before {wanted}. It is truncated")
        return self._error(f"expected {wanted}, but found {self._word[:40]!r}. Correct the line")

    def _error(self, message: str) -> FormatError:
        line = self._text.count("\n", 0, self._at) + 1
        return FormatError(f"{self._path}, line {line}: {message}.")


def _restrict(ends: list[float], sense: str, value: float, *, is_reversed: bool = False) -> None:
    below, above = "><" if is_reversed else "<>"
    if below not in sense:
        ends[0] = value
    if above not in sense:
        ends[1] = value
