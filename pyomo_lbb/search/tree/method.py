"""Branch and bound as a method. A subclass gives the node bounds."""

from functools import cached_property

from pyomo_lbb.search.method import Method
from pyomo_lbb.search.tree.branching.largest_gain import LargestGain
from pyomo_lbb.search.tree.branching.orbital import Orbital
from pyomo_lbb.search.tree.loop import Tree
from pyomo_lbb.search.tree.node_bounds.enumeration import Enumeration
from pyomo_lbb.search.tree.open_nodes import Node
from pyomo_lbb.search.tree.parts import BranchingRule, NodeBound
from pyomo_lbb.search.tree.rounding import Rounding
from pyomo_lbb.search.tree.shared import SharedTree, count_workers

#: At each node, the first rule that does not pass splits it.
BRANCHING_RULES: list[type[BranchingRule]] = [Orbital, LargestGain]


class TreeMethod(Method):
    enumerates = True

    def node_bounds(self) -> list[NodeBound]:
        """A node gets them in turn, until one closes it or gives something to branch on."""
        raise NotImplementedError

    def can_run(self) -> bool:
        return self.problem.size > 0 and not self.problem.others.integer.any()

    def run(self) -> None:
        self.grow(Node(self.search.dual_bound, 0, self.analysis.root_state.copy(), None))

    def grow(self, root: Node) -> None:
        workers = count_workers(self)
        (SharedTree(self, root, workers) if workers else Tree(self, root, is_whole=True)).run()

    @cached_property
    def parts(self) -> tuple[list[NodeBound], list[BranchingRule], Rounding]:
        rules = [kind(self) for kind in BRANCHING_RULES]
        return [Enumeration(self), *self.node_bounds()], rules, Rounding(self)
