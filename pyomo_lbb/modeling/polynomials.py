"""Multiply Pyomo expressions out, without recursion and with an eye on terms that cancel."""

import math
from collections.abc import Callable, Generator
from functools import cache
from typing import Any, NamedTuple

from pyomo.core import expr, value
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.core.kernel.expression import IIdentityExpression

from pyomo_lbb.errors import SizeLimitError
from pyomo_lbb.model.definitions import Terms
from pyomo_lbb.modeling import conditions
from pyomo_lbb.support.memory import default_limit
from pyomo_lbb.support.rounding import clean_sum

#: The numbers of its variables in rising order, each as often as it is a factor.
Monomial = tuple[int, ...]
#: The most terms of degree 3 or more that one product may have, and the highest degree.
MAX_EXPANSION, MAX_DEGREE = 5_000_000, 10_000
_BYTES_PER_TERM = 150
_NODES_BETWEEN_CHECKS = 20_000
_LEAVES = ("variable", "number", "other")


class Polynomial(NamedTuple):
    """``uncertainty`` is what rounding may have left in the coefficients where terms cancelled."""

    terms: Terms
    uncertainty: float = 0.0

    @property
    def constant(self) -> float | None:
        """Its value, if it has no variable."""
        if len(self.terms) > (() in self.terms):
            return None
        return self.terms.get((), 0.0)


class NotPolynomial(Exception):
    """``node`` applies a function to a variable."""

    def __init__(self, node: Any) -> None:
        self.node = node


class UnknownNode(NotPolynomial):
    """``node`` is of a type whose meaning the reader does not know."""


class Auxiliary:
    """It passes for a variable, and stands for a function as in ``model.program.Function``."""

    fixed = False

    def __init__(self, name: str, kind: str, arguments: list[Terms]) -> None:
        self.name, self.kind, self.arguments = name, kind, arguments
        self.bounds = (0, 1) if kind == "step" else (None, None)

    def is_integer(self) -> bool:
        return self.kind == "step"

    def is_continuous(self) -> bool:
        return self.kind != "step"

    def is_expression_type(self, *_: Any) -> bool:
        return False


_Steps = Generator[Any, Polynomial, Polynomial]


class PolynomialReader:
    """Numbers the variables as it meets them. Fixed ones are constants, unless ``is_kept``."""

    def __init__(
        self,
        is_binary: Callable[[Any], bool],
        is_kept: Callable[[Any], bool],
        check_time: Callable[[], None] = lambda: None,
    ) -> None:
        self.variables: list[Any] = []
        #: Variables that count as used even without a coefficient: the factors of products, and
        #: those whose terms cancel only up to rounding. Stored certificates rely on this choice.
        self.mentioned: set[int] = set()
        #: Whether the last expression was linear as it stood, before anything cancelled.
        self.was_linear = True
        #: By ``id``: the mutable Params and fixed variables whose values were taken, and the named
        #: expressions that were followed. A caller may put a new table in the place of each.
        self.inputs: dict[int, Any] = {}
        self.named: dict[int, Any] = {}
        #: The component that is being read, for the names of functions.
        self.owner: Any = None
        self._is_binary, self._is_kept, self.check_time = is_binary, is_kept, check_time
        self._numbers: dict[int, Monomial] = {}
        self._binaries: set[int] = set()
        self._nodes = 0

    def read(self, expression: Any) -> Polynomial:
        """Each generator yields the subexpressions that it needs, so any depth will do."""
        self.was_linear = True
        pending: list[_Steps] = [self._collect(expression)]
        result: Any = None
        while pending:
            try:
                pending.append(self._collect(pending[-1].send(result)))
                result = None
            except StopIteration as finished:
                pending.pop()
                result = finished.value
        return result

    def number_of(self, variable: Any) -> int:
        return (self._numbers.get(id(variable)) or self._register(variable))[0]

    def changed_variables(self) -> set[int]:
        """Those that are now fixed, and those that have become binary or ceased to be."""
        binaries = {j for j, variable in enumerate(self.variables) if self._is_binary(variable)}
        changed, self._binaries = binaries ^ self._binaries, binaries
        return changed.union(j for j, variable in enumerate(self.variables) if variable.fixed)

    def _collect(self, root: Any) -> _Steps:
        """Sums and constant factors are flattened, so that all addends of a term meet at once."""
        total, stack = _Sum(self.mentioned), [(root, 1.0)]
        while stack:
            node, scale = stack.pop()
            self._count(1)
            kind = kind_of(type(node))
            if term := self._term(node):
                total.add(term[0], scale * term[1])
            elif kind == "sum":
                for argument in node.args:
                    if term := self._term(argument):
                        total.add(term[0], scale * term[1])
                    else:
                        stack.append((argument, scale))
                self._count(node.nargs())
            elif kind == "negation":
                stack.append((node.arg(0), -scale))
            elif kind == "product":
                first, second = node.args
                if (term := self._term(second)) and not term[0]:
                    first, second = second, first
                left = self._leaf(first) or (yield first)
                if left.constant is None or left.uncertainty:
                    right = self._leaf(second) or (yield second)
                    total.add_all(self._product(left, right), scale)
                elif left.constant:
                    stack.append((second, scale * left.constant))
            elif kind == "division":
                stack.append((yield from self._quotient(node, scale)))
            elif kind == "power":
                exponent = yield from self._constant(node, node.arg(1))
                if exponent < 0 and not exponent % 1 and node.is_potentially_variable():
                    divisor = expr.PowExpression((node.arg(0), -exponent))
                    stack.append((expr.DivisionExpression((1, divisor)), scale))
                else:
                    total.add_all(self._power(node, (yield node.arg(0)), exponent), scale)
            elif kind == "extremum":
                stack.append((yield from self._extremum(node, scale)))
            elif kind == "choice":
                stack += [(part, scale) for part in (yield from self._branches(node))]
            elif kind == "named":
                stack.append((self._definition_of(node), scale))
            elif kind == "item":
                stack.append(((yield from self._item(node)), scale))
            else:
                total.add((), scale * float((yield from self._function(node))))
        return total.finished()

    def _constant(self, node: Any, argument: Any) -> Generator[Any, Polynomial, float]:
        if (constant := (yield argument).constant) is None:
            raise NotPolynomial(node)
        return constant

    def _quotient(self, node: Any, scale: float) -> Generator[Any, Polynomial, tuple[Any, float]]:
        """A node and a scale that have the product ``node * scale``."""
        if (divisor := (yield node.arg(1))).constant is not None:
            return node.arg(0), scale / divisor.constant
        numerator = (yield node.arg(0)).terms
        if not self._binaries.issuperset(j for key in numerator for j in key):
            return self._auxiliary("a ratio", "ratio", [numerator, divisor.terms]), scale
        # Binaries times the reciprocal have the stronger relaxation.
        reciprocal = self._auxiliary("a ratio", "ratio", [{(): 1.0}, divisor.terms])
        return expr.ProductExpression((node.arg(0), reciprocal)), scale

    def _extremum(self, node: Any, scale: float) -> Generator[Any, Polynomial, tuple[Any, float]]:
        """``abs`` and ``min`` are maxima too."""
        sign, arguments = -1.0 if isinstance(node, expr.MinExpression) else 1.0, []
        for argument in (
            (*node.args, -node.arg(0)) if isinstance(node, expr.AbsExpression) else node.args
        ):
            arguments.append({key: sign * c for key, c in (yield argument).terms.items() if c})
        if not any(key for terms in arguments for key in terms):
            return max(terms.get((), 0.0) for terms in arguments), sign * scale
        return self._auxiliary(node.getname(), "max", arguments), sign * scale

    def _branches(self, node: Any) -> Generator[Any, Polynomial, list[Any]]:
        """Nodes whose sum is an ``Expr_if``."""
        condition, then, otherwise = node.args
        try:
            return [then if (yield from self._function(condition)) else otherwise]
        except UnknownNode:
            raise
        except NotPolynomial:
            holds = yield from self._truth(condition)
        return [
            expr.ProductExpression((holds, then)),
            expr.ProductExpression((1 - holds, otherwise)),
        ]

    def _truth(self, condition: Any) -> Generator[Any, Polynomial, Any]:
        def at_least(expression: Any, is_strict: bool) -> conditions.Steps:
            terms = {key: c for key, c in (yield expression).terms.items() if c}
            used = sorted({j for key in terms for j in key})
            if len(used) <= 1 and self._binaries.issuperset(used):
                off, on = (
                    int(v > 0 or (v == 0 and not is_strict))
                    for v in (terms.get((), 0), clean_sum([*terms.values()])[0])
                )
                return off + sum((on - off) * expr.SumExpression([self.variables[j]]) for j in used)
            whole = conditions.made_whole(terms, is_strict)
            if whole is None or not all(self.variables[j].is_integer() for j in used):
                raise NotPolynomial(condition)
            return expr.SumExpression([self._auxiliary("a condition", "step", [whole])])

        def leaf(node: Any) -> conditions.Steps:
            if (kind := kind_of(type(node))) == "named":
                return (yield from conditions.truth(self._definition_of(node), at_least, leaf))
            if kind == "boolean" and (binary := node.get_associated_binary()) is not None:
                return int(node.value) if node.fixed and not self._is_kept(binary) else binary
            if kind == "boolean" or (kind != "number" and not node.is_numeric_type()):
                return int(bool((yield from self._function(node))))
            return 1 - (yield from conditions.is_zero(node, at_least))

        self.was_linear = False
        return (yield from conditions.truth(condition, at_least, leaf))

    def _auxiliary(self, label: str, kind: str, arguments: list[Terms]) -> Auxiliary:
        self.was_linear = False
        self.mentioned.update(j for terms in arguments for key in terms for j in key)
        if not all(math.isfinite(c) for terms in arguments for c in terms.values()):
            raise ValueError(f"{label} holds a number that is NaN or infinite")
        found = Auxiliary(f"{label} in {getattr(self.owner, 'name', 'a row')}", kind, arguments)
        self._register(found)
        return found

    def _input(self, node: Any) -> tuple[Monomial, float]:
        """A fixed variable, or a node without variables whose value may change."""
        for leaf in inputs_of(node):
            self.inputs[id(leaf)] = leaf
        return (), float(value(node))

    def _definition_of(self, named: Any) -> Any:
        if named.expr is None:
            raise ValueError(f"{named.name!r} has no expression")
        self.named[id(named)] = named
        return named.expr

    def _function(self, root: Any) -> Generator[Any, Polynomial, Any]:
        """The value of a function or a condition, all of whose arguments must be constant."""
        stack = [root]
        while stack:
            kind = kind_of(type(node := stack.pop()))
            if kind == "other" and node.is_potentially_variable():
                raise UnknownNode(node)
            if kind == "function":
                stack.extend(node.args)
            elif kind == "named":
                stack.append(self._definition_of(node))
            elif kind == "item":
                stack.append((yield from self._item(node)))
            elif kind == "boolean":
                # Its value may still change through the binary that stands for it.
                binary = node.get_associated_binary()
                if not node.fixed or (binary is not None and self._is_kept(binary)):
                    raise NotPolynomial(root)
            elif kind == "other":
                self.inputs.update((id(leaf), leaf) for leaf in inputs_of(node))
            elif kind != "number" and (yield node).constant is None:
                raise NotPolynomial(root)
        return value(root)

    def _item(self, node: Any) -> Generator[Any, Polynomial, Any]:
        """The member of an indexed component, as in ``x[k]`` for a fixed variable ``k``."""
        component, *indices = node.args
        if not hasattr(component, "is_indexed") or not component.is_component_type():
            raise UnknownNode(node)
        values = []
        for index in indices:
            values.append((yield from self._function(index)))
        return component[tuple(values)]

    def _term(self, node: Any) -> tuple[Monomial, float] | None:
        """A number, a variable, a multiple of one, or a product of two such. Otherwise None."""
        kind = kind_of(type(node))
        if kind == "variable":
            if node.fixed and not self._is_kept(node):
                return self._input(node)
            return self._numbers.get(id(node)) or self._register(node), 1.0
        if kind == "number":
            return (), float(node)
        if kind == "product":
            first, second = node.args
            if kind_of(type(second)) in _LEAVES and (
                kind_of(type(first)) in _LEAVES or type(first) is expr.MonomialTermExpression
            ):
                left = self._term(first)
                if left and not left[1]:
                    return (), 0.0
                if left and (right := self._term(second)):
                    return self._joined(left[0], right[0]), left[1] * right[1]
        elif kind == "other" and not node.is_potentially_variable():
            return self._input(node)
        return None

    def _leaf(self, node: Any) -> Polynomial | None:
        term = self._term(node)
        return term and Polynomial({term[0]: term[1]})

    def _register(self, variable: Any) -> Monomial:
        monomial = self._numbers[id(variable)] = (len(self.variables),)
        if self._is_binary(variable):
            self._binaries.add(len(self.variables))
        self.variables.append(variable)
        return monomial

    def _joined(self, first: Monomial, second: Monomial) -> Monomial:
        """The product of two monomials, in which a binary counts once."""
        if not first or not second:
            return first or second
        self.was_linear = False
        if first[-1] < second[0]:
            joined = first + second
        elif second[-1] < first[0]:
            joined = second + first
        else:
            new = [j for j in second if j not in self._binaries or j not in first]
            joined = tuple(sorted([*first, *new]))
        self.mentioned.update(joined)
        return joined

    def _product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        count = len(left.terms) * len(right.terms)
        degree = sum(max(map(len, factor.terms), default=0) for factor in (left, right))
        if count > MAX_EXPANSION:
            limit = MAX_EXPANSION if degree > 2 else default_limit() / _BYTES_PER_TERM
            if count > limit:
                raise SizeLimitError(f"{count:,} terms, past the limit of {limit:,.0f}")
        if degree > MAX_DEGREE:
            raise SizeLimitError(f"a degree past the limit of {MAX_DEGREE:,}")
        total, joined = _Sum(self.mentioned), self._joined
        for first, a in left.terms.items():
            self._count(len(right.terms))
            for second, b in right.terms.items():
                total.add(joined(first, second), a * b)
        for one, other in ((left, right), (right, left)):
            if one.uncertainty:
                total.uncertainty += one.uncertainty * sum(map(abs, other.terms.values()))
        return total.finished()

    def _power(self, node: Any, base: Polynomial, exponent: float) -> Polynomial:
        if base.constant is not None:
            return Polynomial({(): math.pow(base.constant, exponent)})
        if exponent < 0 or exponent % 1:
            raise NotPolynomial(node)
        result = Polynomial({(): 1.0})
        for bit in f"{int(exponent):b}":
            result = self._product(result, result)
            result = self._product(result, base) if bit == "1" else result
        return result

    def _count(self, nodes: int) -> None:
        self._nodes += nodes
        if self._nodes > _NODES_BETWEEN_CHECKS:
            self._nodes = 0
            self.check_time()


class _Sum:
    def __init__(self, mentioned: set[int]) -> None:
        self.uncertainty, self._mentioned = 0.0, mentioned
        self._terms: Terms = {}
        self._addends: dict[Monomial, list[float]] = {}

    def add(self, monomial: Monomial, coefficient: float) -> None:
        if monomial not in self._terms:
            self._terms[monomial] = coefficient
        elif monomial in self._addends:
            self._addends[monomial].append(coefficient)
        else:
            self._addends[monomial] = [self._terms[monomial], coefficient]

    def add_all(self, polynomial: Polynomial, scale: float) -> None:
        self.uncertainty += abs(scale) * polynomial.uncertainty
        for monomial, coefficient in polynomial.terms.items():
            self.add(monomial, scale * coefficient)

    def finished(self) -> Polynomial:
        for monomial, addends in self._addends.items():
            self._terms[monomial], uncertainty = clean_sum(addends)
            self.uncertainty += uncertainty
            if not self._terms[monomial] and sum(addends) != 0:
                self._mentioned.update(monomial)
        return Polynomial(self._terms, self.uncertainty)


def inputs_of(node: Any) -> list[Any]:
    """The mutable Params and the variables in an expression, or in a number."""
    if kind_of(type(node)) == "number":
        return []
    if not node.is_expression_type():
        is_mutable = node.is_parameter_type() and not node.is_constant()
        return [node] * (is_mutable or node.is_variable_type())
    return [*identify_mutable_parameters(node), *identify_variables(node)]


#: All that is understood, beside what cannot hold a variable at all, such as a parameter or a
#: unit. A function is known only for its value at constant arguments.
_KINDS = {
    "number": (int, float, str),
    "variable": (VarData, Auxiliary),
    "boolean": (BooleanVarData,),
    "named": (NamedExpressionData, IIdentityExpression),
    "item": (expr.GetItemExpression,),
    "sum": (expr.SumExpression,),
    "product": (expr.ProductExpression,),
    "negation": (expr.NegationExpression,),
    "division": (expr.DivisionExpression,),
    "power": (expr.PowExpression,),
    "choice": (expr.Expr_ifExpression,),
    "extremum": (expr.AbsExpression, expr.MaxExpression, expr.MinExpression),
    "function": (
        expr.UnaryFunctionExpression,
        expr.ExternalFunctionExpression,
        expr.EqualityExpression,
        expr.NotEqualExpression,
        expr.InequalityExpression,
        expr.RangedExpression,
        expr.NotExpression,
        expr.AndExpression,
        expr.OrExpression,
        expr.XorExpression,
        expr.EquivalenceExpression,
        expr.ImplicationExpression,
        expr.ExactlyExpression,
        expr.AtMostExpression,
        expr.AtLeastExpression,
        expr.AllDifferentExpression,
        expr.CountIfExpression,
    ),
}


def _classify(node_type: type) -> str:
    if not hasattr(node_type, "is_expression_type"):
        return "number"
    found = (name for name, bases in _KINDS.items() if issubclass(node_type, bases))
    return next(found, "other")


kind_of: Callable[[Any], str] = cache(_classify)
