"""This checkout beside earlier commits, on one thread: ``releases.py COMMIT [COMMIT ...]``.

Each version solves each instance of ``suite.py`` in a warm process. The time of a Pyomo model
includes reading it. A ratio is ours over that of the fastest earlier version, where both prove.
"""

import argparse
import io
import json
import os
import pickle
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from common import format_of, instance, load, print_table
from suite import cases

import pyomo_lbb as lbb
from pyomo_lbb.support.threads import processors

ROOT = Path(__file__).parents[1]
#: It uses only what every release offers. The second pass over the samples runs compiled.
MEASURE = """
import json, pickle, subprocess, sys, time, warnings, pyomo_lbb as lbb
warnings.simplefilter("ignore")
subprocess.run([sys.executable, "-m", "pyomo_lbb", "compile"], capture_output=True)
make = lbb.generators
for sample in 2 * (make.qap(11), make.qubo(60, 2000), make.knapsack(40)):
    lbb.solve(sample, 60, threads=1)
print("ready", flush=True)
for line in sys.stdin:
    source = pickle.load(open(line.strip(), "rb"))
    try:
        problem = lbb.read(*source) if isinstance(source, tuple) else source
        start = time.perf_counter()
        status = lbb.solve(problem, float(sys.argv[1]), threads=1).status
        print(json.dumps(time.perf_counter() - start if status == "optimal" else None), flush=True)
    except lbb.LBBError:
        print("null", flush=True)
"""


def portable(source):
    """A Pyomo model, or the arguments of ``lbb.read``."""
    if not isinstance(source, str):
        return source[0](source[1])
    if source.startswith("kcluster"):
        return lbb.to_pyomo(load(source))
    return load(source) if source.endswith(".json") else (str(instance(source)), format_of(source))


def checkout(commit, folder):
    if not (path := Path(folder, commit)).exists():
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "pyomo_lbb"])
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(path, filter="data")
    return path


def measured(versions, seconds, paths):
    """The versions alternate, so that a change in the machine's speed affects them alike."""
    with ExitStack() as stack:
        processes = []
        for version in versions:
            command = [sys.executable, "-c", MEASURE, str(seconds)]
            environment = os.environ | {"PYTHONPATH": str(version)}
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            process = subprocess.Popen(command, env=environment, cwd=version, **pipes)
            processes.append(stack.enter_context(process))
            process.stdout.readline()
        return [[answer(process, path) for process in processes] for path in paths]


def answer(process, path):
    print(path, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def rows(chosen, times):
    groups = defaultdict(list)
    for (name, group, _), (*earlier, ours) in zip(chosen, times):
        print(name, *(t and round(t, 2) for t in (*earlier, ours)), file=sys.stderr)
        for key in (group, "all"):
            groups[key].append((name, min(filter(None, earlier), default=None), *earlier, ours))
    for group, found in sorted(groups.items()):
        proved = [sum(map(bool, column)) for column in list(zip(*found))[2:]]
        ratios = [ours / best for _, best, *_, ours in found if best and ours]
        missed = ", ".join(name for name, best, *_, ours in found if best and not ours)
        yield group, len(found), *proved, f"{statistics.geometric_mean(ratios or [1]):.2f}", missed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commits", nargs="+")
    parser.add_argument("--seconds", type=float, default=6.0)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11])
    parser.add_argument("--folder", help="keeps the earlier versions, with their compiled loops")
    options = parser.parse_args()
    chosen, count = list(cases(options.seeds)), processors()
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(count) as pool:
        versions = [*(checkout(c, options.folder or scratch) for c in options.commits), ROOT]
        paths = [Path(scratch, f"{k}.pickle") for k in range(len(chosen))]
        for path, (*_, source) in zip(paths, chosen):
            path.write_bytes(pickle.dumps(portable(source)))
        shares = [paths[k::count] for k in range(count)]
        parts = list(pool.map(partial(measured, versions, options.seconds), shares))
    times = [parts[k % count][k // count] for k in range(len(paths))]
    header = "Instances", "Count", *options.commits, "Now", "Time ratio", "Proved only earlier"
    print_table(header, rows(chosen, times))
