"""Split a node where its relaxation gains most from being fractional."""

import numpy as np

from pyomo_lbb.arrays import Array
from pyomo_lbb.exact.node_bound import OpenBound
from pyomo_lbb.exact.restriction import FREE, Restriction

#: Members of a choice with less than this share of its largest value go into one child together.
_OWN_CHILD = 0.1


def split(restriction: Restriction, found: OpenBound, state: Array) -> list[tuple[Array, float]]:
    """States that cover ``state``, the likeliest first, each with a bound."""
    variables, X = restriction.variables, found.X
    is_free, x = state[variables] == FREE, X.diagonal()
    gain = (restriction.problem.Q.toarray() * (np.outer(x, x) - X)).sum(axis=1)
    gain += restriction.problem.Q.diagonal() * x * (1 - x)
    score = np.where(is_free, np.abs(gain) + 1e-9 * np.abs(gain).max() * x * (1 - x), -1)
    j = int(score.argmax())
    members = np.array([j])
    if any(j in choice for choice in found.choices):
        choices = [choice[is_free[choice]] for choice in found.choices if is_free[choice].any()]
        members = max(choices, key=lambda choice: score[choice].sum())
        members = members[np.argsort(-x[members], kind="stable")]
        members = members[x[members] >= _OWN_CHILD * x[members[0]]]
    children, rest = [], state.copy()
    for member in members:
        child = rest.copy()
        child[variables[member]], rest[variables[member]] = 1, 0
        children.append((child, found.conditional[1, member]))
    children.append((rest, found.conditional[0, members].max()))
    return children if x[members].sum() >= 0.5 else children[::-1]
