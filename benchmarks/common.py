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


def warm_up():
    """Compile every kernel, or load it from the disk cache. Returns the seconds that it took."""
    start, generators = time.perf_counter(), lbb.generators
    pairs = np.eye(60)[np.argwhere(np.triu(np.random.default_rng(0).random((60, 60)) < 0.5, 1))]
    conflicts = lbb.BQP(generators.qubo(60, 2000).Q, A=pairs.sum(axis=1), upper=1)
    graphs = generators.qubo(60, 2000), generators.qubo(200, 800)
    choices = lbb.BQP(graphs[0].Q, B=np.eye(12).repeat(5, axis=1), b=np.ones(12))
    for problem in (generators.qap(10), generators.knapsack(60), conflicts, choices, *graphs):
        lbb.solve(problem, threads=1, max_nodes=1)
    for method in ("rlt1", "dnn"):
        lbb.bound(graphs[0], method, cuts=True, max_iterations=20)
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
