"""Solves in fresh processes: with an empty compile cache, with a full one, and by HiGHS by hand."""

import os
import tempfile
from importlib import import_module
from pathlib import Path

import textbook_models as models
from common import in_fresh_process, print_table, warm_up
from textbook import cell, run

import pyomo_lbb as lbb
from pyomo_lbb.support import compiler

SECONDS = 60


def knapsack(seed):
    return lbb.to_pyomo(lbb.generators.knapsack(100, seed=seed))


def assignment(seed):
    return lbb.to_pyomo(lbb.generators.qap(8, seed=seed))


def qubo(seed):
    return lbb.to_pyomo(lbb.generators.qubo(80, 4000, seed=seed))


def with_empty_cache(family):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder
        outcome = in_fresh_process(run, family, 11, "lbb", SECONDS)
        for module in compiler.MODULES:  # what the run left compiling would slow the next
            with compiler._alone_on(Path(import_module(module).__file__)):
                pass
        del os.environ["NUMBA_CACHE_DIR"]
    return outcome


def table_row(family, has_peer):
    later = in_fresh_process(run, family, 11, "lbb", SECONDS)
    peer = cell(in_fresh_process(run, family, 11, "by_hand", SECONDS)) if has_peer else ""
    first = with_empty_cache(family)
    return (
        f"`{family.__name__}`",
        cell(first),
        cell(later),
        f"{first.seconds / later.seconds:.1f}",
        peer,
    )


if __name__ == "__main__":
    warm_up()
    cases = [(family, False) for family in (knapsack, assignment, qubo, models.dispersion)]
    cases += [(family, True) for family in (models.exam_slots, models.warehouses)]
    header = "Model", "Empty cache, s", "Full cache, s", "Ratio", "HiGHS by hand, s"
    print_table(header, (table_row(*case) for case in cases))
