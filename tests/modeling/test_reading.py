"""Models that are read rightly, and refusals whose advice works."""

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.core.base import constraint, objective
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_lbb as lbb
from tests.plugins import shapes
from tests.support import snapshot, solve_block

EXACT = {"lbb.relax": {"keep_integrality": True}, "lbb.reformulate": {}, "lbb.linearize": {}}
ENTRIES = [lbb.solve, lbb.bound, pyo.SolverFactory("lbb").solve]
ENTRIES += [pyo.TransformationFactory(name).apply_to for name in EXACT]
ENTRIES += [pyo.TransformationFactory("lbb.relax").create_using]


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("build", [shapes.linear_in_disguise, shapes.quadratic_rows])
def test_nothing_quadratic_stays_active(name, build):
    model = build()
    model.cost.expr = model.x[0] * model.x[0] - 2 * model.x[1] - 3 * model.x[2]
    best = shapes.enumerated_optimum(model)
    pyo.TransformationFactory(name).apply_to(model, **EXACT[name])
    parts = model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
    assert max(part.expr.polynomial_degree() for part in parts) == 1
    assert solve_block(model) == pytest.approx(best)


def test_a_copy_of_a_block_leaves_the_original_alone():
    model = shapes.quadratic_rows()
    model.part = pyo.Block()
    model.part.own = pyo.Var(domain=pyo.Binary)
    model.part.cost = pyo.Objective(expr=-model.x[0] * model.part.own)
    before = snapshot(model)
    with pytest.raises(lbb.ModelError, match=r"'x\[0\]' lies outside"):
        pyo.TransformationFactory("lbb.relax").create_using(model.part)
    assert snapshot(model) == before
    model.part.cost.expr, model.part.rows = -model.part.own, pyo.Reference(model.apart)
    before = snapshot(model)
    with pytest.raises(lbb.ModelError, match="'apart' lies outside"):
        pyo.TransformationFactory("lbb.reformulate").create_using(model.part)
    assert snapshot(model) == before


def deactivated():
    model = shapes.squares()
    model.deactivate()
    return model


def derivative():
    model = shapes.squares()
    model.t = ContinuousSet(bounds=(0, 1))
    model.level = pyo.Var(model.t)
    model.rate = DerivativeVar(model.level)
    return model


def suffixes():
    model = shapes.squares()
    model.sosno, model.ref = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(2))
    for j in range(2):
        model.sosno[model.x[j]], model.ref[model.x[j]] = 1, j
    return model


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (deactivated, "deactivated"),
        (derivative, "DerivativeVar 'rate'.*Discretize"),
        (suffixes, "Suffix 'sosno'"),
        (pmo.block, "pyomo.kernel"),
    ],
)
def test_refused_everywhere(entry, build, message):
    with pytest.raises(lbb.ModelError, match=message):
        entry(build())


def test_a_discretized_derivative_is_accepted():
    model = derivative()
    pyo.TransformationFactory("dae.finite_difference").apply_to(model, nfe=2)
    assert lbb.solve(model).objective == shapes.enumerated_optimum(shapes.squares())


def test_a_deep_expression():
    model, total, weights = shapes.linear_objective(), 0, [0.0] * 4
    for period in range(20_000):
        total = 0.999 * (total - model.x[period % 4])
        weights[period % 4] -= 0.999 ** (20_000 - period)
    model.cost.expr = total
    best = pytest.approx(sum(sorted(weights)[:2]))
    assert lbb.solve(model).objective == best
    assert solve_block(pyo.TransformationFactory("lbb.relax").create_using(model)) == best
    pyo.assert_optimal_termination(pyo.SolverFactory("lbb").solve(model))


def test_templates(monkeypatch):
    monkeypatch.setattr(constraint, "TEMPLATIZE_CONSTRAINTS", True)
    monkeypatch.setattr(objective, "TEMPLATIZE_OBJECTIVES", True)
    m = pyo.ConcreteModel()
    m.N = pyo.RangeSet(3)
    m.x = pyo.Var(m.N, m.N, domain=pyo.Binary)
    m.one = pyo.Constraint(m.N, rule=lambda m, i: sum(m.x[i, j] for j in m.N) == 1)
    m.cost = pyo.Objective(rule=lambda m: sum(j * m.x[1, j] * m.x[2, j] - m.x[3, j] for j in m.N))
    assert hasattr(m.one[1], "template_expr")
    assert lbb.solve(m).objective == -1


def test_the_advice_on_a_fixed_binary_times_an_amount_works():
    model = shapes.squares()
    model.amount = pyo.Var(domain=pyo.NonNegativeReals)
    model.cost.expr = model.x[0] * model.amount + model.x[1]
    model.x[0].fix(1)
    relax = pyo.TransformationFactory("lbb.relax")
    with pytest.raises(lbb.ModelError, match="assume_fixed_vars_permanent=True"):
        relax.apply_to(model)
    assert solve_block(relax.create_using(model, assume_fixed_vars_permanent=True)) == 0


def test_reading_stops_at_the_time_limit(monkeypatch):
    monkeypatch.setattr("pyomo_lbb.support.limits._OVERRUN_SECONDS", 0)
    model = lbb.to_pyomo(lbb.generators.qap(17))
    result = lbb.solve(model, time_limit=0)
    assert (result.status, result.names, result.bound) == ("time_limit", (), -float("inf"))
    results = pyo.SolverFactory("lbb").solve(model, timelimit=1e-9)
    assert results.solver.termination_condition == "maxTimeLimit"
