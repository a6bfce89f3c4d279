"""The models behind the stored samples. They must not change."""

import pyomo.environ as pyo

import pyomo_lbb as lbb


def mixed():
    """A maximisation with a quadratic row, a continuous variable and a general integer."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(5), domain=pyo.Binary)
    m.level, m.count = pyo.Var(bounds=(0, None)), pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    m.pick = pyo.Constraint(expr=sum(x.values()) == 3)
    m.weight = pyo.Constraint(expr=0.5 * x[1] + 1.5 * x[2] + 2 * x[3] * x[4] <= 1.2 + m.level)
    m.pairs = pyo.Constraint(expr=x[0] * x[1] + x[1] * x[2] + 2 * x[3] <= m.count)
    profit = sum((i * j + 3) % 7 * x[i] * x[j] for i in x for j in x if i < j)
    m.profit = pyo.Objective(expr=profit - 2.5 * m.level - m.count + 4, sense="maximize")
    return m


def path():
    G, s, t = lbb.generators.grid(3, 3)
    return lbb.qspp.to_pyomo(G, s, t, lbb.generators.arc_costs(G))


def studied():
    return {"qap": lbb.generators.qap(4), "knapsack": lbb.generators.knapsack(8), "mixed": mixed()}


CERTIFIED = {
    "mixed": (mixed, "rlt1"),
    "path": (path, "lbb_prime"),
    "assignment": (lambda: lbb.generators.qap(4), "dnn"),
    "knapsack": (lambda: lbb.generators.knapsack(9), "rlt1"),
    "enumerated": (lambda: lbb.generators.knapsack(6), "lbb_star"),
}
TRANSFORMED = {
    "lifted": ("lbb.relax", {}),
    "certificate": ("lbb.relax", {"form": "certificate"}),
    "path": ("lbb.relax", {"method": "lbb_star"}),
    "compact": ("lbb.reformulate", {}),
}
