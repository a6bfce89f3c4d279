"""Read a linear Pyomo model into arrays, again and again. Unchanged rows are read once."""

import math
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo.core import Constraint, value
from pyomo.core.base.var import VarData
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    LinearExpression,
    MonomialTermExpression,
)

from pyomo_lbb.backends.lp import LP
from pyomo_lbb.model.problem import INFINITY
from pyomo_lbb.modeling.polynomials import NotPolynomial, PolynomialReader
from pyomo_lbb.support.arrays import Array, Sparse, from_entries, locate

_NUMBERS = (int, float)
#: The block's constraints whose indices the engine needs.
_NUMBERED = (
    "row_products",
    "complement_products",
    "upper_products",
    "lower_products",
    "matrix_inequality",
    "vector_inequality",
)


class NotLinear(Exception):
    """The model is no LP as it stands, or holds a value that the general reader should report."""


class Rows(NamedTuple):
    matrix: Sparse
    lower: Array
    upper: Array


class LinearModel(NamedTuple):
    """The objective is ``sign`` times the sum of the LP's cost and ``constant``."""

    lp: LP
    sign: int
    constant: float
    variables: list[Any]
    constraints: list[Any]
    #: For each of the block's constraints by name: the indices of its active rows, and their
    #: places.
    places: dict[str, tuple[Array, Array]]


class LinearReader:
    """A variable keeps its column from one reading to the next. Fixing it changes its bounds."""

    def __init__(self) -> None:
        self._variables: list[Any] = []
        #: The variables' ``id`` in rising order, and the column of each. This beats a dictionary.
        self._ids = self._columns = np.zeros(0, np.int64)
        self._known: dict[str, tuple[list[Any], Rows, Array]] = {}
        self._objective: tuple[Any, Sparse, float] | None = None

    def columns_of(self, variables: Any) -> Array:
        """Raises ``NotLinear`` if one is no variable."""
        variables = list(variables)
        ids = np.fromiter(map(id, variables), np.int64, len(variables))
        places = locate(self._ids, ids)
        if len(unknown := np.flatnonzero(places < 0)):
            first = unknown[np.sort(np.unique(ids[unknown], return_index=True)[1])]
            new, count = list(map(variables.__getitem__, first.tolist())), len(self._variables)
            if not all(issubclass(kind, VarData) for kind in set(map(type, new))):
                raise NotLinear
            self._variables += new
            order = np.argsort(every := np.r_[self._ids, ids[first]], kind="stable")
            self._ids = every[order]
            self._columns = np.r_[self._columns, count + np.arange(len(new))][order]
            places = np.searchsorted(self._ids, ids)
        return self._columns[places]

    def read(self, model: Any, block: Any, objective: Any) -> LinearModel:
        constraints: list[Any] = []
        parts, places = [], {}
        for component in block.component_objects(Constraint, active=True, descend_into=False):
            rows = [row for row in component.values() if row.active]
            found, index = self._block_rows(component.local_name, rows)
            places[component.local_name] = index, len(constraints) + np.arange(len(rows))
            constraints += rows
            parts.append(found)
        seen = set(map(id, constraints))
        own: dict[int, Any] = {}
        for component in model.component_objects(Constraint, active=True):
            if component.parent_block() is not block:
                own.update((id(r), r) for r in component.values() if r.active and id(r) not in seen)
        constraints += own.values()
        parts.append(self._any_rows(list(own.values())))
        cost, constant = self._cost(objective.expr)
        sign, width = int(objective.sense), len(self._variables)
        matrices = [
            sp.csr_array((m.data, m.indices, m.indptr), (m.shape[0], width))
            for m in (cost, *(p.matrix for p in parts))
        ]
        sides = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
        numbers = [*sides, *self._bounds()]
        matrix, cost = sp.vstack(matrices[1:], format="csr"), matrices[0].toarray()[0]
        if not (np.isfinite(matrix.data).all() and np.isfinite(cost).all()) or any(
            np.isnan(a).any() for a in numbers
        ):
            raise NotLinear
        row_lower, row_upper, lower, upper = (
            np.where(np.abs(a) >= INFINITY, np.copysign(np.inf, a), a) for a in numbers
        )
        lp = LP(sign * cost, matrix, row_lower, row_upper, lower, upper)
        return LinearModel(lp, sign, sign * constant, list(self._variables), constraints, places)

    def _block_rows(self, name: str, rows: list[Any]) -> tuple[Rows, Array]:
        """An expression never changes, so one of plain numbers is known by its identity."""
        expressions = [row.expr for row in rows]
        if name in self._known:
            before, found, index = self._known[name]
            if len(before) == len(expressions) and all(a is b for a, b in zip(before, expressions)):
                return found, index
        index = (
            np.array([row.index() for row in rows], int).reshape(len(rows), -1)
            if name in _NUMBERED and rows
            else np.zeros((0, 2), int)
        )
        if (plain := self._plain_rows(expressions)) is None:
            return self._any_rows(rows), index
        self._known[name] = expressions, plain, index
        return plain, index

    def _plain_rows(self, expressions: list[Any]) -> Rows | None:
        bodies, sides = [], []
        for expression in expressions:
            if type(expression) not in (EqualityExpression, InequalityExpression):
                return None
            body, side = expression.args
            ends = (side, side) if type(expression) is EqualityExpression else (-math.inf, side)
            if type(body) in _NUMBERS:
                body, side, ends = side, body, (body, body if ends[0] is side else math.inf)
            if type(body) is not LinearExpression or type(side) not in _NUMBERS:
                return None
            bodies.append(body.args)
            sides.append(ends)
        matrix = self._plain_sums(bodies)
        return None if matrix is None else Rows(matrix, *np.reshape(sides, (-1, 2)).T.astype(float))

    def _plain_sums(self, bodies: list[Any]) -> Sparse | None:
        """None unless each term is a variable, or a number times one."""
        variables = list(chain.from_iterable(bodies))
        scaled = [k for k, term in enumerate(variables) if type(term) is MonomialTermExpression]
        factors, weights = [], np.ones(len(variables))
        for k in scaled:
            factor, variables[k] = variables[k].args
            factors.append(factor)
        if set(map(type, factors)) - {*_NUMBERS}:
            return None
        try:
            columns = self.columns_of(variables)
        except NotLinear:
            return None
        weights[scaled] = factors
        owner = np.repeat(np.arange(len(bodies)), list(map(len, bodies)))
        return from_entries(weights, owner, columns, (len(bodies), len(self._variables)))

    def _any_rows(self, rows: list[Any]) -> Rows:
        matrix, constants = self._any_sums([row.body for row in rows])
        sides = np.array([(row.lb, row.ub) for row in rows], float).reshape(-1, 2)
        sides = np.where(np.isnan(sides), [-np.inf, np.inf], sides) - constants[:, None]
        return Rows(matrix, sides[:, 0], sides[:, 1])

    def _any_sums(self, expressions: list[Any]) -> tuple[Sparse, Array]:
        reader = PolynomialReader(lambda _: False, lambda _: True)
        try:
            tables = [reader.read(expression).terms for expression in expressions]
        except (NotPolynomial, ValueError, TypeError, ArithmeticError):
            raise NotLinear from None
        constants = np.array([table.pop((), 0.0) for table in tables])
        if reader.mentioned and any(len(key) > 1 for table in tables for key in table):
            raise NotLinear
        columns = self.columns_of(reader.variables)[[key[0] for table in tables for key in table]]
        owner = np.repeat(np.arange(len(tables)), list(map(len, tables)))
        weights = [weight for table in tables for weight in table.values()]
        return from_entries(weights, owner, columns, (len(tables), len(self._variables))), constants

    def _cost(self, expression: Any) -> tuple[Sparse, float]:
        if self._objective and self._objective[0] is expression:
            return self._objective[1:]
        terms = expression.args if type(expression) is LinearExpression else ()
        if (
            terms
            and type(terms[-1]) in _NUMBERS
            and (plain := self._plain_sums([terms[:-1]])) is not None
        ):
            self._objective = expression, plain, terms[-1]
            return self._objective[1:]
        matrix, constants = self._any_sums([expression])
        return matrix, float(constants[0])

    def _bounds(self) -> tuple[Array, Array]:
        """Most variables have a shared domain and nothing else, and ``bounds`` is slow."""
        variables, last, shared = self._variables, None, (0.0, 0.0)
        ends = []
        for variable in variables:
            if variable.fixed:
                if variable.value is None:
                    raise NotLinear
                ends.append((value(variable),) * 2)
                continue
            is_plain = variable._lb is None and variable._ub is None
            if is_plain and variable.domain is last:
                ends.append(shared)
                continue
            if not variable.is_continuous():
                raise NotLinear
            low, high = variable.bounds
            ends.append((-math.inf if low is None else low, math.inf if high is None else high))
            if is_plain:
                last, shared = variable.domain, ends[-1]
        both = np.fromiter(chain.from_iterable(ends), float, 2 * len(ends))
        return both[::2], both[1::2]
