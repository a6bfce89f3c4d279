"""lbb.solve beside SCIP, and HiGHS on the standard linearization: 60 s and one thread each."""

import sys
import time

import highspy
import numpy as np
import pyscipopt
import scipy.sparse as sp
from common import fresh_processes, print_table, references

import pyomo_lbb as lbb
from pyomo_lbb.backends import highs
from pyomo_lbb.backends.lp import LP
from pyomo_lbb.support.progress import relative_gap
from pyomo_lbb.support.threads import processors

SECONDS = float(sys.argv[1]) if len(sys.argv) > 1 else 60
MAX_VARIABLES, GAP = 450, 1e-6


def ours(problem):
    result = lbb.solve(problem, SECONDS, threads=1)
    return result.status == "optimal", result.seconds, result.objective, result.bound


def scip(problem):
    model, Q = pyscipopt.Model(), sp.triu(problem.Q).tocoo()
    model.hideOutput()
    model.setParams({"limits/time": SECONDS, "limits/gap": GAP})
    x, cost = [model.addVar(vtype="B") for _ in problem.names], model.addVar(lb=None)
    for row, low, high in zip(problem.A.toarray(), problem.lower, problem.upper):
        body = pyscipopt.quicksum(row[j] * x[j] for j in np.flatnonzero(row))
        sides = (side if np.isfinite(side) else None for side in (low, high))
        model.addCons(pyscipopt.ExprCons(body, *sides))
    terms = (v * x[i] if i == j else 2 * v * x[i] * x[j] for i, j, v in zip(Q.row, Q.col, Q.data))
    sign = 1 if problem.sense == "min" else -1
    model.addCons(sign * (pyscipopt.quicksum(terms) + problem.constant - cost) <= 0)
    model.setObjective(cost, problem.sense + "imize")
    model.optimize()
    found, bound = model.getObjVal() if model.getNSols() else None, model.getDualbound()
    return model.getStatus() in ("optimal", "gaplimit"), model.getSolvingTime(), found, bound


def standard_linearization(problem):
    """A variable for each product, with the McCormick rows that its cost presses against."""
    sign = 1 if problem.sense == "min" else -1
    Q, size = sp.triu(sign * problem.Q, 1).tocoo(), problem.size
    unit, own, is_cost = sp.eye_array(size).tocsr(), sp.eye_array(Q.nnz).tocsr(), Q.data > 0
    first, second = unit[Q.row], unit[Q.col]
    blocks = [[problem.A, None], [(first + second)[is_cost], -own[is_cost]]]
    blocks += [[-factor[~is_cost], own[~is_cost]] for factor in (first, second)]
    upper = np.r_[problem.upper, np.ones(is_cost.sum()), np.zeros(2 * (~is_cost).sum())]
    lower = np.r_[problem.lower, np.full(len(upper) - len(problem.lower), -np.inf)]
    cost, matrix = np.r_[sign * problem.Q.diagonal(), 2 * Q.data], sp.block_array(blocks).tocsr()
    lp = LP(cost, matrix, lower, upper, np.zeros(len(cost)), np.ones(len(cost)))
    options = {"time_limit": SECONDS, "mip_rel_gap": GAP, "threads": 1}
    solver, start = highs.load(lp, np.arange(len(cost)) < size, **options), time.perf_counter()
    solver.changeObjectiveOffset(sign * problem.constant)
    solver.run()
    info, is_optimal = (
        solver.getInfo(),
        solver.getModelStatus() == highspy.HighsModelStatus.kOptimal,
    )
    found = sign * info.objective_function_value if solver.getSolution().value_valid else None
    return is_optimal, time.perf_counter() - start, found, sign * info.mip_dual_bound


SOLVERS = {"lbb": ours, "SCIP": scip, "HiGHS": standard_linearization}


def rows(pool, proved):
    cases = [(p, row) for p, row in references() if p.size <= MAX_VARIABLES]
    jobs = [{name: pool.submit(run, p) for name, run in SOLVERS.items()} for p, _ in cases]
    for (problem, row), runs in zip(cases, jobs):
        best, sign = float(row["best_known"]), 1 if problem.sense == "min" else -1
        cells = []
        for name, job in runs.items():
            is_optimal, seconds, found, bound = job.result()
            proved[name] += is_optimal
            gap = relative_gap(found, bound)
            cell = f"**{seconds:.1f} s**" if is_optimal else f"{gap:.1%}" if gap < 100 else "open"
            is_wrong = sign * (bound - best) > 1e-5 * max(abs(best), 1)
            cells.append(cell + " (passes the best known value)" * is_wrong)
        yield problem.name, problem.size, *cells


if __name__ == "__main__":
    lbb.solve(lbb.generators.qap(12), max_nodes=1)  # fills Numba's disk cache
    counts = dict.fromkeys(SOLVERS, 0)
    with fresh_processes(processors()) as workers:
        print_table(("Instance", "Binaries", *SOLVERS), rows(workers, counts))
    print(f"Proved: {counts}; ratio {counts['lbb'] / max(counts['SCIP'], counts['HiGHS']):.2f}")
