"""Branch and bound as a method."""

from typing import Any

from pyomo_lbb.search.drafts import Ledger
from pyomo_lbb.search.method import Method, Steps
from pyomo_lbb.search.tree.branching.largest_gain import LargestGain
from pyomo_lbb.search.tree.branching.orbital import Orbital
from pyomo_lbb.search.tree.loop import Tree
from pyomo_lbb.search.tree.node import Node
from pyomo_lbb.search.tree.node_bounds.enumeration import Enumeration
from pyomo_lbb.search.tree.parts import FixingRule, NodeBound
from pyomo_lbb.search.tree.relaxation import Relaxation
from pyomo_lbb.search.tree.relaxations.binaries import BinaryRelaxation, node_of, state_of
from pyomo_lbb.search.tree.shared import SharedTree, count_workers

#: At each node of binaries, the first rule that does not pass splits it.
FIXING_RULES: list[type[FixingRule]] = [Orbital, LargestGain]


class BranchAndBound(Method):
    """A subclass gives the relaxation, and runs ``tree`` on it."""

    enumerates = True

    def relaxation(self, prepared: Any) -> Relaxation:
        """``prepared`` is what ``for_workers`` gave in the process that solved the root."""
        raise NotImplementedError

    def tree(self, relaxation: Relaxation, root: Node, ledger: Ledger | None = None) -> Tree:
        """It shares its subtrees if there are workers."""
        if workers := count_workers(self):
            return SharedTree(self, relaxation, root, ledger, workers)
        return Tree(self.search, relaxation, root, ledger)


class TreeMethod(BranchAndBound):
    """Branch and bound on the binaries. A subclass gives the node bounds."""

    def node_bounds(self) -> list[NodeBound]:
        """A node gets them in turn, until one closes it or gives something to branch on."""
        raise NotImplementedError

    def can_run(self) -> bool:
        return self.problem.size > 0 and not self.problem.others.integer.any()

    def relaxation(self, prepared: None) -> Relaxation:
        rules = [kind(self) for kind in FIXING_RULES]
        return BinaryRelaxation(self, [Enumeration(self), *self.node_bounds()], rules)

    def run(self) -> Steps[None]:
        return self.grow(node_of(self.analysis.root_state, self.search.dual_bound))

    def grow(self, root: Node) -> Steps[None]:
        ledger = self.search.draft.add_tree(state_of(root)) if self.search.draft else None
        return self.tree(self.relaxation(None), root, ledger).run()
