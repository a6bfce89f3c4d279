"""Read a Pyomo model, once, into a problem."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.errors import PyomoException
from pyomo.common.gc_manager import PauseGC
from pyomo.core import (
    Block,
    Constraint,
    ExternalFunction,
    Objective,
    SOSConstraint,
    Suffix,
    Var,
    minimize,
    value,
)
from pyomo.core.base.block import BlockData
from pyomo.core.expr import DivisionExpression
from pyomo.core.expr.visitor import identify_variables
from pyomo.core.kernel.block import IBlock

from pyomo_lbb.errors import ModelError, SizeLimitError
from pyomo_lbb.model.bqp import BQP, bqp_of
from pyomo_lbb.model.definitions import FIXED_AT_ZERO, FIXED_NONZERO
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.model.program import OBJECTIVE, OrderedSet, Products, Program
from pyomo_lbb.modeling.polynomials import (
    NotPolynomial,
    Polynomial,
    PolynomialReader,
    Terms,
    UnknownNode,
)
from pyomo_lbb.reductions.standard_form import standard_form
from pyomo_lbb.support.arrays import Array, from_entries
from pyomo_lbb.support.rounding import clean_sum

_EVALUATION_ERRORS = (
    ValueError,
    TypeError,
    KeyError,
    ArithmeticError,
    AttributeError,
    PyomoException,
)
_REMEDIES = {
    "Disjunct": "Apply gdp.bigm or gdp.hull first.",
    "Disjunction": "Apply gdp.bigm or gdp.hull first.",
    "LogicalConstraint": "Apply core.logical_to_linear first.",
    "Arc": "Apply network.expand_arcs first.",
    "Complementarity": "Apply mpec.simple_disjunction, and then gdp.bigm.",
    "DerivativeVar": "Discretize it first, with dae.finite_difference or dae.collocation.",
    "Integral": "Discretize it first, with dae.finite_difference or dae.collocation.",
}


@dataclass(frozen=True)
class Extraction:
    """A problem and the components behind it.

    ``variables`` lists the binaries, then the others, with None for each that a reduction added
    until a block gives it a Var. The problem's rows start with ``constraints``.
    """

    problem: Problem
    variables: list[Any]
    constraints: list[Any]
    objective: Any
    #: The positions of the constraints that multiply variables, even if that cancels.
    nonlinear_rows: tuple[int, ...] = ()
    ordered_sets: tuple[Any, ...] = ()

    @property
    def binaries(self) -> list[Any]:
        return self.variables[: self.problem.size]

    def positions(self) -> ComponentMap:
        return ComponentMap((v, index) for index, v in enumerate(self.binaries) if v is not None)

    @property
    def written(self) -> list[Any]:
        """The user's own variables."""
        return [self.variables[k] for k in self.problem.written.tolist()]


def from_pyomo(model: Any) -> BQP:
    """The binary quadratic problem that a Pyomo model states now.

    Parameters and fixed variables are replaced by their values. Binaries keep the order of their
    declaration; ``problem.names`` lists them. The model is not changed. Where a term is no product
    of two binaries, new variables and rows follow the model's own, and stand for it exactly.

    Raises
    ------
    ModelError
        If a component is outside the class of problems that can be handled.
    """
    return bqp_of(extract(model).problem)


def extract(
    model: Any,
    *,
    free_fixed_binaries: bool = False,
    include: Sequence[Any] = (),
    pin_included: bool = False,
    needs_objective: bool = True,
    check_time: Callable[[], None] = lambda: None,
) -> Extraction:
    """Read ``model``. Binaries in ``include`` become variables even if unused or fixed."""
    check_components(model)
    objective = single_objective(model, needs_objective)
    # A Reference shows a component a second time.
    constraints = list(ComponentSet(model.component_data_objects(Constraint, active=True)))
    declared = ComponentSet(_declared_variables(model.model()))
    freed = ComponentSet(v for v in include if v.fixed)
    if free_fixed_binaries:
        freed.update(v for v in declared if v.fixed and is_binary(v))
    reader = PolynomialReader(is_binary, freed.__contains__, check_time)
    with PauseGC():
        goal = _polynomial(reader, objective, 0 if objective is None else objective.expr, freed)
        rows = [_row(reader, constraint, freed) for constraint in constraints]

    sets = list(ComponentSet(model.component_data_objects(SOSConstraint, active=True)))
    members = [_members(reader, ordered_set) for ordered_set in sets]
    numbers = reader.mentioned.union(j for listed in members for j in listed if j >= 0)
    for terms in chain([goal.terms], (row.terms for row in rows)):
        numbers.update(monomial[0] for monomial, c in terms.items() if len(monomial) == 1 and c)
    used = {id(v): v for v in chain(include, map(reader.variables.__getitem__, sorted(numbers)))}
    variables = [used.pop(id(v)) for v in declared if id(v) in used]
    variables += used.values()
    pinned = freed if pin_included else ComponentSet()
    column = {id(variable): index for index, variable in enumerate(variables)}
    columns = np.array([column.get(id(variable), -1) for variable in reader.variables], int)
    program = _program(model, variables, columns, pinned, objective, goal, constraints, rows)
    places = np.r_[columns, FIXED_NONZERO, FIXED_AT_ZERO]
    ordered_sets = [OrderedSet(s.name, places[m], int(s.level)) for s, m in zip(sets, members)]
    program = replace(program, ordered_sets=ordered_sets)
    try:
        problem, order = standard_form(program)
    except ModelError as error:
        raise _with_advice_on_fixed(error, freed) from None
    nonlinear = tuple(index for index, row in enumerate(rows) if not row.was_linear)
    variables = [variables[k] if k < len(variables) else None for k in order.tolist()]
    return Extraction(problem, variables, constraints, objective, nonlinear, tuple(sets))


def _members(reader: PolynomialReader, ordered_set: Any) -> list[int]:
    """The numbers of the variables, in the order of their weights."""
    with _evaluating(ordered_set):
        items = sorted(ordered_set.get_items(), key=lambda item: value(item[1]))
        terms = [next(iter(reader.read(variable).terms.items())) for variable, _ in items]
    return [key[0] if key else FIXED_NONZERO if c else FIXED_AT_ZERO for key, c in terms]


def _with_advice_on_fixed(error: ModelError, freed: ComponentSet) -> ModelError:
    """A fixed binary counts as a variable, which is seldom what its owner expects."""
    for variable in freed:
        if repr(variable.name) in str(error):
            return ModelError(
                f"{error} {variable.name!r} is fixed, but stays a variable: to substitute it, pass "
                "assume_fixed_vars_permanent=True."
            )
    return error


def check_is_model(model: Any) -> None:
    if isinstance(model, IBlock):
        raise ModelError(
            "Models from pyomo.kernel cannot be read. State the model with pyomo.environ's "
            "ConcreteModel, Var and Constraint."
        )
    if isinstance(model, Block) and model.is_indexed():
        raise ModelError(f"Block {model.name!r} is indexed. Pass one member, or the whole model.")
    if not isinstance(model, BlockData):
        raise ModelError(
            f"Expected a Pyomo model or block, but got a {type(model).__name__}. Build one with "
            "pyomo.environ.ConcreteModel or lbb.to_pyomo."
        )
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model {model.name!r} is abstract. Call create_instance() first.")
    if not model.active:
        raise ModelError(f"Block {model.name!r} is deactivated. Call its activate() first.")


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


def check_components(model: Any) -> None:
    check_is_model(model)
    for suffix in model.model().component_objects(Suffix, active=True):
        if suffix.local_name in ("sosno", "ref") and suffix.export_enabled() and len(suffix):
            raise ModelError(
                f"Suffix {suffix.name!r} states special ordered sets, which cannot be handled in "
                "that form. State them as SOSConstraint components."
            )
    for component in model.component_objects(active=True):
        if component.ctype in (
            Block,
            Constraint,
            Objective,
            SOSConstraint,
            Suffix,
            ExternalFunction,
        ):
            continue
        kind = component.ctype.__name__
        if kind in ("DerivativeVar", "Integral"):
            raise ModelError(f"{kind} {component.name!r} cannot be handled. {_REMEDIES[kind]}")
        # What else cannot be deactivated (sets, parameters, variables, ...) restricts nothing.
        if not hasattr(component, "deactivate") or not hasattr(component, "values"):
            continue
        for part in component.values():
            if getattr(part, "active", False):
                remedy = _REMEDIES.get(kind, "Rewrite it as linear rows.")
                raise ModelError(f"{kind} {part.name!r} cannot be handled. {remedy}")


def single_objective(model: Any, required: bool) -> Any:
    objectives = list(ComponentSet(model.component_data_objects(Objective, active=True)))
    if len(objectives) > 1:
        names = ", ".join(repr(objective.name) for objective in objectives[:5])
        raise ModelError(f"Several objectives are active: {names}. Deactivate all but one.")
    if required and not objectives:
        raise ModelError(f"Model {model.name!r} has no active objective. Add or activate one.")
    return objectives[0] if objectives else None


@contextmanager
def _evaluating(component: Any) -> Iterator[None]:
    try:
        yield
    except SizeLimitError as error:
        raise SizeLimitError(
            f"Multiplied out, {component.name!r} would have {error}. Give a long sum in it a "
            "variable of its own."
        ) from None
    except ModelError:
        raise
    except _EVALUATION_ERRORS as error:
        raise ModelError(
            f"{component.name!r} cannot be evaluated ({str(error).strip()}). Give every "
            "parameter and fixed variable in it a finite value."
        ) from None


def _polynomial(
    reader: PolynomialReader, component: Any, expression: Any, freed: ComponentSet
) -> Polynomial:
    if expression is None:
        raise ModelError(f"{component.name!r} has no expression. Give it one.")
    try:
        with _evaluating(component):
            polynomial = reader.read(expression)
    except UnknownNode as failure:
        raise ModelError(
            f"{component.name!r} holds {_shown(failure.node)}, a {type(failure.node).__name__}, "
            "which cannot be handled. Write it as a polynomial in Vars."
        ) from None
    except NotPolynomial as failure:
        node = failure.node
        involved = list(identify_variables(node)) if node.is_expression_type() else [node]
        names = ", ".join(repr(variable.name) for variable in involved[:5])
        remedy = "Use a Piecewise, or a binary for each value of the argument."
        if isinstance(node, DivisionExpression):
            remedy = "Multiply through by the divisor."
        elif node.is_logical_type():
            remedy = "State the condition by a binary, and multiply by that."
        message = f"{component.name!r} is not linear or polynomial in {names}"
        message += f": it holds {_shown(failure.node)}."
        raise _with_advice_on_fixed(ModelError(f"{message} {remedy}"), freed) from None
    if not all(map(math.isfinite, polynomial.terms.values())):
        raise ModelError(
            f"{component.name!r} has a coefficient that is NaN or infinite. Correct the data."
        )
    return polynomial


def _shown(node: Any) -> str:
    try:
        text = str(node)
    except NotImplementedError:  # a node of the user's own making
        text = type(node).__name__
    return repr(text if len(text) <= 80 else text[:77] + "...")


class _Row(NamedTuple):
    terms: Terms
    lower: float
    upper: float
    uncertainty: float
    was_linear: bool


def _row(reader: PolynomialReader, constraint: Any, freed: ComponentSet) -> _Row:
    """The terms of a constraint and its sides, with the constant moved over."""
    with _evaluating(constraint):
        if hasattr(constraint, "template_expr"):
            _ = constraint.expr  # Pyomo fills a template in once it is asked for the expression
        lower, body, upper = constraint.to_bounded_expression()
        sides = [
            default if side is None else float(value(side))
            for side, default in ((lower, -math.inf), (upper, math.inf))
        ]
    if any(map(math.isnan, sides)) or sides[0] == math.inf or sides[1] == -math.inf:
        raise ModelError(f"{constraint.name!r} has a side that is NaN or infinite. Correct it.")
    terms, uncertainty = _polynomial(reader, constraint, body, freed)
    if constant := terms.pop((), 0.0):
        for k, side in enumerate(sides):
            sides[k], error = clean_sum([side, -constant])
            uncertainty += error
    return _Row(terms, sides[0], sides[1], uncertainty, reader.was_linear)


def _bounds(variable: Any) -> tuple[float, float]:
    with _evaluating(variable):
        lower, upper = variable.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _program(
    model: Any,
    variables: list[Any],
    columns: Array,
    pinned: ComponentSet,
    objective: Any,
    goal: Polynomial,
    constraints: list[Any],
    rows: list[_Row],
) -> Program:
    for variable in variables:
        if not (variable.is_integer() or variable.is_continuous()):
            raise ModelError(
                f"Variable {variable.name!r} has the domain {variable.domain}, which is not an "
                "interval. Use Binary, Integers or Reals with bounds."
            )
        if variable.fixed and variable.value not in (0, 1):
            raise ModelError(f"Binary {variable.name!r} is fixed at {variable.value}. Use 0 or 1.")
    tables = [goal.terms, *(row.terms for row in rows)]
    owner = np.repeat(np.arange(len(tables)), list(map(len, tables)))
    monomials = list(chain.from_iterable(tables))
    values = np.fromiter(chain.from_iterable(map(dict.values, tables)), float, len(owner))
    degree = np.fromiter(map(len, monomials), int, len(owner))
    factors = columns[np.fromiter(chain.from_iterable(monomials), int, degree.sum())]
    start, degree = np.cumsum(degree) - degree, degree * (values != 0)
    one, two = degree == 1, degree == 2
    shape = (len(tables), len(variables))
    linear = from_entries(values[one], owner[one], factors[start[one]], shape)
    products = Products(
        owner[two] + OBJECTIVE, factors[start[two]], factors[start[two] + 1], values[two]
    )
    pairs = [(v.value, v.value) if v in pinned else _bounds(v) for v in variables]
    bounds: Array = np.array(pairs, float).reshape(-1, 2)
    for index in np.flatnonzero(np.isnan(bounds).any(axis=1))[:1]:
        raise ModelError(f"Variable {variables[index].name!r} has a NaN bound. Correct it.")
    high = [
        (
            int(owner[k]) + OBJECTIVE,
            tuple(sorted(factors[start[k] : start[k] + degree[k]].tolist())),
            float(values[k]),
        )
        for k in np.flatnonzero(degree > 2).tolist()
    ]
    return Program(
        name=model.name,
        sense="min" if objective is None or objective.sense == minimize else "max",
        constant=goal.terms.get((), 0.0),
        names=[variable.name for variable in variables],
        cost=linear[[0]].toarray()[0],
        variable_lower=bounds[:, 0],
        variable_upper=bounds[:, 1],
        integer=np.array([variable.is_integer() for variable in variables], bool),
        row_names=[constraint.name for constraint in constraints],
        matrix=linear[1:],
        lower=np.array([row.lower for row in rows]),
        upper=np.array([row.upper for row in rows]),
        products=products,
        monomials=high,
        row_uncertainty=np.array([row.uncertainty for row in rows]),
        objective_name="objective" if objective is None else objective.name,
    )
