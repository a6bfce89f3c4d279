"""Bounds as they are meant: 1e20 is none, and those of an integer are whole."""

from dataclasses import replace

import numpy as np

from pyomo_lbb.errors import ModelError
from pyomo_lbb.model.problem import INFINITY
from pyomo_lbb.model.program import Program


def round_bounds(program: Program) -> Program:
    low, high = _with_infinities(program.variable_lower, program.variable_upper)
    low = np.where(program.integer, np.ceil(low - 1e-9), low)
    high = np.where(program.integer, np.floor(high + 1e-9), high)
    for index in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))[:1]:
        raise ModelError(
            f"The bounds of variable {program.names[index]!r} leave it no value. Correct them."
        )
    for row in np.flatnonzero((program.lower >= INFINITY) | (program.upper <= -INFINITY))[:1]:
        raise ModelError(
            f"Row {program.owner(row)!r} must reach an infinite value. Correct its side."
        )
    lower, upper = _with_infinities(program.lower, program.upper)
    return replace(program, variable_lower=low, variable_upper=high, lower=lower, upper=upper)


def _with_infinities(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.where(lower <= -INFINITY, -np.inf, lower), np.where(upper >= INFINITY, np.inf, upper)
