"""Badly scaled random models, their answers in exact arithmetic, and a judge of other answers.

The oracle enumerates the integers and eliminates the continuous variables by Fourier-Motzkin, all
in fractions. It has no tolerance. This file uses public names only, so it can judge any release.
"""

import itertools
import json
import math
import random
import sys
import warnings
from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction

import pyomo.environ as pyo

import pyomo_lbb as lbb

ROUTES = ("solve", "bound", "relax", "reformulate")


@dataclass
class Case:
    """A term is a coefficient and its variables, and the terms of a row sum to >= or == 0."""

    bounds: list
    integers: int
    sign: int
    cost: list = field(default_factory=list)
    rows: list = field(default_factory=list)
    fixed: dict = field(default_factory=dict)
    big_m: float = 1
    penalty: float = 1


def generate(seed, binaries=None):
    rng = random.Random(seed)
    size, places = binaries or rng.randint(2, 6), rng.choice([1, 1, 10, 100])
    bounds = [(0, 1)] * size + [(rng.randint(-2, 0), rng.randint(2, 3))] * (rng.random() < 0.15)
    case = Case(bounds, len(bounds), rng.choice([1, 1, -1]))
    kinds = [(0, None), (0, None), (0, 20), (None, None), (-5, 7), (0, 10**9)]
    bounds += rng.choices(kinds, k=rng.choice([0, 1, 1, 2, 3]))
    x, u = range(size), range(case.integers, len(bounds))

    def number(low, high):
        return Fraction(rng.randint(low * places, high * places), places)

    def some(variables, low, high, most=4):
        chosen = rng.sample(variables, rng.randint(1, min(most, len(variables))))
        return [(number(low, high), (j,)) for j in chosen]

    def products(count, top):
        return [(number(-top, top), tuple(rng.choices(x, k=2))) for _ in range(count)]

    def big():
        case.big_m = max(case.big_m, value := 10 ** rng.randint(3, 10))
        return value

    def heavy():
        case.penalty = max(case.penalty, value := 10 ** rng.randint(3, 12))
        return value

    case.cost += some(range(case.integers), -9, 9, size) + products(rng.randint(0, 2 * size), 9)
    for j in u:
        is_pressed = bounds[j][0] == 0 and rng.random() < 0.4
        case.cost.append((heavy() if is_pressed else number(-2, 5), (j,)))
    if rng.random() < 0.15:
        case.cost.append((rng.choice([1, -1]) * 10 ** rng.randint(6, 10) + number(0, 1), ()))
    if rng.random() < 0.15:
        case.cost.append((heavy(), tuple(rng.sample(x, 2))))
    if rng.random() < 0.1:  # a penalty on (x_i + x_j - 1) ** 2
        weight, (i, j) = heavy(), rng.sample(x, 2)
        case.cost += [(weight, ()), (-weight, (i,)), (-weight, (j,)), (2 * weight, (i, j))]
    elif rng.random() < 0.05:  # one on (sum(x) - 2) ** 2, which hides every other cost
        weight = heavy()
        case.cost += [(4 * weight, ()), *((-3 * weight, (j,)) for j in x)]
        case.cost += [(2 * weight, pair) for pair in itertools.combinations(x, 2)]
    for _ in range(rng.randint(1, 3) + size // 4):
        terms, switch, kind = some(range(case.integers), -5, 5), rng.choice(x), rng.randrange(9)
        terms += products(2, 4) if rng.random() < 0.25 else []
        terms += some(u, -3, 3, 2) if u and rng.random() < 0.7 else []
        terms.append((number(-4, 6), ()))
        if kind in (0, 1):  # holds if the switch is on
            terms += [(M := big(), ()), (-M, (switch,))]
        elif kind == 2:  # holds if it is off
            terms.append((big(), (switch,)))
        elif kind == 3 and u:  # an amount needs its switch
            terms = [(big(), (switch,)), (-1, (rng.choice(u),))]
        elif kind == 4 and not case.fixed:  # a large constant, and a fixed variable that cancels it
            case.fixed[switch] = 1
            terms += [(M := big(), ()), (-M, (switch,))]
        elif kind == 5:  # a row in large units
            M = big()
            terms = [(c if key and key[0] in u else M * c, key) for c, key in terms]
        elif kind == 6:  # terms that cancel
            a, b = Fraction(rng.randint(1, 9), 10), Fraction(rng.randint(1, 9), 10)
            terms = [
                (a, (switch,)),
                (b, (switch,)),
                (-a - b, (switch,)),
                *terms[: rng.randint(0, 1)],
            ]
        case.rows.append((terms, kind >= 7 and rng.random() < 0.4))
    for j in u:
        if rng.random() < 0.6:  # a soft row or an epigraph
            case.rows.append(([(1, (j,)), *some(x, -5, 3), *products(rng.randint(0, 1), 3)], False))
    return case


def to_pyomo(case):
    m = pyo.ConcreteModel()
    m.v, m.rows = pyo.Var(range(len(case.bounds))), pyo.ConstraintList()
    for j, bounds in enumerate(case.bounds):
        m.v[j].bounds, m.v[j].domain = bounds, pyo.Integers if j < case.integers else pyo.Reals
    for j, value in case.fixed.items():
        m.v[j].fix(value)

    def total(terms):
        return sum(float(c) * pyo.prod(m.v[j] for j in key) for c, key in terms if key)

    for terms, is_equality in case.rows:
        body, side = total(terms), -float(sum(c for c, key in terms if not key))
        m.rows.add(body == side if is_equality else body >= side)
    constant = float(sum(c for c, key in case.cost if not key))
    m.cost = pyo.Objective(expr=case.sign * (total(case.cost) + constant), sense=case.sign)
    return m


def minimum(case):
    """Of the cost before its sign. Infinite where the model is infeasible or unbounded."""
    ranges = [
        [case.fixed[j]] if j in case.fixed else range(low, high + 1)
        for j, (low, high) in enumerate(case.bounds[: case.integers])
    ]
    return min(_least(case, point) for point in itertools.product(*ranges))


def _least(case, point):
    """A vector holds the constant, the continuous coefficients, and that of the cost's epigraph."""
    count = len(case.bounds) - case.integers

    def vector(terms):
        found = [0] * (count + 2)
        for c, key in terms:
            if key and key[0] >= case.integers:
                found[key[0] - case.integers + 1] += c
            elif factor := math.prod(point[j] for j in key):
                found[0] += c * factor
        return found

    rows = []
    for terms, is_equality in case.rows:
        rows += [row := vector(terms), *([[-a for a in row]] * is_equality)]
    for j, ends in list(enumerate(case.bounds))[case.integers :]:
        for sign, end in zip((1, -1), ends):
            rows += [vector([(sign, (j,)), (-sign * end, ())])] if end is not None else []
    rows.append([*(-a for a in vector(case.cost)[:-1]), 1])
    for k in range(1, count + 1):
        above, below = [r for r in rows if r[k] > 0], [r for r in rows if r[k] < 0]
        rows = [r for r in rows if not r[k]]
        rows += [[a * -q[k] + b * p[k] for a, b in zip(p, q)] for p in above for q in below]
    if any(row[0] < 0 for row in rows if not row[-1]):
        return math.inf
    return max((Fraction(-row[0]) / row[-1] for row in rows if row[-1]), default=-math.inf)


def judge(case, least, route, seed=0):
    """``right``, ``no answer``, or what is wrong. Figures are compared as far as floats can be."""
    model = to_pyomo(case)
    largest = max(abs(c) for c, _ in case.cost)
    resolution = (
        1e-9 + 1e-14 * float(largest) + (1e-12 * abs(least) if abs(least) < math.inf else 0)
    )
    try:
        if route == "bound":
            return _judge_bound(case, model, least, resolution, seed)
        if route != "solve":
            options = {"keep_integrality": True} if route == "relax" else {}
            pyo.TransformationFactory(f"lbb.{route}").apply_to(model, **options)
            rows = model.component_data_objects(pyo.Constraint, active=True)
            if any(row.body.polynomial_degree() > 1 for row in rows):
                return "a quadratic row is left"
            resolution = 1e-6 + 100 * resolution
        result = lbb.solve(model, 20)
    except lbb.LBBError as error:
        return "right" if least == math.inf and "infeasible" in str(error) else "no answer"
    if case.sign * result.bound > least + resolution:
        return f"the bound {result.bound} passes {float(least)}"
    if result.status in ("infeasible", "unbounded"):
        expected = math.inf if result.status == "infeasible" else -math.inf
        return "right" if least == expected else f"{result.status}, but it is {float(least)}"
    if result.x is not None and (complaint := _judge_point(case, result, least, resolution)):
        return complaint
    if result.status != "optimal":
        return "no answer"
    is_moderate = case.big_m <= 1e7 and case.penalty <= 1e9 and route == "solve"
    allowed = 1e-6 * abs(least)
    allowed = (
        resolution + 1e-7 + (min(allowed, 0.009 + 1e-12 * abs(least)) if is_moderate else allowed)
    )
    if not abs(case.sign * result.objective - least) <= allowed:
        return f"optimal at {result.objective}, but it is {float(least)}"
    return "right"


def _judge_point(case, result, least, resolution):
    values = dict(zip(result.names, result.x.tolist()))
    point = [Fraction(case.fixed.get(j, values.get(f"v[{j}]", 0))) for j in range(len(case.bounds))]
    for index, (terms, is_equality) in enumerate(case.rows):
        parts = [(c * math.prod(point[j] for j in key), key) for c, key in terms]
        total, size = sum(part for part, _ in parts), sum(abs(part) for part, _ in parts)
        if (abs(total) if is_equality else -total) > 1e-6 + 1e-15 * size:
            return f"the point misses row {index} by {float(total):.3g}"
    if case.sign * result.objective < least - resolution - 1e-9 * abs(least):
        return f"the objective {result.objective} beats {float(least)}"
    return None


def _judge_bound(case, model, least, resolution, seed):
    method = ("rlt1", "rlt1", "gl", "dnn", "ggl")[seed % 5]
    if method == "dnn" and any(len(key) > 1 for terms, _ in case.rows for _, key in terms):
        method = "rlt1"
    result = lbb.bound(model, method, 1e-3, max_iterations=500 if method != "rlt1" else None)
    if case.sign * result.value > least + resolution:
        return f"{method} proves {result.value}, past {float(least)}"
    if result.status == "unbounded" and abs(least) < math.inf:
        return f"{method} is unbounded, but the optimum is {float(least)}"
    if result.certificate and lbb.verify(model, result.certificate) != result.value:
        return f"the certificate of {method} proves another value"
    is_answer = math.isfinite(result.value) or result.status in ("infeasible", "unbounded")
    return "right" if is_answer else "no answer"


def survey(seeds, routes=ROUTES, binaries=None):
    """How often each route was right or gave no answer, and each wrong answer."""
    counts, wrong = Counter(), []
    for seed in seeds:
        case = generate(seed, binaries)
        least = minimum(case)
        counts[
            "infeasible" if least == math.inf else "unbounded" if least == -math.inf else "finite"
        ] += 1
        for route in routes:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", lbb.LBBWarning)
                outcome = judge(case, least, route, seed)
            if (
                outcome == "no answer"
                and route == "solve"
                and case.big_m <= 1e7 >= case.penalty / 100
            ):
                outcome = "no answer on moderate data"
            if outcome not in ("right", "no answer"):
                wrong.append(f"seed {seed}, {route}: {outcome}")
                outcome = "wrong"
            counts[f"{route}: {outcome}"] += 1
    return counts, wrong


if __name__ == "__main__":
    print(json.dumps(survey(range(int(sys.argv[1])), sys.argv[2:])[1]))
