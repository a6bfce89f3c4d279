"""Models as people write them: respellings of nug12, MINLPLib's polynomials, and long models."""

import time

import numpy as np
import pyomo.environ as pyo
from common import (
    best_time,
    in_fresh_process,
    instance,
    league,
    peak_megabytes,
    polynomial_model,
    print_table,
    warm_up,
)
from pyomo.repn import generate_standard_repn

import pyomo_lbb as lbb
from pyomo_lbb.model.bqp import problem_of
from pyomo_lbb.reductions.presolve import presolve

SPELLINGS = (
    "plain",
    "objective variable",
    "epigraph",
    "soft row",
    "wide soft row",
    "forbidden pair",
    "report",
)


def nug12(spelling):
    m = lbb.to_pyomo(lbb.read(instance("qaplib/nug12.dat")))
    m.v, m.more, x, cost = pyo.Var(), pyo.ConstraintList(), m.x, m.objective.expr
    if spelling in ("objective variable", "epigraph"):
        m.more.add(m.v == cost if spelling == "objective variable" else m.v >= cost)
        m.objective.expr = m.v
    elif spelling.endswith("soft row"):
        m.v.setlb(0)
        m.more.add(sum(x[13 * k] for k in range(4 if "wide" in spelling else 2)) <= 1 + m.v)
        m.objective.expr = cost + 5 * m.v
    elif spelling == "forbidden pair":
        m.more.add(x[0] * x[13] == 0)
    elif spelling == "report":
        m.more.add(m.v == sum(k * x[k] for k in range(12)))
    return m


def respellings():
    times = []
    for spelling in SPELLINGS:
        model = nug12(spelling)
        seconds, result = best_time(lambda model=model: lbb.solve(model, 60, threads=1), 2)
        assert (result.status, result.objective) == ("optimal", 578)
        times.append(seconds)
        yield spelling, f"{seconds:.2f}", f"{seconds / times[0]:.2f}"


def polynomials():
    for row in league():
        if (path := instance(row["file"])).suffix == ".json":
            model, best, sign = (
                polynomial_model(path),
                float(row["best_known"]),
                1 if row["sense"] == "min" else -1,
            )
            bound, result = (
                lbb.bound(model, tol=1e-3, time_limit=3),
                lbb.solve(model, 10, threads=1),
            )
            assert lbb.verify(model, bound.certificate) == bound.value
            assert max(
                sign * (value - best) for value in (bound.value, result.bound)
            ) <= 1e-6 * abs(best)
            proved = (
                f"**{result.seconds:.1f} s**" if result.status == "optimal" else f"{result.gap:.1%}"
            )
            yield path.stem, f"{best:.6g}", f"{bound.value:.6g}", proved


def long_model(terms):
    """A cubic objective behind a variable, switched amounts, defined variables and soft rows."""
    random, m, size = np.random.default_rng(0), pyo.ConcreteModel(), terms // 20
    m.x, m.z = pyo.Var(range(size), domain=pyo.Binary), pyo.Var()
    m.u, m.report, m.slack = (
        pyo.Var(range(size), bounds=ends) for ends in ((0, 9), None, (0, None))
    )
    x, picks, m.rows = (
        list(m.x.values()),
        random.integers(0, size, (size, 12, 3)).tolist(),
        pyo.ConstraintList(),
    )
    parts = []
    for j, triples in enumerate(picks):
        parts += [
            (k - 5.5) * x[a] * x[b] * (x[c] if k % 3 == 0 else 1)
            for k, (a, b, c) in enumerate(triples)
        ]
        parts += [-x[j] * m.u[j], 4 * m.slack[j]]
        m.rows.add(m.report[j] == x[j] + 2 * x[triples[0][0]])
        m.rows.add(x[j] + x[triples[1][0]] <= 1 + m.slack[j])
    m.rows.add(m.z >= sum(parts))
    m.cost = pyo.Objective(expr=m.z)
    before, start = peak_megabytes(), time.perf_counter()
    presolve(problem_of(lbb.from_pyomo(m)))
    seconds, megabytes = time.perf_counter() - start, peak_megabytes() - before
    peer, _ = best_time(lambda: [generate_standard_repn(row.body) for row in m.rows.values()], 1)
    per_term = f"{1e6 * seconds / terms:.1f}", f"{1e6 * megabytes / terms:.0f}"
    return f"{terms:,}", f"{seconds:.1f}", *per_term, f"{seconds / peer:.1f}"


if __name__ == "__main__":
    warm_up()
    print_table(("nug12 with", "Seconds", "Over plain"), respellings())
    print_table(("Model", "Best known", "RLT1 bound", "Solve"), polynomials())
    header = "Terms", "Seconds", "µs/term", "Bytes/term", "Over Pyomo's reading"
    print_table(header, (in_fresh_process(long_model, terms) for terms in (100_000, 1_000_000)))
