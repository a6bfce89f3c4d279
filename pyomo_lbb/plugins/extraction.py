"""Read a Pyomo model, once, into a BQP."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.errors import PyomoException
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Constraint, ExternalFunction, Objective, Suffix, Var, minimize, value
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from pyomo_lbb.arrays import Array, from_entries
from pyomo_lbb.assembly import OBJECTIVE, Program, assemble
from pyomo_lbb.errors import ModelError
from pyomo_lbb.problem import BQP, ROW_TOLERANCE

_REMEDIES = {
    "Disjunct": "Apply gdp.bigm or gdp.hull first.",
    "Disjunction": "Apply gdp.bigm or gdp.hull first.",
    "LogicalConstraint": "Apply core.logical_to_linear first.",
}


@dataclass(frozen=True)
class Extraction:
    """A problem and the components behind it.

    ``variables`` lists the binaries, then the others. The problem's rows start with
    ``constraints``; any further ones stand for bounds that pin a binary.
    """

    problem: BQP
    variables: list[Any]
    constraints: list[Any]
    objective: Any

    @property
    def binaries(self) -> list[Any]:
        return self.variables[: self.problem.size]

    def positions(self) -> ComponentMap:
        return ComponentMap((variable, index) for index, variable in enumerate(self.binaries))


def from_pyomo(model: Any) -> BQP:
    """The binary quadratic problem that a Pyomo model states now.

    Parameters and fixed variables are replaced by their values. Binaries keep the order of their
    declaration; ``problem.names`` lists them. The model is not changed.

    Raises
    ------
    ModelError
        If a component is outside the class of problems that can be handled.
    """
    return extract(model).problem


def extract(
    model: Any,
    *,
    free_fixed_binaries: bool = False,
    include: Sequence[Any] = (),
    pin_included: bool = False,
    needs_objective: bool = True,
) -> Extraction:
    """Read ``model``. Binaries in ``include`` become variables even if unused or fixed."""
    check_is_model(model)
    _refuse_unknown_components(model)
    objective = _single_objective(model, needs_objective)
    # A Reference shows a component a second time.
    constraints = list(ComponentSet(model.component_data_objects(Constraint, active=True)))
    declared = ComponentSet(_declared_variables(model.model()))
    freed = ComponentSet(v for v in include if v.fixed)
    if free_fixed_binaries:
        freed.update(v for v in declared if v.fixed and is_binary(v))
    with PauseGC(), _unfixed(freed):
        goal = _terms(objective, objective.expr if objective is not None else 0, freed)
        rows = [_row(constraint, freed) for constraint in constraints]

    used = {id(v): v for v in include}
    for terms in chain([goal], (terms for terms, _, _ in rows)):
        used.update((id(v), v) for v in terms.linear_vars)
        used.update((id(v), v) for pair in terms.quadratic_vars for v in pair)
    variables = [used.pop(id(v)) for v in declared if id(v) in used]
    variables += used.values()
    pinned = freed if pin_included else ComponentSet()
    program = _program(model, variables, pinned, objective, goal, constraints, rows)
    problem, order = assemble(program)
    return Extraction(problem, [variables[index] for index in order], constraints, objective)


def check_is_model(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(
            f"Expected a Pyomo model or block, but got a {type(model).__name__}. Build one with "
            "pyomo.environ.ConcreteModel or lbb.to_pyomo."
        )
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model {model.name!r} is abstract. Call create_instance() first.")


def is_binary(variable: Any) -> bool:
    """Pyomo's own test misses an integer within 0..1."""
    if not variable.is_integer():
        return False
    lower, upper = _bounds(variable)
    return lower > -1 + 1e-9 and upper < 2 - 1e-9


def _declared_variables(root: Any) -> Iterator[Any]:
    """All variables, also those on deactivated blocks and on disjuncts."""
    blocks = [root]
    for block in blocks:
        for component in block.component_objects(descend_into=False):
            if component.is_reference():
                continue
            if component.ctype is Var:
                yield from component.values()
            elif isinstance(component, Block):
                blocks.extend(component.values())


def _refuse_unknown_components(model: Any) -> None:
    for component in model.component_objects(active=True):
        if component.ctype in (Block, Constraint, Objective, Suffix, ExternalFunction):
            continue
        # What cannot be deactivated (sets, parameters, variables, ...) restricts nothing.
        if not hasattr(component, "deactivate") or not hasattr(component, "values"):
            continue
        for part in component.values():
            if getattr(part, "active", False):
                kind = component.ctype.__name__
                remedy = _REMEDIES.get(kind, "Rewrite it as linear rows, or deactivate it.")
                raise ModelError(f"{kind} {part.name!r} cannot be handled. {remedy}")


def _single_objective(model: Any, required: bool) -> Any:
    objectives = list(ComponentSet(model.component_data_objects(Objective, active=True)))
    if len(objectives) > 1:
        names = ", ".join(repr(objective.name) for objective in objectives[:5])
        raise ModelError(f"Several objectives are active: {names}. Deactivate all but one.")
    if required and not objectives:
        raise ModelError(f"Model {model.name!r} has no active objective. Add or activate one.")
    return objectives[0] if objectives else None


@contextmanager
def _unfixed(variables: ComponentSet) -> Iterator[None]:
    try:
        for variable in variables:
            variable.fixed = False
        yield
    finally:
        for variable in variables:
            variable.fixed = True


@contextmanager
def _evaluating(component: Any) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, ArithmeticError, AttributeError, PyomoException) as error:
        raise ModelError(
            f"{component.name!r} cannot be evaluated ({str(error).strip()}). Give every "
            "parameter and fixed variable in it a finite value."
        ) from None


def _terms(component: Any, expression: Any, freed: ComponentSet) -> Any:
    if expression is None:
        raise ModelError(f"{component.name!r} has no expression. Give it one.")
    with _evaluating(component):
        terms = generate_standard_repn(expression, compute_values=True, quadratic=True)
        numbers = chain([terms.constant], terms.linear_coefs, terms.quadratic_coefs)
        finite = all(map(math.isfinite, numbers))
    if terms.nonlinear_expr is not None:
        involved = list(identify_variables(terms.nonlinear_expr, include_fixed=False))
        remedy = "Rewrite it with products of at most two binaries."
        if any(variable in freed for variable in involved):
            remedy += " To substitute fixed binaries, pass assume_fixed_vars_permanent=True."
        names = ", ".join(variable.name for variable in involved[:5])
        raise ModelError(f"{component.name!r} is not linear or quadratic in {names}. {remedy}")
    if not finite:
        raise ModelError(
            f"{component.name!r} has a coefficient that is NaN or infinite. Correct the data."
        )
    return terms


def _row(constraint: Any, freed: ComponentSet) -> tuple[Any, float, float]:
    """The terms of a constraint and its sides, with the constant moved over."""
    with _evaluating(constraint):
        lower, body, upper = constraint.to_bounded_expression()
        sides = [
            default if side is None else float(value(side))
            for side, default in ((lower, -math.inf), (upper, math.inf))
        ]
    if any(map(math.isnan, sides)) or sides[0] == math.inf or sides[1] == -math.inf:
        raise ModelError(f"{constraint.name!r} has a side that is NaN or infinite. Correct it.")
    terms = _terms(constraint, body, freed)
    constant = float(terms.constant)
    sides = [side - constant for side in sides]
    if constant != round(constant):
        sides = [
            0.0 if abs(side) <= 1e-3 * ROW_TOLERANCE * abs(constant) else side for side in sides
        ]
    return terms, sides[0], sides[1]


def _bounds(variable: Any) -> tuple[float, float]:
    with _evaluating(variable):
        lower, upper = variable.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _program(
    model: Any,
    variables: list[Any],
    pinned: ComponentSet,
    objective: Any,
    goal: Any,
    constraints: list[Any],
    rows: list[tuple[Any, float, float]],
) -> Program:
    for variable in variables:
        if not (variable.is_integer() or variable.is_continuous()):
            raise ModelError(
                f"Variable {variable.name!r} has the domain {variable.domain}, which is not an "
                "interval. Use Binary, Integers or Reals with bounds."
            )
        if variable.fixed and variable.value not in (0, 1):
            raise ModelError(f"Binary {variable.name!r} is fixed at {variable.value}. Use 0 or 1.")
    column = {id(variable): index for index, variable in enumerate(variables)}
    owners: list[int] = []
    columns: list[int] = []
    values: list[float] = []
    products: tuple[list[Any], ...] = ([], [], [], [])
    for row, terms in enumerate([goal, *(terms for terms, _, _ in rows)], OBJECTIVE):
        owners += [row - OBJECTIVE] * len(terms.linear_vars)
        columns += [column[id(variable)] for variable in terms.linear_vars]
        values += terms.linear_coefs
        if terms.quadratic_vars:
            products[0].extend([row] * len(terms.quadratic_vars))
            products[1].extend([column[id(first)] for first, _ in terms.quadratic_vars])
            products[2].extend([column[id(second)] for _, second in terms.quadratic_vars])
            products[3].extend(terms.quadratic_coefs)
    linear = from_entries(values, owners, columns, (len(rows) + 1, len(variables)))
    pairs = [(v.value, v.value) if v in pinned else _bounds(v) for v in variables]
    bounds: Array = np.array(pairs, float).reshape(-1, 2)
    for index in np.flatnonzero(np.isnan(bounds).any(axis=1))[:1]:
        raise ModelError(f"Variable {variables[index].name!r} has a NaN bound. Correct it.")
    row_of, first, second = (np.array(part, np.int64) for part in products[:3])
    return Program(
        name=model.name,
        sense="min" if objective is None or objective.sense == minimize else "max",
        constant=float(goal.constant),
        names=[variable.name for variable in variables],
        cost=linear[[0]].toarray()[0],
        variable_lower=bounds[:, 0],
        variable_upper=bounds[:, 1],
        integer=np.array([variable.is_integer() for variable in variables], bool),
        row_names=[constraint.name for constraint in constraints],
        matrix=linear[1:],
        lower=np.array([lower for _, lower, _ in rows]),
        upper=np.array([upper for _, _, upper in rows]),
        products=(row_of, first, second, np.array(products[3], float)),
        objective_name="objective" if objective is None else objective.name,
    )
