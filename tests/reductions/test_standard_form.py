"""Polynomials, amounts, integers and ordered sets through every entry point."""

import math
import pickle

import pyomo.environ as pyo
import pytest

import pyomo_lbb as lbb
from pyomo_lbb.cli.main import main
from pyomo_lbb.experiments.runs import fingerprint
from tests.reductions.models import FEATURES, holds, optimum, polynomial_model
from tests.support import snapshot, solve_block

CASES = [(seed, (feature,)) for feature in FEATURES for seed in range(3)]
CASES += [(seed, FEATURES[seed % 2 : 3 + seed % 4 // 2]) for seed in range(100, 108)]


@pytest.mark.parametrize(("seed", "features"), CASES)
def test_every_entry_point(seed, features, tmp_path):
    model = polynomial_model(seed, features)
    before, best, sense = snapshot(model), optimum(model), int(model.cost.sense)
    problem, result = pickle.loads(pickle.dumps(lbb.from_pyomo(model))), lbb.solve(model)
    bounds = [
        lbb.bound(model, method, 1e-2, max_iterations=most)
        for method, most in (("rlt1", None), ("gl", None), ("dnn", 60))
    ]
    for found in bounds:
        assert sense * (found.value - best) <= 1e-9 or found.value == best
        found.certificate.save(tmp_path / "proof.npz")
        assert lbb.verify(model, lbb.Certificate.load(tmp_path / "proof.npz")) == found.value
    if math.isinf(best):
        assert result.status == "infeasible"
        return
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, abs=1e-6))
    assert sorted(result.names) == sorted(v.name for v in model.component_data_objects(pyo.Var))
    assert problem.is_feasible(result.x)
    assert problem.evaluate(result.x) == pytest.approx(best, abs=1e-6)
    assert lbb.solve(problem, 0, warm_start=result.x).objective == pytest.approx(best, abs=1e-6)
    assert lbb.solve(lbb.to_pyomo(problem)).objective == pytest.approx(best, abs=1e-6)

    relax = pyo.TransformationFactory("lbb.relax")
    for form in ("lifted", "certificate"):
        assert sense * (solve_block(relax.create_using(model, form=form)) - best) <= 1e-6
    for name, options in (("lbb.relax", {"keep_integrality": True}), ("lbb.reformulate", {})):
        transformation = pyo.TransformationFactory(name)
        token = transformation.apply_to(model, **options)
        exact = (
            pickle.loads(pickle.dumps(model)) if "ordered sets" not in features else model.clone()
        )
        assert solve_block(exact, mip_rel_gap=0) == pytest.approx(best, abs=1e-4)
        assert pyo.value(exact.cost.expr) == pytest.approx(best, abs=1e-4)
        transformation.apply_to(model, reverse=token)
        assert snapshot(model) == before
    pyo.assert_optimal_termination(pyo.SolverFactory("lbb").solve(model))
    assert holds(model)
    assert pyo.value(model.cost) == pytest.approx(best, abs=1e-6)


def switched():
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(range(3), domain=pyo.Binary), pyo.Var(domain=pyo.Integers, bounds=(1, 3))
    m.u, m.v = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var()
    m.room = pyo.Constraint(expr=3 * m.u <= 10)
    m.cost = pyo.Objective(expr=m.n**2 - m.x[0] * m.u - 4 * m.x[0] * m.x[1] * m.x[2])
    return m


def test_the_block_maps_new_variables_to_their_sources():
    model = pyo.TransformationFactory("lbb.relax").create_using(switched())
    sources = [[v.name for v in model.lbb.sources[new]] for new in model.lbb.auxiliary.values()]
    assert sources == [["n"], ["n"], ["x[0]", "x[1]"], ["x[0]", "u"]]


def test_the_standard_form_is_frozen():
    """Stored certificates refer to it. If this fails, they have lost their meaning."""
    found = [fingerprint(lbb.from_pyomo(m))[:12] for m in (switched(), polynomial_model(3))]
    assert found == ["8c5975df7219", "33aa6d05eaf7"]


@pytest.mark.parametrize(
    ("term", "error", "message"),
    [
        (lambda m: -m.u * m.u, lbb.ModelError, "'u' \\* 'u', which has two continuous factors"),
        (lambda m: m.x[0] / (m.n - 2), lbb.ModelError, "'a ratio in cost' divides"),
        (lambda m: pyo.exp(m.n), lbb.ModelError, r"exp\(n\).*Piecewise"),
        (lambda m: m.v**3, lbb.ModelError, "'v' \\* 'v', which has more than two factors"),
        (lambda m: m.n**40, lbb.SizeLimitError, "tighter bounds"),
        (lambda m: sum(m.many.values()) ** 3, lbb.SizeLimitError, "'cost' would have"),
    ],
)
def test_refusals_name_the_term(term, error, message):
    model = switched()
    model.many = pyo.Var(range(300), domain=pyo.Binary)
    model.cost.expr += term(model)
    with pytest.raises(error, match=message):
        lbb.solve(model)


def test_bounds_that_follow_from_several_rows_or_a_convex_one():
    m = pyo.ConcreteModel()
    m.x, m.u, m.n = (
        pyo.Var(domain=pyo.Binary),
        pyo.Var(range(2)),
        pyo.Var(range(2), domain=pyo.Integers),
    )
    m.rows = pyo.ConstraintList()
    m.rows.add((-4, m.u[0] + m.u[1], 4))
    m.rows.add((-2, m.u[0] - m.u[1], 2))
    m.rows.add(m.n[0] ** 2 - m.n[0] * m.n[1] + m.n[1] ** 2 <= 7)
    m.cost = pyo.Objective(expr=m.x * m.u[0] + m.n[0] * m.n[1])
    assert lbb.solve(m).objective == pytest.approx(-3 - 2)


def test_a_default_piecewise():
    m = switched()
    m.f = pyo.Piecewise(
        m.v,
        m.u,
        pw_pts=[0, 1, 2, 4],
        f_rule=[0, 3, -1, 5],
        pw_constr_type="EQ",
        unbounded_domain_var=True,
    )
    m.cost.expr += 2 * m.v
    assert lbb.solve(m).objective == pytest.approx(1 - 2 - 4 - 2)


def test_a_file_with_integers_through_the_command(tmp_path, capsys):
    """It minimises 2 n^2 - 9 n - 3 n x over n in 0..5, with n + x <= 3."""
    text = "t;QGL;minimize;2;1;2;1 1 4;2 1 -6;0;1;1 -9;0;2;1 1 1;1 2 1;1e30;-1e30;0;3;0;"
    text = (text + "0;0;5;1;2 1;1;0;").replace(";", "\n")
    (path := tmp_path / "a.qplib").write_text(text + "0\n" * 8)
    assert main(["solve", str(path), "--json"]) == 0
    assert '"solution": {"x[1]": 1.0, "x[0]": 2.0}' in capsys.readouterr().out
    proof = str(tmp_path / "proof.npz")
    assert (
        main(["bound", str(path), "--certificate", proof])
        == main(["verify", str(path), proof])
        == 0
    )
