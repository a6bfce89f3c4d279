"""Kernels are compiled in other processes, once, and nothing waits for them past its limits."""

import json
import os

import pyomo_lbb as lbb
from pyomo_lbb.cli.main import main
from pyomo_lbb.search import methods
from pyomo_lbb.support import compiler
from tests.search.test_depth_first import choices, conflicts, convex, knapsack
from tests.support import ROOT, run_python, use_bare_trees, use_methods

SMALLEST = "pyomo_lbb.cuts.cliques"
IS_CACHED = f"""
    from pyomo_lbb.support import compiler
    print(all(kernel.is_cached() for kernel in compiler.kernels_of({SMALLEST!r})))
"""


def test_every_module_with_a_kernel_is_listed():
    sources = (
        path for path in (ROOT / "pyomo_lbb").rglob("*.py") if "\n@kernel(" in path.read_text()
    )
    assert {".".join(path.relative_to(ROOT).with_suffix("").parts) for path in sources} == {
        *compiler.MODULES
    }


def test_callers_keep_to_the_declared_types(monkeypatch):
    """Any other type would be compiled on the spot, whatever the time limit."""
    compiler.compile_all()
    generators = lbb.generators
    for problem in generators.qap(10), generators.qubo(60, 1500), generators.qubo(150, 500):
        for method in "rlt1", "dnn":
            lbb.bound(problem, method, cuts=method == "dnn", engine="splitting", max_iterations=60)
    for kind, problem in [
        (methods.ByAnnealing, knapsack(0)),
        (methods.ByExchanges, generators.qap(7)),
        (methods.CycleTree, generators.qubo(150, 500)),
    ]:
        use_methods(monkeypatch, kind, methods.RLT1Tree)
        lbb.solve(problem, max_nodes=1, threads=1)
    searches = methods.ByKnapsack, methods.ByConflicts, methods.ByChoices, methods.ByConvexQPs
    for kind, make in zip(searches, (knapsack, conflicts, choices, convex)):
        use_bare_trees(monkeypatch, kind)
        lbb.solve(make(0), threads=1)
    for module in compiler.MODULES:
        for kernel in compiler.kernels_of(module):
            assert len(kernel.dispatcher.signatures) == len(kernel.precisions), kernel.interpreted


def test_a_compilation_outlives_its_run_and_serves_only_its_processor(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert run_python(IS_CACHED, environment) == "False"
    run_python(
        f"from pyomo_lbb.support import compiler; compiler.request({SMALLEST!r})", environment
    )
    wait = f"""
        import time
        from pyomo_lbb.support import compiler
        while not all(kernel.is_cached() for kernel in compiler.kernels_of({SMALLEST!r})):
            time.sleep(0.1)
    """
    run_python(wait, environment)
    assert run_python(IS_CACHED, environment) == "True"
    other = "generic" if os.environ.get("NUMBA_CPU_NAME") != "generic" else "x86-64"
    assert run_python(IS_CACHED, environment | {"NUMBA_CPU_NAME": other}) == "False"


def test_the_methods_that_are_ready_solve_while_no_kernel_comes(tmp_path):
    code = """
        import pyomo_lbb as lbb
        from pyomo_lbb.support import compiler, kernels

        asked = set()
        compiler.request = lambda module: not asked.add(module)
        kernels.Kernel.compile = None
        print(lbb.solve(lbb.generators.knapsack(22), threads=1).objective, bool(asked))
        print(lbb.bound(lbb.generators.qubo(40, 500), "dnn", cuts=True, time_limit=0.5).status)
    """
    best = lbb.solve(lbb.generators.knapsack(22)).objective
    output = run_python(code, os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert output.split() == [str(best), "True", "time_limit"]


def test_the_command(capsys):
    assert main(["compile", "--json"]) == 0
    kernels = [kernel for module in compiler.MODULES for kernel in compiler.kernels_of(module)]
    assert json.loads(capsys.readouterr().out)["kernels"] == len(kernels)
    assert all(kernel.dispatcher.signatures for kernel in kernels)


def test_the_command_says_when_it_cannot_compile(monkeypatch, capsys):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert main(["compile"]) == 1
    assert "NUMBA_DISABLE_JIT" in capsys.readouterr().err
