"""Branch and bound on a convex objective in block form, with a compiled relaxation."""

import heapq
import math
from itertools import count
from typing import Any

import numpy as np

from pyomo_lbb.search.convex.block_kernel import relax_node
from pyomo_lbb.search.convex.blocks import Blocks, Diagonal, blocks_of, has_blocks
from pyomo_lbb.search.method import Method
from pyomo_lbb.support.arrays import Array
from pyomo_lbb.support.limits import Stop
from pyomo_lbb.support.progress import Status

_ROOT_SWEEPS, _NODE_SWEEPS = 2000, 200
#: The Newton steps on the diagonal, and the share of the first gain that its barrier ends at.
_DIAGONAL_STEPS, _LAST_BARRIER = 40, 1e-3
#: The rows' penalty, beside the curvature of a typical block.
_PENALTY = 0.3
#: The search starts again, with a better diagonal, once this share of the blocks is ruled out.
_RESTART_SHARE = 0.25
#: After so many nodes, one is followed down to a leaf.
_PLUNGE_EVERY = 30


class BlockTree(Method):
    name, takes_curves, enumerates = "tree on convex blocks", True, True

    def first_work(self) -> float:
        return 0.04 + 2e-6 * len(self.problem.others) ** 2

    def can_run(self) -> bool:
        return has_blocks(self.problem) and bool(self.problem.is_integer.any())

    def memory(self) -> float:
        return 80.0 * (self.problem.size + len(self.problem.others)) ** 2

    def run(self) -> None:
        blocks: Blocks | None = blocks_of(self.problem)
        discarded = math.inf
        while blocks is not None and not self.search.closes(self.search.dual_bound):
            tree = _Tree(self, blocks, discarded)
            blocks, discarded = tree.run(), tree.discarded


class _Tree:
    def __init__(self, method: Method, blocks: Blocks, discarded: float) -> None:
        self._search, self._blocks = method.search, blocks
        self._n, columns = len(blocks.places), blocks.columns
        self._arrays = (
            blocks.is_integer,
            columns.indptr.astype(np.int64),
            columns.indices.astype(np.int64),
            columns.data,
        )
        self._is_binary = blocks.is_integer & (blocks.box[0] >= 0) & (blocks.box[1] <= 1)
        self._is_discrete = blocks.is_integer | (blocks.switch >= 0)
        self._found = np.zeros((3, self._n))
        #: For branching down and up: the bound's gains for each unit of distance, and how many.
        self._gains, self._counts = np.zeros((2, 2, self._n))
        self._heap: list[tuple[Any, ...]] = []
        self._order = count()
        #: The least bound of all that was cut off.
        self.discarded = discarded

    def run(self) -> Blocks | None:
        """Returns what is left, if the search had better start again."""
        search, heap, box = self._search, self._heap, np.array(self._blocks.box, order="C")
        state = np.zeros(2 * self._n + self._blocks.sides.shape[1])
        if not self._choose_diagonal(box, state):
            return None
        root = self._relax(box, state, _ROOT_SWEEPS)
        root_found, incumbent, visits = self._found.copy(), math.inf, 0
        search.raise_bound(min(root, self.discarded))
        heap.append((root, next(self._order), box.copy(), state, None))
        while heap and not search.closes(heap[0][0]):
            node: tuple[Any, ...] | None = heapq.heappop(heap)
            visits += 1
            while node is not None:
                search.check_limits()
                node = self._process(node, plunges=visits % _PLUNGE_EVERY == 1 or search.x is None)
            search.raise_bound(min(self.discarded, heap[0][0] if heap else math.inf))
            if len(heap) * (60 * self._n + 400) > search.settings.max_node_memory:
                raise Stop(Status.MEMORY_LIMIT)
            if search.primal_bound < incumbent and visits < 20 * _PLUNGE_EVERY:
                incumbent = search.primal_bound
                self._fix(box, root, root_found)
                if heap and (box[3] == 0).mean() > _RESTART_SHARE and box[3].any():
                    return self._without_off(box)
        search.raise_bound(min(self.discarded, heap[0][0] if heap else math.inf))
        return None

    def _choose_diagonal(self, box: Array, state: Array) -> bool:
        """By the gain that each entry would bring at the relaxation's solution."""
        blocks, n = self._blocks, self._n
        used = np.flatnonzero(blocks.P.any(axis=1))
        diagonal, d = Diagonal(blocks.P[np.ix_(used, used)], self._is_binary[used]), np.zeros(n)
        d[used] = diagonal.d
        is_open = np.isinf(box[:2]).any(axis=0)
        if not diagonal.is_definite or (is_open & (d <= 0)).any():
            return False
        weights, barrier = np.zeros(n), math.nan
        for _ in range(_DIAGONAL_STEPS if diagonal.can_rise else 0):
            self._split(d)
            self._search.raise_bound(min(self._relax(box, state, _NODE_SWEEPS), self.discarded))
            u, z = state[:n], state[n : 2 * n]
            gain = np.where(
                blocks.is_integer, 0.5 * (u % 1) * (1 - u % 1) + 0.1, u**2 * (1 / z.clip(1e-9) - 1)
            )
            weights = 0.7 * weights + 0.3 * gain
            if math.isnan(barrier):
                barrier = float(gain[used] @ diagonal.scale) / len(used)
            barrier *= _LAST_BARRIER ** (1 / _DIAGONAL_STEPS)
            if not barrier > 0:
                break
            diagonal.step((weights + 0.1 * weights.mean() * self._is_discrete)[used] / barrier)
            d[used] = diagonal.d
            self._search.limits.spend(3e-4 + 2e-10 * len(used) ** 3)
            self._search.check_limits()
        self._split(d)
        return True

    def _split(self, d: Array) -> None:
        """A binary's square is linear. So is the secant, for a square that bends down."""
        blocks, (low, high) = self._blocks, self._blocks.box[:2]
        is_linear = self._is_binary | (d < 0)
        low, high = np.where(self._is_binary, [[0.0], [1.0]], np.where(is_linear, (low, high), 0))
        self._R = blocks.P - np.diag(d)
        own, squares = d * ~is_linear, blocks.columns.multiply(blocks.columns)
        curvature = self._R.diagonal() + 0.1 * own
        reach = np.where(np.isinf(blocks.box[:2]), 1, np.abs(blocks.box[:2])).max(axis=0)
        slopes = np.abs(blocks.c) / reach.clip(1e-9)
        curvature = np.where(curvature > 0, curvature, slopes + curvature.mean())
        of_z = np.minimum(
            curvature * reach**2,
            np.abs(blocks.f) + np.median(curvature * np.minimum(reach, self._size()) ** 2),
        )
        spread = (
            squares
            @ (1 / np.r_[curvature, of_z].clip(1e-300))
            / np.diff(blocks.columns.tocsr().indptr).clip(1)
        )
        self._rho = _PENALTY / spread.clip(1e-300)
        # A row that holds both variables of a block is charged to each twice.
        both = (
            abs(blocks.columns[:, : self._n])
            .multiply(abs(blocks.columns[:, self._n :]))
            .sum(axis=0)
            > 0
        )
        added = (self._rho @ squares).reshape(2, -1) / 2 * (1 + both)
        self._terms = np.array(
            [own, blocks.c + d * (low + high), blocks.f - d * low * high, *added]
        )

    def _size(self) -> float:
        """Of a typical amount that is switched on, at the minimum of its own term."""
        blocks = self._blocks
        sizes = np.abs(blocks.c) / blocks.P.diagonal().clip(1e-300)
        return float(np.median(sizes[sizes > 0])) if sizes.any() else math.inf

    def _relax(self, box: Array, state: Array, sweeps: int) -> float:
        search = self._search
        cutoff, accuracy = search.cutoff, search.target_gap / 4
        rows = self._blocks.sides, self._rho
        bound, work = relax_node(
            self._R,
            self._terms,
            *self._arrays,
            *rows,
            box,
            state,
            self._found,
            cutoff,
            accuracy,
            sweeps,
        )
        search.limits.spend(6e-5 + 3e-10 * work)
        return float(bound)

    def _process(self, node: tuple[Any, ...], *, plunges: bool) -> tuple[Any, ...] | None:
        """Returns the child that a plunge goes on with."""
        search, n, (before, _, box, state, branch) = self._search, self._n, node
        state = state.copy()
        bound = max(before, own := self._relax(box, state, _NODE_SWEEPS))
        search.nodes += 1
        if branch and math.isfinite(bound - before):
            way, j, distance = branch
            self._gains[way, j] += (min(bound, search.primal_bound) - before) / distance
            self._counts[way, j] += 1
        if search.closes(bound):
            self.discarded = min(self.discarded, bound)
            return None
        self._fix(box, own, self._found)
        is_integer = self._blocks.is_integer
        low, high = np.where(is_integer, box[:2], box[2:])
        values = np.where(is_integer, state[:n], state[n : 2 * n]).clip(low, high)
        down, is_free = values - np.floor(values), low < high
        if not is_free.any() or (np.minimum(down, 1 - down).max() < 0.02):
            leaf = search.offer_integers(self._point_at(np.round(values)))
            if not is_free.any() or search.closes(bound):
                self.discarded = min(self.discarded, bound if is_free.any() else max(bound, leaf))
                return None
        known = self._counts.sum(axis=1, keepdims=True)
        mean = self._gains.sum(axis=1, keepdims=True) / known.clip(1) + 1e-300
        gains = (self._gains + mean) / (self._counts + 1) / mean.max()
        scores = (gains[0] * down + 1e-6) * (gains[1] * (1 - down) * (down > 0) + 1e-6) + 1e-13 * (
            values != 0
        )
        j = int(np.where(is_free, scores, -1).argmax())
        split, line = min(math.floor(values[j]), high[j] - 1), 0 if is_integer[j] else 2
        children = []
        for way in (0, 1):
            child = box.copy()
            child[line + 1 - way, j] = split + way
            children.append(
                (
                    bound,
                    next(self._order),
                    child,
                    state,
                    (way, j, max(abs(split + way - values[j]), 0.05)),
                )
            )
        is_up = bool(values[j] - split > (0.5 if is_integer[j] else 0.2))
        heapq.heappush(self._heap, children[not is_up])
        if plunges:
            return children[is_up]
        heapq.heappush(self._heap, children[is_up])
        return None

    def _fix(self, box: Array, bound: float, found: Array) -> None:
        """Rule out the values of single blocks with which the Lagrangian passes the cutoff."""
        search, (slope, least, on) = self._search, found
        if not math.isfinite(room := search.cutoff - bound) or room < 0:
            return
        room = room * (1 + 1e-9) + 1e-11 * (np.abs(least) + abs(bound))
        is_free, before = box[2] < box[3], box.copy()
        box[3, is_free & (on - least > room)] = 0
        box[2, is_free & (-least > room)] = 1
        if self._blocks.is_integer.any():
            d, top = self._terms[0], least + room - self._terms[2]
            with np.errstate(all="ignore"):
                width = np.sqrt(slope**2 + 4 * d * top) * (1 + 1e-9)
                ends = np.where(d > 0, (-slope + [[-1], [1]] * width) / (2 * d), top / slope)
            is_used = self._blocks.is_integer & np.isfinite(ends)
            box[0] = np.where(
                is_used[0] & ((d > 0) | (slope < 0)),
                np.ceil(ends[0] - 1e-6).clip(box[0], box[1]),
                box[0],
            )
            box[1] = np.where(
                is_used[1] & ((d > 0) | (slope > 0)),
                np.floor(ends[1] + 1e-6).clip(box[0], box[1]),
                box[1],
            )
        if (box != before).any():
            self.discarded = min(self.discarded, math.nextafter(search.cutoff, math.inf))

    def _point_at(self, values: Array) -> Array:
        blocks, point = self._blocks, np.zeros(len(self._search.problem.is_integer))
        point[blocks.places[blocks.is_integer]] = values[blocks.is_integer]
        point[blocks.switch[blocks.switch >= 0]] = values[blocks.switch >= 0]
        return point

    def _without_off(self, box: Array) -> Blocks:
        blocks, kept = self._blocks, np.flatnonzero(box[3])
        parts = (part[kept] for part in (blocks.places, blocks.switch, blocks.is_integer))
        columns = blocks.columns[:, np.r_[kept, self._n + kept]]
        own = (
            blocks.P[np.ix_(kept, kept)],
            blocks.c[kept],
            blocks.f[kept],
            np.ascontiguousarray(box[:, kept]),
        )
        return Blocks(*parts, *own, columns, blocks.sides)  # type: ignore[call-arg]
