"""Orbital branching and fixing (Ostrowski, Linderoth, Rossi and Smriglio, 2011).

Of points that a symmetry exchanges, the tree needs only the one that takes a branch ``x_j = 1``
earliest. Under the symmetries that keep a node's ones, a zero therefore extends to its whole orbit.
That holds while every other rule splits into ``x_j = 1`` and ``x_j = 0``.
"""

from functools import cached_property

import numpy as np

from pyomo_lbb.search.branching.largest_gain import LargestGain
from pyomo_lbb.search.parts import Children, Context, Relaxed, Visit
from pyomo_lbb.search.restriction import FREE
from pyomo_lbb.structure.symmetry import Symmetry
from pyomo_lbb.support.arrays import Array

_MAX_NONZEROS = 2_000_000


class Orbital:
    name = "orbital branching"

    def __init__(self, context: Context) -> None:
        self._context, self._gain = context, LargestGain(context)
        self._known: dict[bytes, Array | None] = {}

    def split(self, visit: Visit, relaxed: Relaxed, state: Array) -> Children | None:
        is_one = state == 1
        if self._orbits(np.zeros_like(is_one)) is None or (orbits := self._orbits(is_one)) is None:
            return None
        fixed = np.where(np.isin(orbits, orbits[state == 0]), 0, state).astype(state.dtype)
        if (fixed != state).any():
            return [(fixed, visit.bound)]
        return self._gain.split(visit, relaxed, state, orbits)

    @cached_property
    def _symmetry(self) -> Symmetry | None:
        problem = self._context.problem
        if problem.Q.nnz + problem.A.nnz + problem.row_products.nnz > _MAX_NONZEROS:
            return None
        return Symmetry(problem, self._context.root_state != FREE)

    def _orbits(self, is_one: Array) -> Array | None:
        """None where each binary is alone in its orbit."""
        if self._symmetry and (key := np.flatnonzero(is_one).tobytes()) not in self._known:
            labels = self._symmetry.orbits(is_one, self._context.search.limits.check)
            if len(self._known) > len(is_one):
                self._known = {b"": self._known[b""]}
            self._known[key] = labels if (labels != np.arange(len(labels))).any() else None
        return self._known[key] if self._symmetry else None
