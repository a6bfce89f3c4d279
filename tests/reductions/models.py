"""Random models as people write them, and their optimum by enumeration and a plain LP."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy.optimize import linprog

FEATURES = ("degree", "amounts", "integers", "ordered sets")


def polynomial_model(seed, features=FEATURES):
    """Feasible or not, and bounded. Some bounds follow only from the rows."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x, m.rows = pyo.Var(range(4), domain=pyo.Binary), pyo.ConstraintList()
    x, u, n = list(m.x.values()), [], []

    def pick(variables):
        return variables[random.integers(len(variables))]

    if {"amounts", "ordered sets"} & set(features):
        m.u = pyo.Var(range(3), bounds={0: (-2, 3.5), 1: (0, None), 2: (0, None)})
        u = list(m.u.values())
        m.rows.add(u[1] + 2 * u[2] <= 4.5 + x[0])
    if "integers" in features:
        m.n = pyo.Var(range(2), domain=pyo.Integers, bounds={0: (-2, 2), 1: (1, None)})
        n = list(m.n.values())
        m.rows.add(2 * n[1] <= 7)
    if "ordered sets" in features:
        members = [u[1], u[0], x[1], u[2]][: random.integers(2, 5)]
        weights = random.permutation(len(members)).tolist()
        m.set = pyo.SOSConstraint(rule=lambda _: (members, weights), sos=1 + seed % 2)

    def term():
        factors = [pick(x) for _ in range(random.integers(0, 5 if "degree" in features else 2))]
        factors += [pick(n) for _ in range(random.integers(0, 3) if n else 0)]
        if u and random.random() < 0.5:
            factors = [*factors, pick(u)] if "amounts" in features else [pick(u)]
        return random.integers(-8, 9) / 2 * pyo.prod(factors or [pick(x)])

    for _ in range(2):
        m.rows.add(sum(term() for _ in range(3)) + x[2] <= int(random.integers(-1, 5)))
    cost = sum(term() for _ in range(7)) + sum(x + u + n) / 4
    m.cost = pyo.Objective(expr=cost, sense=int(random.choice([1, -1])))
    return m


def optimum(model, reach=4):
    """An integer without a bound is tried up to ``reach``. Infinite if there is no point."""
    model = model.clone()
    variables = [v for v in model.component_data_objects(pyo.Var) if not v.fixed]
    integers, amounts = ([v for v in variables if v.is_integer() == kind] for kind in (True, False))
    objective, best = next(model.component_data_objects(pyo.Objective, active=True)), math.inf
    ends = [(-reach if v.lb is None else v.lb, reach if v.ub is None else v.ub) for v in integers]
    for point in itertools.product(*(range(int(low), int(high) + 1) for low, high in ends)):
        for variable, value in zip(integers, point):
            variable.fix(value)
        best = min(best, _least(model, objective, amounts))
    return objective.sense * best


def _least(model, objective, amounts):
    def vector(expression):
        found = generate_standard_repn(expression)
        weights = dict(zip(map(id, found.linear_vars), found.linear_coefs))
        return np.array([*(weights.get(id(v), 0) for v in amounts), found.constant], float)

    rows = []
    for row in model.component_data_objects(pyo.Constraint, active=True):
        body = vector(row.body)
        for sign, side in ((-1, row.lb), (1, row.ub)):
            if side is not None:
                rows.append(sign * np.r_[body[:-1], side - body[-1]])
                if not rows[-1][:-1].any() and rows[-1][-1] < -1e-9:
                    return math.inf
    cost, best, rows = (
        objective.sense * vector(objective.expr),
        math.inf,
        np.reshape(rows, (len(rows), len(amounts) + 1)),
    )
    sets = list(model.component_data_objects(pyo.SOSConstraint, active=True))
    for zeros in itertools.product(*map(_zero_patterns, sets)):
        zeros = {id(v): v for pattern in zeros for v in pattern}
        bounds = [(0, 0) if id(v) in zeros else v.bounds for v in amounts]
        if any(v.fixed and v.value for v in zeros.values()):
            continue
        if not amounts:
            return cost[-1]
        result = linprog(cost[:-1], rows[:, :-1], rows[:, -1], bounds=bounds)
        assert result.status in (0, 2)
        best = min(best, result.fun + cost[-1] if result.status == 0 else math.inf)
    return best


def _zero_patterns(ordered_set):
    members = [v for v, _ in sorted(ordered_set.get_items(), key=lambda item: item[1])]
    for first in range(max(len(members) - ordered_set.level, 0) + 1):
        yield members[:first] + members[first + ordered_set.level :]


def holds(model):
    """Whether the model's present values satisfy its rows, bounds and ordered sets."""
    parts = [
        (pyo.value(r.body), r.lb, r.ub)
        for r in model.component_data_objects(pyo.Constraint, active=True)
    ]
    parts += [
        (v.value, v.lb, v.ub) for v in model.component_data_objects(pyo.Var) if v.value is not None
    ]
    return all(
        (low is None or value >= low - 1e-6) and (high is None or value <= high + 1e-6)
        for value, low, high in parts
    ) and all(
        any(all(abs(v.value) < 1e-6 for v in zeros) for zeros in _zero_patterns(ordered_set))
        for ordered_set in model.component_data_objects(pyo.SOSConstraint, active=True)
    )


def respell(m, how, random):
    """Add to a model from ``to_pyomo`` something that leaves its optimum as it is."""
    x, objective, name = list(m.x.values()), m.objective, f"new{len(list(m.component_objects()))}"
    m.add_component(name, block := pyo.Block())
    block.v, block.rows = pyo.Var(), pyo.ConstraintList()
    v, add, sense = block.v, block.rows.add, int(objective.sense)
    rows = [row for row in m.rows.values() if row.active]
    row = rows[random.integers(len(rows))] if rows else None
    i, j = random.choice(len(x), 2, replace=False)
    if how == "objective variable":
        add(v == objective.expr)
        objective.expr = v
    elif how == "epigraph":
        add(sense * (2 * v - objective.expr) >= 0)
        objective.expr = 2 * v
    elif how == "report":
        add(v == sum(k * variable for k, variable in enumerate(x)) / 10 + x[i] * x[j])
    elif how == "redundant row":
        add(x[i] + 2 * x[j] - x[i] * x[j] <= 3)
    elif how == "duplicate row" and row is not None:
        add(
            (
                None if row.lb is None else 2 * row.lb,
                2 * row.body,
                None if row.ub is None else 2 * row.ub,
            )
        )
    elif how == "defined variable" and row is not None:
        add(v == row.body)
        add((row.lb, v, row.ub))
        row.deactivate()
    elif how == "explicit slack" and row is not None and row.lb is None:
        v.setlb(0)
        add(row.body + v == row.ub)
        row.deactivate()
    elif how == "idle soft row":
        v.setlb(0)
        add(x[i] + x[j] <= 1 + v)
        objective.expr += 5 * sense * (v - x[i] * x[j])
    elif how == "forbidden pair":
        for row in rows:
            terms = generate_standard_repn(row.body)
            if (row.lb, row.ub, terms.linear_coefs) == (None, 1, (1, 1)):
                add(terms.linear_vars[0] * terms.linear_vars[1] == 0)
                row.deactivate()


SPELLINGS = (
    "objective variable", "epigraph", "report", "redundant row", "duplicate row",
    "defined variable", "explicit slack", "idle soft row", "forbidden pair",
)  # fmt: skip
