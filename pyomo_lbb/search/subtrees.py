"""Search a few nodes below one node. The report depends on the task alone, wherever it runs."""

import math
import pickle
import threading
import zlib
from dataclasses import dataclass

from pyomo_lbb.backends import highs
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.search.open_nodes import Node
from pyomo_lbb.search.parts import Context
from pyomo_lbb.search.policy import DefaultPolicy
from pyomo_lbb.search.settings import Settings
from pyomo_lbb.search.state import SearchState
from pyomo_lbb.search.statistics import Statistics
from pyomo_lbb.search.tree import Tree
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.limits import Limits, Stop
from pyomo_lbb.support.progress import Status
from pyomo_lbb.support.threads import blas_threads

#: A worker's last problem, packed, and what it has found out about it.
_LAST = threading.local()


@dataclass(frozen=True)
class Task:
    node: Node
    settings: Settings
    incumbent: Array | None
    #: The node bound that the root chose.
    choice: str
    nodes: int


@dataclass(frozen=True)
class Report:
    """Each point of the task's node that beats ``x`` is in an open node, or costs ``discarded``."""

    x: Array | None
    open: list[Node]
    discarded: float
    nodes: int
    statistics: Statistics
    stop: Status | None


def packed(problem: Problem) -> bytes:
    return zlib.compress(pickle.dumps(problem), 1)


def search_remotely(problem: bytes, task: Task, seconds: float) -> Report:
    limits = Limits(seconds)
    if getattr(_LAST, "packed", None) != problem:
        search = SearchState(
            pickle.loads(zlib.decompress(problem)), task.settings, limits, Statistics()
        )
        _LAST.context, _LAST.packed = Context(search), problem
    with highs.borrowed_threads():
        return search_subtree(_LAST.context, task, limits)


def search_subtree(known: Context, task: Task, limits: Limits) -> Report:
    search = known.search.anew(task.settings, limits)
    if task.incumbent is not None:
        search.offer(task.incumbent)
    context, node = known.for_subtree(search), task.node
    tree = Tree(context, DefaultPolicy(context, False, task.choice), node)
    try:
        with blas_threads(search.problem.size, 1):
            tree.run(task.nodes)
    except Stop as stop:
        left = Node(max(node.bound, search.dual_bound), node.number, node.state, None)
        return Report(search.x, [left], math.inf, search.nodes, search.statistics, stop.status)
    return Report(search.x, tree.open.heap, tree.discarded, search.nodes, search.statistics, None)
