"""A bound on the problem that presolve leaves, stated as one on the user's problem."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_lbb.bounds.bound_result import BoundResult
from pyomo_lbb.bounds.dispatch import compute_bound
from pyomo_lbb.bounds.lp_engine import BYTES_PER_NONZERO
from pyomo_lbb.bounds.request import Request
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.proof.verify import proved_bound
from pyomo_lbb.reductions import presolve
from pyomo_lbb.reductions.convex_form import check_bounded
from pyomo_lbb.reductions.presolve import conflicts, mixed_products, rows
from pyomo_lbb.support.arrays import Array, from_entries
from pyomo_lbb.support.limits import Limits
from pyomo_lbb.support.memory import check_memory

#: Each forbidden pair becomes a row that is multiplied, so more than this for each binary stay.
_PAIRS_PER_BINARY = 10


def presolved_bound(problem: Problem, request: Request, limits: Limits) -> BoundResult:
    check_bounded(problem)
    method = request.method
    request = replace(request, method="rlt1") if method == "mixed_rlt1" else request
    done = presolve.presolve(problem, _reductions(problem, request), limits.reason_to_stop)
    if method == "mixed_rlt1" and len(choices := mixed_products.find(done.problem)):
        nonzeros = mixed_products.estimate_nonzeros(done.problem, choices)
        check_memory(
            BYTES_PER_NONZERO * nonzeros, request.max_memory, "The LP", "use method='rlt1'"
        )
        done = done.then(mixed_products.MULTIPLY, choices)
        # The splitting engine is slow with so many amounts.
        request = replace(request, engine="highs") if request.engine == "auto" else request
    result = compute_bound(done.problem, request, limits, done.cost_error)
    certificate, value = result.certificate, result.value
    if certificate and done.steps:
        if all(name == rows.DROP.name for name, _ in done.steps):
            certificate = _with_all_rows(
                certificate, problem, [choices for _, choices in done.steps]
            )
            value = proved_bound(problem, certificate)
        else:
            certificate = replace(certificate, reductions=done.steps)
    own = problem.written[problem.written < problem.size]
    return replace(
        result,
        value=value,
        method=method,
        certificate=certificate,
        x=None if result.x is None else result.x[own],
        names=problem.written_names[: len(own)],
        reductions=done.summary,
    )


def _reductions(problem: Problem, request: Request) -> list[presolve.Reduction]:
    """A method must keep its defined value on binaries and linear rows, and matrices their rows."""
    if request.matrices is not None or request.points is not None or request.method == "lbb_star":
        return []
    drop = rows.DROP if request.method in ("rlt1", "exlbb", "dnn") else rows.DROP_DUPLICATES
    if problem.is_binary_linear.all() and not len(problem.others):
        return [drop]
    found = [drop if step is rows.DROP else step for step in presolve.REDUCTIONS]
    if len(conflicts.FORBIDDEN_PAIRS.find(problem)) > _PAIRS_PER_BINARY * problem.size:
        found.remove(conflicts.FORBIDDEN_PAIRS)
    return [*found, rows.DROP_FREE]


def _with_all_rows(certificate: Certificate, problem: Problem, dropped: list[Array]) -> Certificate:
    """The dropped rows get the weight 0, so the certificate needs no reductions."""
    count = len(problem.lower)
    kept = np.arange(count)
    for gone in dropped:
        kept = np.delete(kept, gone)
    spread = from_entries(np.ones(len(kept)), kept, np.arange(len(kept)), (count, len(kept)))
    parts = {name: getattr(certificate, name) for name in ("y", "Y", "V")}
    parts = {name: None if part is None else spread @ part for name, part in parts.items()}
    if certificate.side_products is not None:
        sides = sp.kron(spread, sp.eye_array(2), format="csr")
        parts["side_products"] = sides @ certificate.side_products @ sides.T
    return replace(certificate, **parts)
