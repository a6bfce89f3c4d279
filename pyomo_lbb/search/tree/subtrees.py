"""Search a few nodes below one node. The report depends on the task alone, wherever it runs."""

import math
import pickle
import threading
import zlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pyomo_lbb.backends import highs
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.search.drafts import Entry
from pyomo_lbb.search.method import Analysis
from pyomo_lbb.search.settings import Settings
from pyomo_lbb.search.state import SearchState
from pyomo_lbb.search.statistics import Statistics
from pyomo_lbb.search.tree.loop import Tree
from pyomo_lbb.search.tree.open_nodes import Node
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.limits import Limits, Stop
from pyomo_lbb.support.progress import Status
from pyomo_lbb.support.threads import blas_threads

if TYPE_CHECKING:
    from pyomo_lbb.search.tree.method import TreeMethod

#: A worker's last problem, packed, and what it has found out about it.
_LAST = threading.local()


@dataclass(frozen=True)
class Task:
    node: Node
    settings: Settings
    incumbent: Array | None
    kind: "type[TreeMethod]"
    #: It ends after the node with which it reaches this work, or this many nodes.
    work: float
    nodes: float
    is_proving: bool


@dataclass(frozen=True)
class Report:
    """Each point of the task's node that beats ``x`` is in an open node, or costs ``discarded``."""

    x: Array | None
    open: list[Node]
    discarded: float
    nodes: int
    statistics: Statistics
    stop: Status | None
    work: float
    starts: list[Array]
    #: For a proof, the records of its nodes.
    entries: list[Entry]


def packed(problem: Problem) -> bytes:
    return zlib.compress(pickle.dumps(problem), 1)


def search_remotely(problem: bytes, task: Task, seconds: float) -> Report:
    limits = Limits(seconds)
    if getattr(_LAST, "packed", None) != problem or _LAST.analysis.is_proving != task.is_proving:
        unpacked = pickle.loads(zlib.decompress(problem))
        _LAST.search = SearchState(unpacked, task.settings, limits, Statistics())
        _LAST.analysis, _LAST.packed = Analysis(unpacked, task.is_proving), problem
    with highs.borrowed_threads():
        return search_subtree(_LAST.search, _LAST.analysis, task, limits)


def search_subtree(known: SearchState, analysis: Analysis, task: Task, limits: Limits) -> Report:
    search, node, stop = known.view(limits, task.settings), task.node, None
    search.forget()
    if task.incumbent is not None:
        search.offer(task.incumbent)
    tree = Tree(task.kind(search, analysis), node, is_whole=False)
    try:
        with blas_threads(search.problem.size, 1):
            tree.run(task.work, task.nodes)
        left, discarded = tree.open.heap, tree.discarded
    except Stop as error:
        left = [Node(max(node.bound, search.dual_bound), node.number, node.state, None)]
        discarded, stop = math.inf, error.status
    counts = search.nodes, search.statistics, stop, limits.work
    if tree.ledger:
        tree.ledger.enter(None)
    entries = tree.ledger.entries if tree.ledger else []
    return Report(search.x, left, discarded, *counts, search.take_new_starts()[-1:], entries)
