"""What the benchmarks share."""

import csv
import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pyomo_lbb as lbb

INSTANCES = Path(os.environ.get("LBB_INSTANCES", Path(__file__).parents[2] / "shared/instances"))


def instance(name):
    if not (INSTANCES / name).exists():
        sys.exit(f"Skipped: {INSTANCES / name} is absent. Point LBB_INSTANCES at the instances.")
    return INSTANCES / name


def references():
    """Each public instance, with its row of reference values."""
    with instance("reference.csv").open() as file:
        for row in csv.DictReader(file):
            is_graph = row["file"].startswith("biqmac") and not row["file"].endswith(".sparse")
            yield lbb.read(instance(row["file"]), "maxcut" if is_graph else None), row


def league():
    """The path of each instance in ``league/``, with its row of ``league.csv``."""
    with instance("league/league.csv").open() as file:
        for row in csv.DictReader(file):
            yield instance(f"league/{row['file']}"), row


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
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def print_table(header, rows):
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
