"""lbb.solve beside SCIP and CP-SAT on every instance of ``instances.csv``, on one thread each."""

import argparse
import csv
import json
import math
import statistics
from concurrent.futures import as_completed
from pathlib import Path

from common import fresh_processes, league, print_table, warm_up
from league_runs import Outcome, run

from pyomo_lbb.support.progress import relative_gap
from pyomo_lbb.support.threads import processors

SOLVERS = ("lbb", "SCIP", "CP-SAT")


def outcomes_of(rows, options):
    """By file and solver. The journal gets a line for each run, and what it has is not repeated."""
    found, journal = {}, options.journal
    for line in journal.read_text().splitlines() if journal.exists() else ():
        file, solver, seconds, outcome = json.loads(line)
        if seconds == options.seconds:
            found[file, solver] = Outcome(*outcome)
    wanted = [(row["file"], solver) for row in rows for solver in options.solvers]
    with fresh_processes(options.jobs) as pool, journal.open("a") as lines:
        jobs = {pool.submit(run, *key, options.seconds): key for key in wanted if key not in found}
        for job in as_completed(jobs):
            found[jobs[job]] = job.result()
            print(json.dumps([*jobs[job], options.seconds, job.result()]), file=lines, flush=True)
    return found


def gap_of(outcome):
    return math.inf if outcome.bound is None else relative_gap(outcome.objective, outcome.bound)


def as_percent(gap):
    return (
        f"{gap:.2%}"
        if gap < 0.01
        else f"{gap:.1%}"
        if gap < 0.1
        else f"{gap:.0%}"
        if gap < 100
        else "open"
    )


def contradicts(outcome, row):
    """Whether the bound passes the best known value."""
    if not row["best_known"] or outcome.bound is None:
        return False
    best, sign = float(row["best_known"]), 1 if row["sense"] == "min" else -1
    return sign * (outcome.bound - best) > 1e-5 * max(abs(best), 1)


def cell(outcome, row):
    text = f"**{outcome.seconds:.1f} s**" if outcome.is_proved else as_percent(gap_of(outcome))
    return text + " (passes the best known value)" * contradicts(outcome, row)


def summary(outcomes, limit):
    """The number proved, the mean time with the limit for each open one, and their median gap."""
    mean = statistics.mean(o.seconds if o.is_proved else limit for o in outcomes)
    gaps = [gap_of(o) for o in outcomes if not o.is_proved]
    return f"**{len(outcomes) - len(gaps)}**, {mean:.1f} s" + (
        f", {as_percent(statistics.median_low(gaps))}" if gaps else ""
    )


def write_csv(rows, found, options):
    """A cell has the seconds of a proof, or else the gap."""
    with options.csv.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["instance", "family", *options.solvers])
        for row in rows:
            cells = (cell(found[row["file"], s], row).replace("*", "") for s in options.solvers)
            writer.writerow([row["name"], row["family"], *cells])


def plot(families, options):
    import matplotlib.pyplot as plt

    figure, (curves, bars) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    names = list(families)[:-1]
    bars.barh(names, [len(families[name][options.solvers[0]]) for name in names], 0.84, color="0.9")
    for k, solver in enumerate(options.solvers):
        times = sorted(max(o.seconds, 0.01) for o in families["all"][solver] if o.is_proved)
        counts = [*range(len(times) + 1), len(times)]
        curves.step([0.01, *times, options.seconds], counts, where="post", label=solver)
        proved = [sum(o.is_proved for o in families[name][solver]) for name in names]
        bars.barh([place + 0.27 * (k - 1) for place in range(len(names))], proved, 0.27)
    total = len(families["all"][options.solvers[0]])
    curves.set(xscale="log", xlabel="seconds", ylabel=f"instances proved, of {total}")
    curves.set(xlim=(0.01, options.seconds), ylim=(0, total))
    curves.legend()
    bars.set_xlabel(f"proved in {options.seconds:g} s (grey: all instances)")
    bars.invert_yaxis()
    figure.savefig(options.plot, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="instances or families; by default all")
    parser.add_argument("--seconds", type=float, default=20.0)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--jobs", type=int, default=processors(), help="runs at a time")
    parser.add_argument("--journal", type=Path, default=Path("league.jsonl"), help="to resume from")
    parser.add_argument("--csv", type=Path, help="for the instances, in place of their table")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    rows = [r for r in league() if not options.names or {r["name"], r["family"]} & {*options.names}]
    print(f"Compiling, or loading what is compiled: {warm_up():.1f} s\n")
    found, solvers = outcomes_of(rows, options), options.solvers
    families = {
        family: {
            s: [found[r["file"], s] for r in rows if family in (r["family"], "all")]
            for s in solvers
        }
        for family in [*sorted({row["family"] for row in rows}), "all"]
    }
    print_table(
        ("Family", "Instances", *solvers),
        (
            (name, len(runs[solvers[0]]), *(summary(runs[s], options.seconds) for s in solvers))
            for name, runs in families.items()
        ),
    )
    if options.csv:
        write_csv(rows, found, options)
    else:
        lines = (
            (r["name"], r["family"], *(cell(found[r["file"], s], r) for s in solvers)) for r in rows
        )
        print_table(("Instance", "Family", *solvers), lines)
    if options.plot:
        plot(families, options)


if __name__ == "__main__":
    main()
