"""Convex amounts to a gap of 1e-4, on one thread and beside SCIP: ``convex.py [SOLVER ...]``."""

import sys
from functools import partial

import convex_models as models
from common import fresh_processes, print_table, warm_up
from textbook import cell, run

from pyomo_lbb.support.threads import processors

GAP = 1e-4
#: Each with its name and its seconds.
CASES = [
    (name, partial(models.pard, name), 10 + 20 * ("300" in name))
    for name in ("pard200_d", "pard200_e", "pard300_a")
]
CASES += [
    (f"{name}, {k} assets", partial(models.port, name, k), 30)
    for name in ("port1", "port3")
    for k in (5, 10)
]
CASES += [
    (f"`unit_commitment({seed}, 30, 24)`", partial(models.large_commitment, seed), 60)
    for seed in (11, 12)
]


def built(make, _):
    return make()


if __name__ == "__main__":
    solvers = sys.argv[1:] or ["lbb", "SCIP"]
    warm_up()
    with fresh_processes(processors()) as pool:
        jobs = [
            [pool.submit(run, partial(built, make), 0, s, seconds, GAP) for s in solvers]
            for _, make, seconds in CASES
        ]
        rows = (
            (
                name,
                seconds,
                f"{found[0].result().objective:.7g}",
                *(cell(job.result()) for job in found),
            )
            for (name, _, seconds), found in zip(CASES, jobs)
        )
        print_table(("Model", "Limit, s", "Our point", *solvers), rows)
