"""From a program to the problem that every entry point works on.

Stored certificates refer to the rows and variables that come out here. So what these steps do to a
model that a release accepted must never change.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.errors import ModelError
from pyomo_lbb.model.problem import OtherVariables, Problem
from pyomo_lbb.model.program import OBJECTIVE, Products, Program
from pyomo_lbb.reductions.integer_bounds import round_bounds
from pyomo_lbb.reductions.pinned_binaries import pin_binaries
from pyomo_lbb.support.arrays import Array, from_entries, pair_keys, symmetric_costs

#: A step keeps every variable and row in its place, and may append new ones.
STEPS: tuple[Callable[[Program], Program], ...] = (round_bounds, pin_binaries)


class StandardForm(NamedTuple):
    """Entry k of a point of ``problem`` is variable ``order[k]`` of the program."""

    problem: Problem
    order: Array


def standard_form(program: Program) -> StandardForm:
    for step in STEPS:
        program = step(program)
    is_binary, sign = program.is_binary, 1 if program.sense == "min" else -1
    binaries, others = np.flatnonzero(is_binary), np.flatnonzero(~is_binary)
    size, count = len(binaries), len(program.row_names)
    row, i, j, value = _binary_products(program)
    in_objective, is_square = row == OBJECTIVE, i == j
    Q = from_entries(value[in_objective], i[in_objective], j[in_objective], (size, size))
    squares, mixed = ~in_objective & is_square, ~in_objective & ~is_square
    A = from_entries(value[squares], row[squares], i[squares], (count, size))
    keys = pair_keys(i[mixed], j[mixed], size)
    problem = Problem(
        Q=sign * symmetric_costs(Q, program.cost[binaries]),
        A=sp.csr_array(program.matrix[:, binaries] + A),
        lower=program.lower,
        upper=program.upper,
        row_products=from_entries(value[mixed], row[mixed], keys, (count, size * size)),
        row_uncertainty=program.row_uncertainty,
        others=OtherVariables(
            sign * program.cost[others],
            sp.csr_array(program.matrix[:, others]),
            program.variable_lower[others],
            program.variable_upper[others],
            program.integer[others],
            tuple(program.names[index] for index in others.tolist()),
        ),
        name=str(program.name),
        names=tuple(program.names[index] for index in binaries.tolist()),
        row_names=tuple(program.row_names),
        sign=sign,
        constant=float(program.constant),
    )
    numbers = problem.Q, problem.A, problem.row_products, problem.others.columns
    if not all(np.isfinite(part.data).all() for part in numbers) or not np.isfinite(
        problem.constant
    ):
        raise ModelError("The coefficients overflow when they are added up. Scale the model down.")
    return StandardForm(problem, np.concatenate([binaries, others]))


def _binary_products(program: Program) -> Products:
    """The products, renumbered over the binaries. Others are refused unless they cancel."""
    row, i, j, value = program.products
    is_binary = program.is_binary
    allowed = is_binary[i] & is_binary[j]
    count, other = len(is_binary), ~allowed
    left = from_entries(
        value[other],
        row[other] - OBJECTIVE,
        pair_keys(i[other], j[other], count),
        (len(program.row_names) + 1, count * count),
    ).tocoo()
    if left.nnz:
        first, second = divmod(int(left.col[0]), count)
        culprit = program.names[second if is_binary[first] else first]
        raise ModelError(
            f"{program.owner(left.row[0] + OBJECTIVE)!r} multiplies {program.names[first]!r} by "
            f"{program.names[second]!r}, and "
            f"{culprit!r} is not binary. Make it binary, fix it, or linearize that product first."
        )
    position = np.cumsum(is_binary) - 1
    return Products(row[allowed], position[i[allowed]], position[j[allowed]], value[allowed])
