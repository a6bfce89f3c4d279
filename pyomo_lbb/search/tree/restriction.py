"""Partial assignments where no proof is written, so that more may be inferred from them."""

import numpy as np

from pyomo_lbb.model.problem import Problem
from pyomo_lbb.proof.restriction import Restrictor
from pyomo_lbb.structure.network import Network
from pyomo_lbb.structure.zero_products import zero_matrix
from pyomo_lbb.support.arrays import Array


class NetworkRestrictor(Restrictor):
    """An arc at 1 rules out those that share no path with it. It stays, and so does the network."""

    def __init__(self, problem: Problem, network: Network) -> None:
        super().__init__(problem)
        self._zero = zero_matrix(problem, network)
        self.stays = np.isin(np.arange(problem.size), network.variables)

    def propagated(self, state: Array) -> Array | None:
        while True:
            barred = self._zero[state == 1].any(axis=0)
            if (barred & (state == 1)).any():
                return None
            found = super().propagated(np.where(barred, 0, state).astype(state.dtype))
            if found is None or np.array_equal(found == 1, state == 1):
                return found
            state = found
