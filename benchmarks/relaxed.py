"""The model of ``lbb.relax`` solved through Pyomo, against HiGHS, and large assignments."""

import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from common import in_fresh_process, instance, peak_megabytes, print_table, warm_up
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoSolutionError

import pyomo_lbb as lbb

#: Each file with its tolerance, None for the default, and the methods of HiGHS to try.
CASES = [
    ("qaplib/nug12.dat", None, ["ipx"]),
    ("qaplib/nug20.dat", 1e-3, ["hipdlp", "pdlp", "ipx"]),
    ("qplib/QPLIB_7164.qplib", 1e-3, ["pdlp", "hipdlp", "ipx"]),
]


def relaxed(problem):
    return pyo.TransformationFactory("lbb.relax").create_using(lbb.to_pyomo(problem))


def timed(name, model, **options):
    solver, start = SolverFactory(name), time.perf_counter()
    results = solver.solve(model, raise_exception_on_nonoptimal_result=False, **options)
    is_solved = results.termination_condition.name == "convergenceCriteriaSatisfied"
    return time.perf_counter() - start if is_solved else np.inf


def cold_and_warm(problem, tol):
    model = relaxed(problem)
    cold = timed("lbb", model, rel_gap=tol)
    max(model.x.values(), key=lambda variable: variable.value * (variable.value < 0.9)).fix(0)
    return cold, timed("lbb", model, rel_gap=tol)


def compare(file, tol, methods):
    problem, best, winner = lbb.read(instance(file)), 60, None
    cold, warm = np.min([cold_and_warm(problem, tol) for _ in range(3)], axis=0)
    for method in methods:
        options = {"solver": method} | ({"kkt_tolerance": tol} if tol else {})
        limit = min(best, 10) if winner else best
        with suppress(NoFeasibleSolutionError, NoSolutionError):
            seconds = timed("highs", relaxed(problem), solver_options=options, time_limit=limit)
            best, winner = min((best, winner or ""), (seconds, method))
    times = f"{cold:.2f}", f"{best:.2f} ({winner})", f"{best / cold:.1f}", f"{warm / cold:.2f}"
    return problem.name, tol or "default", *times


def large(order):
    warm_up()
    matrices = np.triu(np.random.default_rng(order).integers(0, 100, (2, order, order)), 1)
    with tempfile.TemporaryDirectory() as folder:
        path, numbers = Path(folder, "large.dat"), np.vstack(matrices + matrices.transpose(0, 2, 1))
        np.savetxt(path, numbers, "%d", header=str(order), comments="")
        start = time.perf_counter()
        problem = lbb.read(path)
    seconds, result = time.perf_counter() - start, lbb.solve(problem, 5)
    figures = f"{result.seconds:.1f}", f"{result.gap:.0%}", f"{peak_megabytes():.0f}"
    return order, f"{seconds:.2f}", *figures


if __name__ == "__main__":
    warm_up()
    header = "Instance", "Tolerance", "Ours, s", "HiGHS, s", "Ratio", "Warm / cold"
    print_table(header, (compare(*case) for case in CASES))
    header = "Size", "Read, s", "Solve, s", "Gap", "Peak MB"
    print_table(header, (in_fresh_process(large, order) for order in (70, 100, 150)))
