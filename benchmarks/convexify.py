"""SCIP through Pyomo before and after lbb.convexify: ``convexify.py [SECONDS [NAME ...]]``."""

import sys
import time

import pyomo.environ as pyo
from common import fresh_processes, league, load, print_table
from league import as_percent
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_lbb as lbb
from pyomo_lbb.support.progress import relative_gap
from pyomo_lbb.support.threads import processors

SETUPS = {"As written": False, "Convexified": True}


def run(file, is_convexified, seconds):
    """The time of the transformation counts."""
    model, start = lbb.to_pyomo(load(file)), time.perf_counter()
    if is_convexified:
        pyo.TransformationFactory("lbb.convexify").apply_to(model)
    spent = time.perf_counter() - start
    results = SolverFactory("scip_direct").solve(
        model,
        time_limit=seconds - spent,
        rel_gap=1e-6,
        solver_options={"display/verblevel": 0},  # a long log blocks Pyomo's pipe for ever
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    if results.termination_condition.name == "convergenceCriteriaSatisfied":
        return True, f"**{time.perf_counter() - start:.1f} s**"
    return False, as_percent(relative_gap(results.incumbent_objective, results.objective_bound))


if __name__ == "__main__":
    seconds, names = float((sys.argv[1:] or [20])[0]), sys.argv[2:] or ["dense", "cardinality"]
    cases = [row for row in league() if {row["name"], row["family"]} & {*names}]
    with fresh_processes(processors()) as pool:
        jobs = [
            [pool.submit(run, row["file"], s, seconds) for s in SETUPS.values()] for row in cases
        ]
        lines = (
            (row["name"], *(job.result()[1] for job in runs)) for row, runs in zip(cases, jobs)
        )
        print_table(("Instance", *SETUPS), lines)
    print(
        "Proved:",
        {name: sum(runs[k].result()[0] for runs in jobs) for k, name in enumerate(SETUPS)},
    )
