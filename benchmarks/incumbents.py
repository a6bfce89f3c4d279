"""Points in 5 s and on one thread, beside dwave-samplers' annealing and SciPy's restarted FAQ."""

import time

import dimod
import numpy as np
import scipy.sparse as sp
from common import instance, league, load, print_table, warm_up
from dwave.samplers import SimulatedAnnealingSampler
from scipy.optimize import quadratic_assignment
from threadpoolctl import threadpool_limits

import pyomo_lbb as lbb

SECONDS, NAMES = 5, ("G1", "G55", "tai50b", "sko56")


def by_annealing(file):
    """Three reads, as long as the time allows."""
    problem, sampler = load(file), SimulatedAnnealingSampler()
    Q = sp.coo_array(problem.Q)
    model = dimod.BQM.from_qubo(
        {(i, j): -q for i, j, q in zip(Q.row.tolist(), Q.col.tolist(), Q.data)}
    )
    start = time.perf_counter()
    sampler.sample(model, num_sweeps=2000, seed=0)
    sweeps = int(2000 * SECONDS / 3 / (time.perf_counter() - start))
    return -sampler.sample(model, num_reads=3, num_sweeps=sweeps, seed=0).first.energy


def by_faq(file):
    order, *numbers = map(float, instance(file).read_text().split())
    flow, distance = np.reshape(numbers[-2 * int(order) ** 2 :], (2, int(order), -1))
    options, best = {"P0": "randomized", "rng": np.random.default_rng(0)}, np.inf
    end = time.perf_counter() + SECONDS
    while time.perf_counter() < end:
        best = min(best, quadratic_assignment(flow, distance, options=options).fun)
    return best


def rows():
    for row in (row for row in league() if row["name"] in NAMES):
        file, best = row["file"], float(row["best_known"])
        result = lbb.solve(load(file), SECONDS, threads=1)
        peer = (by_faq if file.endswith(".dat") else by_annealing)(file)
        distances = (f"{abs(value - best) / best:.2%}" for value in (result.objective, peer))
        yield row["name"], *distances, f"{result.gap:.1%}"


if __name__ == "__main__":
    warm_up()
    with threadpool_limits(1):
        print_table(("Instance", "lbb", "Peer", "Our proved gap"), rows())
