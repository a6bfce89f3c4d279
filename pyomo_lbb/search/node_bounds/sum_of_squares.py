"""Prove an optimum of zero where the costs are a sum of squares, as in a fit without residual.

No cut or branching raises such a bound. It lacks only digits, which an interior-point method gives.
"""

from pyomo_lbb.bounds.qcr.convexification import convexify
from pyomo_lbb.proof.verify import proved_minimum
from pyomo_lbb.search.parts import Context, Visit

_TOLERANCE = 1e-12


class SumOfSquares:
    name = "shor's relaxation"

    def __init__(self, context: Context) -> None:
        self._search = context.search

    def bound(self, visit: Visit) -> None:
        search, restriction = self._search, visit.restriction
        found = convexify(restriction.problem, _TOLERANCE, search.limits.reason_to_stop)
        value = proved_minimum(restriction.problem, found.certificate())
        visit.raise_bound(restriction.with_offset(value))
        if search.is_closed:
            search.settle_for_allowed_gap()
