"""Algorithm 2 of Hu and Sotirov, step by step: the O(nm³) reference for the linearizer."""

import networkx as nx
import numpy as np


class Subgraph:
    """G_v: the arcs on paths from s to ``target``. Vectors keep one entry for each arc of G."""

    def __init__(self, G, s, target):
        self.arcs, self.s = list(G.edges), s
        inside = (nx.descendants(G, s) | {s}) & (nx.ancestors(G, target) | {target})
        self.order = [v for v in nx.topological_sort(G) if v in inside]
        self.members = [k for k, a in enumerate(self.arcs) if a[0] in inside and a[1] in inside]
        self.leaving, self.entering = ({v: [] for v in inside} for _ in range(2))
        for k in self.members:
            self.leaving[self.arcs[k][0]].append(k)
            self.entering[self.arcs[k][1]].append(k)
        self.non_basic = {v: self.leaving[v][0] for v in self.order[1:-1]}

    def reduced_form(self, c):
        reduced = np.zeros_like(c)
        reduced[self.members] = c[self.members]
        for v in reversed(self.order[1:-1]):
            cost = reduced[self.non_basic[v]]
            reduced[self.leaving[v]] -= cost
            reduced[self.entering[v]] += cost
        return reduced

    def critical_path(self, arc):
        path = [arc]
        while self.arcs[path[0]][0] != self.s:
            path.insert(0, self.entering[self.arcs[path[0]][0]][0])
        while self.arcs[path[-1]][1] in self.non_basic:
            path.append(self.non_basic[self.arcs[path[-1]][1]])
        return path

    def pseudo_linearization(self, Q):
        """Forward substitution in the triangular system of the critical paths."""
        p = np.zeros(len(Q), Q.dtype)
        for v in self.order:
            for arc in self.leaving[v]:
                if arc != self.non_basic.get(v):
                    path = self.critical_path(arc)
                    p[arc] = Q[np.ix_(path, path)].sum() - p[path].sum()
        return p


def algorithm2(G, s, t, Q):
    """The linearization vector of an integer matrix in reduced form, or None."""
    linear, Q = np.diag(Q), Q - np.diag(np.diag(Q))
    whole = Subgraph(G, s, t)
    graphs = {v: Subgraph(G, s, v) for v in whole.order[1:]}
    p = {v: graph.pseudo_linearization(Q) for v, graph in graphs.items()}
    for e in whole.members:
        u, v = whole.arcs[e][:2]
        if u != s:
            moved = p[v] - Q[e] - Q[:, e]
            moved[graphs[u].leaving[s]] += p[v][e]
            if not np.array_equal(graphs[u].reduced_form(moved), p[u]):
                return None
    return p[t] + whole.reduced_form(linear)
