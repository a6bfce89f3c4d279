"""Carry the iterate of a node over to a child, whose matrix W has fewer entries."""

from dataclasses import dataclass

import numpy as np

from pyomo_lbb.bounds.splitting.iteration import Iterate
from pyomo_lbb.bounds.splitting.lifting import Lifting
from pyomo_lbb.proof.restriction import Restriction
from pyomo_lbb.support.arrays import Array, from_entries, locate

_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True, eq=False)
class WarmStart:
    """Entry k of ``z`` is ``scales[k]`` times the quantity ``keys[k]`` of the original problem."""

    relaxation: str
    start: Iterate
    keys: Array
    scales: Array

    @classmethod
    def of(
        cls, relaxation: str, start: Iterate, lifting: Lifting, restriction: Restriction
    ) -> "WarmStart":
        return cls(relaxation, start, *_entries(lifting, restriction))

    @property
    def nbytes(self) -> int:
        return sum(a.nbytes for a in (self.start.W, self.start.Z, self.keys, self.scales))

    def start_for(self, lifting: Lifting, restriction: Restriction) -> Iterate:
        keys, scales = _entries(lifting, restriction)
        state, order = restriction.state, np.argsort(keys)
        found = locate(keys[order], self.keys)
        parent, child = np.flatnonzero(found >= 0), order[found[found >= 0]]
        ratio = scales[child] / self.scales[parent]
        # Binaries and complements that became 1 merge with the constant entry.
        is_one = np.isin(self.keys, 1 + np.flatnonzero(np.r_[state == 1, state == 0]))
        merged = np.flatnonzero(is_one & (found < 0))
        shape = (lifting.layout.order, len(self.start.W))
        pick = from_entries(ratio, child, parent, shape)
        weights = np.r_[1 / ratio, np.full(len(merged), 1 / lifting.one)]
        merge = from_entries(weights, np.r_[child, 0 * merged], np.r_[parent, merged], shape)
        W = self.start.W
        for j in merged.tolist() if self.relaxation == "dnn" else ():
            W = _conditioned(W, j, self.scales[0])
        W, Z = pick @ (pick @ W).T, merge @ (merge @ self.start.Z).T
        return Iterate((W + W.T) / 2, (Z + Z.T) / 2, self.start.sigma, self.start.unit)


def _conditioned(W: Array, j: int, one: float) -> Array:
    """The moments given that entry j is 1, as for a normal distribution. They stay semidefinite."""
    mean = W[0] / one
    covariance = W[j] - mean[j] * mean
    if not covariance[j] > _LEAST_VARIANCE:
        return W
    new = mean + covariance * (1 - mean[j]) / covariance[j]
    gained, lost = np.array([new]), np.array([mean, covariance / np.sqrt(covariance[j])])
    return W + (gained.T @ gained - lost.T @ lost).astype(W.dtype)


def _entries(lifting: Lifting, restriction: Restriction) -> tuple[Array, Array]:
    layout, size, variables = lifting.layout, len(restriction.state), restriction.variables
    slacks = 2 * size + 2 * restriction.rows[layout.row] + (layout.sign > 0)
    keys = 1 + np.r_[-1, variables, size + variables[layout.complements], slacks]
    return keys, np.r_[lifting.one, np.ones(layout.first_slack - 1), 1 / lifting.slack_unit]
