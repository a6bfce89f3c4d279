"""The model as it was written, in arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.support.arrays import Array, Sparse

#: The row of a term that belongs to the objective.
OBJECTIVE = -1


class Products(NamedTuple):
    """Terms ``value * v[i] * v[j]``."""

    row: Array
    i: Array
    j: Array
    value: Array

    def where(self, kept: Array) -> "Products":
        return Products(*(part[kept] for part in self))


@dataclass(frozen=True, kw_only=True)
class Program:
    """Polynomial rows over variables of any kind, in their author's order and sense."""

    name: str
    sense: str
    constant: float
    names: Sequence[str]
    cost: Array
    variable_lower: Array
    variable_upper: Array
    integer: Array
    row_names: Sequence[str]
    matrix: Sparse
    lower: Array
    upper: Array
    products: Products
    #: What rounding may have left in each row where its terms cancelled.
    row_uncertainty: Array
    objective_name: str = "objective"

    @property
    def is_binary(self) -> Array:
        return self.integer & (self.variable_lower >= 0) & (self.variable_upper <= 1)

    def owner(self, row: int) -> str:
        """The name of a row, or of the objective."""
        return self.objective_name if row == OBJECTIVE else self.row_names[row]

    def with_rows(self, names: Sequence[str], matrix: Sparse, lower: Any, upper: Any) -> Self:
        zeros = np.zeros(len(names))
        return replace(
            self,
            row_names=[*self.row_names, *names],
            matrix=sp.vstack([self.matrix, matrix], format="csr"),
            lower=np.r_[self.lower, lower + zeros],
            upper=np.r_[self.upper, upper + zeros],
            row_uncertainty=np.r_[self.row_uncertainty, zeros],
        )
