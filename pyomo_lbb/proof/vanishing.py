"""The part of the check that takes no linearizable matrix on trust."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.errors import SizeLimitError
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.support.arrays import Array

_CELLS_AT_ONCE = 1_000_000
_MAX_WORK = 4_000_000_000


def least_on_feasible_set(problem: Problem, M: Any, points: Array | None) -> float:
    """The least ``x'Mx`` over ``points``, or over all that satisfy the rows in binaries alone."""
    least = math.inf
    for batch in feasible_batches(problem, _MAX_WORK) if points is None else [points]:
        values = ((batch.astype(float) @ M) * batch).sum(axis=1)
        least = min(least, values.min(initial=math.inf) if np.isfinite(values).all() else -math.inf)
    return least


def feasible_batches(problem: Problem, most_work: int) -> Iterator[Array]:
    """Depth-first search over the binaries, which drops a branch once a row is out of reach."""
    plain, margin = problem.is_binary_linear, problem.row_margin
    lower, upper = problem.lower - margin, problem.upper + margin
    A = sp.csc_array(problem.A[plain])
    # A state holds, for each side of a row, the room that its most favourable completion leaves.
    room = np.r_[
        (upper + margin)[plain] - A.minimum(0).sum(axis=1),
        A.maximum(0).sum(axis=1) - (lower - margin)[plain],
    ]
    stack, work = [(0, np.zeros((1, problem.size), bool), room[None])], 0
    width = problem.size // 8 + len(room) + 1
    while stack:
        depth, points, rooms = stack.pop()
        if depth == problem.size:
            activity = problem.activity(points)
            yield points[((activity >= lower) & (activity <= upper) | problem.has_others).all(1)]
            continue
        work += len(points) * width
        if work > most_work:
            raise SizeLimitError(
                f"The certificate rests on the feasible set of {problem.name!r}, which is too "
                "large to enumerate. If it was made with points=[...], pass the same points."
            )
        weights = A[:, [depth]].toarray()[:, 0]
        weights = np.r_[weights, -weights]
        rooms = np.vstack([rooms + np.minimum(weights, 0), rooms - np.maximum(weights, 0)])
        points = np.vstack([points, points | (np.arange(problem.size) == depth)])
        kept = np.flatnonzero((rooms >= 0).all(axis=1))
        pieces = np.array_split(kept, 1 + len(kept) * width // _CELLS_AT_ONCE)
        stack += [(depth + 1, points[piece], rooms[piece]) for piece in pieces if len(piece)]
