"""Compiled depth-first searches, whose nodes cost microseconds.

Each keeps its stack in arrays, so that it can pause for the limits and for a new incumbent. A node
is pruned by a bound that is summed afresh from the costs, less an allowance for rounding. Nothing
that is updated from node to node has to be exact.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from pyomo_lbb.model.problem import Problem
from pyomo_lbb.support.arrays import Array

#: Why a kernel returns.
EXHAUSTED, PAUSED, AT_POINT, OUT_OF_MEMORY = range(4)
#: The entries of a kernel's ``tally``. Work is in nanoseconds of a typical machine, and is counted
#: and not timed, so that runs repeat. The least bound is that of all nodes that were pruned. A
#: kernel may stop at any point that costs less than the incumbent.
DEPTH, NODES, WORK, LEAST_BOUND, ROOT_BOUND, INCUMBENT = range(6)


def new_tally() -> Array:
    return np.array([-1, 0, 0, np.inf, -np.inf, np.inf])


class CheapSearch(Protocol):
    """A search of one problem without general integers."""

    #: What the log calls its nodes.
    name: str
    #: Whether its setup bounds a part better than its own branching would.
    gains_by_splitting: bool
    #: The point at which ``advance`` last stopped.
    point: Array

    @staticmethod
    def suits(problem: Problem) -> bool: ...

    @staticmethod
    def setup_work(problem: Problem) -> float: ...

    def __init__(
        self, problem: Problem, memory: float, must_stop: Callable[[], object]
    ) -> None: ...

    def advance(self, tally: Array, cutoff: float, until: float) -> int:
        """Go on until the tally's work is ``until``. A new tally starts at the root."""

    def root(self) -> tuple[Array, Array | None]:
        """Its relaxed ``X`` to branch on, and a score for each binary where that does not tell."""
