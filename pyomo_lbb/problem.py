"""The binary quadratic problem, as immutable arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.arrays import Array, Sparse, as_sparse, as_vector, entry_rows
from pyomo_lbb.backends.lp import LP
from pyomo_lbb.errors import ModelError
from pyomo_lbb.model.feasibility import CONTINUOUS_ABSOLUTE, RowCheck
from pyomo_lbb.support.rounding import EPS

INFINITY = 1e20
_SENSES = {"min": "min", "minimize": "min", "max": "max", "maximize": "max"}


@dataclass(frozen=True)
class Extras:
    """Variables other than the binaries. They appear only linearly."""

    cost: Array
    columns: Sparse
    lower: Array
    upper: Array
    integer: Array
    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.names)


class BQP:
    """Minimise or maximise ``x'Qx + linear'x + constant`` over binary ``x``.

    Parameters
    ----------
    Q
        Square matrix, dense or sparse. It need not be symmetric.
    B, b
        Equalities ``Bx = b``.
    A, lower, upper
        Inequalities and ranges ``lower <= Ax <= upper``. A side left out is infinite.
    linear, constant
        The rest of the objective.
    sense
        ``"min"`` or ``"max"``.
    names, name
        Labels for the binaries and for the problem.

    Attributes
    ----------
    Q
        Sparse and symmetric, with the linear costs on its diagonal.
    A
        The coefficients of the binaries in all rows, those of ``B`` first.
    lower
        The lower side of each row.
    upper
        The upper side of each row.
    size
        The number of binaries.

    Raises
    ------
    ModelError
        If shapes disagree or an entry is not a finite real number.

    Examples
    --------
    >>> problem = BQP([[1, 4], [0, 2]], B=[[1, 1]], b=[1])
    >>> problem.evaluate([1, 1]), problem.is_feasible([1, 1])
    (7.0, False)
    """

    Q: Sparse
    A: Sparse
    lower: Array
    upper: Array
    constant: float
    sense: str
    size: int
    name: str
    names: tuple[str, ...]
    _row_names: tuple[str, ...]
    _extras: Extras
    #: Row r, column ``i * size + j`` with i < j: the coefficient of ``x_i x_j`` in row r.
    _row_products: Sparse
    #: What rounding may have left in each row where its terms cancelled.
    _row_uncertainty: Any = 0.0

    def __init__(
        self,
        Q: Any,
        B: Any = None,
        b: Any = None,
        *,
        A: Any = None,
        lower: Any = None,
        upper: Any = None,
        linear: Any = None,
        constant: float = 0.0,
        sense: str = "min",
        names: Sequence[str] | None = None,
        name: str = "problem",
    ) -> None:
        Q = _symmetric_costs(Q, linear)
        size = Q.shape[0]
        if (B is None) != (b is None):
            raise ModelError("B and b belong together. Pass both, or neither.")
        if (A is None) != (lower is None and upper is None):
            raise ModelError("A needs lower or upper, and they need A. Pass them together.")
        if str(sense) not in _SENSES:
            raise ModelError(f"sense is {sense!r}. Use 'min' or 'max'.")
        labels = tuple(map(str, names)) if names is not None else _numbered("x", size)
        if len(labels) != size:
            raise ModelError(f"names has {len(labels)} entries, but Q has {size} rows.")
        B, A = _row_matrix(B, size, "B"), _row_matrix(A, size, "A")
        b = as_vector([] if b is None else b, B.shape[0], "b")
        lower = as_vector(-np.inf if lower is None else lower, A.shape[0], "lower", finite=False)
        upper = as_vector(np.inf if upper is None else upper, A.shape[0], "upper", finite=False)
        lower, upper = np.concatenate([b, lower]), np.concatenate([b, upper])
        if (lower >= INFINITY).any() or (upper <= -INFINITY).any():
            raise ModelError("A row must reach an infinite value. Correct its right-hand side.")
        count, none = len(lower), np.zeros(0)
        self._set(
            Q=Q,
            A=sp.vstack([B, A], format="csr"),
            lower=np.where(lower <= -INFINITY, -np.inf, lower),
            upper=np.where(upper >= INFINITY, np.inf, upper),
            constant=float(as_vector(constant, 1, "constant")[0]),
            sense=_SENSES[str(sense)],
            size=size,
            name=str(name),
            names=labels,
            _row_names=_numbered("row", count),
            _extras=Extras(none, sp.csr_array((count, 0)), none, none, none.astype(bool), ()),
            _row_products=sp.csr_array((count, size * size)),
        )

    def evaluate(self, x: Any) -> float:
        """The objective at ``x``: the binaries, followed by any other variables of the model."""
        x, others = self._split(x)
        return float(x @ (self.Q @ x) + self._extras.cost @ others + self.constant)

    def is_feasible(self, x: Any) -> bool:
        """Whether ``x`` is binary and satisfies every row.

        Whole numbers are exact, and others may be off by their rounding. Variables other than the
        binaries may be off by 1e-6. The manual states the rule in full.
        """
        x, others = self._split(x)
        extras, whole = self._extras, np.round(others)
        slack = CONTINUOUS_ABSOLUTE + 4 * EPS * np.abs(others)
        terms = self._discrete_terms(np.r_[x, whole][None])
        return bool(
            np.all((x == 0) | (x == 1))
            and np.all((others >= extras.lower - slack) & (others <= extras.upper + slack))
            and np.all(np.abs(others - whole)[extras.integer] <= CONTINUOUS_ABSOLUTE)
            and np.all(self._row_check.holds(terms, others[~extras.integer]))
        )

    def __repr__(self) -> str:
        return f"<BQP {self.name!r}: {self.sense}, {self.size} binaries, {len(self.lower)} rows>"

    def __setattr__(self, key: str, value: object) -> None:
        raise AttributeError("A BQP is immutable. Build a new one.")

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def _set(self, **fields: Any) -> None:
        for value in fields.values():
            if sp.issparse(value):
                value.sum_duplicates()
                value.data.flags.writeable = False
            elif isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(fields)

    def _with_costs(self, Q: Sparse, others: Array | None = None) -> "BQP":
        """The same rows and variables with another symmetric ``Q``, and other linear costs."""
        copy = object.__new__(BQP)
        extras = self._extras if others is None else replace(self._extras, cost=others)
        copy._set(**{**self.__dict__, "Q": Q, "_extras": extras})
        return copy

    def _without_costs(self) -> "BQP":
        return self._with_costs(sp.csr_array(self.Q.shape), 0 * self._extras.cost)

    def _split(self, x: Any) -> tuple[Array, Array]:
        point = as_vector(x, self.size + len(self._extras), "x")
        return point[: self.size], point[self.size :]

    def _activity(self, points: Array) -> Array:
        """What the binaries contribute to each row; one line of output for each point."""
        activity = self.A @ points.T.astype(float)
        products = self._row_products
        if products.nnz:
            i, j = np.divmod(products.indices, self.size)
            terms = products.data[:, None] * (points[:, i] * points[:, j]).T
            np.add.at(activity, entry_rows(products), terms)
        return activity.T

    # Every algorithm minimises x' _costs x without the constant, and converts with _report.

    @property
    def _sign(self) -> int:
        return 1 if self.sense == "min" else -1

    @property
    def _costs(self) -> Sparse:
        return self.Q if self.sense == "min" else -self.Q

    def _report(self, minimum: float) -> float:
        return float(self._sign * minimum + self.constant)

    @cached_property
    def _has_extras(self) -> Array:
        return np.diff(self._extras.columns.indptr) > 0

    @cached_property
    def _ties(self) -> Array:
        """Rows that hold both binaries and other variables."""
        return self._has_extras & (np.diff(self.A.indptr) + np.diff(self._row_products.indptr) > 0)

    @cached_property
    def _is_plain(self) -> Array:
        """Rows that are linear and hold binaries only. Only these can be multiplied."""
        return ~self._has_extras & (np.diff(self._row_products.indptr) == 0)

    @property
    def _is_integer(self) -> Array:
        return np.r_[np.ones(self.size, bool), self._extras.integer]

    @property
    def _all_costs(self) -> Array:
        """The cost of each product, square and other variable, to be minimised."""
        row, Q = entry_rows(self.Q), self.Q
        return (
            self._sign
            * np.r_[(Q.data * (1 + (row < Q.indices)))[row <= Q.indices], self._extras.cost]
        )

    @cached_property
    def _row_pairs(self) -> Array:
        """The keys of the products that rows hold."""
        return np.unique(self._row_products.indices).astype(np.int64)

    @cached_property
    def _product_columns(self) -> Sparse:
        products, shape = self._row_products, (len(self.lower), len(self._row_pairs))
        column = np.searchsorted(self._row_pairs, products.indices)
        return sp.csr_array((products.data, column, products.indptr), shape=shape)

    @cached_property
    def _discrete_rows(self) -> Sparse:
        """The coefficients of :meth:`_discrete_terms`."""
        extras = self._extras
        if not len(extras) and not self._row_products.nnz:
            return self.A
        integers = extras.columns[:, np.flatnonzero(extras.integer)]
        return sp.hstack([self.A, self._product_columns, integers], format="csr")

    def _discrete_terms(self, points: Array) -> Array:
        """For each point: its binaries, the products that rows hold, and its other integers."""
        i, j = np.divmod(self._row_pairs, max(self.size, 1))
        integers = points[:, self.size :][:, self._extras.integer]
        return np.hstack(
            [points[:, : self.size], points[:, i] * points[:, j], integers], dtype=float
        )

    def _with_product_columns(self) -> LP:
        """All rows and bounds, with a last column from 0 to 1 for each product in a row."""
        extras, pairs = self._extras, len(self._row_pairs)
        matrix = sp.hstack([self.A, extras.columns, self._product_columns], format="csr")
        lower = np.r_[np.zeros(self.size), extras.lower, np.zeros(pairs)]
        upper = np.r_[np.ones(self.size), extras.upper, np.ones(pairs)]
        cost = np.r_[np.zeros(self.size), self._sign * extras.cost, np.zeros(pairs)]
        return LP(cost, matrix, self.lower, self.upper, lower, upper)

    @cached_property
    def _row_check(self) -> RowCheck:
        extras = self._extras
        reach = np.maximum(np.abs(extras.lower), np.abs(extras.upper))[extras.integer]
        reach = np.r_[np.ones(self.size + len(self._row_pairs)), reach]
        continuous = (
            extras.columns[:, np.flatnonzero(~extras.integer)] if len(extras) else extras.columns
        )
        sides = self.lower, self.upper
        return RowCheck(self._discrete_rows, continuous, *sides, reach, self._row_uncertainty)

    @cached_property
    def _row_tolerance(self) -> Array:
        """No feasible point misses a row by more."""
        return self._row_check.margin


def _symmetric_costs(Q: Any, linear: Any) -> Sparse:
    Q = as_sparse(Q, "Q")
    if Q.shape[0] != Q.shape[1]:
        raise ModelError(f"Q has shape {Q.shape}, but must be square.")
    Q.data /= 2
    Q = Q + Q.T
    if linear is not None:
        Q = Q + sp.diags_array(as_vector(linear, Q.shape[0], "linear"), shape=Q.shape)
    return sp.csr_array(Q)


def _row_matrix(values: Any, size: int, label: str) -> Sparse:
    matrix = sp.csr_array((0, size)) if values is None else as_sparse(values, label)
    if matrix.shape[1] != size:
        raise ModelError(f"{label} has {matrix.shape[1]} columns, but Q has {size}.")
    return matrix


def _numbered(stem: str, count: int) -> tuple[str, ...]:
    return tuple(f"{stem}[{index}]" for index in range(count))
