"""The public portfolio instances as Pyomo models, and a large unit commitment."""

import numpy as np
import pyomo.environ as pyo
import textbook_models
from common import instance


def _portfolio(covariance, mean, wanted, ranges):
    m, N = pyo.ConcreteModel(), range(len(mean))
    m.held, m.share, m.rows = (
        pyo.Var(N, domain=pyo.Binary),
        pyo.Var(N, bounds=(0, 1)),
        pyo.ConstraintList(),
    )
    m.rows.add(sum(m.share.values()) == 1)
    m.rows.add(sum(mean[i] * m.share[i] for i in N) >= wanted)
    for i, (least, most) in enumerate(ranges):
        m.rows.add(m.share[i] <= most * m.held[i])
        m.rows.add(m.share[i] >= least * m.held[i])
    m.risk = pyo.Objective(
        expr=sum(m.share[i] * sum(covariance[i][j] * m.share[j] for j in N) for i in N)
    )
    return m


def pard(name):
    """Frangioni and Gentile's: each share is 0, or within its range."""

    def numbers(extension):
        return np.array(
            instance(f"portfolio/{name}.{extension}").read_text().split("//")[0].split(), float
        )

    mean = numbers("txt")[1::2].tolist()
    covariance, ranges = numbers("mat")[1:].reshape(len(mean), -1), numbers("bds").reshape(-1, 2)
    return _portfolio(covariance.tolist(), mean, float(numbers("rho")[0]), ranges.tolist())


def port(name, most):
    """OR-Library's, with at most so many assets. The return is midway from the mean to the best."""
    numbers = np.array(instance(f"portfolio/{name}.txt").read_text().split(), float)
    size = int(numbers[0])
    mean, deviation = numbers[1 : 1 + 2 * size].reshape(-1, 2).T
    i, j, value = numbers[1 + 2 * size :].reshape(-1, 3).T
    correlation, (i, j) = np.zeros((size, size)), np.array([i, j], int) - 1
    correlation[i, j] = correlation[j, i] = value
    covariance = correlation * np.outer(deviation, deviation)
    m = _portfolio(
        covariance.tolist(), mean.tolist(), float(mean.mean() + mean.max()) / 2, [(0, 1)] * size
    )
    m.rows.add(sum(m.held.values()) <= most)
    return m


def large_commitment(seed):
    return textbook_models.unit_commitment(seed, 30, 24)
