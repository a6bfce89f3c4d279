"""Fix the binaries from the largest down, and follow what the rows then force."""

import numpy as np

from pyomo_lbb.search.parts import Context
from pyomo_lbb.search.restriction import FREE
from pyomo_lbb.support.arrays import Array


class Diving:
    name = "diving"
    mends_rows = False

    @staticmethod
    def suits(context: Context) -> bool:
        return True

    def __init__(self, context: Context) -> None:
        self._context = context

    def propose(self, x: Array, steps: int) -> Array | None:
        context = self._context
        if not len(context.problem.lower):
            return 1.0 * (x > 0.5)
        propagated, is_in_choice = (
            context.restrictor.propagated,
            context.subproblems.choices.uses > 0,
        )
        state = propagated(np.full(len(x), FREE, np.int8))
        for j in np.argsort(-x, kind="stable"):
            if state is None or context.search.limits.reason_to_stop():
                return None
            if state[j] == FREE:
                state[j] = x[j] > 0.5 or is_in_choice[j]
                if (following := propagated(state)) is None:
                    state[j] = 1 - state[j]
                    following = propagated(state)
                state = following
        return None if state is None else state.astype(float)
