"""Certificates that cost one pass over the costs, for a run that has time for no more."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.model.problem import Problem
from pyomo_lbb.proof.certificate import Certificate


def trivial_certificates(problem: Problem) -> Iterator[Certificate]:
    """The second, which suits a cut, pays each positive product with ``(1 - x_i)(1 - x_j)``."""
    y = np.zeros(len(problem.lower))
    yield Certificate(y=y)
    if not len(y) and not problem.large_assignment and (problem.Q.diagonal() < 0).any():
        yield Certificate(y=y, Lambda=sp.triu(problem.Q, 1, "csr").maximum(0))
