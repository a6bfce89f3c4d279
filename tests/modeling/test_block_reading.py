"""An exact block must mean what the constraint that it replaces meant, or be refused."""

import pickle
import warnings

import pyomo.environ as pyo
import pytest

import pyomo_lbb as lbb

C = 5_782_286
EXACT = {"lbb.reformulate": {}, "lbb.relax": {"keep_integrality": True}}


def model(bounds, cost, constraint=None):
    m = pyo.ConcreteModel()
    m.n, m.k = (pyo.Var(domain=pyo.Integers, bounds=bounds) for _ in range(2))
    m.x, m.p = pyo.Var(domain=pyo.Binary), pyo.Param(initialize=1, mutable=True)
    m.cost = pyo.Objective(expr=cost(m))
    if constraint:
        m.row = pyo.Constraint(expr=constraint(m))
    return m


def transformed(m, name):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*span a factor")
        pyo.TransformationFactory(name).apply_to(m, **EXACT[name])
    return m


def largest(m):
    return -m.n - 10 * m.x


CASES = {
    "a binary times a square": (
        (0, C + 5), largest, lambda m: 0.7 * m.x * (m.n - C) ** 2 <= 0.5, -C - 10
    ),
    "a large whole weight": (
        (0, C + 5), largest, lambda m: 1001 * (m.n - C) ** 2 <= 1001 - m.x, -C - 10
    ),
    "a nearer centre": (
        (99_987, 99_993), lambda m: m.n, lambda m: (m.n - 99_990.3) ** 2 <= 0.08999, None
    ),
    "a negative bound": ((-C, 5), largest, lambda m: 1001 * m.n**2 <= 1001 - m.x, -10),
    "a negative bound and decimals": (
        (-C, 5), largest, lambda m: 0.7 * m.n**2 <= 0.7 - 0.01 * m.x, -10
    ),
    "a heavy weight": (
        (-2000, -997), largest, lambda m: 1_000_001 * (m.n + 999.7) ** 2 <= 490_000.48999, 990
    ),
    "a fraction that a large sum hides": (
        (2 * C - 3, 2 * C + 3), largest, lambda m: 9 * m.p * (m.n - 2 * C) ** 2 <= 8.99, -2 * C - 10
    ),
    "a difference in narrow ranges": (
        (C, C + 3), lambda m: m.k - m.n, lambda m: 0.7 * (m.n - m.k) ** 2 <= 2.79, -1
    ),
    "an irrational bound": (
        (24_990, 25_000), lambda m: m.k - m.n, lambda m: (m.n - m.k) ** 2 <= 2**0.5 * 10, -3
    ),
    "a difference of squares": (
        (99_988, 99_992), lambda m: m.k - m.n,
        lambda m: 0.1234567 * (m.n - m.k) * (m.n + m.k) <= 30_000, -1,
    ),
    "an objective": ((99_987, 99_993), lambda m: 1000.1 * (m.n - 99_990.8) ** 2, None, 40.004),
    "a wide range in an objective": ((0, C + 5), lambda m: 0.7 * (m.n - C - 0.2) ** 2, None, 0.028),
}  # fmt: skip


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("case", CASES)
def test_large_terms_that_cancel_change_no_optimum(case, name):
    *parts, optimum = CASES[case]
    result = lbb.solve(transformed(model(*parts), name), 20, threads=1)
    if optimum is None:
        assert result.status == "infeasible"
    else:
        assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, abs=1e-6))


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("gap, excess", [(1, 0), (2, 1)])
def test_short_decimals_become_whole_where_no_shift_helps(name, gap, excess):
    m = model((0, 10**6), lambda m: m.n, lambda m: 0.7 * (m.n - m.k) ** 2 <= 2.79)
    block = transformed(m, name).lbb
    for integer, value in ((m.n, 999_999), (m.k, 999_999 - gap)):
        bits = [bit for bit, sources in block.sources.items() if sources[0] is integer]
        integer.value = value
        for k, bit in enumerate(bits):
            bit.value = value >> k & 1
    for (i, j), product in block.X.items():
        product.value = block.auxiliary[i].value * block.auxiliary[j].value
    assert max(-min(row.lslack(), row.uslack()) for row in block.rows.values()) == excess


@pytest.mark.parametrize("name", EXACT)
def test_a_constraint_that_cannot_keep_its_digits_is_refused(name):
    m = model((0, 10**7), largest, lambda m: 0.7123456789 * (m.n - m.k) ** 2 <= 2.8)
    with pytest.raises(lbb.ModelError, match=r"'row' gives large terms.*bounds of 'n', 'k'"):
        transformed(m, name)
    assert m.row.active and m.component("lbb") is None


def test_an_objective_gets_a_warning_and_then_a_refusal():
    def cost(m):
        return 0.7 * (m.n - m.k) ** 2 - m.x

    with pytest.warns(lbb.LBBWarning, match="'cost' gives large terms that cancel"):
        transformed(model((0, 10**5), cost), "lbb.relax")
    with pytest.raises(lbb.ModelError, match="can be wrong by"):
        transformed(model((0, 10**7), cost), "lbb.relax")


def test_terms_that_cancel_as_they_are_written_are_accepted():
    m = model((0, 10**6), largest, lambda m: 0.7123456789 * m.n**2 <= 0.3123456789 * m.k**2)
    assert not transformed(m, "lbb.relax").row.active


def test_a_param_stays_live_beside_separate_signs():
    m = model((-C, 5), largest, lambda m: 0.7 * m.n**2 <= 0.7 * m.p - 0.01 * m.x)
    m = pickle.loads(pickle.dumps(transformed(m, "lbb.relax")))
    assert lbb.solve(m, 20, threads=1).objective == pytest.approx(-10)
    m.p = 0.5
    m.x.fix(0)
    assert lbb.solve(m, 20, threads=1).objective == pytest.approx(0)


@pytest.mark.parametrize("value", [-C, -1, 0, 5])
def test_an_incumbent_fills_in_the_signs(value):
    m = model((-C, 5), lambda m: 0.7 * m.n**2)
    m.n.value = value
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*span a factor")
        pyo.TransformationFactory("lbb.reformulate").apply_to(m, incumbent=True)
    assert lbb.solve(m, 20, threads=1).objective == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("name", [*EXACT, "lbb.linearize", "lbb.convexify"])
def test_an_integer_that_its_constraint_confines_to_0_and_1_stays_there(name):
    m = model((-5, 2), lambda m: m.n, lambda m: 2 * m.n**2 - m.n <= 1)
    pyo.TransformationFactory(name).apply_to(m, **EXACT.get(name, {}))
    assert lbb.solve(m, 20, threads=1).objective == 0


def test_a_param_may_change_while_its_constraint_stays_exact():
    m = model((C - 3, C + 3), largest, lambda m: 9 * (m.n - C) ** 2 <= m.p + 35)
    transformed(m, "lbb.relax")
    m.p = 0
    assert lbb.solve(m, 20, threads=1).objective == -C - 11
    m.p = 0.99
    with pytest.raises(lbb.ModelError, match=r"'p'.*'row' can be wrong"):
        lbb.solve(m, 20, threads=1)


def test_params_beside_exact_fractions_stay_mutable():
    m = model(
        (0, 30_000), lambda m: 0.5 * (m.n - m.p) ** 2, lambda m: 0.5 * (m.n - m.k) ** 2 <= m.p
    )
    transformed(m, "lbb.relax")
    m.p = 200
    assert {guard.ub for guard in m.lbb.guards.values()} == {0}
    assert m.lbb.rows[0].lb == pytest.approx(-200)
