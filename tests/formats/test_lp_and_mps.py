"""LP and MPS files give the problem that was written."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn import generate_standard_repn

import pyomo_lbb as lbb

WORDS = """name Name OBJSENSE rows RHS BOUNDS BOUND RANGES QUADOBJ QMATRIX ENDATA MARKER N BV FR obj
end End bin binary general gen free Free inf infinity nan st subject to max min bounds sos semi
e1 E e x y"""
DOMAINS = [
    (pyo.Integers, (-2, 3)),
    (pyo.Integers, (None, 4)),
    (pyo.NonNegativeIntegers, None),
    (pyo.Reals, None),
    (pyo.Reals, (None, -1.5)),
    (pyo.Reals, (2.5, 2.5)),
    (pyo.NonNegativeReals, (0, 1e9)),
]


def random_model(seed):
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    # A model has an attribute called name, but a Pyomo label may be that all the same.
    names = [name for name in random.permutation(WORDS.split()).tolist() if not hasattr(m, name)]
    for index in range(7):
        domain, bounds = (pyo.Binary, None) if index < 4 else DOMAINS[random.integers(len(DOMAINS))]
        m.add_component(names.pop(), pyo.Var(domain=domain, bounds=bounds))
    v = list(m.component_data_objects(pyo.Var))

    def number():
        return float(random.choice([1, -1, 2.5, -0.1, 1e-13, 3e11, 1 / 3]))

    def expression(products):
        pairs = random.integers(0, 4, (products, 2))
        linear = sum(number() * v[j] for j in random.permutation(7)[: random.integers(1, 8)])
        return linear + sum(number() * v[i] * v[j] for i, j in pairs if i != j)

    m.add_component(names.pop(), pyo.Constraint(expr=sum(v) >= -3))
    for _ in range(3):
        body, side = expression(random.integers(0, 3)), number()
        row = [body <= side, body >= side, body == side][random.integers(3)]
        m.add_component(names.pop(), pyo.Constraint(expr=row))
    cost = expression(4) + number() * (seed % 2)
    m.add_component(names.pop(), pyo.Objective(expr=cost, sense=int(random.choice([1, -1]))))
    return m


def statement(problem):
    """The problem in terms of its names, as Pyomo spells it out."""
    model, names = lbb.to_pyomo(problem), lbb.solve(problem, 0).names
    variables = list(model.component_data_objects(pyo.Var))
    name = {id(variable): label.strip("_'") for variable, label in zip(variables, names)}

    def terms(expression):
        found = generate_standard_repn(expression)
        keys = [(v,) for v in found.linear_vars] + list(found.quadratic_vars)
        keys = [tuple(sorted(name[id(v)] for v in key)) for key in keys]
        return dict(zip(keys, found.linear_coefs + found.quadratic_coefs)), found.constant

    rows = [(row.lb, terms(row.body), row.ub) for row in model.rows.values()]
    domains = {name[id(v)]: (v.is_integer(), v.bounds) for v in variables}
    return problem.sense, terms(model.objective.expr), rows, domains


@pytest.mark.parametrize("kind", ["lp", "mps"])
@pytest.mark.parametrize("seed", range(100))
def test_what_pyomo_writes_with_awkward_names(tmp_path, kind, seed):
    model, path = random_model(seed), tmp_path / f"a.{kind}"
    model.write(str(path), io_options={"symbolic_solver_labels": True})
    assert statement(lbb.read(path)) == statement(lbb.from_pyomo(model))


def mps(columns, bounds, rows=" L c\n", sides=" r c 1\n"):
    return f"NAME t\nROWS\n N obj\n{rows}COLUMNS\n{columns}RHS\n{sides}BOUNDS\n{bounds}ENDATA\n"


def lp(row, rest="Binary\n x y"):
    return f"Minimize\n obj: - x - 2 y\nSubject To\n{row}\n{rest}\nEnd\n"


FIXED = """NAME          SPACES
ROWS
 N  COST
 L  MY ROW
COLUMNS
    MARKER                 'MARKER'                 'INTORG'
    ITEM 1    COST                -1   MY ROW               1
    ITEM 2    COST                -2   MY ROW               1
    MARKER                 'MARKER'                 'INTEND'
RHS
              MY ROW               1
ENDATA
""".replace(
    "    MARKER                 'MARKER'                 ",
    "    MARKER    'MARKER'                 ",
)


@pytest.mark.parametrize(
    ("kind", "text", "best"),
    [
        ("mps", mps(" name obj -1\n OBJSENSE obj -1 c 1\n", " BV b name\n BV b OBJSENSE\n"), -2),
        ("mps", mps(" x obj -1\n y obj -1 c 1\n x c 1\n", " BV b x\n BV b y\n"), -1),
        ("mps", mps(" x obj -1\n", " BV b x\n UP b x 5\n"), -1),
        ("mps", mps(" x obj 1 c 1\n", " FR x\n", " E c\n", " c 1 obj 2\nRANGES\n r c -3\n"), -4),
        ("mps", mps(" x obj -1 c 1 \n x other 9\n", "", " N other\n L c\n"), -1),
        ("mps", FIXED, -2),
        ("lp", lp(" c: x <= 9", "Bounds\n x <= 5\n y <= 0\nBinary\n x y"), -1),
        ("lp", lp(" c: x + y + 1 <= 2"), -2),
        ("lp", lp(" -1 <= x - 2 y <= 0"), -3),
        ("lp", lp(" 1 >= x + y\n x + [ 3 x * y ] >= 1"), -1),
        ("lp", lp(" c: 1e-13 x + 1e-13y =< 1e-13"), -2),
        ("lp", "max 3x[1,a] + 2 y st c: x[1,a] + y < 1 bin x[1,a] y end", 3),
    ],
)
def test_dialects(tmp_path, kind, text, best):
    (path := tmp_path / f"a.{kind}").write_text(text)
    assert lbb.solve(lbb.read(path)).objective == best
