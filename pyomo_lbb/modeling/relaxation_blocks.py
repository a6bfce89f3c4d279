"""Write a relaxation as a Pyomo block, in lifted or in certificate form."""

from typing import Any

import numpy as np
from pyomo.core import (
    Constraint,
    NonNegativeReals,
    Objective,
    Reals,
    Set,
    Var,
    maximize,
    minimize,
)
from pyomo.core.base.param import ScalarParam
from pyomo.core.expr import LinearExpression

from pyomo_lbb.modeling.components import add_rows, index_set, labels, own_objective, row_bodies
from pyomo_lbb.modeling.reading import Extraction
from pyomo_lbb.relaxation.dual import DualLP
from pyomo_lbb.relaxation.lifted import LiftedLP
from pyomo_lbb.support.arrays import Array

#: The constraint of the lifted form that holds each family of rows.
ROW_NAMES = {
    "y": "rows",
    "Y": "row_products",
    "V": "complement_products",
    "Omega": "upper_products",
    "Lambda": "lower_products",
    "alpha": "linearizable",
    "cuts": "cuts",
}


def rewritten_rows(source: Extraction) -> Array:
    """The rows that the block states: those written with products, and those of the reductions."""
    rewritten = np.diff(source.problem.row_products.indptr) > 0
    rewritten[len(source.constraints) :] = rewritten[list(source.nonlinear_rows)] = True
    return rewritten


def replaced_parts(source: Extraction, *, all_rows: bool = False) -> list[Any]:
    """The user's components that the block takes the place of."""
    rows = zip(source.constraints, rewritten_rows(source) | all_rows)
    return [source.objective, *source.ordered_sets, *(row for row, is_new in rows if is_new)]


def add_products(block: Any, source: Extraction, lp: LiftedLP) -> None:
    """The products and the rows of ``lp``, without an objective."""
    block.X = Var(Set(dimen=2, initialize=[]), domain=NonNegativeReals, dense=False)
    extend_lifted_block(block, source, lp)


def add_lifted_form(block: Any, source: Extraction, lp: LiftedLP) -> None:
    add_products(block, source, lp)
    block.objective = own_objective(source.problem, lp.cost, [*source.variables, *block.X.values()])


def extend_lifted_block(
    block: Any, source: Extraction, lp: LiftedLP
) -> list[tuple[Any, list[Any]]]:
    """Add the columns and rows of ``lp`` that are missing. Return their indices by component."""
    pairs = labels(np.column_stack(np.divmod(lp.columns.pairs, max(source.problem.size, 1))))
    present = set(block.X)
    added = [(block.X, [pair for pair in pairs if pair not in present])]
    block.X.index_set().update(added[0][1])
    variables = [*source.variables, *map(block.X.__getitem__, pairs)]
    for family in lp.families:
        name, wanted = ROW_NAMES[family.name], np.ones(len(family.rhs), bool)
        if family.name == "y":
            wanted = rewritten_rows(source)[lp.sides.row[family.index[:, 0]]]
        if block.component(name) is not None:
            present = set(block.component(name))
            wanted &= np.array([key not in present for key in labels(family.index)], bool)
        bodies = row_bodies(family.matrix[wanted], variables)
        index, rhs, equal = family.index[wanted], family.rhs[wanted], family.equal[wanted]
        added.append(add_rows(block, name, index, bodies, rhs, equal))
    return added


class CurrentBound(ScalarParam):
    """The value of a binary while it is fixed, and otherwise its bound ``when_free``.

    The certificate form holds no ``x``, so a plain number would go stale on ``unfix()``.
    """

    def __init__(self, variable: Any, when_free: float) -> None:
        super().__init__(mutable=True, initialize=when_free)
        self._watched = (variable, when_free)

    def __call__(self, exception: Any = True) -> float:
        variable, when_free = self._watched
        return variable.value if variable.fixed else when_free

    value = property(__call__)


def add_certificate_form(
    block: Any, source: Extraction, lp: LiftedLP, dual: DualLP, fixed: Array
) -> None:
    problem = source.problem
    variables, terms = [], []
    for group in dual.groups:
        component = Var(index_set(group.index), domain=NonNegativeReals)
        block.add_component(group.name, component)
        for key, free, gain in zip(labels(group.index), group.free.tolist(), group.gain.tolist()):
            variables.append(component[key])
            if free:
                component[key].domain = Reals
            if group.name in ("sigma", "tau") and key < problem.size and fixed[key]:
                bound = CurrentBound(source.variables[key], float(group.name == "tau"))
                block.add_component(f"{group.name}_bound_{key}", bound)
                gain = bound if group.name == "sigma" else -bound
            elif gain == 0:
                continue
            terms.append(problem.sign * gain * component[key])
    first = len(source.variables)
    pairs = np.column_stack(np.divmod(lp.columns.pairs, max(problem.size, 1)))
    parts = (
        ("vector_inequality", np.arange(first)[:, None], slice(None, first)),
        ("matrix_inequality", pairs, slice(first, None)),
    )
    for name, index, span in parts:
        bodies = row_bodies(dual.matrix[span], variables)
        add_rows(block, name, index, bodies, dual.rhs[span], dual.equal[span], at_least=False)
    # The optimal multipliers are not unique and can be huge. Summed again from the eight digits
    # that CBC reports, they give nonsense, so the solver reports the sum itself.
    block.total = Var()
    block.total_definition = Constraint(expr=LinearExpression([*terms, -block.total]) == 0)
    block.objective = Objective(
        expr=block.total + problem.constant, sense=maximize if problem.sense == "min" else minimize
    )
