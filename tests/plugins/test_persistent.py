"""One solver object on a model that changes, as code for Pyomo's ``highs`` uses it."""

import copy
import itertools
import random

import pyomo.environ as pyo
import pytest
from pyomo.common.errors import PyomoException
from pyomo.contrib.solver.common.base import PersistentSolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.gdp import Disjunction

import pyomo_lbb as lbb
from pyomo_lbb.modeling import parts
from tests.plugins import live_models
from tests.support import relaxed


def small():
    m, x, p = live_models.start([2, 3, 1], True)
    m.n, m.extra = pyo.Var(domain=pyo.Integers, bounds=(0, 1)), pyo.Expression(expr=x[0])
    m.rows.add(sum(x.values()) + m.n <= p[0])
    m.rows.add(p[1] * x[1] * x[2] + m.extra <= 2)
    m.cost = pyo.Objective(expr=p[2] * live_models.products(x) - m.n * m.n * (1 + x[3]))
    return m


def by_brute_force(m):
    variables, values = [v for v in (*m.x.values(), m.n) if not v.fixed], []
    for point in itertools.product(*(range(v.lb, v.ub + 1) for v in variables)):
        for variable, value in zip(variables, point):
            variable.value = value
        if all(row.slack() >= 0 for row in m.component_data_objects(pyo.Constraint, active=True)):
            values.append(pyo.value(m.cost))
    return min(values) if m.cost.sense == pyo.minimize else max(values)


CHANGES = [
    lambda m, r: m.p[r.randrange(3)].set_value(r.randint(2, 5)),
    lambda m, r: m.x[r.randrange(2)].fix(r.randrange(2)),
    lambda m, r: m.x.unfix(),
    lambda m, r: m.n.setub(r.randint(1, 3)),
    lambda m, r: m.extra.set_value(r.randint(-2, 2) * m.x[r.randrange(5)]),
    lambda m, r: m.rows.add(m.x[r.randrange(2, 5)] + m.n <= r.randint(1, 2)),
    lambda m, r: m.rows[r.randint(1, 2)].deactivate(),
    lambda m, r: m.rows.activate(),
    lambda m, r: m.rows[1].set_value(m.x[2] + m.x[3] + m.x[4] + m.n <= m.p[0]),
    lambda m, r: m.cost.set_sense(r.choice([pyo.minimize, pyo.maximize])),
    lambda m, r: m.cost.set_value(m.cost.expr + r.randint(-9, 9) * m.x[r.randrange(5)]),
]


@pytest.mark.parametrize("seed", range(6))
def test_every_change_counts(seed):
    model, solver, r = small(), SolverFactory("lbb"), random.Random(seed)
    for change in r.choices(CHANGES, k=25):
        change(model, r)
        assert solver.solve(model).incumbent_objective == by_brute_force(model)


def test_only_what_changed_is_read_again(monkeypatch):
    def read(reader, component, *rest):
        names.append(component.name)
        return original(reader, component, *rest)

    model, solver, names, original = small(), SolverFactory("lbb"), [], parts.read_polynomial
    solver.solve(model)
    monkeypatch.setattr(parts, "read_polynomial", read)
    solver.solve(model)
    model.p[1] = 5
    solver.solve(model)
    assert names == ["rows[2]"]


def test_a_solve_starts_from_the_last_incumbent():
    model, solver = lbb.to_pyomo(lbb.generators.qap(6)), SolverFactory("lbb")
    best = solver.solve(model).incumbent_objective
    model.objective.expr += 1
    options = {
        "time_limit": 0,
        "raise_exception_on_nonoptimal_result": False,
        "load_solutions": False,
    }
    assert solver.solve(model, **options).incumbent_objective == best + 1
    for other in (SolverFactory("lbb"), copy.deepcopy(solver)):
        assert other.solve(model, **options).incumbent_objective is None


@pytest.mark.parametrize("is_relaxed", [False, True])
@pytest.mark.parametrize("name", ["highs", "lbb"])
def test_without_automatic_updates_it_goes_by_what_it_was_told(name, is_relaxed):
    m, x, _ = live_models.start([], False)
    m.cost, solver = pyo.Objective(expr=-sum(x.values())), SolverFactory(name)
    m.rows.add(x[0] + x[1] <= 1)
    m = relaxed(m, multiply="none", zero_products=False) if is_relaxed else m
    assert isinstance(solver, PersistentSolverBase)
    solver.config.auto_updates.check_for_new_or_removed_constraints = False
    solver.config.auto_updates.check_for_new_objective = False
    solver.config.auto_updates.update_constraints = False
    solver.set_instance(m)
    row, m.other = m.rows.add(m.x[2] + m.x[3] <= 0), pyo.Objective(expr=-7 * m.x[4])
    m.other.deactivate()
    steps = (
        (solver.update_parameters, -4),
        (lambda: solver.add_constraints([row]), -2),
        (lambda: solver.remove_constraints([m.rows[1]]), -3),
        (lambda: solver.set_objective(m.other), -7),
    )
    for step, expected in steps:
        step()
        assert solver.solve(m).incumbent_objective == pytest.approx(expected)


def test_the_legacy_interface_is_persistent_too():
    m, x, _ = live_models.start([], False)
    m.cost, solver = pyo.Objective(expr=-x[0] - x[1]), pyo.SolverFactory("lbb")
    solver.set_instance(m)
    solver.add_constraints([m.rows.add(x[0] + x[1] <= 1)])
    solver.solve(m)
    assert pyo.value(m.cost) == -1


@pytest.mark.parametrize("sense", [1, -1])
def test_a_plain_lp_has_the_duals_of_highs(sense):
    def duals(name):
        m = pyo.ConcreteModel()
        m.u, m.rows = pyo.Var(range(3), bounds=(0, 9)), pyo.ConstraintList()
        m.rows.add(m.u[0] + 2 * m.u[1] >= 4), m.rows.add(m.u[0] - m.u[1] + m.u[2] == 1)
        m.cost = pyo.Objective(expr=sense * (2 * m.u[0] + 3 * m.u[1] + 5 * m.u[2]), sense=sense)
        m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
        pyo.SolverFactory(name).solve(m)
        return [m.dual[row] for row in m.rows.values()] + [m.rc[u] for u in m.u.values()]

    assert duals("lbb") == pytest.approx(duals("highs"))


def test_gdpopt():
    m, x, _ = live_models.start([], False)
    m.u = pyo.Var(bounds=(0, 8))
    m.mode = Disjunction(expr=[[m.u <= 2, x[0] + x[1] >= 2], [m.u >= 5, x[0] + x[1] <= 0]])
    m.cost = pyo.Objective(expr=m.u + 3 * x[0] + 4 * x[1])
    pyo.SolverFactory("gdpopt.loa").solve(m, mip_solver="lbb", nlp_solver="lbb", minlp_solver="lbb")
    assert pyo.value(m.cost) == pytest.approx(5)


def test_alternative_solutions():
    from pyomo.contrib.alternative_solutions import enumerate_binary_solutions

    m, x, _ = live_models.start([], False)
    m.cost = pyo.Objective(expr=live_models.products(x) + sum(0.1 * j * x[j] for j in x))
    points = itertools.product((0, 1), repeat=5)
    costs = sorted(live_models.products(p) + sum(0.1 * j * p[j] for j in x) for p in points)
    found = enumerate_binary_solutions(m, num_solutions=3, solver="lbb")
    assert [solution.objective_value for solution in found] == pytest.approx(costs[:3])


@pytest.mark.parametrize("what", ["duals", "reduced costs"])
def test_missing_duals_are_refused_in_pyomos_words(what):
    m, x, _ = live_models.start([], False)
    m.cost = pyo.Objective(expr=x[0] * x[1])
    loader = SolverFactory("lbb").solve(m).solution_loader
    with pytest.raises(PyomoException, match=f"not currently have valid {what}.*Only an LP"):
        (loader.get_duals if what == "duals" else loader.get_reduced_costs)()
