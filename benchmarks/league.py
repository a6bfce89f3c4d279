"""The harder instances of each family: ``league.py [SECONDS [NAME ...]]``, on one thread each."""

import sys

from common import fresh_processes, league, polynomial_model, print_table, warm_up

import pyomo_lbb as lbb
from pyomo_lbb.support.threads import processors

#: The instances of the family "large" are for incumbents, and get so many seconds.
SHORT = 5


def run(path, row, seconds):
    warm_up()
    problem = polynomial_model(path) if path.suffix == ".json" else lbb.read(path)
    result = lbb.solve(problem, SHORT if row["family"] == "large" else seconds, threads=1)
    outcome = f"**{result.seconds:.1f} s**" if result.status == "optimal" else f"{result.gap:.1%}"
    distance = ""
    if row["best_known"] and result.objective is not None:
        best, sign = float(row["best_known"]), 1 if row["sense"] == "min" else -1
        scale = max(abs(best), 1)
        assert sign * (result.bound - best) <= 1e-5 * scale, f"{path.name}: the bound is wrong"
        distance = f"{max(0, sign * (result.objective - best)) / scale:.2%}"
    return path.stem, row["family"], outcome, distance


if __name__ == "__main__":
    seconds, names = float((sys.argv[1:] or [60])[0]), sys.argv[2:]
    print(f"Compiling, or loading what is compiled: {warm_up():.1f} s\n")
    with fresh_processes(processors()) as pool:
        chosen = [case for case in league() if not names or case[0].stem in names]
        jobs = [pool.submit(run, *case, seconds) for case in chosen]
        header = "Instance", "Family", "Proof, or gap", "Point from best known"
        print_table(header, (job.result() for job in jobs))
