"""Run ADMM for a bound: steps, a round of cuts, and now and then a certificate."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_lbb.bounds.admm.iteration import Estimate, Iteration
from pyomo_lbb.bounds.admm.multipliers import Multipliers
from pyomo_lbb.bounds.admm.space import Space
from pyomo_lbb.bounds.best_bound import BestBound
from pyomo_lbb.bounds.identity import DENSE_COPIES, Identity
from pyomo_lbb.bounds.request import Request
from pyomo_lbb.bounds.splitting.run import doubt_share
from pyomo_lbb.bounds.subproblems import Subproblems
from pyomo_lbb.cuts import Separator
from pyomo_lbb.cuts.cliques import HEPTAGONS, PENTAGONS, TRIANGLES
from pyomo_lbb.cuts.row_products import BOUND_PRODUCTS, ROW_PRODUCTS
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.proof.restriction import greatest_cost
from pyomo_lbb.support.progress import Status
from pyomo_lbb.support.threads import blas_threads

#: Each separator, with the cuts that it may add for each binary in a round.
Families = Sequence[tuple[Separator, float]]
RLT1_FAMILIES: Families = ((BOUND_PRODUCTS, 5), (ROW_PRODUCTS, 3))
CLIQUE_FAMILIES: Families = ((TRIANGLES, 10), (PENTAGONS, 4), (HEPTAGONS, 4))
STEPS_PER_ROUND = 15
_SETTLING_STEPS, _PLATEAU_STEPS, _MAX_STEPS = 150, 1500, 30_000
#: Steps get shorter once violated halfspaces account for this many times the other doubt.
_MOST_SHORTFALL = 10
#: In an LP, idle cuts leave only every so many rounds, or they would go in circles.
_ROUNDS_PER_PURGE = 8
#: The seconds of a full decomposition or a check, over the cube of the order.
_SECONDS_PER_CUBE = 1e-10


def memory_needed(problem: Problem) -> float:
    """An estimate in bytes, for a run that ends in ``float64``."""
    order, longest = problem.size + 1, int(np.diff(problem.A.indptr).max(initial=0))
    cuts = 60 * order * min(order, 50 + 10 * longest)
    return 8.0 * ((22 + DENSE_COPIES) * order**2 + 6 * len(problem.lower) * order + cuts)


def seconds_per_check(problem: Problem) -> float:
    return _SECONDS_PER_CUBE * problem.size**3 + 1.5e-7 * problem.size**2


def suits_spins(problem: Problem, subproblems: Subproblems) -> bool:
    """Few products are zero, and the equalities allow all binaries to be near one half."""
    if subproblems.paths or subproblems.excluded.sum() > 2 * problem.size:
        return False
    rows = problem.is_binary_linear & (problem.lower == problem.upper)
    B = problem.A[rows]
    return bool((np.abs(B.sum(axis=1) / 2 - problem.lower[rows]) <= 0.1 * abs(B).sum(axis=1)).all())


def certified(
    multipliers: Multipliers, space: Space, subproblems: Subproblems
) -> tuple[Certificate, Identity | None]:
    """With binaries, a Gilmore-Lawler pass repairs the multipliers, and leaves an identity."""
    if space.is_spin:
        return multipliers.certificate(), None
    identity = Identity(subproblems, multipliers.certificate())
    identity.repair()
    return identity.complete()[0], identity


def run_admm(best: BestBound, subproblems: Subproblems, request: Request) -> Status:
    problem, is_semidefinite = best.problem, request.method == "dnn"
    if best.limits.remaining < 3 * seconds_per_check(problem):
        return Status.TIME_LIMIT
    families = [*RLT1_FAMILIES, *(CLIQUE_FAMILIES if request.cuts else ())]
    with blas_threads(problem.size, request.threads):
        is_spin = is_semidefinite and suits_spins(problem, subproblems)
        space = Space(problem, None if is_spin else subproblems.excluded)
        iteration = Iteration(space, is_semidefinite, with_narrow_rows=request.cuts)
        return _until_done(best, iteration, subproblems, families, request)


def _until_done(
    best: BestBound,
    iteration: Iteration,
    subproblems: Subproblems,
    families: Families,
    request: Request,
) -> Status:
    limits, most = best.limits, request.max_iterations or _MAX_STEPS
    checks: list[tuple[int, float]] = [(0, -math.inf)]
    step_seconds = check_seconds = seconds_per_check(best.problem)
    while True:
        start, before = limits.seconds, iteration.count
        affordable = min((limits.remaining - check_seconds), 2.0) / step_seconds
        estimate = iteration.advance(max(int(min(STEPS_PER_ROUND, most - before, affordable)), 1))
        best.iterations = iteration.count
        if before:  # the first round may include the compiler's time
            step_seconds = (limits.seconds - start) / (iteration.count - before)
        limits.spend(iteration.work_of(iteration.count - before))
        reason = limits.reason_to_stop(check_seconds + step_seconds)
        reason = reason or (Status.ITERATION_LIMIT if iteration.count >= most else None)
        if iteration.count < _SETTLING_STEPS:
            iteration.rebalance()
        view = iteration.view()
        is_due = iteration.count // STEPS_PER_ROUND % _ROUNDS_PER_PURGE == 0
        found = [] if reason else [separator.separate(view, share) for separator, share in families]
        iteration.exchange_cuts(found, purge=iteration.is_semidefinite or is_due)
        if reason or iteration.count >= 1.15 * checks[-1][0] + 2 * STEPS_PER_ROUND:
            start = limits.seconds
            _check(best, iteration, subproblems)
            check_seconds = limits.seconds - start
            checks.append((iteration.count, best.minimum))
            earlier = max(value for count, value in checks if count <= 0.7 * iteration.count)
            # A bound can rest on a plateau until enough triangles are in place.
            is_settled = (
                not request.cuts
                or iteration.count >= _PLATEAU_STEPS
                or not len(TRIANGLES.separate(view, 1))
            )
            # There are always more cliques to find, so the iterate never meets them all.
            shortfall = 0.0 if request.cuts else iteration.shortfall()
            is_violated = shortfall > _MOST_SHORTFALL * estimate.doubt
            estimate = estimate._replace(doubt=estimate.doubt + shortfall)
            if is_settled and not reason and _is_close(best, estimate, earlier, request.cuts):
                return Status.CONVERGED
            if not iteration.is_precise and iteration.is_blurred_for(
                best.allowed_gap(estimate.primal)
            ):
                iteration.sharpen()
            if iteration.count >= _SETTLING_STEPS:
                iteration.follow_movement(is_violated)
        if reason:
            return reason


def _check(best: BestBound, iteration: Iteration, subproblems: Subproblems) -> None:
    certificate, _ = certified(Multipliers(iteration), iteration.space, subproblems)
    x = iteration.moments[0, 1:].astype(float).clip(0, 1)
    if best.offer(certificate, x) > greatest_cost(best.problem):
        best.offer(replace(certificate, infeasible=True))


def _is_close(best: BestBound, estimate: Estimate, earlier: float, has_cuts: bool) -> bool:
    """The bound has stopped rising, and has met the cost of a nearly feasible iterate."""
    allowed = best.allowed_gap(estimate.primal) * (3 if has_cuts else 1)
    is_feasible = has_cuts or doubt_share(best.problem.size) * estimate.doubt <= allowed
    return (
        is_feasible
        and abs(estimate.primal - best.minimum) <= allowed / 2
        and best.minimum - earlier <= allowed
    )
