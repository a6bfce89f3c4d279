"""From a general quadratic program, as files and Pyomo give it, to a BQP."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.arrays import Array, Sparse, from_entries, pair_keys
from pyomo_lbb.errors import ModelError
from pyomo_lbb.problem import BQP, INFINITY, Extras

OBJECTIVE = -1


@dataclass(frozen=True)
class Program:
    """A mixed-integer quadratic program in the caller's own order of variables."""

    name: str
    sense: str
    constant: float
    names: Sequence[str]
    cost: Array
    variable_lower: Array
    variable_upper: Array
    integer: Array
    row_names: Sequence[str]
    matrix: Sparse
    lower: Array
    upper: Array
    #: Terms ``value * x_i * x_j`` as arrays (row, i, j, value); row ``OBJECTIVE`` is the objective.
    products: tuple[Array, Array, Array, Array]
    objective_name: str = "objective"
    #: What rounding may have left in each row where its terms cancelled.
    row_uncertainty: Array | float = 0.0


def assemble(program: Program) -> tuple[BQP, Array]:
    """Return the BQP, and for each of its variables the index in ``program``.

    Integers within 0..1 become the binaries, in their given order. Bounds that pin one become a
    row, after the program's own rows.
    """
    low = np.where(program.variable_lower <= -INFINITY, -np.inf, program.variable_lower)
    high = np.where(program.variable_upper >= INFINITY, np.inf, program.variable_upper)
    low = np.where(program.integer, np.ceil(low - 1e-9), low)
    high = np.where(program.integer, np.floor(high + 1e-9), high)
    for index in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))[:1]:
        raise ModelError(
            f"The bounds of variable {program.names[index]!r} leave it no value. Correct them."
        )
    is_binary = program.integer & (low >= 0) & (high <= 1)
    binaries, others = np.flatnonzero(is_binary), np.flatnonzero(~is_binary)
    size, count = len(binaries), len(program.row_names)

    row, i, j, value = _binary_products(program, is_binary)
    in_objective, square = row == OBJECTIVE, i == j
    Q = from_entries(value[in_objective], i[in_objective], j[in_objective], (size, size))
    squares, mixed = ~in_objective & square, ~in_objective & ~square
    A = program.matrix[:, binaries] + from_entries(
        value[squares], row[squares], i[squares], (count, size)
    )
    pinned = np.flatnonzero(low[binaries] == high[binaries])
    pins = from_entries(np.ones(len(pinned)), np.arange(len(pinned)), pinned, (len(pinned), size))
    total = count + len(pinned)
    problem = BQP(
        Q,
        A=sp.vstack([A, pins]),
        lower=np.concatenate([program.lower, low[binaries][pinned]]),
        upper=np.concatenate([program.upper, low[binaries][pinned]]),
        linear=program.cost[binaries],
        constant=program.constant,
        sense=program.sense,
        names=[program.names[index] for index in binaries.tolist()],
        name=program.name,
    )
    columns = sp.csr_array(program.matrix[:, others])
    columns.resize((total, len(others)))
    problem._set(
        _row_names=(*program.row_names, *(f"bounds of {problem.names[k]}" for k in pinned)),
        _row_products=from_entries(
            value[mixed], row[mixed], pair_keys(i[mixed], j[mixed], size), (total, size * size)
        ),
        _row_uncertainty=np.r_[np.zeros(count) + program.row_uncertainty, np.zeros(len(pinned))],
        _extras=Extras(
            program.cost[others],
            columns,
            low[others],
            high[others],
            program.integer[others],
            tuple(program.names[index] for index in others.tolist()),
        ),
    )
    return problem, np.concatenate([binaries, others])


def _binary_products(program: Program, is_binary: Array) -> tuple[Array, Array, Array, Array]:
    """The products, renumbered over the binaries. Others are refused unless they cancel."""
    row, i, j, value = program.products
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
        owner = [program.objective_name, *program.row_names][left.row[0]]
        culprit = program.names[second if is_binary[first] else first]
        raise ModelError(
            f"{owner!r} multiplies {program.names[first]!r} by {program.names[second]!r}, and "
            f"{culprit!r} is not binary. Make it binary, fix it, or linearize that product first."
        )
    position = np.cumsum(is_binary) - 1
    return row[allowed], position[i[allowed]], position[j[allowed]], value[allowed]
