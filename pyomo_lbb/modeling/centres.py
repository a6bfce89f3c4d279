"""Find the centre of a model's squares, and read the model in the distances from it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr

from pyomo_lbb.backends.lp import LP
from pyomo_lbb.model.program import Program
from pyomo_lbb.modeling.parts import PartReader
from pyomo_lbb.modeling.reading import Reading, read_model
from pyomo_lbb.reductions.switches import find_switches
from pyomo_lbb.reductions.translation import can_move, moved_bounds
from pyomo_lbb.support.arrays import Array, from_entries

#: Expanding a square with a centre this far from 0 rounds by a millionth of its weight.
_FAR = 1e5
#: A variable that a binary switches off has stronger relaxations in its own coordinates. It stays
#: there up to this distance, below which the square of a whole number is still exact.
_FAR_IF_SWITCHED = 1e7
#: A factor that is no larger than this at the new origin loses no digits that matter.
_NEAR = 1e3
#: Each pass of least squares gains about eight digits.
_PASSES = 3


def centre_of(reading: Reading, is_wanted: Array | bool = False) -> Array:
    """Whole values at which the linear factors of products nearly vanish, or 0 if those are small.

    For ``(u - 4000000)**2 + (u - v)**2``, both ``u`` and ``v`` get 4000000. A variable stays
    at 0 if any of its factors would grow, as in ``u**2 + (u - 4000000)**2``. One that
    ``is_wanted`` gets even a small value, and always one within its bounds.
    """
    program = reading.program
    factors = [terms for part in reading.parts for terms in part.linear_factors]
    units = np.array([max(abs(c) for key, c in terms.items() if key) or 1 for terms in factors])
    targets = -np.array([terms.get((), 0.0) for terms in factors]) / units
    centre, is_wanted = np.zeros(len(program.names)), is_wanted & can_move(program)
    if np.abs(targets).max(initial=0) < _FAR and not is_wanted.any():
        return centre
    entries = [(c, k, *key) for k, terms in enumerate(factors) for key, c in terms.items() if key]
    weights, rows, numbers = np.reshape(entries, (-1, 3)).T
    rows, columns = rows.astype(int), reading.columns[numbers.astype(int)]
    weights *= can_move(program)[columns] / units[rows]
    matrix = from_entries(weights, rows, columns, (len(factors), len(centre)))
    for _ in range(_PASSES if factors else 0):
        centre += lsqr(matrix, targets - matrix @ centre, atol=1e-10, btol=1e-10, iter_lim=200)[0]
    lp = _linear_rows(program)
    lower, upper = lp.implied_bounds()
    if (lower <= upper).all():
        centre = np.where(is_wanted | (np.abs(centre) >= _FAR), centre.clip(lower, upper), 0)
    is_switched = find_switches(lp, program.is_binary, np.ones(len(lp.row_lower), bool)).binary >= 0
    is_far = np.abs(centre) >= np.where(is_switched, _FAR_IF_SWITCHED, _FAR)
    is_far[reading.plain_factors[reading.plain_factors >= 0]] = False
    centre = np.round(centre) * (is_far | is_wanted)
    while (grows := np.abs(targets - matrix @ centre) > np.maximum(np.abs(targets), _NEAR)).any():
        centre[matrix[np.flatnonzero(grows)].indices] = 0
    return centre


def read_from(
    model: Any, reading: Reading, origin: Array, check_time: Callable[[], None] = lambda: None
) -> Program:
    """``reading.program`` in the distances from ``origin``, read again so that no digit is lost."""
    moved = by_variable(reading, origin)
    reader = PartReader()
    reader.origins = dict.fromkeys(map(id, reading.components), moved)
    again = read_model(
        model,
        needs_objective=False,
        check_time=check_time,
        reader=reader,
        selection=reading.selection,
        keep=[variable for variable in reading.variables if variable is not None],
    )
    program = again.program
    shift = np.array([moved.get(id(variable), 0.0) for variable in again.variables])
    lower, upper = moved_bounds(program.variable_lower, program.variable_upper, shift)
    return replace(program, variable_lower=lower, variable_upper=upper)


def by_variable(reading: Reading, origin: Array) -> dict[int, float]:
    """The entries that are not 0, by the ``id`` of their variables."""
    return {id(reading.variables[j]): float(origin[j]) for j in np.flatnonzero(origin).tolist()}


def _linear_rows(program: Program) -> LP:
    is_linear = np.ones(len(program.lower) + 1, bool)
    is_linear[program.products.row] = is_linear[[row for row, _, _ in program.monomials]] = False
    rows = np.flatnonzero(is_linear[:-1])
    bounds = program.variable_lower, program.variable_upper
    return LP(program.cost, program.matrix[rows], program.lower[rows], program.upper[rows], *bounds)
