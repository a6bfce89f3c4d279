"""The cuts that the bound of RLT1 with odd cliques rests on."""

import scipy.sparse as sp

from pyomo_lbb.bounds.dispatch import compute_bound
from pyomo_lbb.bounds.request import Request
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.support.arrays import Sparse
from pyomo_lbb.support.limits import Limits
from pyomo_lbb.support.memory import default_limit
from pyomo_lbb.support.progress import Status

_TOLERANCE, _MAX_STEPS = 1e-3, 2000


def binding_cuts(problem: Problem) -> Sparse | None:
    """As ``Certificate.cuts`` holds them. They are valid for every binary point."""
    request = Request(
        method="rlt1",
        tol=_TOLERANCE,
        max_iterations=_MAX_STEPS,
        max_memory=default_limit(),
        cuts=True,
    )
    result = compute_bound(problem, request, Limits(None))
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if result.certificate is None or result.certificate.cuts is None:
        return None
    return sp.csr_array(result.certificate.cuts)[result.certificate.cut_weights > 0]
