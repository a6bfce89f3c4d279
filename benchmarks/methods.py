"""Each method's gap and time on a dozen instances, and a check of the reference values."""

import math
import sys
from itertools import groupby

import textbook_models
from common import print_table, references

import pyomo_lbb as lbb

METHODS = "gl", "ggl", "lbb_prime", "rlt1", "mixed_rlt1", "dnn"
TOL, SECONDS = 1e-3, 20
TABLED = "nug12 nug30 had20 tai50a QPLIB_7164 QPLIB_0067 QPLIB_0633 QPLIB_3714 QPLIB_5881 bqp50-1"
PLOTTED = "nug12 nug20 had20 tai20a QPLIB_7144 QPLIB_7164 QPLIB_0067 QPLIB_0633 QPLIB_3762 g05_60.0"


def cell(record):
    if record["bound"] is None:
        return record["status"]
    gap = f"{record['bound']:.2g}" if record["gap"] is None else f"{record['gap']:z.1%}"
    return f"{gap} ({record['seconds']:.2f}{'' if record['status'] == 'converged' else '+'})"


def checks(cases):
    """The ``dnn`` references are rounded up, and the ``rlt1`` ones use no zero products."""
    for problem, row in cases:
        for method in ("gl", "rlt1", "dnn"):
            if row[method]:
                result = lbb.bound(problem, method, 1e-4, 600, zero_products=method != "rlt1")
                value, expected = result.value, float(row[method])
                value = math.ceil(value) if method == "dnn" else value
                yield problem.name, method, result, (value - expected) / max(abs(expected), 1)


if __name__ == "__main__":
    cases = list(references())
    lbb.bound(lbb.generators.qap(12))  # loads the compiled step
    if sys.argv[1:] == ["check"]:
        header = "Instance", "Method", "Bound", "Status", "Seconds", "Relative to the reference"
        lines = (
            (name, method, f"{r.value:.8g}", r.status, f"{r.seconds:.1f}", f"{error:.1e}")
            for name, method, r, error in checks(cases)
        )
        sys.exit(print_table(header, lines))
    best = {problem.name: float(row["best_known"]) for problem, row in cases}
    options = {"tol": TOL, "time_limit": SECONDS, "best_known": best}
    if sys.argv[1:2] == ["plot"]:
        chosen = [problem for problem, _ in cases if problem.name in PLOTTED.split()]
        lbb.compare(chosen, ["gl", "rlt1", "dnn"], **options).plot_gaps(sys.argv[2])
        sys.exit()
    chosen = {problem.name: problem for problem, _ in cases if problem.name in TABLED.split()}
    for family in (textbook_models.price_ladder, textbook_models.job_shop):
        chosen[family.__name__] = lbb.from_pyomo(family())
        best[family.__name__] = lbb.solve(chosen[family.__name__]).objective
    records = lbb.compare(chosen, METHODS, **options).records
    lines = groupby(records, lambda record: (record["instance"], record["binaries"]))
    print_table(("Instance", "Binaries", *METHODS), ((*k, *map(cell, group)) for k, group in lines))
