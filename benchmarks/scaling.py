"""Badly scaled random models against exact arithmetic: ``scaling.py [MODELS [FIRST_SEED]]``."""

import sys
from collections import Counter
from pathlib import Path

from common import fresh_processes, print_table

sys.path.insert(0, str(Path(__file__).parents[1]))
from pyomo_lbb.support.threads import processors
from tests.differential import ROUTES, survey

BATCH = 240

if __name__ == "__main__":
    models, first = map(int, [*sys.argv[1:], *("20000", "0")[len(sys.argv) - 1 :]])
    seeds, counts, wrong = range(first, first + models), Counter(), []
    with fresh_processes(processors()) as pool:
        for found, faults in pool.map(
            survey, (seeds[k : k + BATCH] for k in range(0, models, BATCH))
        ):
            counts, wrong = counts + found, wrong + faults
    print(
        ", ".join(f"{counts[kind]} {kind}" for kind in ("finite", "infeasible", "unbounded")), "\n"
    )
    outcomes = "right", "no answer", "wrong"
    print_table(
        ("Route", *outcomes), [(r, *(counts[f"{r}: {o}"] for o in outcomes)) for r in ROUTES]
    )
    sys.exit("\n".join(wrong) or None)
