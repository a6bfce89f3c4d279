"""Choose between branch and bound and a MILP solver, and sum the run up."""

import math
from typing import Any

import numpy as np

from pyomo_lbb.arrays import as_vector
from pyomo_lbb.backends import highs
from pyomo_lbb.bounds.dispatch import has_ray
from pyomo_lbb.bounds.result import SolveResult, Status
from pyomo_lbb.bounds.splitting.engine import memory_needed
from pyomo_lbb.bounds.splitting.lifting import Layout
from pyomo_lbb.bounds.splitting.run import has_time_for
from pyomo_lbb.bounds.watch import Stop, Watch
from pyomo_lbb.errors import OptionError, warn
from pyomo_lbb.exact.milp import (
    SPARSE_PRODUCTS,
    find_point,
    is_well_scaled,
    products_per_binary,
    solve_as_milp,
)
from pyomo_lbb.exact.search import Search
from pyomo_lbb.exact.settings import Settings
from pyomo_lbb.exact.standing import Standing
from pyomo_lbb.memory import check_memory
from pyomo_lbb.problem import BQP
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.proof.verify import proved_bound
from pyomo_lbb.relaxation.plan import plan_relaxation
from pyomo_lbb.support.threads import blas_threads

#: Up to this many binaries the search is a few enumerations, whatever the rows are.
_ALWAYS_SEARCHED = 16
#: Past this many binaries one eigendecomposition takes too long for a search.
_MAX_SEMIDEFINITE = 1000
#: HiGHS gets a first incumbent only if the heuristics need no more than this.
_HEURISTICS_BYTES = 3e8
#: Up to this size a node is so cheap that HiGHS wins only with very few products for each binary.
_CHEAP_NODES, _FEW_PRODUCTS = 150, 3
#: With more inequalities than this for each binary, their slacks make a node too slow.
_ROWS_PER_BINARY = 10


def compute_optimum(problem: BQP, settings: Settings, watch: Watch, start: Any) -> SolveResult:
    standing = Standing(problem, settings, watch)
    if start is not None:
        point = as_vector(start, problem.size + len(problem._extras), "warm_start")
        if problem.is_feasible(point):
            standing.offer_integers(np.where(problem._is_integer, np.round(point), point))
        else:
            warn("The warm start is not a feasible point, so it is ignored. Correct its values.")
    trivial = proved_bound(problem, Certificate(y=np.zeros(len(problem.lower))))
    standing.raise_bound(problem._sign * (trivial - problem.constant))
    try:
        with highs.borrowed_threads(), blas_threads(problem.size, settings.threads):
            status = _if_feasible(standing) if has_ray(problem, watch) else _run(standing)
    except Stop as stop:
        status = stop.status
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    except MemoryError:
        status = Status.MEMORY_LIMIT
    if status == Status.UNBOUNDED:
        standing.bound = -math.inf
    elif standing.is_closed and standing.is_drowned:
        status = Status.STALLED
    elif standing.is_closed:
        status = Status.OPTIMAL
    elif status == Status.INFEASIBLE:
        standing.bound = math.inf
    elif status == Status.OPTIMAL:
        status = Status.STALLED
    if status == Status.STALLED:
        warn(
            "Rounding keeps the optimum from being proved. "
            f"{standing.obstacle or _largest_cost(problem)}"
        )
    last = standing.progress
    return SolveResult(
        status=status,
        objective=last.incumbent,
        bound=last.value,
        engine=standing.engine,
        seconds=last.seconds,
        nodes=standing.nodes,
        x=standing.x,
        names=problem.names + problem._extras.names,
        history=tuple(standing.history),
    )


def _largest_cost(problem: BQP) -> str:
    costs, others = abs(problem.Q).tocoo(), np.abs(problem._extras.cost)
    if others.max(initial=0) >= costs.data.max(initial=0):
        names = [problem._extras.names[k] for k in np.argsort(others)[-1:]]
    else:
        k = costs.data.argmax()
        names = [problem.names[j] for j in sorted({costs.row[k], costs.col[k]})]
    largest = np.abs(problem._all_costs).max(initial=0)
    term = " times ".join(map(repr, names))
    return f"The cost of {term} is {largest:.3g}. Make it smaller, or state it as a row."


def _if_feasible(standing: Standing) -> Status:
    """A problem that has a ray is unbounded as soon as it has a point."""
    if standing.x is None:
        search = Standing(
            standing.problem._without_costs(), standing.settings, standing.watch.share(1)
        )
        search.raise_bound(0.0)
        status = _run(search)
        standing.engine, standing.nodes, standing.obstacle = (
            search.engine,
            search.nodes,
            search.obstacle,
        )
        if search.x is None:
            return status
    return Status.UNBOUNDED


def _run(standing: Standing) -> Status:
    problem, settings = standing.problem, standing.settings
    if not problem._is_plain.all() or len(problem._extras) or not problem.size:
        if settings.engine == "branch_and_bound":
            raise OptionError(
                "engine='branch_and_bound' takes only binaries and linear rows. Use engine='auto'."
            )
        return solve_as_milp(standing)
    layout = Layout.of(problem, plan_relaxation(problem, "rlt1"))
    # The search and its heuristics hold a few dense matrices of their own.
    own = 8 * problem.size * (8 * problem.size + len(problem.lower))
    linear, semidefinite = (own + memory_needed(layout, kind) for kind in (False, True))
    # On badly scaled data, only our own search is both quick and sure.
    is_auto = (
        settings.engine == "auto" and problem.size > _ALWAYS_SEARCHED and is_well_scaled(problem)
    )
    if settings.engine == "highs" or (
        is_auto and (_suits_milp(problem) or linear > settings.max_memory)
    ):
        if own <= min(_HEURISTICS_BYTES, settings.max_memory):
            # Without rows, a move costs next to nothing.
            _start(standing, False, 1000 if len(problem.lower) else 20 * problem.size)
        return solve_as_milp(standing)
    if settings.engine == "auto" and linear > settings.max_memory:
        return solve_as_milp(standing)
    check_memory(linear, settings.max_memory, "The search", "use engine='auto'")
    is_affordable = problem.size <= _MAX_SEMIDEFINITE and semidefinite <= settings.max_memory
    has_time = has_time_for(layout, standing.watch)
    search = _start(standing, is_affordable, problem.size)
    # The root would do this too, but only after a setup that cannot be cut short.
    if not has_time:
        search.heuristics.use_remaining_time()
    if standing.x is None and problem.size > _ALWAYS_SEARCHED:
        find_point(standing, np.full(problem.size, 0.5), 1000)
    # Where the rows are the difficulty, a MILP solver has the better tools.
    if is_auto and standing.x is None:
        return solve_as_milp(standing)
    return search.run(may_yield=is_auto) or solve_as_milp(standing)


def _start(standing: Standing, allows_semidefinite: bool, steps: int) -> Search:
    """Set a search up, and look for a first incumbent."""
    standing.watch.check()
    search = Search(standing, allows_semidefinite)
    search.heuristics.try_near(np.full(standing.problem.size, 0.5), steps)
    return search


def _suits_milp(problem: BQP) -> bool:
    inequalities = int((problem.lower < problem.upper).sum())
    most = _FEW_PRODUCTS if problem.size <= _CHEAP_NODES else SPARSE_PRODUCTS
    return products_per_binary(problem) <= most or inequalities > _ROWS_PER_BINARY * problem.size
