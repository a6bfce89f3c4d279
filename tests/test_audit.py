"""No solution is returned that the model as written rejects, and far centres are solved."""

import itertools
import math
import pickle
import random
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_lbb as lbb
from pyomo_lbb.audit.arrays import audit_program
from pyomo_lbb.audit.pyomo_models import ModelAudit
from pyomo_lbb.model.bqp import written_of
from pyomo_lbb.modeling import linear_reading, reading
from pyomo_lbb.proof.search_proof import check_proof
from pyomo_lbb.reductions import standard_form
from pyomo_lbb.reductions.translation import translated
from pyomo_lbb.search import drafts
from tests.support import relaxed, solve_block

TARGET = 987_654_321


def audited(model, values):
    """``values`` has those of the variables, in the order of their declaration."""
    variables = list(model.component_data_objects(pyo.Var))
    rows, sets = (
        list(model.component_data_objects(c)) for c in (pyo.Constraint, pyo.SOSConstraint)
    )
    goal = next(model.component_data_objects(pyo.Objective), None)
    return ModelAudit(variables, rows, goal, sets)(np.array(values, float))


def with_constraint(rule):
    m = pyo.ConcreteModel()
    m.n, m.k = pyo.Var(domain=pyo.Integers), pyo.Var(domain=pyo.Integers, bounds=(0, 10**10))
    m.u, m.v = pyo.Var(), pyo.Var(bounds=(0, None))
    m.row = pyo.Constraint(expr=rule(m))
    return m


def disc(m):
    return (m.u - 500_000) ** 2 + (m.v - 4_000_000) ** 2 <= 100**2


def expanded_disc(m):
    return m.u**2 - 1e6 * m.u + m.v**2 - 8e6 * m.v <= 100**2 - 500_000**2 - 4_000_000**2


#: A constraint, values of n, k, u and v that it allows, and values just outside its tolerance.
EDGES = {
    "a big M": (lambda m: 1e15 * m.n + m.k <= 1e15, (1, 0, 0, 0), (1, 1, 0, 0)),
    "whole squares": (
        lambda m: m.n**2 <= m.k**2,
        (TARGET,) * 2 + (0, 0),
        (TARGET + 1, TARGET, 0, 0),
    ),
    "thirds": (lambda m: 0.3333333333 * m.n >= 2 + 1e-8 * m.k, (6, 0, 0, 0), (6, 1, 0, 0)),
    "tiny data": (lambda m: 1e-12 * m.u <= 1e-12, (0, 0, 1 + 1e-7, 0), (0, 0, 1.0001, 0)),
    "continuous": (lambda m: m.u + m.v == 1, (0, 0, 1 + 9e-7, 0), (0, 0, 1 + 2e-6, 0)),
    "a disc": (disc, (0, 0, 500_100, 4e6), (0, 0, 500_100.01, 4e6)),
    "an expanded disc": (expanded_disc, (0, 0, 500_100, 4e6), (0, 0, 500_100.02, 4e6)),
    "a ratio": (lambda m: m.n / m.k <= 1 / 3, (1, 3, 0, 0), (10**6 + 1, 3 * 10**6, 0, 0)),
    "no denominator": (lambda m: 1 / m.k <= 1, (0, 1, 0, 0), (0, 0, 0, 0)),
    "abs": (lambda m: abs(m.n - 5) <= 1, (4, 0, 0, 0), (3, 0, 0, 0)),
    "a range": (lambda m: pyo.inequality(1, m.n * m.k, 6), (2, 3, 0, 0), (0, 3, 0, 0)),
    "a tie": (lambda m: pyo.Expr_if(0.1 * m.n > 0.3, 1, 0) <= 0, (3, 0, 0, 0), (4, 0, 0, 0)),
    "a bound": (lambda m: m.u <= 1, (0, 0, 0, -9e-7), (0, 0, 0, -2e-6)),
    "a domain": (lambda m: m.u <= 1, (1, 0, 0, 0), (0.5, 0, 0, 0)),
}


@pytest.mark.parametrize("case", EDGES)
def test_the_tolerance_follows_the_expression(case):
    rule, inside, outside = EDGES[case]
    assert not audited(with_constraint(rule), inside).violation
    assert audited(with_constraint(rule), outside).violation


@pytest.mark.parametrize("seed", range(20))
def test_the_objective_is_that_of_exact_arithmetic(seed):
    r = random.Random(seed)

    def grown(leaves, depth):
        """A Pyomo expression and its value."""
        if not depth:
            return r.choice(leaves)
        (a, p), (b, q), c = grown(leaves, depth - 1), grown(leaves, depth - 1), r.uniform(-9, 9)
        choices = (a + b, p + q), (a * b, p * q), (a - c * b, p - Fraction(c) * q), (a**2, p**2)
        return r.choice([*choices, (abs(a), abs(p)), (a / (1 + b**2), p / (1 + q**2))])

    m, values = pyo.ConcreteModel(), [0, 1, r.randint(-(10**6), 10**6), r.uniform(-5, 5)]
    m.x, m.u = pyo.Var(range(3), domain=pyo.Integers), pyo.Var()
    expression, exact = grown(list(zip([*m.x.values(), m.u], map(Fraction, values))), 3)
    m.cost = pyo.Objective(expr=expression)
    assert audited(m, values).objective == pytest.approx(float(exact), rel=1e-12)
    assert m.u.value is None


def knapsack():
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(3), domain=pyo.Binary)
    m.fits = pyo.Constraint(expr=x[0] + x[1] + x[2] <= 2)
    m.cost = pyo.Objective(expr=-3 * x[0] * x[1] - 2 * x[1] * x[2] - x[0] * x[2])
    return m


def as_source(model, source, tmp_path):
    if source == "file":
        model.write(str(path := tmp_path / "m.lp"), io_options={"symbolic_solver_labels": True})
        return pickle.loads(pickle.dumps(lbb.read(path)))
    return model if source == "model" else pickle.loads(pickle.dumps(lbb.from_pyomo(model)))


def break_the_reductions(monkeypatch, fault):
    monkeypatch.setattr(standard_form, "LAST_STEPS", (*standard_form.LAST_STEPS, fault))


@pytest.mark.parametrize("source", ["model", "from_pyomo", "file"])
def test_a_lost_constraint_is_named(source, monkeypatch, tmp_path):
    break_the_reductions(monkeypatch, lambda program: replace(program, upper=program.upper + 1))
    with pytest.warns(lbb.LBBWarning, match="the constraint '.*fits.*' is violated by 1"):
        result = lbb.solve(as_source(knapsack(), source, tmp_path))
    assert (result.status, result.x, result.objective) == ("stalled", None, None)


@pytest.mark.parametrize("source", ["model", "from_pyomo", "file"])
@pytest.mark.parametrize("error", [-2, 2])
def test_a_wrong_objective_is_not_optimal(error, source, monkeypatch, tmp_path):
    break_the_reductions(monkeypatch, lambda program: replace(program, constant=error))
    with pytest.warns(lbb.LBBWarning, match="as written has the value -3 "):
        result = lbb.solve(as_source(knapsack(), source, tmp_path))
    assert (result.status, result.objective) == ("stalled", -3)
    assert result.bound < -3


def test_nothing_that_fails_is_loaded_or_put_in_a_proof(monkeypatch, tmp_path):
    break_the_reductions(monkeypatch, lambda program: replace(program, upper=program.upper + 1))
    model, path = knapsack(), tmp_path / "p.proof"
    with pytest.warns(lbb.LBBWarning, match="'fits'"):
        results = pyo.SolverFactory("lbb").solve(model, proof=path)
    assert results.solver.termination_message == "stalled" and model.x[0].value is None
    assert check_proof(reading.extract(model).problem, path).objective is None


def test_each_of_several_solutions_is_audited(monkeypatch):
    model = knapsack()
    model.some = pyo.Constraint(expr=model.x[1] >= 1)
    break_the_reductions(monkeypatch, lambda program: replace(program, lower=program.lower - 1))
    with pytest.warns(lbb.LBBWarning, match="left out, since the constraint 'some'"):
        result = lbb.solve(model, solutions=3)
    assert (result.status, [s.objective for s in result.solutions]) == ("stalled", [-3, -2])


def test_the_solution_of_a_relaxed_model_is_audited(monkeypatch):
    def misread(reader, *arguments):
        found = read(reader, *arguments)
        upper = np.r_[found.lp.row_upper[:-1], np.inf]
        return found._replace(lp=replace(found.lp, row_upper=upper))

    model, read = relaxed(knapsack()), linear_reading.LinearReader.read
    model.none = pyo.Constraint(expr=model.x[1] + 0 * model.x[0] <= 0)
    monkeypatch.setattr(linear_reading.LinearReader, "read", misread)
    assert SolverFactory("lbb").solve(model).incumbent_objective == pytest.approx(-1)


def deviations(target):
    m = pyo.ConcreteModel()
    m.n = pyo.Var([0, 1], domain=pyo.Integers, bounds=(0, 1e9))
    m.row = pyo.Constraint(expr=m.n[0] + m.n[1] == math.floor(target) + 1007)
    m.cost = pyo.Objective(expr=(m.n[0] - target) ** 2 + (m.n[1] - 1000) ** 2)
    return m


@pytest.mark.parametrize("source", ["model", "from_pyomo"])
@pytest.mark.parametrize("target", [3e4, 1e7, 12_345_678.25, TARGET])
def test_squares_of_large_deviations(target, source, tmp_path):
    result = lbb.solve(as_source(deviations(target), source, tmp_path), solutions=2)
    best = sorted((k - target % 1) ** 2 + (7 - k) ** 2 for k in range(8))[:2]
    assert (result.status, [s.objective for s in result.solutions]) == ("optimal", best)
    assert result.x.sum() == math.floor(target) + 1007 and result.bound <= best[0]


def test_a_square_that_a_file_has_multiplied_out(tmp_path):
    """The optimum has n = 2**28 + 3. Without the constant 2**56, the objective would hide it."""
    (path := tmp_path / "m.lp").write_text(
        f"min\n obj: - {2**29} n + [ 2 n^2 + 2 k^2 ] / 2 + {2**56}\nst\n r: n + k = {2**28 + 6}\n"
        "bounds\n n <= 1e9\n k <= 1e9\ngeneral\n n k\nend\n"
    )
    result = lbb.solve(lbb.read(path), 20)
    assert (result.status, result.objective, result.x.tolist()) == ("optimal", 18, [2**28 + 3, 3])


@pytest.mark.parametrize("source", ["model", "from_pyomo", "file"])
def test_a_disc_in_map_coordinates_keeps_its_width(source, tmp_path):
    m = with_constraint(disc)
    m.cost = pyo.Objective(expr=(m.u - 500_000) + (m.v - 4_000_000))
    result = lbb.solve(as_source(m, source, tmp_path), 20)
    at = dict(zip(result.names, result.x))
    assert (result.status, result.objective) == ("optimal", pytest.approx(-100 * 2**0.5, 1e-6))
    assert math.hypot(at["u"] - 500_000, at["v"] - 4_000_000) <= 100.00001


def test_the_solver_loads_the_users_own_values():
    model, solver = deviations(TARGET), pyo.SolverFactory("lbb")
    for _ in range(2):
        solver.solve(model, warmstart=model.n[0].value is not None)
        assert pyo.value(model.cost) == 25


@pytest.mark.parametrize("seed", range(5))
def test_a_translated_program_has_the_same_values(seed):
    r, m = random.Random(seed), pyo.ConcreteModel()
    m.n = n = pyo.Var(range(3), domain=pyo.Integers, bounds=(-2, 2))
    m.row = pyo.Constraint(expr=r.randint(1, 5) * n[0] * n[1] - n[2] + abs(n[1] - 1) <= 2)
    m.cost = pyo.Objective(expr=n[0] ** 2 * n[2] + r.randint(-5, 5) * n[1] * n[2] + n[0] + 7)
    written = written_of(lbb.from_pyomo(m))
    origin = np.zeros(len(written.origin))
    origin[written.columns] = [r.randint(-99, 99) for _ in range(3)]
    moved = written._replace(program=translated(written.program, origin), origin=origin)
    for values in itertools.product(range(-3, 3), repeat=3):
        found, expected = audit_program(moved, np.array(values, float)), audited(m, values)
        assert (found.objective, bool(found.violation)) == (
            expected.objective,
            bool(expected.violation),
        )


@pytest.mark.parametrize("seed", range(30))
def test_a_condition_that_ties_in_cents(seed):
    r, m = random.Random(seed), pyo.ConcreteModel()
    price, fee, count = r.randint(1, 999), r.randint(1, 9999), r.randint(1, 9)
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 20))
    spent, limit = price / 100 * m.n + fee / 100, (price * count + fee) / 100
    m.cost = pyo.Objective(
        expr=m.n + pyo.Expr_if(spent > limit if seed % 2 else spent >= limit, 0, 99)
    )
    assert lbb.solve(m).objective == count + seed % 2


@pytest.mark.parametrize("where", ["file", "spool"])
def test_the_solution_outlives_a_proof_that_cannot_be_written(where, monkeypatch, tmp_path):
    def full(*_):
        raise OSError(28, "No space left on device")

    def without_table(spool):
        start(spool)
        spool._run("drop table nodes")

    start, path = drafts.Spool.__init__, tmp_path / "p.proof"
    path.write_text("older")
    if where == "file":
        monkeypatch.setattr("os.fsync", full)
    else:
        monkeypatch.setattr(drafts.Spool, "__init__", without_table)
    problem = lbb.generators.qap(7)
    with pytest.warns(lbb.LBBWarning, match="The proof is not saved. The file there is an older"):
        result = lbb.solve(problem, proof=path)
    assert (result.status, result.objective) == ("optimal", lbb.solve(problem).objective)
    assert path.read_text() == "older" and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("term", ["square", "abs"])
def test_duals_beside_a_convex_term(term):
    m = pyo.ConcreteModel()
    m.u, m.dual = pyo.Var([0, 1], bounds=(0, 4)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.c, m.d = pyo.Constraint(expr=m.u[0] + m.u[1] >= 3), pyo.Constraint(expr=m.u[0] <= 1.3)
    m.cost = pyo.Objective(expr=m.u[0] + 2 * (m.u[1] ** 2 if term == "square" else abs(m.u[1] - 1)))
    if term == "square":
        with pytest.warns(lbb.LBBWarning, match="'dual' stays empty"):
            pyo.SolverFactory("lbb").solve(m)
    else:
        pyo.SolverFactory("lbb").solve(m)
        assert [m.dual[m.c], m.dual[m.d]] == pytest.approx([2, -1])


def test_the_time_limit_of_a_bound_counts_while_the_model_is_read(monkeypatch):
    monkeypatch.setattr("pyomo_lbb.support.limits._OVERRUN_SECONDS", 0)
    model = lbb.to_pyomo(lbb.generators.qubo(300, 30_000))
    result = lbb.bound(model, time_limit=0)
    assert (result.status, result.value, result.names) == ("time_limit", -math.inf, ())


@pytest.mark.parametrize("mutable", [False, True])
@pytest.mark.parametrize("name", ["lbb.relax", "lbb.reformulate"])
@pytest.mark.parametrize("in_constraint", [False, True])
def test_an_exact_transformation_keeps_the_centre(in_constraint, name, mutable):
    m, whole = pyo.ConcreteModel(), 10**7
    m.target = pyo.Param(initialize=whole + 0.3, mutable=mutable)
    m.n = pyo.Var(domain=pyo.Integers, bounds=(whole - 5, whole + 5))
    if in_constraint:
        m.row = pyo.Constraint(expr=(m.n - m.target) ** 2 <= 2.89)
    m.cost = pyo.Objective(expr=whole - m.n if in_constraint else (m.n - m.target) ** 2)
    options = {"keep_integrality": True} if name == "lbb.relax" else {}
    pyo.TransformationFactory(name).apply_to(m, **options)
    assert solve_block(m) == pytest.approx(-2 if in_constraint else 0.09, abs=1e-6)


def test_fixed_integers_keep_the_tolerance_of_short_decimals():
    m = with_constraint(lambda m: 0.3333333333 * (m.n + m.k) >= 2)
    m.cost = pyo.Objective(expr=m.v)
    m.n.fix(3), m.k.fix(3)
    assert lbb.solve(m).status == "optimal"
    m.k.fix(2)
    assert lbb.solve(m).status == "infeasible"


def test_relaxed_integers_keep_the_tolerance_of_short_decimals():
    m = knapsack()
    m.fits.set_value(0.3333333333 * sum(m.x.values()) >= 1)
    assert lbb.solve(relaxed(m)).objective == pytest.approx(-6)


@pytest.mark.parametrize("route", ["model", "from_pyomo", "lbb.reformulate"])
@pytest.mark.parametrize("square", [lambda n: n**2, lambda n: n * n])
def test_a_far_centre_does_not_spoil_a_near_one(square, route, tmp_path):
    m = pyo.ConcreteModel()
    m.n, m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 2e9)), pyo.Var(domain=pyo.Binary)
    m.row = pyo.Constraint(expr=m.n >= 4 * m.x)
    m.cost = pyo.Objective(expr=square(m.n) - 6.6 * m.n + (m.n / 1e9 - 1) ** 2 - m.x)
    if route == "lbb.reformulate":
        pyo.TransformationFactory(route).apply_to(m)
    result = lbb.solve(lbb.from_pyomo(m) if route == "from_pyomo" else m, 20, threads=1)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-10.4))


def test_a_square_with_a_far_centre_in_a_condition():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(199_990, 200_010))
    m.cost = pyo.Objective(expr=pyo.Expr_if((m.n - 200_000) ** 2 <= 4, 0, 50) + m.n)
    assert lbb.solve(m).objective == 199_998


def test_a_relaxed_model_forgives_the_rounding_in_its_products():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
    m.row = pyo.Constraint(expr=0.8 * (m.y - 4.7) ** 2 == 10.952)
    m.cost = pyo.Objective(expr=-m.x - m.x * m.y)
    assert lbb.solve(relaxed(m)).objective == pytest.approx(-2)


@pytest.mark.parametrize("penalty", [1e8, 1e9, 1e11, 1e12])
def test_a_whole_penalty_beside_a_continuous_variable(penalty):
    m = pyo.ConcreteModel()
    m.x, m.u = pyo.Var(range(3), domain=pyo.Binary), pyo.Var(bounds=(0, None))
    x = m.x
    m.row = pyo.Constraint(expr=m.u == 0.1 * (x[0] + 2 * x[1] + 2 * x[2]))
    m.cost = pyo.Objective(expr=penalty * (x[0] + x[1] - 1) ** 2 + 3 * m.u - 5 * x[2] * x[0])
    result = lbb.solve(m, 20, threads=1)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-4.1))
    assert -4.101 < result.bound <= -4.1 + 1e-12
    assert all(step.value <= -4.1 + 1e-12 for step in result.history if step.incumbent is not None)
