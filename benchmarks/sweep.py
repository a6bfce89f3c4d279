"""A sweep over a cost Param on the relaxed nug20, and what Params add to the transformation."""

import itertools
import time

import numpy as np
import pyomo.environ as pyo
from common import best_time, instance, print_table, warm_up
from pyomo.contrib.solver.common.factory import SolverFactory

TOL, WEIGHTS = 1e-3, np.linspace(0, 2, 20).tolist()
RELAX = pyo.TransformationFactory("lbb.relax")


def layout(weight, mutable=()):
    """nug20 with a charge for moving each department, times a weight."""
    numbers = np.array(instance("qaplib/nug20.dat").read_text().split(), int)
    distance, flow = numbers[-800:].reshape(2, 20, 20).tolist()
    m, N, pairs = pyo.ConcreteModel(), range(20), list(itertools.permutations(range(20), 2))
    m.weight = pyo.Param(initialize=weight, mutable="weight" in mutable)
    m.flow = pyo.Param(pairs, initialize=lambda _, a, b: flow[a][b], mutable="flows" in mutable)
    m.one = pyo.Param(initialize=1, mutable="sides" in mutable)
    m.x = x = pyo.Var(N, N, domain=pyo.Binary)
    m.place = pyo.Constraint(N, rule=lambda _, a: sum(x[a, r] for r in N) == m.one)
    m.room = pyo.Constraint(N, rule=lambda _, r: sum(x[a, r] for a in N) == m.one)
    walking = sum(
        m.flow[a, b] * (distance[r][s] * x[a, r] * x[b, s])
        for a, b in pairs
        if flow[a][b]
        for r, s in pairs
    )
    m.cost = pyo.Objective(expr=walking + m.weight * sum(distance[a][r] * x[a, r] for a, r in x))
    return m


def sweep(solve, weights, *, is_live):
    """The seconds of the transformations and those of the solves, and the values."""
    model, seconds, values = layout(0.0, ["weight"]), np.zeros(2), []
    for k, weight in enumerate(weights):
        if is_live:
            model.weight = weight
        else:
            model = layout(weight)
        start = time.perf_counter()
        if not (is_live and k):
            RELAX.apply_to(model)
        middle = time.perf_counter()
        values.append(solve(model).incumbent_objective)
        seconds += middle - start, time.perf_counter() - middle
    return seconds, np.array(values)


def building(mutable):
    models = [layout(1.0, mutable) for _ in range(3)]
    return best_time(lambda: RELAX.apply_to(models.pop()))[0]


if __name__ == "__main__":
    warm_up()
    plain = building([])
    kinds = ["weight"], ["weight", "flows"], ["weight", "flows", "sides"]
    times = [("none", plain), *((", ".join(kind), building(kind)) for kind in kinds)]
    print_table(
        ("Mutable", "Seconds", "Over none"), ((k, f"{t:.2f}", f"{t / plain:.1f}") for k, t in times)
    )

    ours, highs = SolverFactory("lbb"), SolverFactory("highs")
    options = {"solver": "hipdlp", "kkt_tolerance": TOL}
    live, values = sweep(lambda m: ours.solve(m, rel_gap=TOL), WEIGHTS, is_live=True)
    runs = {
        "lbb, live": (live, values),
        "lbb, fresh": sweep(lambda m: ours.solve(m, rel_gap=TOL), WEIGHTS, is_live=False),
        "HiGHS, live": sweep(
            lambda m: highs.solve(m, solver_options=options), WEIGHTS, is_live=True
        ),
    }
    rows = (
        (
            name,
            *(f"{t:.1f}" for t in (*times, times.sum() / live.sum())),
            f"{np.abs(found / values - 1).max():.0e}",
        )
        for name, (times, found) in runs.items()
    )
    print_table(("Sweep", "Transforming, s", "Solving, s", "Over live", "Largest difference"), rows)
