"""A large QAP is kept as its two matrices, and gets its bound and its point from them."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import pyomo_lbb as lbb
from pyomo_lbb.model.kronecker import Kronecker


def written(path, order, is_symmetric):
    F, D = np.random.default_rng(order).integers(0, 20, (2, order, order))
    F, D = F + is_symmetric * F.T, D + D.T
    np.savetxt(path, np.r_[F, D], "%d", header=str(order), comments="")
    return F, D


def gilmore_lawler(F, D):
    """The textbook's, for the symmetric part of F."""
    off = ~np.eye(len(F), dtype=bool)
    a, b = (np.sort(m[off].reshape(len(F), -1)) for m in ((F + F.T) / 2, D))
    cost = np.outer(F.diagonal(), D.diagonal()) + a @ b[:, ::-1].T
    return cost[linear_sum_assignment(cost)].sum()


def test_reading_does_not_form_the_product(tmp_path):
    written(tmp_path / "large.dat", 150, True)
    tracemalloc.start()
    problem = lbb.read(tmp_path / "large.dat")
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert problem.size == 150**2
    assert held < 50e6


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_the_bound_is_that_of_gilmore_and_lawler(tmp_path, is_symmetric):
    F, D = written(tmp_path / "large.dat", 60, is_symmetric)
    problem, expected = lbb.read(tmp_path / "large.dat"), gilmore_lawler(F, D)
    result = lbb.bound(problem, "gl")
    assert result.value == pytest.approx(expected, rel=1e-9)
    assert lbb.verify(problem, result.certificate) == pytest.approx(expected, rel=1e-9)
    Y = result.certificate.Y.copy()
    Y[3, 5] += 1e5
    assert lbb.verify(problem, replace(result.certificate, Y=Y, y=result.certificate.y + 1)) <= (
        expected + 1e-6
    )


def test_a_solve_has_a_bound_and_a_point_even_if_the_product_does_not_fit(tmp_path):
    F, D = written(tmp_path / "large.dat", 60, False)
    result = lbb.solve(lbb.read(tmp_path / "large.dat"), max_memory=2e7, time_limit=1.5)
    sites = result.x.reshape(60, 60).argmax(axis=1)
    assert sorted(sites) == list(range(60))
    assert result.objective == (F * D[np.ix_(sites, sites)]).sum()
    assert gilmore_lawler(F, D) - 1e-3 <= result.bound < result.objective


def test_the_product_is_not_formed_where_that_would_outlast_the_time_limit(tmp_path, monkeypatch):
    formed = []

    def record(factors):
        formed.append(factors)
        raise lbb.SizeLimitError("not here")

    monkeypatch.setattr(Kronecker, "expanded", record)
    written(tmp_path / "large.dat", 72, True)
    result = lbb.solve(lbb.read(tmp_path / "large.dat"), max_memory=1e12, time_limit=2)
    assert not formed
    assert result.status == "time_limit"
