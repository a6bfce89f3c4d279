"""The Gilmore-Lawler bound, and the paper's Algorithm 1, which repeats its pass."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_lbb.arrays import Array, as_sparse
from pyomo_lbb.bounds.identity import Identity
from pyomo_lbb.bounds.record import Record
from pyomo_lbb.bounds.result import Status
from pyomo_lbb.bounds.subproblems import Subproblems
from pyomo_lbb.errors import OptionError

MAX_PASSES = 500
SKEWS = ("symmetric", "triangular")


def gilmore_lawler(record: Record, subproblems: Subproblems) -> Status:
    identity = Identity(subproblems)
    _one_pass(identity, record)
    record.offer(*identity.complete())
    return Status.CONVERGED


def generalized(record: Record, subproblems: Subproblems, skew: Any, passes: int | None) -> Status:
    """Pass after pass, until the gains that are still to come are within the tolerance."""
    reshuffle = _reshuffler(skew, record.problem.size)
    identity, previous, checked = Identity(subproblems), np.inf, 0
    last = MAX_PASSES if passes is None else passes
    while True:
        gain = _one_pass(identity, record)
        # The gains of later passes, were they to keep shrinking at this rate.
        to_come = gain / (1 - min(gain / previous, 0.99)) if gain else 0.0
        previous = gain
        is_settled = checked > 0 and to_come <= record.allowed_gap(record.best)
        reason = record.watch.reason_to_stop()
        if is_settled or reason or record.iterations >= min(last, 1.2 * checked):
            record.offer(*identity.complete())
            checked = record.iterations
        if is_settled:
            return Status.CONVERGED
        if reason or record.iterations >= last:
            return reason or Status.ITERATION_LIMIT
        R = np.where(subproblems.excluded, 0, identity.R)
        identity.R = np.where(subproblems.excluded, np.inf, reshuffle(R))


def _one_pass(identity: Identity, record: Record) -> float:
    """Move what each subproblem finds into the linear costs, and return the sum of the changes."""
    before = identity.linear.copy()
    identity.shift(identity.subproblems.columns(identity.R))
    identity.charge_negatives()
    record.iterations += 1
    return float(np.abs(identity.linear - before).sum())


def _reshuffler(skew: Any, size: int) -> Callable[[Array], Array]:
    """The function that adds the chosen skew-symmetric matrix to a remainder."""
    if isinstance(skew, str):
        if skew not in SKEWS:
            raise OptionError(f"skew is {skew!r}. Use {SKEWS}, a matrix or a function.")
        return lambda R: (R + R.T) / 2 if skew == "symmetric" else np.triu(R + R.T)

    def checked(given: Any) -> Array:
        S = as_sparse(given, "skew").toarray()
        if S.shape != (size, size) or np.abs(S + S.T).max(initial=0) > 1e-9 * np.abs(S).max(
            initial=0
        ):
            raise OptionError(f"skew must give a {size} by {size} matrix S with S.T == -S.")
        return (S - S.T) / 2

    if callable(skew):
        return lambda R: R + checked(skew(R.copy()))
    S = checked(skew)
    return lambda R: R + S
