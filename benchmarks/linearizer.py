"""The QSPP linearizer against Q + Q.T and Algorithm 2, and the cost of the injected rows."""

import sys
import tracemalloc
from pathlib import Path

import networkx as nx
import numpy as np
import pyomo.environ as pyo
from common import best_time, instance, print_table

import pyomo_lbb as lbb

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.linearization.algorithm2 import algorithm2


def linearizable(side, dtype):
    """The slow case: no violation ends the test early."""
    G, s, t = lbb.generators.grid(side, side)
    B = nx.incidence_matrix(G, oriented=True)
    Q = B.T @ np.random.default_rng(0).integers(-9, 10, B.shape)
    return G, s, t, Q.astype(int) if dtype is int else Q / 7


def growth(side, dtype):
    G, s, t, Q = linearizable(side, dtype)
    seconds, answer = best_time(lambda: lbb.qspp.linearize(G, s, t, Q))
    assert answer.linearizable
    peer, _ = best_time(lambda: Q + Q.T)
    tracemalloc.start()
    lbb.qspp.linearize(G, s, t, Q)
    copies = tracemalloc.get_traced_memory()[1] / Q.nbytes
    tracemalloc.stop()
    figures = f"{seconds:.3f}", f"{1e9 * seconds / Q.size:.0f}", f"{seconds / peer:.1f}"
    return len(Q), dtype.__name__, *figures, f"{copies:.1f}"


def against_the_paper(side):
    arguments = linearizable(side, int)
    ours, answer = best_time(lambda: lbb.qspp.linearize(*arguments))
    theirs, costs = best_time(lambda: algorithm2(*arguments), 1)
    assert np.array_equal(costs, answer.costs)
    return len(costs), f"{ours:.4f}", f"{theirs:.2f}", f"{theirs / ours:.0f}"


def build_and_solve(problem, method):
    model = lbb.to_pyomo(problem)
    pyo.TransformationFactory("lbb.relax").apply_to(model, method=method)
    pyo.SolverFactory("highs").solve(model, options={"solver": "ipx"})
    return pyo.value(model.lbb.objective)


if __name__ == "__main__":
    print_table(
        ["Arcs", "Type", "Seconds", "ns per entry", "Over `Q + Q.T`", "Extra copies of Q"],
        [growth(side, int) for side in (18, 25, 35, 50)] + [growth(50, float)],
    )
    print_table(
        ["Arcs", "Seconds", "Algorithm 2", "Ratio"], map(against_the_paper, (5, 10, 15, 20, 25))
    )
    problem = lbb.read(instance("qplib/QPLIB_7144.qplib"))
    (prime, _), (star, value) = (
        best_time(lambda method=method: build_and_solve(problem, method), 2)
        for method in ("lbb_prime", "lbb_star")
    )
    print(f"QPLIB_7144: lbb_star {value:.6f} in {star:.1f} s, {star / prime:.1f} times lbb_prime")
