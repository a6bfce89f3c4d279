"""Carry an ADMM iterate, with its cuts, from a node over to a child."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from pyomo_lbb.bounds.admm.iteration import Iterate, Iteration
from pyomo_lbb.bounds.admm.space import Space
from pyomo_lbb.proof.restriction import Restriction
from pyomo_lbb.structure.sides import Sides
from pyomo_lbb.support.arrays import Array, locate

#: The iterate is conditioned on a binary that became 1 only if it gave that some weight.
_LEAST_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class InheritedIterate:
    """The keys say which binary or side of the whole problem each factor and each own row is."""

    iterate: Iterate
    variables: Array
    factor_keys: Array
    row_keys: Array

    @classmethod
    def of(cls, iteration: Iteration, restriction: Restriction) -> Self:
        return cls(iteration.iterate(), restriction.variables, *_keys(iteration.space, restriction))

    @property
    def nbytes(self) -> int:
        arrays = (getattr(self.iterate, field.name) for field in fields(self.iterate))
        return sum(np.asarray(a).nbytes for a in (*arrays, self.factor_keys, self.row_keys))

    def iterate_for(self, space: Space, restriction: Restriction) -> Iterate:
        old, (factor_keys, row_keys) = self.iterate, _keys(space, restriction)
        place = locate(restriction.variables, self.variables)
        is_one = (place < 0) & (restriction.state[self.variables] == 1)
        kept, ones = np.r_[0, 1 + np.flatnonzero(place >= 0)], 1 + np.flatnonzero(is_one)
        # Binaries that became 1 merge with the constant.
        slack = old.slack.copy()
        slack[0] += slack[ones].sum(axis=0)
        slack[:, 0] += slack[:, ones].sum(axis=1)
        moments = old.moments if space.is_spin else _conditioned(old.moments, ones)
        cuts, is_valid = self._cuts(place, is_one, locate(factor_keys, self.factor_keys))
        found = locate(self.row_keys, row_keys)
        return Iterate(
            moments[kept][:, kept],
            slack[kept][:, kept],
            old.others,
            old.sigma,
            cuts[is_valid],
            old.cut_weights[is_valid],
            np.r_[old.row_weights, 0][found],
        )

    def _cuts(self, place: Array, is_one: Array, factor_place: Array) -> tuple[Array, Array]:
        cuts = self.iterate.cuts.copy()
        is_product, members = cuts[:, 0] == 0, cuts[:, 2:]
        factors = factor_place[cuts[is_product, 1:3]]
        members[is_product] = 0
        signs, old = np.sign(members), np.abs(members)
        cuts[:, 1] -= (signs * np.r_[False, is_one][old]).sum(axis=1)
        new = signs * np.r_[0, place + 1][old]
        members[:] = np.take_along_axis(new, np.argsort(new == 0, axis=1, kind="stable"), 1)
        cuts[:, 0] = (new != 0).sum(axis=1)
        # -c with -l - 1 is the same cut. The first member is positive, so that repeats show.
        is_flipped = members[:, 0] < 0
        cuts[is_flipped, 1], members[is_flipped] = -cuts[is_flipped, 1] - 1, -members[is_flipped]
        is_valid = cuts[:, 0] >= 2
        cuts[is_product, 1:3], is_valid[is_product] = factors, (factors >= 0).all(axis=1)
        return cuts, is_valid


def _keys(space: Space, restriction: Restriction) -> tuple[Array, Array]:
    def of_sides(sides: Sides) -> Array:
        return 2 * restriction.rows[sides.row] + (sides.sign < 0)

    size, variables = len(restriction.state), restriction.variables
    factors = np.r_[-1, variables, size + variables, 2 * size + of_sides(space.factors.sides)]
    return factors, of_sides(space.own_sides)


def _conditioned(moments: Array, ones: Array) -> Array:
    """The mean and the covariance given that these binaries are 1, as for a normal distribution."""
    if len(ones) != 1 or not _LEAST_WEIGHT < (weight := moments[0, ones[0]]) < 1 - _LEAST_WEIGHT:
        return moments
    mean, given = moments[0], moments[ones[0]] / weight
    link = moments[ones[0]] - weight * mean
    covariance = moments - np.outer(mean, mean) - np.outer(link, link) / (weight * (1 - weight))
    return covariance + np.outer(given, given)
