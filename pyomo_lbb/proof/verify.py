"""Recompute the bound that a certificate proves.

The objective minus the certificate's terms is ``constant + linear'x + x'Rx``. Since
``0 <= x_i x_j <= x_j``, a negative entry of ``R`` can be charged to the linear cost of its column,
and the linear part is then bounded on the unit box. What rounding can have added is taken off.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.errors import ModelError
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.proof.assignments import assignment_minimum
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.proof.other_variables import least_cost_of_others
from pyomo_lbb.proof.products import cut_terms, side_terms
from pyomo_lbb.proof.storage import MATRICES
from pyomo_lbb.proof.vanishing import least_on_feasible_set
from pyomo_lbb.reductions.chain import Inapplicable
from pyomo_lbb.reductions.presolve import replay
from pyomo_lbb.support.arrays import Array, entry_rows, from_entries, row_magnitudes
from pyomo_lbb.support.rounding import EPS

#: Where all terms are as tiny as the first number, products can underflow and err by the second.
_TINY_TERMS, _UNDERFLOW = 1e-250, 1e-280
_ENTRIES_AT_ONCE = 4_000_000


def proved_bound(problem: Problem, certificate: Certificate, points: Array | None = None) -> float:
    """The bound in the user's own sense, with the constant."""
    steps = certificate.reductions if isinstance(certificate, Certificate) else ()
    if steps and points is not None:
        raise ModelError("The certificate was made without points. Leave them out.")
    try:
        with np.errstate(all="ignore"):
            reduced = replay(problem, steps)
    except Inapplicable:
        raise ModelError(
            f"The certificate's reductions do not apply to {problem.name!r}. It is for another "
            "problem."
        ) from None
    minimum = proved_minimum(reduced.problem, certificate, points)
    return reported_bound(reduced.problem, minimum, reduced.cost_error)


def reported_bound(problem: Problem, minimum: float, cost_error: float = 0.0) -> float:
    """Adding the constant must not round the bound upwards."""
    if cost_error and math.isfinite(minimum):
        minimum -= cost_error + EPS * abs(minimum)
    return problem.report(minimum - (EPS * abs(problem.constant) if minimum else 0))


@dataclass(frozen=True)
class Remainder:
    """A feasible point costs at least ``base + reduced'x`` plus its positive entries of ``R + R'``.

    ``minimum`` is the least of that. Without ``R``, nothing more is known.
    """

    problem: Problem
    minimum: float
    reduced: Any = None
    R: Any = None

    @np.errstate(all="ignore")
    def conditional(self, columns: Array, weights: Any) -> Array:
        """Row v holds, for each j, a bound for the points with ``x_j = v``.

        For each of ``columns``, a column of ``weights`` weighs the rows once that binary is 1.
        """
        problem, reduced, found = self.problem, self.reduced, np.zeros((2, self.problem.size))
        if self.R is None:
            return found + self.minimum
        found[:] = np.maximum(-reduced, 0), np.maximum(reduced, 0)
        deep, magnitude = problem.size + len(problem.lower) + 16, np.abs(reduced).sum()
        if len(columns):
            if np.shape(weights) != (len(problem.lower), len(columns)):
                raise ModelError("The weights of the rows are for another problem.")
            rows, each = _Rows(problem), np.arange(len(columns))
            weights, sides, weighed = rows.weigh(
                np.asarray(weights, float), problem.is_binary_linear
            )
            pairs = self.R[:, columns] + self.R[columns].T
            pairs = np.maximum(pairs.toarray() if sp.issparse(pairs) else pairs, 0)
            pairs[columns, each] = 0
            costs = reduced[:, None] + pairs - problem.A.T @ weights
            own, costs[columns, each] = costs[columns, each], 0
            i, k = np.nonzero(costs < 0)
            paid = np.bincount(k, costs[i, k] * ~rows.are_conflicts(i, columns[k]), len(columns))
            gain = sides + own + paid - np.minimum(reduced, 0).sum()
            gain -= 4 * deep * EPS * (weighed + pairs.sum(axis=0))
            is_sound = np.isfinite(gain) & np.isfinite(costs).all(axis=0)
            found[1, columns] = np.where(is_sound, np.maximum(found[1, columns], gain), 0)
        rounding = 4 * EPS * (deep * magnitude + abs(self.minimum) + found) + _UNDERFLOW
        return np.asarray(self.minimum + np.fmax(found - rounding, 0))


def proved_minimum(
    problem: Problem, certificate: Certificate, points: Array | None = None
) -> float:
    """No feasible point costs less. It is ``inf`` if there is none, and ``-inf`` at the worst.

    ``problem`` is the one that the certificate's reductions leave.
    """
    return remainder_of(problem, certificate, points).minimum


@np.errstate(all="ignore")
def remainder_of(
    problem: Problem, certificate: Certificate, points: Array | None = None
) -> Remainder:
    weights = _checked(problem, certificate)
    y, Y, V, Omega, Lambda, F, M, cuts, cut_weights, side_products = weights
    is_simple = not certificate.infeasible and all(part is None for part in weights[2:])
    if is_simple and (factors := problem.large_assignment):
        minimum = assignment_minimum(problem, factors, y, Y.toarray() if sp.issparse(Y) else Y)
        if minimum is not None:
            return Remainder(problem, minimum)
    A, size, weight = problem.A, problem.size, 0 if certificate.infeasible else 1
    rows = _Rows(problem)
    if (rows.lower > rows.upper).any():
        return Remainder(problem, math.inf)
    # A sum of n terms errs by less than n * EPS times the sum of their magnitudes.
    deep = size + A.shape[0] + 16

    y, sides, magnitude = rows.weigh(y[:, None], np.ones(len(y), bool))
    y, constant, error = y[:, 0], float(sides[0]), deep * magnitude
    R, linear = weight * problem.Q, -(y @ A)
    if (in_rows := problem.row_products).nnz:
        values = in_rows.data * y[entry_rows(in_rows)]
        i, j = np.divmod(in_rows.indices, size)
        R = R - from_entries(values, i, j, R.shape)
        error += deep * np.abs(values).sum()
    if Y is not None:
        Y, sides, magnitude = rows.weigh(Y, problem.is_binary_linear)
        R, linear, error = R - A.T @ Y, linear + sides, error + rows.depth * magnitude
    if V is not None:
        V, sides, magnitude = rows.weigh(V, problem.is_binary_linear)
        R, linear = R + A.T @ V, linear - V.sum(axis=1) @ A - sides
        constant, error = constant + sides.sum(), error + 2 * deep * magnitude
    if Omega is not None:
        Omega = (Omega + abs(Omega)) / 2
        R, linear, error = R + Omega, linear - Omega.sum(axis=1), error + 2 * deep * Omega.sum()
    if Lambda is not None:
        Lambda = (Lambda + abs(Lambda)) / 2
        R, linear = R - Lambda, linear + Lambda.sum(axis=0) + Lambda.sum(axis=1)
        constant, error = constant - Lambda.sum(axis=0).sum(), error + 8 * deep * Lambda.sum()
    if F is not None:
        F = F.toarray() if sp.issparse(F) else F
        R, linear, constant = R - F[1:] @ F[1:].T, linear - 2 * F[1:] @ F[0], constant - F[0] @ F[0]
        error += (F.shape[1] + 16) * (np.abs(F).sum(axis=0) ** 2).sum()
    products = [] if cuts is None else [cut_terms(sp.csr_array(cuts), cut_weights)]
    if side_products is not None:
        products.append(side_terms(problem, rows.lower, rows.upper, sp.csr_array(side_products)))
    for terms, magnitude in products:
        terms = terms if sp.issparse(R) else terms.toarray()
        first = np.arange(size + 1) == 0
        edge = first @ terms + terms @ first
        R, linear, constant = R - terms[1:, 1:], linear - edge[1:], constant - edge[0] / 2
        error += 2 * magnitude
    if M is not None:
        least = least_on_feasible_set(problem, M, points)
        if least == math.inf:
            return Remainder(problem, math.inf)
        R, constant, error = R - M, constant + least, error + 2 * deep * abs(M).sum()

    i, j, value = _negative_pairs(R)
    value = value * ~rows.are_conflicts(i, j)
    charged = np.bincount(i, value, size) + np.bincount(j, value, size)
    reduced = linear + R.diagonal() + charged / 2
    on_box = np.minimum(reduced, 0).sum()
    others = least_cost_of_others(problem, weight, y)
    error += deep * (abs(on_box) + abs(value.sum())) + 4 * (abs(constant) + abs(others))
    least = constant + on_box + others - 2 * EPS * error
    if error < _TINY_TERMS and _may_underflow(problem, weights):
        least -= _UNDERFLOW
    if not math.isfinite(least) or not np.isfinite(R.data if sp.issparse(R) else R).all():
        return Remainder(problem, -math.inf)
    if certificate.infeasible:
        return Remainder(problem, math.inf if least > 0 else -math.inf)
    # Those that are positive did not count towards the error so far.
    lowered = np.fmax(reduced - 4 * EPS * (np.abs(linear) + np.abs(R.diagonal())), 0)
    return Remainder(problem, float(least), np.where(reduced > 0, lowered, reduced), R)


def _may_underflow(problem: Problem, weights: Iterable[Any]) -> bool:
    costs = np.abs(np.r_[problem.Q.data, problem.others.cost])
    has_tiny_costs = ((costs > 0) & (costs < _TINY_TERMS)).any()
    return bool(has_tiny_costs) or any(part is not None and abs(part).sum() for part in weights)


class _Rows:
    """The rows, widened by the margin within which a point counts as feasible."""

    def __init__(self, problem: Problem) -> None:
        A, scale = problem.A, row_magnitudes(problem.A)
        # A row of equal magnitudes moves in steps of that size, so its margin admits nothing.
        is_exact = problem.is_binary_linear.copy()
        is_exact[entry_rows(A)[np.abs(A.data) != scale[entry_rows(A)]]] = False
        for side in (problem.lower, problem.upper):
            is_exact &= (side == 0) | (np.abs(side) == scale) | np.isinf(side)
        margin = problem.row_margin * ~(is_exact & (problem.row_margin < scale / 2))
        self.problem, self.lower, self.upper = (
            problem,
            problem.lower - margin,
            problem.upper + margin,
        )
        self.finite = [np.where(np.isinf(side), 0, side) for side in (self.lower, self.upper)]
        extent = np.maximum(*np.abs(self.finite))
        self.magnitude = np.bincount(entry_rows(A), np.abs(A.data), len(extent)) + extent
        self.depth = np.bincount(A.indices).max(initial=0) + np.count_nonzero(extent) + 16

    def weigh(self, weights: Any, allowed: Array) -> tuple[Any, Array, float]:
        """The weights that have a side, each column's weighted sides, and the total magnitude."""
        size = abs(weights)
        up = (weights + size) * (0.5 * (allowed & np.isfinite(self.lower)))[:, None]
        down = (weights - size) * (0.5 * (allowed & np.isfinite(self.upper)))[:, None]
        sides = up.T @ self.finite[0] + down.T @ self.finite[1]
        return up + down, sides, float(self.magnitude @ (up - down).sum(axis=1))

    def are_conflicts(self, i: Array, j: Array) -> Array:
        """Whether ``x_i = x_j = 1`` breaks some row, whatever the other binaries are."""
        plain, conflicts = self.problem.is_binary_linear, np.zeros(len(i), bool)
        A = self.problem.A
        owner = np.r_[entry_rows(A), entry_rows(A) + A.shape[0]]
        column, value = np.r_[A.indices, A.indices], np.r_[A.data, -A.data]
        room = np.where(np.r_[plain, plain], np.r_[self.upper, -self.lower], np.inf)
        room -= np.bincount(owner, np.minimum(value, 0), len(room))
        room += (A.shape[1] + 16) * EPS * np.r_[self.magnitude, self.magnitude]
        share = np.where((value > 0) & (room[owner] > 0), value / room[owner], 0)
        kept = np.isin(owner, owner[share > 0.5]) & (share > 0)
        if not len(i) or not kept.any():
            return conflicts
        shares = from_entries(share[kept], column[kept], owner[kept], (A.shape[1], len(room)))
        step = max(_ENTRIES_AT_ONCE // np.diff(shares.indptr).max(), 1)
        for start in range(0, len(i), step):
            both = shares[i[start : start + step]] + shares[j[start : start + step]]
            conflicts[start + entry_rows(both)[both.data > 1 + 4 * EPS]] = True
        return conflicts


def _negative_pairs(R: Any) -> tuple[Array, Array, Array]:
    """The pairs i < j whose product has a negative coefficient, and that coefficient."""
    both = R + R.T
    if sp.issparse(both):
        both = sp.coo_array(both)
        kept = (both.data < 0) & (both.row < both.col)
        return both.row[kept], both.col[kept], both.data[kept]
    i, j = np.divmod(np.flatnonzero(both < 0), len(both))
    i, j = i[i < j], j[i < j]
    return i, j, both[i, j]


def _checked(problem: Problem, certificate: Certificate) -> list[Any]:
    """The certificate's arrays as floats, if their shapes fit the problem."""
    if not isinstance(certificate, Certificate):
        raise ModelError(
            f"Expected a Certificate, but got {type(certificate).__name__}. Pass "
            "result.certificate, or lbb.Certificate.load(path)."
        )
    count, size = problem.A.shape
    lines = () if certificate.cuts is None else np.shape(certificate.cuts)[:1]
    shapes: dict[str, tuple[int, ...]] = {"y": (count,), "Y": (count, size), "V": (count, size)}
    shapes |= {"cuts": (*lines, size + 1), "cut_weights": lines, "side_products": (2 * count,) * 2}
    arrays = []
    for name in ("y", *MATRICES):
        given = getattr(certificate, name)
        if given is not None or name == "y" or (name == "cut_weights" and lines):
            given = (
                given
                if sp.issparse(given) and name not in ("y", "cut_weights")
                else np.asarray(given)
            )
            wanted = (
                (size + 1, *given.shape[-1:]) if name == "F" else shapes.get(name, (size, size))
            )
            if given.shape != wanted or given.dtype.kind not in "biuf":
                raise ModelError(
                    f"The certificate's {name} is {given.dtype} of shape {given.shape}, but "
                    f"{problem.name!r} needs numbers of shape {wanted}. It is for another problem."
                )
            given = (sp.csr_array if sp.issparse(given) else np.asarray)(given, dtype=float)
        arrays.append(given)
    return arrays
