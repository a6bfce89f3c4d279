"""Round to the nearest assignment or path, which is a linear problem."""

from pyomo_lbb.search.parts import Context
from pyomo_lbb.support.arrays import Array


class LinearRounding:
    name = "nearest assignment or path"
    mends_rows = False

    @staticmethod
    def suits(context: Context) -> bool:
        paths = context.subproblems.paths
        return bool(context.subproblems.assignment or (paths and paths.is_alone))

    def __init__(self, context: Context) -> None:
        self._solver = context.subproblems.assignment or context.subproblems.paths

    def propose(self, x: Array, steps: int) -> Array | None:
        found = self._solver.whole(-x) if self._solver else None
        return found[1] if found else None
