"""From a problem to Shor's relaxation, and from its multipliers to convex costs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pyomo_lbb.bounds.admm.space import Space
from pyomo_lbb.bounds.qcr.interior_point import Shor, Solution, solve_shor
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.structure.sides import sides_of
from pyomo_lbb.support.arrays import Array, Sparse, from_entries, signed_rows, smallest
from pyomo_lbb.support.rounding import EPS

#: Past so many inequalities in binaries, only those join that a solution breaks, in a few rounds.
_ROWS_AT_ONCE, _ROUNDS = 400, 12
#: Past so many rows and bounds with other variables, the relaxation leaves those out.
MAX_OTHER_ROWS = 2500
_DENSE_COPIES = 24


class ConvexCosts(NamedTuple):
    """At feasible points, ``x'Hx + linear'x + constant`` is ``x'Qx`` to within ``error``."""

    H: Array
    linear: Array
    constant: float
    error: float


def memory_needed(problem: Problem) -> float:
    rows = min(2 * len(problem.lower) + len(problem.others), problem.size + MAX_OTHER_ROWS)
    return 8.0 * (_DENSE_COPIES * (problem.size + 1) ** 2 + 6 * (problem.size + rows) ** 2)


@dataclass(frozen=True)
class Convexification:
    """``solution`` is in the space's spins and unit, and ``row_weights`` in the problem's own."""

    space: Space
    solution: Solution
    row_weights: Array

    @property
    def X(self) -> Array:
        return self.space.moments_of_x(self.solution.Y)[1:, 1:]

    def costs(self, margin: float) -> ConvexCosts:
        """The least eigenvalue of ``H`` is proved positive, and about ``margin`` times its norm."""
        space, problem = self.space, self.space.problem
        Q, size = problem.Q.toarray(), problem.size
        shift = -4 * space.unit * (self.solution.y[1 : size + 1])
        H = Q - np.diag(Q.diagonal()) + np.diag(shift)
        linear, constant, error = Q.diagonal() - shift, 0.0, 0.0
        if len(rows := space.equalities):
            B, b, forms = problem.A[rows], problem.lower[rows], self._equality_forms(curved=True)
            half = B.T @ forms[:, 1:] / 2
            H, constant = H - (half + half.T), float(b @ forms[:, 0])
            linear = linear + b @ forms[:, 1:] - forms[:, 0] @ B
            reach = (len(rows) + 8) * EPS * (abs(B).sum(axis=1) + np.abs(b)) + problem.row_margin[
                rows
            ]
            error = float(reach @ np.abs(forms).sum(axis=1) + 2 * EPS * np.abs(Q).sum())
        lift = _lift(H, margin)
        error += 4 * EPS * float((np.abs(Q.diagonal()) + np.abs(shift) + lift).sum())
        return ConvexCosts(H + lift * np.eye(size), linear - lift, constant, error)

    def certificate(self) -> Certificate:
        space, y = self.space, self.row_weights.copy()
        values, vectors = np.linalg.eigh(self._within_subspace)
        F = space.forms_over_x(vectors * np.sqrt(values.clip(0)))
        if not len(space.equalities):
            return Certificate(y=y, F=F)
        forms, Y = self._equality_forms(curved=False), np.zeros(space.problem.A.shape)
        y[space.equalities], Y[space.equalities] = forms[:, 0], forms[:, 1:]
        return Certificate(y=y, Y=Y, F=F)

    @cached_property
    def _within_subspace(self) -> Array:
        P = np.eye(self.space.order) - self.space.normals @ self.space.normals.T
        return self.space.unit * P @ self.solution.slack @ P

    def _equality_forms(self, curved: bool) -> Array:
        """If ``curved``, the costs also grow away from the equalities, at their mean curvature."""
        inside, U = self._within_subspace, self.space.normals
        wanted = inside + curved * (np.trace(inside) / len(inside)) * U @ U.T
        return self.space.equality_weights(self.space.unit * self.solution.slack - wanted)


def _lift(H: Array, margin: float) -> float:
    """Cholesky's success proves definiteness if its rounding is taken off first (Rump, 2006)."""
    eye, scale = np.eye(len(H)), float(scipy.linalg.norm(H.ravel()))
    lift = margin * scale
    while scale:
        rounding = 4 * (len(H) + 2) * EPS * (np.abs(H.diagonal()) + lift).sum()
        if not scipy.linalg.lapack.dpotrf(H + (lift / 2 - rounding) * eye)[1]:
            break
        lift *= 4
    return lift


def convexify(problem: Problem, tol: float, must_stop: Callable[[], object]) -> Convexification:
    """Quadratic rows are left out of the relaxation."""
    space = Space(problem, None)
    rows = _Rows(space)
    is_used = ~rows.is_optional | (rows.is_optional.sum() <= _ROWS_AT_ONCE)
    for turn in range(_ROUNDS):
        solution = solve_shor(rows.relaxation(is_used), tol, must_stop)
        surplus = np.where(rows.is_optional, rows.A @ solution.Y[0] - rows.b, 0)
        broken = smallest(
            np.where(is_used, 0, surplus), max(_ROWS_AT_ONCE, problem.size), -10 * tol
        )
        if not len(broken) or must_stop() or turn == _ROUNDS - 1:
            break
        is_used &= surplus < 0.05
        is_used[broken] = True
    weights = np.zeros(len(is_used))
    weights[is_used] = solution.y[space.order : space.order + is_used.sum()]
    return Convexification(space, solution, rows.row_weights(weights))


class _Rows:
    """The linear rows that the subspace does not take care of, as sides of length 1 over spins."""

    def __init__(self, space: Space) -> None:
        self._space, problem, others = space, space.problem, space.problem.others
        is_wanted = ~problem.is_quadratic & (problem.has_others | (problem.lower < problem.upper))
        is_boxed = np.isfinite(others.lower) & np.isfinite(others.upper)
        # Without its quadratic rows, a variable might be unbounded.
        is_held = (problem.has_others & problem.is_quadratic).any()
        if is_held or problem.has_others.sum() + is_boxed.sum() > MAX_OTHER_ROWS:
            is_wanted &= ~problem.has_others
        self._sides = sides = sides_of(problem, is_wanted)
        self.is_optional = ~problem.has_others[sides.row]
        columns = signed_rows(others.columns, sides.row, sides.sign)
        base, steps, self._ranges = _nonnegative_form(space, np.unique(columns.indices))
        A, E = sp.hstack([sp.csr_array((len(sides), 1)), sides.matrix / 2]), columns @ steps
        lengths = np.sqrt((A * A).sum(axis=1) + (E * E).sum(axis=1))
        self._scale = 1 / np.where(lengths > 0, lengths, 1)
        self.A, self._E = (sp.csr_array(sp.diags_array(self._scale) @ part) for part in (A, E))
        self.b = self._scale * (sides.rhs - sides.matrix.sum(axis=1) / 2 - columns @ base)
        self._cost = others.cost @ steps / space.unit
        U = space.normals
        self._basis = scipy.linalg.qr(U)[0][:, U.shape[1] :] if U.size else None

    def relaxation(self, is_used: Array) -> Shor:
        """The variables ``v``: the other variables, the sides' slacks, and the room in ranges."""
        space, boxed = self._space, np.flatnonzero(np.isfinite(self._ranges))
        slacks = sp.eye_array(is_used.sum(), format="csc")[:, ~self._sides.equal[is_used]]
        picks = sp.eye_array(len(self._ranges), format="csr")[boxed]
        E = sp.block_array(
            [[self._E[is_used], -slacks, None], [picks, None, sp.eye_array(len(boxed))]],
            format="csr",
        )
        A = np.pad(self.A[is_used].toarray(), ((0, len(boxed)), (0, 0)))
        cost = np.pad(self._cost, (0, E.shape[1] - len(self._cost)))
        return Shor(
            space.matrix(space.cost),
            self._basis,
            A,
            E,
            np.r_[self.b[is_used], self._ranges[boxed]],
            cost,
        )

    def row_weights(self, weights: Array) -> Array:
        sides, space = self._sides, self._space
        weights = np.where(sides.equal, weights, weights.clip(0)) * self._scale * space.unit
        return np.bincount(sides.row, sides.sign * weights, len(space.problem.lower)).astype(float)


def _nonnegative_form(space: Space, used: Array) -> tuple[Array, Sparse, Array]:
    """The other variables as ``base + steps v``, and the range of each v. A free one takes two."""
    others = space.problem.others
    lower, upper, unit = others.lower, others.upper, space.other_units
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    rising, falling = used[(has_lower | ~has_upper)[used]], used[~has_lower[used]]
    each = np.r_[rising, falling]
    steps = from_entries(
        np.r_[unit[rising], -unit[falling]], each, np.arange(len(each)), (len(others), len(each))
    )
    base = np.where(has_lower, lower, np.where(has_upper, upper, 0))
    return base, steps, ((upper - lower) / unit)[each]
