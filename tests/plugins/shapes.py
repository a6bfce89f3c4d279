"""Models as people write them, and their optimum by enumeration through Pyomo itself."""

import itertools

import pyomo.environ as pyo

SHAPES = {}


def shape(function):
    def build():
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(4), domain=pyo.Binary)
        m.pick = pyo.Constraint(expr=sum(m.x.values()) == 2)
        result = function(m, *m.x.values())
        if result is not None:
            m.cost = pyo.Objective(expr=result)
        return m

    SHAPES[function.__name__] = build
    return build


def holds(model):
    return all(
        (row.lb is None or pyo.value(row.body) >= row.lb - 1e-6)
        and (row.ub is None or pyo.value(row.body) <= row.ub + 1e-6)
        for row in model.component_data_objects(pyo.Constraint, active=True)
    )


def enumerated_optimum(model):
    """Continuous variables are tried at integers only, where these shapes have their optimum."""
    model = model.clone()
    free = list({id(v): v for v in model.component_data_objects(pyo.Var) if not v.fixed}.values())
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    values = []
    ranges = [
        range(int(-4 if v.lb is None else v.lb), int(9 if v.ub is None else v.ub) + 1) for v in free
    ]
    for point in itertools.product(*ranges):
        for variable, value in zip(free, point):
            variable.value = value
        if holds(model):
            values.append(pyo.value(objective))
    return min(values) if objective.sense == pyo.minimize else max(values)


@shape
def negated_and_scaled(m, a, b, c, d):
    m.p = pyo.Param(initialize=4, mutable=True)
    return -(a * b) + 3 * (c * d + a) - b * c / m.p + 7


@shape
def squares(m, a, b, c, d):
    m.p = pyo.Param(initialize=-2, mutable=True)
    return (a + b - 1) ** 2 + c * c * m.p - 3 * d**2 + 4 * c * d


@shape
def both_orders(m, a, b, c, d):
    return a * b - 3 * b * a + c * d - d * c


@shape
def named_expressions(m, a, b, c, d):
    terms = {k: (k - 2) * m.x[k] * m.x[k + 1] for k in range(3)}  # a lambda would not pickle
    m.e = pyo.Expression(range(3), initialize=terms)
    m.total = pyo.Expression(expr=sum(m.e.values()))
    return m.total + a


@shape
def units(m, a, b, c, d):
    m.p = pyo.Param(initialize=3, units=pyo.units.m, mutable=True)
    return -m.p * a * b + 2 * pyo.units.m * c


@shape
def integers_within_0_and_1(m, a, b, c, d):
    m.z = pyo.Var(domain=pyo.Integers, bounds=(0, 1))
    return -5 * m.z * a + 3 * m.z + a * b - b


@shape
def pinned_by_bounds(m, a, b, c, d):
    a.setlb(1)
    b.setub(0)
    return 3 * a * c + 2 * a * d - 9 * b * c


@shape
def fixed_binary(m, a, b, c, d):
    a.fix(1)
    return 3 * a * c + 2 * a * d + 4 * a * b - 9 * b * c


@shape
def fixed_continuous_factor(m, a, b, c, d):
    m.price = pyo.Var(initialize=2.5)
    m.price.fix()
    return -m.price * a * b + c


@shape
def zero_coefficient(m, a, b, c, d):
    m.idle = pyo.Var(domain=pyo.Binary)
    m.level = pyo.Var(bounds=(0, 1))
    return 0 * m.idle * a - a * b + m.level * c - c * m.level


@shape
def deactivated_parts(m, a, b, c, d):
    m.off = pyo.Block()
    m.off.z = pyo.Var(domain=pyo.Binary)
    m.off.ban = pyo.Constraint(expr=m.off.z == 0)
    m.off.cost = pyo.Objective(expr=a)
    m.off.deactivate()
    m.ban = pyo.Constraint(expr=a == 0)
    m.ban.deactivate()
    return -4 * m.off.z * a + a * b


@shape
def references_and_nested_blocks(m, a, b, c, d):
    m.site = pyo.Block(range(2))
    for k, site in m.site.items():
        site.open = pyo.Var(domain=pyo.Binary)
        site.inner = pyo.Block()
        site.inner.need = pyo.Constraint(expr=m.x[k] <= site.open)
    m.opens = pyo.Reference(m.site[:].open)
    m.needs = pyo.Reference(m.site[:].inner.need)
    return 2 * m.opens[0] * m.opens[1] - 5 * a * b + c


@shape
def range_under_maximize(m, a, b, c, d):
    m.weight = pyo.Constraint(expr=(4, a + 2 * b + 3 * c + 4 * d, 5))
    m.profit = pyo.Objective(
        expr=9 * a * b + 8 * c * d + 3 * a * c + 2 * b * c - 1, sense="maximize"
    )


@shape
def range_with_equal_ends(m, a, b, c, d):
    m.p = pyo.Param(initialize=1, mutable=True)
    m.one = pyo.Constraint(expr=(m.p, a + b, 1))
    return -7 * a * b - a * c + 2 * b * d


@shape
def quadratic_rows(m, a, b, c, d):
    m.apart = pyo.Constraint(expr=a * b + 2 * c * d <= 0)
    m.joined = pyo.Constraint(expr=(a + c) * (b + d) + a * a >= 2)
    return -9 * a * b - 8 * c * d - 2 * a * c + a * d


@shape
def linear_continuous_and_integer(m, a, b, c, d):
    m.overtime = pyo.Var(domain=pyo.NonNegativeReals)
    m.trucks = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(None, 3))
    m.hours = pyo.Constraint(expr=3 * a + 4 * b + c <= 2 + m.overtime)
    m.loads = pyo.Constraint(expr=2 * m.trucks >= 3 * a + d)
    return -12 * a * b - c * d + m.overtime + 2 * m.trucks


@shape
def epigraph(m, a, b, c, d):
    m.worst = pyo.Var()
    m.first = pyo.Constraint(expr=m.worst >= 3 * a * b + c + d)
    m.second = pyo.Constraint(expr=m.worst >= 2 * c * d + 3 * a + 2 * b)
    return 0.3 * m.worst


@shape
def linear_in_disguise(m, a, b, c, d):
    m.square = pyo.Constraint(expr=a * a + b <= 1)
    m.complement = pyo.Constraint(expr=c * (1 - c) + d + a >= 1)
    m.cancelled = pyo.Constraint(expr=a * b - b * a + c <= d)
    m.nothing = pyo.Constraint(expr=0 * a * d + (b + c) * (b - c) + c**2 - b <= 0)
    return -3 * a - 4 * b - 2 * c


@shape
def residues(m, a, b, c, d):
    m.same = pyo.Constraint(expr=0.1 * a + 0.2 * a <= 0.3 * a)
    m.moved = pyo.Constraint(expr=0.1 * a + 0.1 * b + 1e7 <= 1e7 + 0.2)
    return -5 * a * b + c


@shape
def functions_of_constants(m, a, b, c, d):
    m.p = pyo.Param(initialize=4, mutable=True)
    chosen = pyo.Expr_if(m.p >= 3, a * c, pyo.exp(b))
    return -pyo.sqrt(m.p) * a * b - 3 * chosen + abs(1 - m.p) * d + 2 ** (m.p - 4) * b


@shape
def linear_objective(m, a, b, c, d):
    return a - b + 2 * c + 1


@shape
def constant_objective(m, a, b, c, d):
    return 5
