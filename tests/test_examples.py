"""Every example runs, and says what it claims."""

import runpy

import pytest

from tests.support import ROOT


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example_runs(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out.strip()


def test_the_papers_example():
    found = runpy.run_path(str(ROOT / "examples/paper_example.py"))
    assert (found["dimension"], found["lemma_dimension"]) == (85, 59)
    assert found["rlt1"] < -0.1
    assert found["lbb_star"] == pytest.approx(0, abs=1e-7)


def test_the_custom_source_raises_the_bound():
    found = runpy.run_path(str(ROOT / "examples/custom_source.py"))
    assert found["before"] + 0.5 < found["after"] <= found["optimum"] + 1e-9
