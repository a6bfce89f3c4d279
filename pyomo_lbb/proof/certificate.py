"""The multipliers that prove a bound."""

import os
from dataclasses import dataclass, fields
from typing import Any

from pyomo_lbb.proof import storage
from pyomo_lbb.support.arrays import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Certificate:
    """Weights of terms that are non-negative at every feasible point.

    Taking the terms from the objective (negated, if it is maximised) leaves a quadratic that
    :func:`pyomo_lbb.verify` bounds entry by entry. Any weights give a valid bound. A positive
    weight of a row refers to its lower side and a negative one to its upper side. Matrices are
    dense, sparse, or None for zero.

    Attributes
    ----------
    y
        ``y[r]`` weighs row r minus its side.
    Y
        ``Y[r, j]`` weighs that difference times ``x_j``.
    V
        ``V[r, j]`` weighs that difference times ``1 - x_j``.
    Omega
        Weights of ``x_i (1 - x_j)``.
    Lambda
        Weights of ``(1 - x_i)(1 - x_j)``.
    F
        Each column f gives the square ``(f[0] + f[1:]'x)^2``.
    M
        ``x'Mx`` is claimed to vanish on the feasible set, which the check enumerates.
    cuts, cut_weights
        Each row f of ``cuts`` has whole numbers, and gives ``g (g - 1)`` with ``g = f[0] +
        f[1:]'x``.
    side_products
        Weights of the products of two sides. Side ``2r`` is the lower one of row r, and ``2r + 1``
        the upper one.
    reductions
        Steps of presolve, which the check applies first. The weights then refer to what they leave.
    infeasible
        The terms are taken from zero instead of the objective. A positive bound on zero then
        shows that no point is feasible.
    """

    y: Array
    Y: Any = None
    V: Any = None
    Omega: Any = None
    Lambda: Any = None
    F: Any = None
    M: Any = None
    infeasible: bool = False
    cuts: Any = None
    cut_weights: Any = None
    side_products: Any = None
    reductions: tuple[tuple[str, Array], ...] = ()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned ``.npz`` file. If that fails, an existing file stays as it was."""
        storage.save({field.name: getattr(self, field.name) for field in fields(self)}, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Certificate":
        """Read a file that :meth:`save` wrote. Raises ``FormatError`` for any other."""
        return Certificate(**storage.load(path))

    def __repr__(self) -> str:
        present = [name for name in storage.MATRICES if getattr(self, name) is not None]
        claim = "infeasibility" if self.infeasible else "a bound"
        return f"<Certificate of {claim}: {', '.join(['y', *present])}>"
