"""An integer that multiplies anything but binaries becomes ``L + sum 2**k b_k`` in its products.

It keeps its place and its linear terms, and a row ties it to its bits (Watters, "Reduction of
integer polynomial programming problems to zero-one linear programming problems", 1967).
"""

import math
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from pyomo_lbb.errors import ModelError, SizeLimitError
from pyomo_lbb.model.definitions import Definition
from pyomo_lbb.model.program import NewRows, Program, Term
from pyomo_lbb.support.arrays import entry_rows
from pyomo_lbb.support.rounding import MAX_EXACT, is_whole

#: The most terms that the expansions of a model may have.
MAX_TERMS = 5_000_000
_Polynomial = dict[tuple[int, ...], int]


def expand_integers(program: Program) -> Program:
    is_amount, products = ~program.is_binary, program.products
    is_mixed = is_amount[products.i] & is_amount[products.j]
    amounts = set(np.flatnonzero(is_amount).tolist())
    hard = products.where(is_mixed).terms()
    hard += [term for term in program.monomials if sum(j in amounts for j in term[1]) > 1]
    if not hard:
        return program
    is_integral = _integral(program)
    for row, factors, _ in hard:
        continuous = [program.names[j] for j in factors if not is_integral[j]]
        if len(continuous) > 1:
            raise ModelError(
                f"{program.describe(row, factors)}, which has two continuous factors. Make "
                f"{continuous[0]!r} an integer or fix it, or use a nonlinear solver."
            )
    chosen = sorted(
        {j for _, factors, _ in hard for j in factors if j in amounts and is_integral[j]}
    )
    low = dict(zip(chosen, map(math.ceil, program.variable_lower[chosen] - 1e-6)))
    high = dict(zip(chosen, map(math.floor, program.variable_upper[chosen] + 1e-6)))
    width = {j: max(high[j] - low[j], 0).bit_length() for j in chosen}
    is_affected = np.isin(products.i, chosen) | np.isin(products.j, chosen)
    terms = products.where(is_affected).terms()
    terms += [term for term in program.monomials if any(j in width for j in term[1])]
    _check_size(program, terms, low, width)

    rows, names, definitions, sums = NewRows(), list[str](), [], dict[int, _Polynomial]()
    for j in chosen:
        bits = len(program.names) + len(names) + np.arange(width[j])
        names += [f"bit {k} of {program.names[j]}" for k in range(width[j])]
        definitions.append(Definition("bits", bits, np.array([j]), low[j]))
        weights = {bit: 2**k for k, bit in enumerate(bits.tolist())}
        entries = {j: 1.0} | {bit: -float(weight) for bit, weight in weights.items()}
        rows.add(f"bits of {program.names[j]}", entries, low[j], low[j])
        sums[j] = {(bit,): weight for bit, weight in weights.items()} | (
            {(): low[j]} if low[j] else {}
        )
    kept = [term for term in program.monomials if not any(j in width for j in term[1])]
    program = replace(program, products=products.where(~is_affected), monomials=kept)
    expanded = (
        (row, monomial, value * weight)
        for row, factors, value in terms
        for monomial, weight in _multiplied_out(factors, sums).items()
    )
    return rows.added_to(program.with_variables(names, definitions).with_terms(expanded))


def _integral(program: Program) -> list[bool]:
    """Integers, and continuous variables that an equality of whole numbers ties to integers."""
    matrix, is_integral = program.matrix, program.integer.copy()
    owner, count = entry_rows(matrix), len(program.lower)
    is_usable = (program.lower == program.upper) & is_whole(program.lower)
    is_usable[owner[~is_whole(matrix.data)]] = False
    nonlinear = np.r_[program.products.row, [row for row, _, _ in program.monomials]].astype(int)
    is_usable[nonlinear[nonlinear >= 0]] = False
    while True:
        is_open = ~is_integral[matrix.indices]
        is_defining = is_usable & (np.bincount(owner, is_open, count) == 1)
        found = matrix.indices[is_open & is_defining[owner] & (np.abs(matrix.data) == 1)]
        if not len(found):
            return list(is_integral.tolist())
        is_integral[found] = True


def _check_size(
    program: Program, terms: list[Term], low: dict[int, int], width: dict[int, int]
) -> None:
    total = 0
    for row, factors, _ in terms:
        powers = Counter(j for j in factors if j in width).items()
        total += math.prod(
            sum(math.comb(width[j], k) for k in range(not low[j], min(power, width[j]) + 1))
            for j, power in powers
        )
        largest = math.prod((abs(low[j]) + 2 ** width[j] - 1) ** power for j, power in powers)
        if total > MAX_TERMS or largest >= MAX_EXACT:
            what = f"more than {MAX_TERMS:,} terms" if total > MAX_TERMS else "numbers past 2**53"
            raise SizeLimitError(
                f"{program.describe(row, factors)}. In binaries that takes {what}, which is the "
                "limit. Give the integers tighter bounds."
            )


def _multiplied_out(factors: tuple[int, ...], sums: dict[int, _Polynomial]) -> _Polynomial:
    result: _Polynomial = {tuple(j for j in factors if j not in sums): 1}
    for j in factors:
        if j in sums:
            following: _Polynomial = defaultdict(int)
            for monomial, a in result.items():
                for bit, b in sums[j].items():
                    following[
                        monomial if not bit or bit[0] in monomial else tuple(sorted(monomial + bit))
                    ] += a * b
            result = following
    return result
