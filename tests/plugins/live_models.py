"""Small models of named numbers. Each can be built with mutable Params, or with plain values."""

import itertools
import random

import pyomo.environ as pyo

N = range(5)


def start(numbers, mutable):
    m = pyo.ConcreteModel()
    m.x, m.rows = pyo.Var(N, domain=pyo.Binary), pyo.ConstraintList()
    m.p = pyo.Param(range(len(numbers)), initialize=dict(enumerate(numbers)), mutable=mutable)
    return m, m.x, [m.p[k] for k in m.p]


def products(x, seed=0):
    r = random.Random(seed)
    return sum(r.randint(-9, 6) * x[i] * x[j] for i, j in itertools.combinations(N, 2))


def costs(m, x, p):
    m.rows.add(sum(x.values()) == 3)
    squares = (p[0] * x[0] - p[1] * x[1] + 1) ** 2
    return p[2] * products(x) + squares + p[3] * p[4] * x[2] * x[3] - x[4] / (1 + p[5] ** 2) + p[6]


def sparse_costs(m, x, p):
    m.rows.add(x[0] + x[1] == 1)
    m.rows.add(x[2] + x[3] + x[4] == 1)
    return (p[0] - 2) * x[0] * x[2] - p[1] * x[1] * x[3] + pyo.exp(p[2] / 4) * x[4] + x[0]


def knapsack(m, x, p):
    m.rows.add(sum(p[j] * x[j] for j in N) <= 2 + p[5])
    return products(x) - sum(x.values())


def signed_range(m, x, p):
    body = sum((p[j] - 2) * x[j] for j in N)
    m.rows.add(pyo.inequality(-p[5], body, p[6]))
    return -products(x, 1)


def cardinality(m, x, p):
    m.rows.add(sum(x.values()) == p[0])
    m.rows.add(p[1] * (1 - x[0]) + x[1] >= x[2])
    return products(x, 2)


def decimals(m, x, p):
    m.rows.add(0.1 * p[0] * x[0] + (p[1] / 3) * x[1] + 0.3 * x[2] <= 0.1 + 0.1 * p[2])
    return products(x, 3) - 3 * x[0]


def quadratic_row(m, x, p):
    m.rows.add(p[0] * x[0] * x[1] - p[1] * x[2] * x[3] + 2 * x[4] + x[0] * x[2] <= p[2])
    m.rows.add(sum(x.values()) >= 2)
    return products(x, 4)


def amounts(m, x, p):
    m.u = pyo.Var(bounds=(0, 4))
    m.rows.add(m.u + p[0] * x[0] + x[1] >= p[1])
    m.rows.add(x[2] + x[3] + x[4] == 1)
    return products(x, 5) + (1 + p[2]) * m.u


def factors(m, x, p):
    m.u, m.v = pyo.Var(bounds=(-1, 4)), pyo.Var(bounds=(0, 3))
    m.n = pyo.Var(domain=pyo.Integers, bounds=(1, 3))
    m.rows.add(x[0] + x[1] + x[2] <= 1 + p[0])
    m.rows.add(m.u + m.v + p[1] * x[3] <= 7 + 3 * x[0] + p[4] * x[1] + p[4] * x[4])
    m.rows.add(m.u + m.v - (7 + p[5]) * x[2] <= 3)
    terms = p[2] * x[0] * m.u + p[3] * x[1] * m.v + (1 + p[6]) * x[2] * m.u
    return products(x, 6) - terms + (p[0] - 2) * m.n * (m.n - x[3] - 3)


def cubic(m, x, p):
    m.rows.add(x[0] * x[1] * x[2] * (1 + p[0]) + x[3] <= p[1])
    return products(x, 7) - (1 + p[2]) * x[1] * x[2] * x[4]


def path(m, x, p):
    """Two units of flow can use arcs that share no path."""
    m.rows.add(x[0] + x[1] == p[0])
    m.rows.add(x[0] == x[2] + x[3])
    m.rows.add(x[1] + x[2] == x[4])
    return products(x, 8) - 9 * x[0] * x[1]


FAMILIES = costs, sparse_costs, knapsack, signed_range, cardinality, decimals, quadratic_row
FAMILIES += amounts, factors, cubic, path


def draw(family, random):
    numbers = [random.choice([0, 1, 1, 2, 3, 4]) for _ in range(7)]
    if family is path:
        numbers[0] = random.choice([1, 2])
    if family is knapsack:
        numbers[5] = random.choice([0, 1, 4, 9])
    if family is signed_range:
        numbers[random.randrange(5)] = 3
    return numbers


def build(family, numbers, mutable, sense=pyo.minimize):
    m, x, p = start(numbers, mutable)
    m.cost = pyo.Objective(
        expr=int(sense) * (family(m, x, p) + 0.25 * sum(x.values())), sense=sense
    )
    return m
