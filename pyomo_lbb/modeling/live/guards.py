"""Rows that say nothing, but cannot be evaluated once a Param that a block rests on has changed.

Every writer and solver evaluates them, so none can return a stale answer.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pyomo.core import Constraint, Set

from pyomo_lbb.modeling.components import linear_sum
from pyomo_lbb.modeling.live.computed import Unchanged, computed
from pyomo_lbb.modeling.polynomials import inputs_of
from pyomo_lbb.modeling.reading import Extraction, Reading
from pyomo_lbb.support.arrays import Array


def add_guards(block: Any, guards: Iterable[Unchanged], variables: Sequence[Any]) -> list[Any]:
    """Returns the indices of the new rows. The certificate form has its guards in its objective."""
    added = []
    for guard in guards:
        if guard.inputs and (block.component("total") is not None or not variables):
            block.objective.expr = block.objective.expr + computed(block, guard)
        elif guard.inputs:
            if block.component("guards") is None:
                block.guards = Constraint(Set(dimen=1, initialize=[]))
            block.guards.index_set().add(index := len(block.guards))
            block.guards[index] = linear_sum([0.0], variables[:1]) <= computed(block, guard)
            added.append(index)
    return added


def inputs_of_bounds(variables: Iterable[Any]) -> list[Any]:
    ends = (end for v in variables if v is not None for end in (v._lb, v._ub) if end is not None)
    return [item for end in ends for item in inputs_of(end)]


def without_variables(inputs: Iterable[Any]) -> list[Any]:
    return [item for item in inputs if not item.is_variable_type()]


def guard_rewritten(
    block: Any, reading: Reading, source: Extraction, name: str, rows: Array, permanent: bool
) -> None:
    """For a block that rests on the objective, on ``rows``, and on what the reductions used."""
    problem, count = source.problem, len(source.constraints)
    is_used = rows[:count] | problem.is_quadratic[:count]
    is_used[list(source.nonlinear_rows)] = True
    inputs = [*reading.set_inputs, *reading.parts[-1].inputs]
    is_used |= bool(problem.definitions)  # any row may have given a factor its bounds
    if problem.definitions or (is_used & problem.has_others[:count]).any():
        inputs += inputs_of_bounds(source.written)
    inputs += inputs_of_bounds(v for v in source.binaries if v.lb == v.ub)
    inputs += [item for k in np.flatnonzero(is_used).tolist() for item in reading.parts[k].inputs]
    inputs = without_variables(inputs) if permanent else inputs
    add_guards(block, [Unchanged(f"the block of {name}", inputs)], source.variables)
