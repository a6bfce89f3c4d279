"""The ten best points of each textbook model against the best, each in a fresh process."""

import sys
import time
from statistics import geometric_mean

from common import fresh_processes, print_table, warm_up
from textbook_models import MODELS

import pyomo_lbb as lbb
from pyomo_lbb.support.threads import processors

SEED, COUNT, SECONDS, MOST_SECONDS = 11, 10, 10, 100


def seconds(family, solutions, limit):
    """None for a run that the limit stopped."""
    warm_up()  # loading would add the same to both times, and so flatter their ratio
    model, start = family(SEED), time.perf_counter()
    result = lbb.solve(model, solutions=solutions, time_limit=limit, threads=1)
    return time.perf_counter() - start if result.status == "optimal" else None


def main():
    families = [f for f in MODELS if f.__name__ in sys.argv[1:] or not sys.argv[1:]]
    warm_up()
    with fresh_processes(processors()) as pool:
        first = {f: pool.submit(seconds, f, None, SECONDS) for f in families}
        best = {f: job.result() for f, job in first.items() if job.result()}
        jobs = {f: pool.submit(seconds, f, COUNT, MOST_SECONDS) for f in best}
        ratios = {f: (job.result() or MOST_SECONDS) / best[f] for f, job in jobs.items()}
    rows = [
        (f"`{f.__name__}`", f"{best[f]:.2f}", f"{ratio:.1f}" + "+" * (not jobs[f].result()))
        for f, ratio in ratios.items()
    ]
    mean = ("Geometric mean", "", f"{geometric_mean(ratios.values()):.2f}")
    print_table(("Model", "The best, s", f"The {COUNT} best / the best"), [*rows, mean])


if __name__ == "__main__":
    main()
