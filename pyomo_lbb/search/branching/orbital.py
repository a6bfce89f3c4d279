"""Orbital branching and fixing (Ostrowski, Linderoth, Rossi and Smriglio, 2011).

Of points that a symmetry exchanges, the tree needs only the one that takes a branch ``x_j = 1``
earliest. Under the symmetries that keep a node's ones, a zero therefore extends to its whole orbit.
That holds while every other rule splits into ``x_j = 1`` and ``x_j = 0``.
"""

import numpy as np

from pyomo_lbb.search.branching.largest_gain import LargestGain
from pyomo_lbb.search.parts import Children, Context, Relaxed, Visit
from pyomo_lbb.support.arrays import Array


class Orbital:
    name = "orbital branching"

    def __init__(self, context: Context) -> None:
        self._context, self._gain = context, LargestGain(context)

    def split(self, visit: Visit, relaxed: Relaxed, state: Array) -> Children | None:
        is_one = state == 1
        if self._orbits(np.zeros_like(is_one)) is None or (orbits := self._orbits(is_one)) is None:
            return None
        fixed = np.where(np.isin(orbits, orbits[state == 0]), 0, state).astype(state.dtype)
        if (fixed != state).any():
            return [(fixed, visit.bound)]
        return self._gain.split(visit, relaxed, state, orbits)

    def _orbits(self, is_one: Array) -> Array | None:
        """None where each binary is alone in its orbit."""
        symmetry, known = self._context.symmetry, self._context.orbits
        if symmetry and (key := np.flatnonzero(is_one).tobytes()) not in known:
            labels = symmetry.orbits(is_one, self._context.search.limits.check)
            for old in list(known)[1:] if len(known) > len(is_one) else ():
                del known[old]
            known[key] = labels if (labels != np.arange(len(labels))).any() else None
        return known[key] if symmetry else None
