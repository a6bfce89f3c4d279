"""Branch and bound whose nodes are closed by a compiled depth-first search."""

from pyomo_lbb.search.depth_first import CheapSearch
from pyomo_lbb.search.depth_first.choices import ChoiceSearch
from pyomo_lbb.search.depth_first.conflicts import ConflictSearch
from pyomo_lbb.search.depth_first.convex import ConvexSearch
from pyomo_lbb.search.depth_first.knapsack import KnapsackSearch
from pyomo_lbb.search.tree.method import TreeMethod
from pyomo_lbb.search.tree.node_bounds.depth_first import DepthFirst
from pyomo_lbb.search.tree.node_bounds.splitting import RLT1, Splitting
from pyomo_lbb.search.tree.node_bounds.sum_of_squares import SumOfSquares
from pyomo_lbb.search.tree.parts import NodeBound

#: Enough that a tiny problem is solved before Numba is loaded for it.
_LEAST_FIRST_WORK = 0.03


class _DepthFirstTree(TreeMethod):
    kind: type[CheapSearch]

    def first_work(self) -> float:
        return _LEAST_FIRST_WORK + self.kind.setup_work(self.problem)

    def can_run(self) -> bool:
        return super().can_run() and self.analysis.is_pure and self.kind.suits(self.problem)

    def node_bounds(self) -> list[NodeBound]:
        """Fixings can leave a node without the structure, as when its only row no longer binds."""
        return [DepthFirst(self, self.kind), Splitting(self, RLT1)]


class ByKnapsack(_DepthFirstTree):
    name, kind = "depth first on a knapsack", KnapsackSearch


class ByConflicts(_DepthFirstTree):
    name, kind = "depth first on colourings", ConflictSearch


class ByChoices(_DepthFirstTree):
    name, kind = "depth first on choices", ChoiceSearch


class ByConvexQPs(_DepthFirstTree):
    name, kind = "depth first on convex QPs", ConvexSearch

    def node_bounds(self) -> list[NodeBound]:
        return [SumOfSquares(self), *super().node_bounds()]
