"""The command, as a shell sees it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import highspy
import pyomo.environ as pyo
import pytest

import pyomo_lbb as lbb
from pyomo_lbb.cli.main import main
from tests.formats.samples import TEXTS, meaning
from tests.support import plain_lp


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for kind, text in TEXTS.items():
        (tmp_path / f"a.{kind}").write_text(text)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def ask(capfd):
    def as_json(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capfd.readouterr().out, parse_constant=pytest.fail)

    return as_json


def best(kind):
    sense, costs = meaning(kind)
    return (min if sense == "min" else max)(costs.values())


@pytest.mark.parametrize("kind", TEXTS)
def test_bound_verify_and_solve(ask, kind):
    found = ask(f"bound a.{kind} --method dnn --certificate proof")
    assert found["value"] == pytest.approx(best(kind), rel=1e-2)
    assert ask(f"verify a.{kind} proof")["value"] == found["value"]
    solved = ask(f"solve a.{kind}")
    assert solved["objective"] == meaning(kind)[1][tuple(solved["solution"].values())] == best(kind)


@pytest.mark.parametrize("kind", TEXTS)
def test_a_proof_of_the_optimum_and_the_best_three(ask, kind):
    solved = ask(f"solve a.{kind} --solutions 3")
    sense, costs = meaning(kind)
    wanted = sorted(costs.values(), reverse=sense == "max")[:3]
    assert [found["objective"] for found in solved["solutions"]] == pytest.approx(wanted)
    ask(f"solve a.{kind} --proof run.proof")
    checked = ask(f"verify a.{kind} run.proof")
    assert (checked["value"], checked["objective"]) == pytest.approx((best(kind), best(kind)))
    assert main(["solve", f"a.{kind}", "--proof", f"a.{kind}"]) == 1


def test_json_holds_no_infinity(ask):
    found = ask("bound a.sparse --method lbb_prime")
    assert (found["value"], found["status"]) == (None, "unbounded")
    Path("none.lp").write_text(TEXTS["lp"].replace("<= 2", ">= 9"))
    found = ask("solve none.lp")
    assert (found["bound"], found["solution"], found["status"]) == (None, None, "infeasible")


def test_nothing_else_reaches_standard_output(ask, monkeypatch):
    def noisy(*arguments, **options):
        print("from Python")
        os.write(1, b"from C\n")
        return original(*arguments, **options)

    original = lbb.bound
    monkeypatch.setattr(lbb, "bound", noisy, raising=False)
    assert ask("bound a.dat")["status"] == "converged"


@pytest.mark.parametrize("output", ["out.lp", "out.mps"])
@pytest.mark.parametrize("flags", ["", "--method exlbb", "--keep-integrality"])
@pytest.mark.parametrize("kind", ["qplib", "mc"])
def test_written_relaxations_solve_to_the_bound(ask, caplog, kind, flags, output):
    ask(f"relax a.{kind} -o {output} {flags}")
    assert not caplog.records
    solver = highspy.Highs()
    solver.readModel(output)
    solver.run()
    expected = best(kind) if "integ" in flags else plain_lp(lbb.read(f"a.{kind}"), "rlt1")
    assert solver.getObjectiveValue() == pytest.approx(expected)


def test_linearize(ask):
    witness = ask("linearize a.mc")["witness"]
    assert sum(w * cost for w, cost in zip(witness["weights"], witness["costs"])) != 0
    assert ask("linearize a.mc --max-points 2")["linearizable"] is None
    Path("one.lp").write_text(TEXTS["lp"].replace("a + 2 c <= 2", "a + b + c = 2"))
    found, problem = ask("linearize one.lp -o linear.lp"), lbb.read("one.lp")
    for x in ([1, 1, 0], [1, 0, 1], [0, 1, 1]):
        cost = found["constant"] + sum(c * v for c, v in zip(found["costs"].values(), x))
        assert cost == pytest.approx(problem.evaluate(x))
    assert lbb.solve(lbb.read("linear.lp")).objective == pytest.approx(11)


def test_a_witness_uses_the_names_in_the_file(ask):
    witness, problem = ask("linearize a.lp")["witness"], lbb.read("a.lp")
    points = [[int(name in point) for name in problem.names] for point in witness["points"]]
    assert list(map(problem.evaluate, points)) == pytest.approx(witness["costs"])


def test_compare(ask):
    line = "compare a.dat a.mc no.dat --methods gl rlt1 --csv s.csv --plot g.png --jobs 2"
    rows = ask(line + " --plot-progress p.svg --best-known a.mc=20")["rows"]
    assert [row["best"] for row in rows] == [best("dat")] * 2 + [20] * 2 + [None] * 2
    assert all(Path(name).stat().st_size > 500 for name in ("s.csv", "g.png", "p.svg"))
    assert ask(line)["rows"] == rows


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("", 2, "COMMAND"),
        ("bound a.dat --method best", 2, "rlt1"),
        ("bound a.dat --tol -1", 1, "tol"),
        ("bound no\x1b[2J.dat --json", 1, r"no\x1b[2J.dat"),
        ("bound a.dat --format qplib", 1, "a.dat, line"),
        ("bound a.dat --certificate a.dat", 1, "input"),
        ("bound a.dat --certificate no/proof", 1, "cannot be written"),
        ("verify a.dat a.mc", 1, "not a certificate"),
        ("relax a.lp -o ./a.lp", 1, "input"),
        ("relax a.dat -o a.txt", 1, ".lp or .mps"),
        ("relax a.dat -o a.lp --max-nonzeros 3", 1, "max_nonzeros"),
        ("compare a.dat --plot a.lp", 1, ".png"),
        ("compare a.dat --csv a.mc", 1, "a.mc, line 1"),
        ("compare a.dat --best-known b=3", 1, "'b'"),
    ],
)
def test_errors_are_one_line_and_touch_no_file(capfd, line, code, words):
    assert main(line.split()) == code
    out, error = capfd.readouterr()
    assert (out, error.count("\n")) == ("", 1)
    assert words in error
    assert {p.name: p.read_text() for p in Path().iterdir()} == {
        f"a.{k}": t for k, t in TEXTS.items()
    }


def test_a_write_that_fails_midway_keeps_the_old_file(monkeypatch, capfd):
    def disk_fills(self, name, **_):
        Path(name).write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(pyo.ConcreteModel, "write", disk_fills)
    assert main(["relax", "a.dat", "-o", "a.lp"]) == 1
    assert "No space" in capfd.readouterr().err
    assert Path("a.lp").read_text() == TEXTS["lp"]
    assert len(list(Path().iterdir())) == len(TEXTS)


def test_a_file_name_stays_text(capfd):
    name = "x\nEnd\x1b[0m.dat"
    Path(name).write_text(TEXTS["dat"])
    assert main(["relax", name, "-o", "out.lp", "--keep-integrality"]) == 0
    assert "\x1b" not in capfd.readouterr().out
    assert lbb.solve(lbb.read("out.lp")).objective == pytest.approx(best("dat"))


def test_help_has_examples_and_loads_no_numerics():
    command = [sys.executable, "-X", "importtime", "-m", "pyomo_lbb", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "pyomo-lbb bound nug12.dat" in done.stdout
    assert not {"scipy", "numba", "highspy"} & set(done.stderr.split())


def test_progress_shows_on_a_terminal_only():
    pty = pytest.importorskip("pty")
    command = [Path(sys.executable).with_name("pyomo-lbb"), "bound", "a.dat", "--json"]
    assert subprocess.run(command, capture_output=True, check=True).stderr == b""
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=terminal, env=environment)
    os.close(terminal)
    assert b"a, rlt1" in os.read(screen, 65536)
    os.close(screen)
    assert json.loads(done.stdout)["value"] == pytest.approx(best("dat"))
