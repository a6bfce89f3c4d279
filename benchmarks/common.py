"""What the benchmarks share."""

import csv
import json
import multiprocessing
import os
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_lbb as lbb
from pyomo_lbb.formats import instance_name
from pyomo_lbb.support import compiler

INSTANCES = Path(os.environ.get("LBB_INSTANCES", Path(__file__).parents[2] / "shared/instances"))


def instance(name):
    if not (INSTANCES / name).exists():
        sys.exit(f"Skipped: {INSTANCES / name} is absent. Point LBB_INSTANCES at the instances.")
    return INSTANCES / name


def format_of(file):
    """Biq Mac's graphs have no extension that tells their format."""
    return "maxcut" if file.startswith("biqmac") and not file.endswith(".sparse") else None


def load(file):
    path = instance(file)
    if file.startswith("kcluster"):
        return k_cluster(path)
    return polynomial_model(path) if path.suffix == ".json" else lbb.read(path, format_of(file))


def references():
    """Each public instance, with its row of reference values."""
    with instance("reference.csv").open() as file:
        for row in csv.DictReader(file):
            yield load(row["file"]), row


def league():
    """The rows of ``instances.csv``, each with the instance's name."""
    with Path(__file__).with_name("instances.csv").open() as file:
        return [
            {**row, "name": instance_name(Path(row["file"])).removesuffix(".json")}
            for row in csv.DictReader(file)
        ]


def load_named(name):
    return load(next(row["file"] for row in league() if row["name"] == name))


def polynomial_model(path):
    """The Pyomo model of a ``.json`` file: variables, and polynomials as weights and factors."""
    data, model = json.loads(path.read_text()), pyo.ConcreteModel(path.stem)
    model.v, model.rows = pyo.Var(range(len(data["variables"]))), pyo.ConstraintList()
    for variable, (is_integer, *bounds) in zip(model.v.values(), data["variables"]):
        variable.domain, variable.bounds = pyo.Integers if is_integer else pyo.Reals, bounds

    def polynomial(terms):
        return sum(weight * pyo.prod(model.v[j] for j in factors) for weight, factors in terms)

    for lower, terms, upper in data["rows"]:
        model.rows.add((lower, polynomial(terms), upper))
    model.cost = pyo.Objective(expr=polynomial(data["objective"]), sense=data["sense"] + "imize")
    return model


def k_cluster(path):
    """The file has ``n k m`` and then the edges. Choose the ``k`` vertices with the most edges."""
    size, count, _, *edges = path.read_text().split()
    (i, j), Q = np.array(edges, float).reshape(-1, 3).T[:2].astype(int), np.zeros((int(size),) * 2)
    Q[i - 1, j - 1] = 1
    return lbb.BQP(Q, B=np.ones((1, len(Q))), b=[int(count)], sense="max", name=path.stem)


def warm_up():
    """Compile every kernel, or load it from the disk cache. Returns the seconds that it took."""
    start = time.perf_counter()
    compiler.compile_all()
    for problem in (lbb.generators.qap(7), lbb.generators.qubo(30, 400)):
        lbb.solve(problem, threads=1)
    return time.perf_counter() - start


def best_time(function, repeats=3):
    """The least time of several calls, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def fresh_processes(workers=1):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), max_tasks_per_child=1)


def warm_processes(workers):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), warm_up)


def in_fresh_process(function, *arguments):
    with fresh_processes() as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes():
    """The peak resident memory of this process. Linux only."""
    # getrusage would include the peak of the process that started this one.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def print_table(header, rows):
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
