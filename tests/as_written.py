"""Random models whose meaning is easily lost when they are read, rewritten or edited.

The oracle and the judge evaluate the model's own expressions in fractions, and take each float for
the decimal that it prints as. This file uses public names only, so it can judge any release.
"""

import itertools
import json
import math
import operator
import random
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, partial
from pathlib import Path

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.expr import EqualityExpression, InequalityExpression, identify_variables

import pyomo_lbb as lbb
from tests.tally import tally

ROUTES = ("solve", "bound", "relax", "reformulate")
#: The documented tolerance for decimals that were cut short. No generated miss comes near it.
SHORT_DECIMALS = Fraction(1, 10**9)
#: A constraint with continuous variables may be missed by this share of its bound, or of 1.
CONTINUOUS = Fraction(1, 10**5)
RELATIONS = {InequalityExpression: operator.le, EqualityExpression: operator.eq}
OPERATIONS = {
    "sum": lambda *terms: sum(terms),
    "prod": operator.mul,
    "mon": operator.mul,
    "neg": operator.neg,
    "pow": operator.pow,
    "abs": abs,
    "Expr_if": lambda holds, first, second: first if holds else second,
}


@dataclass
class Case:
    model: pyo.ConcreteModel
    #: The minimum of the objective times its sense. Without it, the oracle enumerates.
    least: Fraction | None = None
    #: By name, the whole values to enumerate for a variable whose bounds are too wide for that.
    windows: dict | None = None
    #: The same model as an LP file, which is then what the product gets.
    text: str | None = None
    #: Changes a copy of the model, after it was transformed or solved once.
    edit: Callable | None = None
    #: Whether ``lbb.relax`` is asked for its exact MILP.
    keeps_integrality: bool = False


@cache
def decimal(number):
    return int(number) if number == int(number) else Fraction(repr(float(number)))


def exact(node):
    """The function that evaluates an expression at values that are given by name."""
    if type(node) in (int, float) or not node.is_potentially_variable():
        number = decimal(pyo.value(node))
        return lambda _: number
    if node.is_variable_type():
        return operator.itemgetter(node.name)
    operation = RELATIONS.get(type(node)) or OPERATIONS[node.getname()]
    parts = [exact(part) for part in node.args]
    return lambda values: operation(*(part(values) for part in parts))


class Written:
    """The model as it stands now, in exact arithmetic."""

    def __init__(self, model):
        # Variables lose their names once their model is collected.
        self.model, self.variables = model, list(model.component_data_objects(pyo.Var))
        self.sign, self.objective = int(model.cost.sense), exact(model.cost.expr)
        self.constraints = []
        for row in model.rows.values():
            held = identify_variables(row.body)
            bounds = [None if end is None else decimal(end) for end in (row.lb, row.ub)]
            size = max(1, *(abs(end or 0) for end in bounds))
            slack = SHORT_DECIMALS if all(v.is_integer() for v in held) else CONTINUOUS * size
            self.constraints.append((row.name, exact(row.body), *bounds, slack))

    def broken(self, values):
        """The name of a constraint that does not hold, or None."""
        for name, body, lower, upper, slack in self.constraints:
            value = body(values)
            if (lower is not None and lower - value > slack) or (
                upper is not None and value - upper > slack
            ):
                return name
        return None

    def minimum(self, windows):
        """Over whole values. Each kind that relies on it has an optimum among them."""
        ranges = {
            v.name: [decimal(v.value)]
            if v.fixed
            else windows.get(v.name) or range(int(v.lb), int(v.ub) + 1)
            for v in self.variables
        }
        points = (dict(zip(ranges, point)) for point in itertools.product(*ranges.values()))
        costs = (self.sign * self.objective(p) for p in points if not self.broken(p))
        return min(costs, default=math.inf)

    def complaint(self, values, objective):
        """What is wrong with a solution and its reported objective value, or None."""
        values = {
            v.name: decimal(v.value) if v.fixed else Fraction(values.get(v.name, v.lb or 0))
            for v in self.variables
        }
        for v in self.variables:
            value, slack = values[v.name], 0 if v.is_integer() else CONTINUOUS
            is_inside = (v.lb is None or v.lb - value <= slack) and (
                v.ub is None or value - v.ub <= slack
            )
            if not is_inside or (v.is_integer() and value % 1):
                return f"{v.name} is {float(value)}, outside its domain"
        if name := self.broken(values):
            return f"the solution breaks {name}"
        if abs((value := self.objective(values)) - Fraction(objective)) > 1e-6 * (1 + abs(value)):
            return f"the objective is given as {objective}, but the solution has {float(value)}"
        return None


def start():
    m = pyo.ConcreteModel()
    m.x, m.rows = pyo.Var(domain=pyo.Binary), pyo.ConstraintList()
    return m


def finished(r, m, cost, **rest):
    sign = r.choice([1, 1, -1])
    m.cost = pyo.Objective(expr=sign * cost, sense=sign)
    return Case(m, keeps_integrality=r.random() < 0.4, **rest)


def target(r):
    """Of 1e6 to 1e9, and either whole or with one or two decimals."""
    power = r.randint(6, 8)
    whole = r.choice([10**power, 10 ** (power + 1), r.randint(10**power, 10 ** (power + 1))])
    return whole + r.choice([0, 0, Fraction(r.randint(1, 9), 10), Fraction(r.randint(1, 99), 100)])


def integers_near(r, m, centres):
    """Integers with narrow, wide or no bounds. Returns windows of 5 around the centres."""
    m.n, width = pyo.Var(range(len(centres)), domain=pyo.Integers), r.choice([5, 5, 2000, None, 0])
    for n, centre in zip(m.n.values(), map(int, centres)):
        if width is not None:
            n.bounds = (centre - width, centre + width) if width else (0, 2 * 10**9)
    return {n.name: range(int(c) - 5, int(c) + 6) for n, c in zip(m.n.values(), centres)}


def integer_targets(r):
    """Squares of the deviations of integers, in the objective or in a constraint."""
    m, centres = start(), [target(r), r.choice([target(r), 1000])]
    windows = integers_near(r, m, centres)
    squares = sum(r.choice([1, 1, 2]) * (m.n[k] - float(c)) ** 2 for k, c in enumerate(centres))
    offsets = [m.n[k] - int(c) for k, c in enumerate(centres)]
    if r.random() < 0.5:
        m.rows.add(m.n[0] + m.n[1] + m.x == sum(map(int, centres)) + r.randint(-3, 4))
        return finished(r, m, squares + r.randint(-2, 2) * m.x, windows=windows)
    m.rows.add(squares <= r.randint(2, 12) + 4 * m.x)
    cost = sum(r.choice([-3, -1, 1, 2]) * offset for offset in offsets) + r.randint(0, 3) * m.x
    return finished(r, m, cost, windows=windows)


def continuous_targets(r):
    """Two deviations must sum to ``d``, at the least cost ``d**2 a b / (a + b)``."""
    m, centres, width = start(), [target(r), target(r)], r.choice([50, 10**4, None])
    m.u = pyo.Var(range(2))
    for k, centre in enumerate(map(int, centres) if width else ()):
        m.u[k].bounds = centre - width, centre + width
    a, b, demand, relief, price = (r.randint(1, 9) for _ in range(5))
    first, second = (m.u[k] - float(c) for k, c in enumerate(centres))
    m.rows.add(first + second + relief * m.x == demand)
    least = min(Fraction((demand - relief * x) ** 2 * a * b, a + b) + price * x for x in (0, 1))
    return finished(r, m, a * first**2 + b * second**2 + price * m.x, least=least)


def discs(r):
    """A linear cost over a disc in map coordinates, along a direction whose length is whole."""
    m, radius = start(), r.choice([1, 10, 100, 2500])
    centres = [
        r.randint(low, 9 * low) + Fraction(r.choice([0, 25, 37]), 100) for low in (10**5, 10**6)
    ]
    m.u = pyo.Var(range(2), bounds=r.choice([(None, None), (0, 10**7)]))
    east, north = (m.u[k] - float(c) for k, c in enumerate(centres))
    a, b, length = r.choice([(3, 4, 5), (-5, 12, 13), (1, 0, 1), (-8, -15, 17)])
    price = r.randint(0, 2 * length * radius)
    m.rows.add(east**2 + north**2 - 3 * radius**2 * m.x <= radius**2)
    least = min(-length * radius, price - 2 * length * radius)
    return finished(r, m, a * east + b * north + price * m.x, least=Fraction(least))


def equal_squares(r):
    """A square that is held at or above a positive value is not convex, however far its centre."""
    m, centre = start(), r.choice([10 ** r.randint(3, 7), int(target(r))])
    windows, root = integers_near(r, m, [centre]), r.randint(0, 3)
    m.u, square = pyo.Var(bounds=(0, 5)), (m.n[0] - centre) ** 2
    m.rows.add(square == root**2 if r.random() < 0.6 else (root**2, square, 16))
    return finished(r, m, (m.u - 1) ** 2 + abs(m.n[0] - centre) + m.x, windows=windows)


def on_the_boundary(r):
    """The cost is the normal of an ellipse at a whole point on it, so that point is the optimum."""
    m, top = start(), r.choice([30, 100, 100, 3000])
    # With multiples of 10 the constraint's bound is whole, and so has no tolerance of its own.
    step, unit = r.choice([1, 10, 10, 10]), Fraction(r.randint(1, 299), 100)
    point = [step * r.randint(1, top // step - 1) for _ in range(2)]
    a, b, c = r.choice([(1, 1, 0), (1, 1, 0), (2, 3, 0), (2, 1, 1), (3, 2, -2)])
    m.n = pyo.Var(range(2), domain=pyo.Integers, bounds=(0, r.choice([top, top, None])))
    (n, k), (p, q) = m.n.values(), point
    body = float(a * unit) * n**2 + float(b * unit) * k**2 + float(c * unit) * n * k
    bound, extra = unit * (a * p * p + b * q * q + c * p * q), r.randrange(4)
    # Most of these are drawn again until floats put the optimum just outside.
    on_p, on_q, mixed = float(a * unit) * p, float(b * unit) * q, float(c * unit / 2)
    if p * (on_p + mixed * q) + q * (on_q + mixed * p) <= float(bound) and r.random() < 0.95:
        return on_the_boundary(r)
    if extra == 1:  # The continuous variable has no room left at the optimum.
        m.u = pyo.Var(bounds=(0, 5))
        body += m.u
    m.rows.add(body <= float(bound) * m.x if extra == 2 else body <= float(bound))
    normal = 2 * a * p + c * q, 2 * b * q + c * p
    # Without its constant, a relative gap would hide the loss of the optimum.
    cost = normal[0] * (p - n) + normal[1] * (q - k) + m.x
    return finished(r, m, cost, least=Fraction(extra == 2))


def weighted_squares(r):
    """A heavy or decimal weight on a square of integers, whose bounds may lie far to one side."""
    m, reach = start(), r.choice([10**3, 10**5, r.randint(10**6, 9 * 10**6)])
    centre = r.choice([0, 0, reach, r.randint(10**4, 10**5), -reach])
    below, above = r.choice([(3, 3), (reach, 3), (3, reach), (reach, reach)])
    m.n = pyo.Var(range(2), domain=pyo.Integers, bounds=(centre - below, centre + above))
    (n, k), fraction = m.n.values(), Fraction(r.choice([0, 0, 3, 5, 8]), 10)
    weight = r.choice([Fraction(7, 10), Fraction(10001, 10), 1, 1001, 10**6 + 1])
    k.bounds, target = (centre - 1, centre + 1), float(centre + fraction)
    square = r.choice(
        [
            (n - target) ** 2,
            (n - target) ** 2,
            m.x * (n - target) ** 2 + (1 - m.x) * (n - centre) ** 2,
            (m.x + 1) * (n - target) * (n - target),
            (n - k - float(fraction)) ** 2,
        ]
    )
    windows = {n.name: range(centre - 3, centre + 4)}
    if r.random() < 0.3:
        return finished(r, m, float(weight) * square - m.x, windows=windows)
    # The bound is at one of the square's values, or just below it.
    bound = weight * (r.randint(0, 1) - fraction) ** 2 - r.choice([0, Fraction(1, 10**5), 1])
    m.rows.add(float(weight) * square <= float(bound) - r.choice([0, 1, 0.01]) * m.x)
    return finished(r, m, r.choice([1, -1]) * (n - centre) - 10 * m.x, windows=windows)


def ties_in_cents(r):
    """A condition that holds with equality at some value, where the cost is least or nearly so."""
    m, top = start(), r.choice([1, 12])
    m.n = pyo.Var(range(2), domain=pyo.Integers, bounds=(0, top))
    prices = [Fraction(r.randint(1, 999), 100) for _ in m.n]
    point = r.randint(1, top), r.randint(0, 1)
    spent = sum(map(operator.mul, prices, point))
    fee = round(spent * r.randint(100, 1500) / 100, 2)
    # Most of these are drawn again until moving the fee across loses several bits.
    if (
        abs(float(spent + fee) - float(fee) - float(spent)) < 3 * math.ulp(spent)
        and r.random() < 0.95
    ):
        return ties_in_cents(r)
    m.rows.add(m.n[1] <= point[1])
    total = sum(float(price) * n for price, n in zip(prices, m.n.values())) + float(fee)
    limit, way = float(spent + fee), r.choice([1, -1, 0])
    holds = total >= limit if way > 0 else total <= limit if way else total == limit
    cost = (way or 1) * (m.n[0] - point[0]) - m.n[1] + pyo.Expr_if(holds, 0, 100) + m.x
    return finished(r, m, cost)


def cut_short(r):
    """Thirds or sevenths of general integers, which one solution meets exactly."""
    m, parts, digits = start(), r.choice([3, 7, 9]), r.choice([12, 13])
    point = [r.randint(1, 4) for _ in range(2)]
    m.n = pyo.Var(range(2), domain=pyo.Integers)
    for n, value in zip(m.n.values(), point):
        n.bounds = r.choice([(0, value), (0, value), (value, 5), (value, value), (-1, 5)])
    # The continuous variable keeps the squares of the integers from being written in binaries.
    m.u, (n, k) = pyo.Var(bounds=(0, 1)), m.n.values()
    shapes = (
        lambda n, k, x: (n, k),
        lambda n, k, x: (n, k, x),
        lambda n, k, x: (n, -x),
        lambda n, k, x: (n * x, -x),
        lambda n, k, x: (n**2, k**2),
        lambda n, k, x: (n**2, -n * k, k),
    )
    for shape in r.sample(shapes, r.randint(1, 2)):
        weights = [Fraction(r.randint(1, 5), parts) for _ in range(3)]
        body = sum(float(round(w, digits)) * term for w, term in zip(weights, shape(n, k, m.x)))
        bound = float(round(sum(map(operator.mul, weights, shape(*point, 1))), digits))
        m.rows.add(r.choice([body <= bound, body <= bound, body >= bound, body == bound]))
    cost = r.randint(-3, 3) * n + r.randint(-3, 3) * k - r.randint(0, 9) * m.x + m.u
    if (kind := r.randrange(3)) == 1:
        cost += (m.u - 2) ** 2
    elif kind == 2:
        cost += (
            (n - r.randint(0, 6)) ** 2 + (k - r.randint(0, 6)) ** 2 + (m.u + n + k + 1) ** 2 * 0.25
        )
    return finished(r, m, cost)


def indicators(r):
    """An LP file with indicator constraints, beside a variable that lacks a bound."""
    m, lines = start(), []
    m.y, m.z = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
    m.u, binaries = pyo.Var(bounds=(r.choice([0, None]), None)), [m.x, m.y, m.z]

    def linear(terms):
        return sum(c * v for c, v in terms), " ".join(f"{c:+} {v.name}" for c, v in terms)

    def add(terms, bound, switch=None):
        (body, text), when = linear(terms), r.choice([1, 1, 0])
        on = 1 if switch is None else switch if when else 1 - switch
        m.rows.add(on * (body - bound) <= 0)
        condition = "" if switch is None else f"{switch.name} = {when} -> "
        lines.append(f" c{len(lines)}: {condition}{text} <= {bound}")

    add([(1, m.u)], r.randint(0, 4), r.choice(binaries))
    for switch in r.sample(binaries, r.randint(1, 2)):
        add([(r.randint(1, 5), v) for v in binaries if v is not switch], r.randint(0, 4), switch)
    add([(-1, v) for v in r.sample(binaries, 2)], -1)
    if m.u.lb is None:
        add([(-1, m.u), (r.randint(1, 3), r.choice(binaries))], r.randint(0, 2))
    cost, text = linear([*((-r.randint(1, 10), v) for v in binaries), (1, m.u)])
    m.cost, free = pyo.Objective(expr=cost), ["bounds", " u free"] * (m.u.lb is None)
    lines = ["min", f" cost: {text}", "st", *lines, *free, "binary", " x y z", "end", ""]
    return Case(m, windows={"u": range(-2 if free else 0, 5)}, text="\n".join(lines))


def edits(r):
    """Bounds, fixed flags and Params change. All vertices stay whole, so enumeration is exact."""
    m = start()
    m.p = pyo.Param(range(4), initialize=lambda *_: r.randint(0, 1), mutable=True)
    m.y, m.p[0] = pyo.Var(domain=pyo.Binary), r.randint(1, 2)
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, r.choice([1, 1, 2, m.p[0], m.p[0]])))
    m.u, m.f = pyo.Var(bounds=(0, r.choice([1, 3, m.p[0]]))), pyo.Var(bounds=(0, 3))
    m.f.fix(1)
    for row in r.sample([m.u <= m.f, m.x + m.y <= 1 + m.p[1] * m.n, m.x + m.y <= m.p[2] + 1], 2):
        m.rows.add(row)
    m.rows.add(m.n >= m.x)
    terms = [m.n * m.x, m.u * m.y, m.x * m.y, m.p[3] * m.x * m.y, pyo.Expr_if(m.n >= 2, 1, 0)]
    cost = m.x + m.y + m.f - sum(r.randint(2, 9) * term for term in r.sample(terms, 3))
    value, k = r.randint(2, 3), r.randrange(1, 4)
    changes = [
        lambda m: m.n.setub(value),
        lambda m: m.u.setub(value),
        lambda m: m.n.setlb(1),
        lambda m: m.f.unfix(),
        lambda m: m.f.fix(value),
        lambda m: m.y.fix(value % 2),
        lambda m: m.p[0].set_value(value),
        lambda m: m.p[k].set_value(1 - m.p[k].value),
    ]
    if r.random() < 0.3:
        m.x.fix(r.randint(0, 1))
        changes.append(lambda m: m.x.unfix())
    # Wider bounds are drawn most often, since they invalidate the most.
    chosen = r.choices(changes, [4, 2, *[1] * (len(changes) - 2)], k=r.randint(1, 2))
    return finished(r, m, cost, edit=lambda m: [change(m) for change in chosen])


KINDS = (
    integer_targets,
    continuous_targets,
    discs,
    equal_squares,
    on_the_boundary,
    ties_in_cents,
    cut_short,
    indicators,
    edits,
    weighted_squares,
)


def _answer(case, route):
    """The status, the bound, the objective value and the solution by name."""
    subject = case.model.clone()
    if case.text:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "model.lp")).write_text(case.text)
            subject = lbb.read(path)
        subject = subject if route in ("solve", "bound") else lbb.to_pyomo(subject)
    if route == "solve" and case.edit:
        return _second_answer(subject, case.edit)
    if route in ("relax", "reformulate"):
        options = {"keep_integrality": case.keeps_integrality} if route == "relax" else {}
        pyo.TransformationFactory(f"lbb.{route}").apply_to(subject, **options)
    if case.edit:
        case.edit(subject)
    if route == "bound":
        result = lbb.bound(subject, tol=1e-3)
        return result.status, result.value, None, None
    # Integers that a transformation has written in binaries can take very long.
    result = lbb.solve(subject, 10, max_nodes=300 if route == "solve" else 30, threads=1)
    values = None if result.x is None else dict(zip(result.names, result.x.tolist()))
    return result.status, result.bound, result.objective, values


def _second_answer(model, edit):
    solver = SolverFactory("lbb")
    options = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
    solver.solve(model, threads=1, **options)
    edit(model)
    result, values = solver.solve(model, threads=1, **options), None
    if result.incumbent_objective is not None:
        values = {v.name: value for v, value in result.solution_loader.get_vars().items()}
    return result.extra_info.status, result.objective_bound, result.incumbent_objective, values


def judge(case, written, least, route):
    """``right``, ``no answer``, or what is wrong."""
    allowed = 1e-6 * (1 + (abs(least) if least < math.inf else 0))
    try:
        status, bound, objective, values = _answer(case, route)
    except lbb.LBBError as error:
        if "is infeasible" not in str(error):
            return "no answer"
        return "right" if least == math.inf else f"refused as infeasible, but it is {float(least)}"
    if written.sign * bound > least + allowed:
        return f"the bound {bound} passes {float(written.sign * least)}"
    # An edit may leave a transformed model weaker, and a file's variables get other names in it.
    if route in ("bound", "relax") or (route != "solve" and (case.edit or case.text)):
        return "right" if written.sign * bound > -math.inf else "no answer"
    if values is not None and (complaint := written.complaint(values, objective)):
        return complaint
    if status == "unbounded":
        return f"unbounded, but it is {float(written.sign * least)}"
    if status == "optimal" and not abs(written.sign * objective - least) <= 3 * allowed:
        return f"optimal at {objective}, but it is {float(written.sign * least)}"
    return "right" if status in ("optimal", "infeasible") else "no answer"


def survey(seeds, routes=ROUTES, kinds=KINDS):
    """The ``tally`` of these seeds, with the kinds in turn."""

    def trial(seed):
        case = (kind := kinds[seed % len(kinds)])(random.Random(seed))
        model = case.model.clone()
        if case.edit:
            case.edit(model)
        written = Written(model)
        least = written.minimum(case.windows or {}) if case.least is None else case.least
        return f"seed {seed}, {kind.__name__}", least, routes, partial(judge, case, written, least)

    return tally(map(trial, seeds))


if __name__ == "__main__":
    count, *routes = sys.argv[1:]
    faults = {}
    for kind in KINDS:  # Each kind stops at its first wrong answer.
        found = (survey([seed], routes, [kind])[1] for seed in range(int(count)))
        faults[kind.__name__] = next(filter(None, found), [])
    print(json.dumps(faults))
