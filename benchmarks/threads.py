"""One thread against all, on searches that last: ``threads.py [NAME ...]``."""

import sys

from common import load_named, print_table, warm_up

import pyomo_lbb as lbb
from pyomo_lbb.support.threads import processors

NAMES = ("nug20", "nug22", "bur26a")


def rows(names):
    for name in names:
        one, many = (lbb.solve(load_named(name), threads=count) for count in (1, processors()))
        assert (one.status, one.objective) == (many.status, many.objective)
        cells = (f"{run.seconds:.1f} s, {run.nodes} nodes" for run in (one, many))
        yield name, *cells, f"{one.seconds / many.seconds:.2f}"


if __name__ == "__main__":
    warm_up()
    header = "Instance", "1 thread", f"{processors()} threads", "Speed-up"
    print_table(header, rows(sys.argv[1:] or NAMES))
