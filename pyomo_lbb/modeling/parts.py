"""Read the objective and the rows one by one. What has not changed since is not read again."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from operator import is_
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentSet
from pyomo.common.errors import PyomoException
from pyomo.core import value
from pyomo.core.expr.visitor import identify_variables

from pyomo_lbb.errors import ModelError, SizeLimitError
from pyomo_lbb.model.definitions import FIXED_AT_ZERO, FIXED_NONZERO, Terms
from pyomo_lbb.modeling.polynomials import (
    Auxiliary,
    NotPolynomial,
    Polynomial,
    PolynomialReader,
    UnknownNode,
    inputs_of,
    kind_of,
)
from pyomo_lbb.support.rounding import clean_sum

_EVALUATION_ERRORS = (
    ValueError,
    TypeError,
    KeyError,
    ArithmeticError,
    AttributeError,
    PyomoException,
)


class Part(NamedTuple):
    """The objective, or a row with its constant moved to the sides."""

    terms: Terms
    lower: float
    upper: float
    uncertainty: float
    was_linear: bool
    #: The variables that count as used even without a coefficient.
    mentioned: set[int]
    #: The mutable Params and fixed variables whose values it holds.
    inputs: Sequence[Any]


class Sources(NamedTuple):
    """What expressions were read from. An expression never changes, but for these."""

    expressions: list[Any]
    inputs: list[Any]
    values: list[Any]
    named: list[Any]
    definitions: list[Any]

    @classmethod
    def of(cls, expressions: list[Any], reader: PolynomialReader) -> "Sources":
        inputs, named = list(reader.inputs.values()), list(reader.named.values())
        return cls(expressions, inputs, values_of(inputs), named, [e.expr for e in named])

    def are_still(self, expressions: list[Any]) -> bool:
        return (
            are_same(expressions, self.expressions)
            and all(named.expr is old for named, old in zip(self.named, self.definitions))
            and values_of(self.inputs) == self.values
        )


def are_same(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return len(first) == len(second) and all(map(is_, first, second))


def values_of(inputs: Sequence[Any]) -> list[Any]:
    """None for a variable that is not fixed."""
    return [item.value if item.is_fixed() else None for item in inputs]


class PartReader:
    """Binaries in ``freed`` count as variables though they are fixed."""

    def __init__(self, *, remembers: bool = False) -> None:
        self.freed, self.polynomials = ComponentSet(), self._new_reader()
        self._remembers = remembers
        #: By the ``id`` of their components: the parts of this reading, and of the one before.
        self._known: dict[int, tuple[Part, Sources]] = {}
        self._earlier: dict[int, tuple[Part, Sources]] = {}

    def start(self, freed: ComponentSet, check_time: Callable[[], None]) -> None:
        """Begin a reading. It forgets the parts whose variables have changed their kind."""
        self.freed, self.polynomials.check_time = freed, check_time
        self._earlier, self._known = self._known, {}
        if changed := self.polynomials.changed_variables():
            self._earlier = {
                key: (part, sources)
                for key, (part, sources) in self._earlier.items()
                if changed.isdisjoint(j for monomial in part.terms for j in monomial)
                and changed.isdisjoint(part.mentioned)
            }

    def objective(self, objective: Any) -> Part:
        if objective is None:
            return Part({}, -math.inf, math.inf, 0.0, True, set(), ())
        return self._recalled(objective, lambda: (None, objective.expr, None), is_row=False)

    def row(self, constraint: Any) -> Part:
        with evaluating(constraint):
            if hasattr(constraint, "template_expr"):
                _ = constraint.expr  # Pyomo fills a template in once it is asked for the expression
        return self._recalled(constraint, constraint.to_bounded_expression, is_row=True)

    def members(self, ordered_set: Any) -> tuple[list[int], list[Any]]:
        """The numbers of the variables in the order of their weights, and the inputs of that."""
        reader = self.polynomials
        with evaluating(ordered_set):
            items = sorted(ordered_set.get_items(), key=lambda item: value(item[1]))
            is_fixed = [v.fixed and v not in self.freed for v, _ in items]
            numbers = [
                (FIXED_NONZERO if value(v) else FIXED_AT_ZERO) if fixed else reader.number_of(v)
                for (v, _), fixed in zip(items, is_fixed)
            ]
        inputs = [v for (v, _), fixed in zip(items, is_fixed) if fixed]
        return numbers, inputs + [leaf for _, weight in items for leaf in inputs_of(weight)]

    def _new_reader(self) -> PolynomialReader:
        return PolynomialReader(is_binary, self._is_freed)

    def _is_freed(self, variable: Any) -> bool:
        return not isinstance(variable, Auxiliary) and variable in self.freed

    def _recalled(self, component: Any, split: Callable[[], Any], *, is_row: bool) -> Part:
        reader, key = self.polynomials, id(component)
        with evaluating(component):
            known = self._earlier.get(key)
            if not known or not known[1].are_still([component.expr]):
                reader.inputs, reader.named, reader.mentioned = {}, {}, set()
                reader.owner = component
                part = self._read(component, *split(), is_row=is_row)
                if not self._remembers:
                    return part
                known = part, Sources.of([component.expr], reader)
        self._known[key] = known
        return known[0]

    def _read(self, component: Any, lower: Any, body: Any, upper: Any, *, is_row: bool) -> Part:
        reader, sides = self.polynomials, values_of_sides(component, lower, upper)
        for side in (lower, upper):
            if side is not None and kind_of(type(side)) != "number":
                reader.read(side)
        terms, uncertainty = read_polynomial(reader, component, body, self.freed)
        return self._part(terms, sides, uncertainty, is_row)

    def _part(self, terms: Terms, sides: list[float], uncertainty: float, is_row: bool) -> Part:
        reader = self.polynomials
        if is_row and (constant := terms.pop((), 0.0)):
            for k, side in enumerate(sides):
                sides[k], error = clean_sum([side, -constant])
                uncertainty += error
        inputs = list(reader.inputs.values())
        return Part(
            terms, sides[0], sides[1], uncertainty, reader.was_linear, reader.mentioned, inputs
        )


def values_of_sides(component: Any, lower: Any, upper: Any) -> list[float]:
    sides = [
        default if side is None else float(value(side))
        for side, default in ((lower, -math.inf), (upper, math.inf))
    ]
    if any(map(math.isnan, sides)) or sides[0] == math.inf or sides[1] == -math.inf:
        raise ModelError(f"{component.name!r} has a side that is NaN or infinite. Correct it.")
    return sides


def is_binary(variable: Any) -> bool:
    """Pyomo's own test misses an integer within 0..1."""
    if not variable.is_integer():
        return False
    lower, upper = bounds_of(variable)
    return lower > -1 + 1e-9 and upper < 2 - 1e-9


def bounds_of(variable: Any) -> tuple[float, float]:
    with evaluating(variable):
        lower, upper = variable.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def with_advice_on_fixed(error: ModelError, freed: ComponentSet) -> ModelError:
    """A fixed binary counts as a variable, which is seldom what its owner expects."""
    for variable in freed:
        if repr(variable.name) in str(error):
            return ModelError(
                f"{error} {variable.name!r} is fixed, but stays a variable: to substitute it, pass "
                "assume_fixed_vars_permanent=True."
            )
    return error


@contextmanager
def evaluating(component: Any) -> Iterator[None]:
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


def read_polynomial(
    reader: PolynomialReader, component: Any, expression: Any, freed: ComponentSet
) -> Polynomial:
    if expression is None:
        raise ModelError(f"{component.name!r} has no expression. Give it one.")
    try:
        with evaluating(component):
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
        if node.is_logical_type():
            remedy = "State the condition by a binary, and multiply by that."
        message = f"{component.name!r} is not linear or polynomial in {names}"
        message += f": it holds {_shown(failure.node)}."
        raise with_advice_on_fixed(ModelError(f"{message} {remedy}"), freed) from None
    check_finite(component, polynomial.terms)
    return polynomial


def check_finite(component: Any, terms: Terms) -> None:
    if not all(map(math.isfinite, terms.values())):
        raise ModelError(
            f"{component.name!r} has a coefficient that is NaN or infinite. Correct the data."
        )


def _shown(node: Any) -> str:
    try:
        text = str(node)
    except NotImplementedError:  # a node of the user's own making
        text = type(node).__name__
    return repr(text if len(text) <= 80 else text[:77] + "...")
