"""Write arrays as Pyomo expressions, objectives and rows."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, Set, maximize, minimize
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    LinearExpression,
    MonomialTermExpression,
)

from pyomo_lbb.model.problem import Problem
from pyomo_lbb.support.arrays import Array, Sparse


def linear_sum(values: Iterable[float], variables: Iterable[Any]) -> LinearExpression:
    return LinearExpression(_monomials(values, variables))


def row_bodies(matrix: Sparse, variables: Sequence[Any]) -> Iterator[LinearExpression]:
    """One expression for each row. An empty row gets a zero term, as Pyomo needs a variable."""
    terms = _monomials(matrix.data.tolist(), map(variables.__getitem__, matrix.indices.tolist()))
    for start, stop in pairwise(matrix.indptr.tolist()):
        yield LinearExpression(terms[start:stop] or _monomials([0.0], variables[:1]))


def labels(index: Array) -> list[Any]:
    """Pyomo indices from an array with one line for each."""
    return index[:, 0].tolist() if index.shape[1] == 1 else list(zip(*index.T.tolist()))


def index_set(index: Array) -> Set:
    return Set(initialize=labels(index), dimen=index.shape[1])


def add_rows(
    block: Any,
    name: str,
    index: Array,
    bodies: Iterable[Any],
    rhs: Array,
    equal: Array,
    *,
    at_least: bool = True,
) -> tuple[Any, list[Any]]:
    """Add ``body >= rhs`` (or ``<=``, or ``==``) to the indexed constraint ``name`` of a block.

    Returns that constraint and the new indices.
    """
    if block.component(name) is None:
        block.add_component(name, Constraint(Set(dimen=index.shape[1], initialize=[])))
    rows, keys = block.component(name), labels(index)
    rows.index_set().update(keys)
    for key, body, side, is_equality in zip(keys, bodies, rhs.tolist(), equal.tolist()):
        if is_equality:
            rows[key] = EqualityExpression((body, side))
        else:
            rows[key] = InequalityExpression((side, body) if at_least else (body, side), False)
    return rows, keys


def own_objective(
    problem: Problem, cost: Array, variables: Sequence[Any], offset: float = 0.0
) -> Objective:
    """The objective ``min cost'v + offset``, in the problem's own sense and constant."""
    used = np.flatnonzero(cost).tolist()
    terms = _monomials((problem.sign * cost[used]).tolist(), (variables[k] for k in used))
    # Some writers and solvers fail on an objective with no variable.
    terms = terms or _monomials([0.0], variables[:1])
    sense = minimize if problem.sense == "min" else maximize
    return Objective(expr=LinearExpression([*terms, problem.report(offset)]), sense=sense)


def _monomials(values: Iterable[float], variables: Iterable[Any]) -> list[Any]:
    return [
        variable if value == 1 else MonomialTermExpression((value, variable))
        for value, variable in zip(values, variables)
    ]
