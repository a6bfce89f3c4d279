"""Badly scaled random models against exact arithmetic: ``scaling.py [MODELS [FIRST_SEED]]``.

One in ten has convex terms, free integers or functions. Each is solved and bounded, and one in
seven is also transformed and solved with a proof, which takes the longest.
"""

import sys
from collections import Counter
from pathlib import Path

from common import fresh_processes, print_table, warm_up

sys.path.insert(0, str(Path(__file__).parents[1]))
from pyomo_lbb.support.threads import processors
from tests import curved, differential

BATCH = 500


def survey(seeds):
    split, found = len(seeds) * 9 // 10, []
    for module, own in ((differential, seeds[:split]), (curved, seeds[split:])):
        counts, wrong = module.survey([seed for seed in own if seed % 7], module.ROUTES[:2])
        more, also_wrong = module.survey([seed for seed in own if not seed % 7])
        found.append((counts + more, wrong + also_wrong))
    return found


if __name__ == "__main__":
    models, first = map(int, [*sys.argv[1:], *("20000", "0")[len(sys.argv) - 1 :]])
    seeds, totals, wrong = range(first, first + models), [Counter(), Counter()], []
    warm_up()
    with fresh_processes(processors()) as pool:
        for parts in pool.map(survey, (seeds[k : k + BATCH] for k in range(0, models, BATCH))):
            for counts, (found, faults) in zip(totals, parts):
                counts += found
                wrong += faults
                print(*faults, sep="\n", end=".\n" if faults else ".", file=sys.stderr, flush=True)
    labels = "Products of binaries", "Curves and functions"
    for label, module, counts in zip(labels, (differential, curved), totals):
        kinds = ", ".join(
            f"{counts[kind]} {kind}" for kind in ("finite", "infeasible", "unbounded")
        )
        print(f"\n{label}: {kinds}\n")
        outcomes = "right", "no answer", "wrong"
        rows = [(r, *(counts[f"{r}: {o}"] for o in outcomes)) for r in module.ROUTES]
        print_table(("Route", *outcomes), rows)
    sys.exit(f"{len(wrong)} answers are wrong." if wrong else None)
