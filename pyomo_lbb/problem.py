"""The binary quadratic problem, as immutable arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.arrays import Array, Sparse, as_sparse, as_vector, entry_rows, row_magnitudes
from pyomo_lbb.errors import ModelError

INFINITY = 1e20
ROW_TOLERANCE = 1e-9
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

        Rows of integers are checked exactly, others to 1e-9 of their largest coefficient.
        Rows and bounds that involve non-binary variables get 1e-6.
        """
        x, others = self._split(x)
        extras = self._extras
        activity = self._activity(x[None])[0] + extras.columns @ others
        slack = self._row_tolerance + 1e-6 * self._has_extras * (1 + np.abs(activity))
        return bool(
            np.all((x == 0) | (x == 1))
            and np.all((activity >= self.lower - slack) & (activity <= self.upper + slack))
            and np.all((others >= extras.lower - 1e-6) & (others <= extras.upper + 1e-6))
            and np.all(np.abs(others - np.round(others))[extras.integer] <= 1e-6)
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

    def _with_costs(self, Q: Sparse) -> "BQP":
        """The same rows and variables with another symmetric ``Q``."""
        copy = object.__new__(BQP)
        copy._set(**{**self.__dict__, "Q": Q})
        return copy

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

    @cached_property
    def _row_tolerance(self) -> Array:
        """How far a feasible point may miss each row, so that 0.1 + 0.2 equals 0.3."""
        inexact = (self.lower != np.round(self.lower)) | (self.upper != np.round(self.upper))
        scale = np.zeros(len(inexact))
        for part in (self.A, self._row_products):
            inexact[entry_rows(part)[part.data != np.round(part.data)]] = True
            scale = np.maximum(scale, row_magnitudes(part))
        # Sums of larger integers are rounded too.
        return ROW_TOLERANCE * scale * (inexact | (scale * self.size > 2.0**53))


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
