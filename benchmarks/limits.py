"""How closely lbb.solve keeps a time limit, and what its open nodes hold under a cap."""

import numpy as np
from common import in_fresh_process, instance, peak_megabytes, print_table

import pyomo_lbb as lbb
from pyomo_lbb.search.tree.open_nodes import OpenNodes

FILES = ["qaplib/nug20.dat", "qaplib/nug30.dat", "qaplib/tai50a.dat"]
FILES += [
    "qplib/QPLIB_3762.qplib",
]
LIMITS = 1, 3, 10


def problems():
    yield from (lbb.read(instance(file)) for file in FILES)
    yield lbb.generators.knapsack(500)
    yield lbb.generators.qubo(1500, 100_000)
    yield lbb.generators.qubo(10_000, 50_000)


def overrun(problem):
    return problem.name, *(f"{lbb.solve(problem, limit).seconds:.2f}" for limit in LIMITS)


def under_cap(cap):
    def push(self, *arguments):
        is_taken = original(self, *arguments)
        held.append(self.nbytes)
        return is_taken

    held, original, OpenNodes.push = [], OpenNodes.push, push
    result = lbb.solve(lbb.read(instance("qplib/QPLIB_3614.qplib")), 15, max_node_memory=cap)
    return f"{cap / 1e6:g}", f"{np.max(held) / 1e6:.1f}", f"{peak_megabytes():.0f}", result.nodes


if __name__ == "__main__":
    rows = [in_fresh_process(under_cap, cap) for cap in (1e9, 5e6)]
    print_table(("Cap, MB", "Open nodes at most, MB", "Process peak, MB", "Nodes"), rows)
    print_table(("Instance", *(f"Limit {limit} s" for limit in LIMITS)), map(overrun, problems()))
