"""Read a model for a transformation, so that its block keeps the digits that matter.

The block replaces the user's nonlinear constraints, and no solver checks those again. So where
multiplying out would round too much, the constraint is stated in another way:

1. Its variables are measured from the centre of its squares.
2. An integer with a large negative bound gets separate binaries for its negative values.
3. In an exact block, it is multiplied by a number that makes its coefficients whole.

Where all that is not enough, an exact transformation warns or refuses.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_lbb.errors import ModelError, warn
from pyomo_lbb.model.feasibility import SHORT_DECIMALS
from pyomo_lbb.model.program import OBJECTIVE
from pyomo_lbb.modeling import arguments
from pyomo_lbb.modeling.centres import by_variable, centre_of
from pyomo_lbb.modeling.edits import refuse_second_application
from pyomo_lbb.modeling.model_checks import check_is_model
from pyomo_lbb.modeling.parts import Part, PartReader
from pyomo_lbb.modeling.reading import Reading, read_model
from pyomo_lbb.reductions.expansion_error import TOLERANCE, ExpansionError, expansion_errors
from pyomo_lbb.support.rounding import MAX_EXACT

#: Up to this error, in the unit of its constraint, an exact block gets only a warning. The estimate
#: is for the worst solution within the bounds, which is seldom near an optimum.
_LIMIT = 1e-3


def read_for_rewriting(model: Any, permanent: bool) -> Reading:
    """Read a model that is about to get an exact block, with its Params at their values."""
    return read_for_block(model, permanent, (), PartReader, is_exact=True)[0]


def read_for_block(
    model: Any, permanent: bool, include: Sequence[Any], new: Callable[[], Any], *, is_exact: bool
) -> tuple[Reading, Any]:
    """The reading, and the reader from ``new`` that made it."""
    check_is_model(model)
    refuse_second_application(model)
    arguments.refuse_foreign(model, include)
    attempt = _Attempt(model, permanent, include, new, is_exact)
    attempt.shift_to_centres()
    attempt.separate_signs()
    if is_exact:
        attempt.scale_to_whole_numbers()
        attempt.check()
    return attempt.reading, attempt.reader


class _Attempt:
    """The latest reading of a model, with its errors and the choices that led to it."""

    def __init__(
        self,
        model: Any,
        permanent: bool,
        include: Sequence[Any],
        new: Callable[[], Any],
        is_exact: bool,
    ) -> None:
        self._model, self._new, self._is_exact = model, new, is_exact
        self._options: dict[str, Any] = {"free_fixed_binaries": not permanent, "include": include}
        self._origins: dict[int, dict[int, float]] = {}
        self._largest_scales: dict[int, float] = {}
        #: The names of the integers with separate signs, since a new reading has new columns.
        self._signed: set[str] = set()
        self._read()
        #: The parts as the user wrote them, before any shift.
        self._written = self.reading.parts

    def shift_to_centres(self) -> None:
        reading = self.reading
        rounded = [error for error in self._errors if self._must_restate(error)]
        if not rounded and not any(part.linear_factors for part in reading.parts):
            return
        if any(part.followed for part in reading.parts):  # A centre needs the values of Params.
            reading = read_model(self._model, **self._options)
        names = {self.reading.program.names[j] for error in rounded for j in error.integers}
        centre = centre_of(reading, np.isin(reading.program.names, list(names)))
        if not centre.any():
            return
        moved, wanted = by_variable(reading, centre), set(map(self._part_of, rounded))
        for k, (component, part) in enumerate(zip(reading.components, reading.parts)):
            numbers = [key[0] for terms in part.linear_factors for key in terms if key]
            has_centre = centre[reading.columns[numbers]].any()
            if k in wanted or (has_centre and not self._written[k].followed):
                self._origins[id(component)] = moved
        if self._origins:
            self._read()

    def separate_signs(self) -> None:
        names = self.reading.program.names
        for error in self._errors:
            if error.within_terms > self._aim(error):
                self._signed.update(names[j] for j in error.negative)
        if self._signed:
            self._measure(self.reading)

    def scale_to_whole_numbers(self) -> None:
        for error in self._errors:
            k = self._part_of(error)
            if k is None or error.row == OBJECTIVE:
                continue
            tolerance = SHORT_DECIMALS * min(error.ordinary, 1)
            if self.reading.parts[k].followed:
                is_wanted = self._added(error) > TOLERANCE * error.unit
            else:
                is_wanted = error.between_terms + error.within_terms > tolerance
            if is_wanted:
                largest = MAX_EXACT / error.magnitude
                self._largest_scales[id(self.reading.components[k])] = largest
        if self._largest_scales:
            self._read()

    def check(self) -> None:
        for error in self._errors:
            added = self._added(error)
            if added <= TOLERANCE * error.unit:
                continue
            listed = ", ".join(map(repr, self._users_names(error.integers)[:5]))
            message = (
                f"Expanding {error.name!r} gives large terms that cancel, so its value in the "
                f"transformed model can be wrong by up to {added:.0e}. Tighten the bounds of "
                f"{listed}, or replace a factor such as (n - k) by a new integer variable. "
                "SolverFactory('lbb') can solve the untransformed model."
            )
            if added > _LIMIT * error.unit:
                raise ModelError(message)
            warn(message)

    def _users_names(self, columns: list[int]) -> list[str]:
        """A distance or a function is replaced by the variables that it depends on."""
        program, found = self.reading.program, set(columns)
        for function in reversed(program.functions):
            if function.variable in found:
                found.remove(function.variable)
                found.update(j for terms in function.arguments for key in terms for j in key)
        return [program.names[j] for j in sorted(found)]

    def _must_restate(self, error: ExpansionError) -> bool:
        """A part that is shifted cannot follow its Params, so that is the last resort."""
        between, k = self._added(error) - error.within_terms, self._part_of(error)
        if k is None or not self._written[k].followed:
            return between > self._aim(error)
        limit = _LIMIT if error.row == OBJECTIVE else TOLERANCE
        return self._is_exact and between > limit * error.unit

    def _aim(self, error: ExpansionError) -> float:
        """Each of the two kinds of error gets half the tolerance, for a constraint at most 1e-6."""
        unit = error.ordinary if error.row == OBJECTIVE else min(error.ordinary, 1)
        return TOLERANCE * unit / 2

    def _added(self, error: ExpansionError) -> float:
        return error.added(any(part.multiplied_sums for part in self._behind(error, self._written)))

    def _behind(self, error: ExpansionError, parts: list[Part]) -> list[Part]:
        """The parts that the error may come from."""
        k = self._part_of(error)
        return parts if k is None else [parts[k]]

    def _part_of(self, error: ExpansionError) -> int | None:
        """None for a constraint that defines a function, such as ``abs``."""
        count = len(self.reading.selection.constraints)
        return count if error.row == OBJECTIVE else error.row if error.row < count else None

    def _read(self) -> None:
        self.reader = reader = self._new()
        reader.origins, reader.largest_scales = self._origins, self._largest_scales
        reader.polynomials.adds_distances = True
        self._measure(read_model(self._model, reader=reader, **self._options))

    def _measure(self, reading: Reading) -> None:
        signed = [j for j, name in enumerate(reading.program.names) if name in self._signed]
        self.reading = reading._replace(program=replace(reading.program, signed=tuple(signed)))
        self._errors: list[ExpansionError] = []
        for error in expansion_errors(self.reading.program):
            parts = self._behind(error, reading.parts)
            if not error.is_exact or any(part.hides_fraction for part in parts):
                self._errors.append(error)
            elif any(part.followed for part in parts):
                # A Param may get a decimal value later, and separate signs leave it mutable.
                self._errors.append(error._replace(between_terms=0.0))
