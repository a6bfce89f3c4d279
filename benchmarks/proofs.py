"""Solve without and with a proof, and check the file, on one thread. Names are the league's."""

import sys
import tempfile
from functools import partial
from pathlib import Path

from common import best_time, load_named, print_table, warm_up

import pyomo_lbb as lbb

NAMES = (
    *("nug12", "nug15", "nug20", "had20"),
    *("QPLIB_7139", "QPLIB_7144", "QPLIB_7154", "QPLIB_7164"),
    *("g05_60.0", "g05_80.0", "g05_100.4", "be100.1"),
)


def row(name, path):
    problem, repeats = load_named(name), 1 if name.endswith("20") else 3
    solve = partial(lbb.solve, problem, threads=1)
    plain, result = best_time(solve, repeats)
    proving, _ = best_time(partial(solve, proof=path), repeats)
    checking, bound = best_time(partial(lbb.verify, problem, path))
    if abs(bound - result.objective) > 1e-6 * abs(result.objective):
        sys.exit(f"{name}: the proof shows {bound}, and the optimum is {result.objective}")
    figures = plain, proving / plain, checking / proving, path.stat().st_size / 1e6
    return name, *(f"{figure:.2f}" for figure in figures)


if __name__ == "__main__":
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        rows = (row(name, Path(folder, "search.proof")) for name in sys.argv[1:] or NAMES)
        print_table(("Instance", "Plain, s", "With a proof / plain", "Check / solve", "MB"), rows)
