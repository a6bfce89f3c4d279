"""The quadratic shortest path problem: minimise ``x'Qx`` over the s-t paths of a graph.

``G`` is a ``DiGraph`` or a ``MultiDiGraph``. Vectors and matrices follow the order of ``G.edges``.
``Q`` is a dense or sparse matrix, or a mapping from pairs of arcs to costs; it may be asymmetric
and have a diagonal. Arcs on no s-t path are allowed, and get the cost 0.

Every function raises :class:`~pyomo_lbb.ModelError` if there is no s-t path, if a shape is wrong
or (except :func:`to_pyomo`) if a cycle lies on an s-t walk, and
:class:`~pyomo_lbb.SizeLimitError` past 20,000 arcs on s-t paths.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.errors import OptionError
from pyomo_lbb.linearization import dag_costs, graphs
from pyomo_lbb.linearization.dag_basis import DagBasis
from pyomo_lbb.linearization.trees import source_tree, target_tree
from pyomo_lbb.support.arrays import Array, Sparse, row_entries

__all__ = [
    "Linearization",
    "SpanningSet",
    "Witness",
    "critical_paths",
    "linearize",
    "pseudo_linearization",
    "reduced_form",
    "spanning_set",
    "to_pyomo",
]


@dataclass(frozen=True)
class Witness:
    """Four ``paths``, each a tuple of arcs, and their ``costs``.

    The first two together use the same arcs as the last two, so any arc costs would give both
    pairs one total. But ``costs[0] + costs[1] != costs[2] + costs[3]``.
    """

    paths: tuple[tuple[Any, ...], ...]
    costs: tuple[Any, ...]

    def __str__(self) -> str:
        lines = [f"cost {cost}: {list(path)}" for path, cost in zip(self.paths, self.costs)]
        first, second = sum(self.costs[:2]), sum(self.costs[2:])
        verdict = f"Paths 1 and 2 use the arcs of paths 3 and 4, but cost {first}, not {second}."
        return "\n".join([*lines, verdict])


@dataclass(frozen=True, eq=False)
class Linearization:
    """Arc ``costs`` in reduced form if ``linearizable``, and otherwise a ``witness``."""

    linearizable: bool
    costs: Array | None
    witness: Witness | None

    def __bool__(self) -> bool:
        return self.linearizable


class SpanningSet:
    """The result of :func:`spanning_set`. It has a length, and can be iterated many times."""

    def __init__(self, basis: DagBasis) -> None:
        self._basis = basis

    def __len__(self) -> int:
        return len(self._basis)

    def __iter__(self) -> Iterator[tuple[Sparse, Array]]:
        size = self._basis.size
        for batch in self._basis.batches():
            for member in range(len(batch)):
                keys, weights = row_entries(batch.quadratic, member)
                i, j = np.divmod(keys, size)
                Q = sp.csr_array(
                    (np.r_[weights, weights] / 2, (np.r_[i, j], np.r_[j, i])), 2 * (size,)
                )
                c = np.zeros(size, np.int64)
                np.put(c, *row_entries(batch.linear, member))
                yield Q.astype(np.int64), c


def linearize(G: Any, s: Any, t: Any, Q: Any, *, tol: float = dag_costs.TOLERANCE) -> Linearization:
    """Decide in O(m²) whether arc costs can match ``x'Qx`` on every s-t path.

    Integers and fractions are decided exactly, and so are whole floats below 2**48. With other
    floats, the two totals of a witness must differ by more than ``tol`` times the largest
    ``|Q[e, f]|`` of two arcs on one path, plus the rounding error of the sums.

    >>> import networkx as nx
    >>> G = nx.MultiDiGraph(["sv", "sv", "vt", "vt"])
    >>> linearize(G, "s", "t", np.ones((4, 4), int)).costs.tolist()
    [4, 4, 0, 0]
    >>> linearize(G, "s", "t", {(("s", "v", 1), ("v", "t", 1)): 5}).witness.costs
    (5, 0, 0, 0)
    """
    if not (isinstance(tol, Real) and 0 <= tol < 1):
        raise OptionError(f"tol is {tol!r}. Pass a number from 0 up to 1.")
    graph, costs = _read(G, s, t, Q)
    paths = costs.witness(tol)
    if paths is None:
        return Linearization(True, graph.spread(costs.pseudo_linearization()), None)
    witness = Witness(tuple(map(graph.named, paths)), tuple(map(costs.cost, paths)))
    return Linearization(False, None, witness)


def spanning_set(G: Any, s: Any, t: Any) -> SpanningSet:
    """A basis of the symmetric linearizable matrices, as pairs ``(Q_i, c_i)``, built lazily.

    ``Q_i`` is a sparse integer matrix, and ``x'Q_i x = c_i'x`` on every s-t path.

    >>> from pyomo_lbb.generators import tournament
    >>> len(spanning_set(*tournament(5)))
    54
    """
    graph = graphs.read_graph(G, s, t)
    dead = np.setdiff1d(np.arange(len(graph.arcs)), graph.live)
    return SpanningSet(DagBasis(graph.dag, graph.live, dead, len(graph.arcs)))


def reduced_form(G: Any, s: Any, t: Any, c: Any) -> Array:
    """The vector that is 0 on non-basic arcs and gives every path the cost that ``c`` does.

    The non-basic arc of a vertex other than ``s`` is its first outgoing arc on an s-t path.
    ``c`` is a vector, or a mapping from arcs to costs.
    """
    graph = graphs.read_graph(G, s, t)
    live_costs = graphs.read_arc_costs(c, graph.arcs)[graph.live]
    return graph.spread(dag_costs.reduced_form(graph.dag, live_costs))


def critical_paths(G: Any, s: Any, t: Any) -> dict[Any, tuple[Any, ...]]:
    """For each basic arc, the path that reaches it by first incoming arcs and ends non-basic."""
    graph = graphs.read_graph(G, s, t)
    dag, into, onward = graph.dag, source_tree(graph.dag), target_tree(graph.dag)
    return {
        graph.arcs[graph.live[e]]: graph.named([*into.path(u)[::-1], e, *onward.path(v)])
        for e, (u, v) in enumerate(zip(dag.tail, dag.head))
        if u == dag.source or onward.arc[u] != e
    }


def pseudo_linearization(G: Any, s: Any, t: Any, Q: Any) -> Array:
    """The vector in reduced form that matches ``x'Qx`` on every critical path."""
    graph, costs = _read(G, s, t, Q)
    return graph.spread(costs.pseudo_linearization())


def to_pyomo(G: Any, s: Any, t: Any, Q: Any) -> Any:
    """A ``ConcreteModel`` with binaries ``x``, one ``flow`` row a node, and an ``objective``.

    ``x[k]`` belongs to the arc ``model.arcs[k]``. Where a cycle lies on an s-t walk, flow rows
    admit a path plus cycles, and an :class:`~pyomo_lbb.LBBWarning` says so.
    """
    from pyomo_lbb.modeling.path_model import path_model

    return path_model(G, s, t, Q)


def _read(G: Any, s: Any, t: Any, Q: Any) -> tuple[graphs.PathGraph, dag_costs.PathCosts]:
    graph = graphs.read_graph(G, s, t)
    table = graphs.dense_block(graphs.read_pair_costs(Q, graph.arcs), graph.live)
    return graph, dag_costs.PathCosts(graph.dag, table)
