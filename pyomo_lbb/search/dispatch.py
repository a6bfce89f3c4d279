"""Run a solve: choose between branch and bound and a MILP solver, and sum the run up."""

import math
from typing import Any

import numpy as np

from pyomo_lbb.backends import highs
from pyomo_lbb.bounds.dispatch import has_ray
from pyomo_lbb.bounds.splitting.engine import memory_needed
from pyomo_lbb.bounds.splitting.lifting import Layout
from pyomo_lbb.bounds.splitting.run import has_time_for
from pyomo_lbb.errors import OptionError, warn
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.proof.verify import proved_minimum
from pyomo_lbb.relaxation.plan import plan_relaxation
from pyomo_lbb.search.milp.handover import find_point, is_well_scaled, solve_as_milp
from pyomo_lbb.search.parts import Context
from pyomo_lbb.search.policy import DefaultPolicy, heuristics_bytes, heuristics_for, suits_milp
from pyomo_lbb.search.settings import Settings
from pyomo_lbb.search.solve_result import SolveResult
from pyomo_lbb.search.state import SearchState
from pyomo_lbb.search.statistics import Statistics
from pyomo_lbb.search.tree import Tree
from pyomo_lbb.support.arrays import as_vector
from pyomo_lbb.support.limits import Limits, Stop
from pyomo_lbb.support.memory import check_memory
from pyomo_lbb.support.progress import Status
from pyomo_lbb.support.threads import blas_threads

#: Up to this many binaries the search is a few enumerations, whatever the rows are.
_ALWAYS_SEARCHED = 16
#: HiGHS gets a first incumbent only if the heuristics need no more than this.
_HEURISTICS_BYTES = 3e8


def compute_optimum(
    problem: Problem, settings: Settings, limits: Limits, start: Any = None
) -> tuple[SolveResult, Statistics]:
    search = SearchState(problem, settings, limits)
    if start is not None:
        point = as_vector(start, problem.size + len(problem.others), "warm_start")
        if problem.is_feasible(point):
            search.offer_integers(np.where(problem.is_integer, np.round(point), point))
        else:
            warn("The warm start is not a feasible point, so it is ignored. Correct its values.")
    search.raise_bound(proved_minimum(problem, Certificate(y=np.zeros(len(problem.lower)))))
    try:
        with highs.borrowed_threads(), blas_threads(problem.size, settings.threads):
            status = _if_feasible(search) if has_ray(problem, limits) else _run(search)
    except Stop as stop:
        status = stop.status
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    except MemoryError:
        status = Status.MEMORY_LIMIT
    if status == Status.UNBOUNDED:
        search.dual_bound = -math.inf
    elif search.is_closed:
        status = Status.STALLED if search.is_drowned else Status.OPTIMAL
    elif status == Status.INFEASIBLE:
        search.dual_bound = math.inf
    if status == Status.STALLED:
        cause = search.obstacle or _largest_cost(problem)
        warn(f"Rounding keeps the optimum from being proved. {cause}")
    last = search.progress
    result = SolveResult(
        status=status,
        objective=last.incumbent,
        bound=last.value,
        engine=search.engine,
        seconds=last.seconds,
        nodes=search.nodes,
        x=search.x,
        names=problem.names + problem.others.names,
        history=tuple(search.history),
    )
    return result, search.statistics


def _largest_cost(problem: Problem) -> str:
    costs, others = abs(problem.Q).tocoo(), np.abs(problem.others.cost)
    if others.max(initial=0) >= costs.data.max(initial=0):
        names = [problem.others.names[k] for k in np.argsort(others)[-1:]]
    else:
        k = costs.data.argmax()
        names = [problem.names[j] for j in sorted({costs.row[k], costs.col[k]})]
    term, largest = " times ".join(map(repr, names)), np.abs(problem.all_costs).max(initial=0)
    return f"The cost of {term} is {largest:.3g}. Make it smaller, or state it as a row."


def _if_feasible(search: SearchState) -> Status:
    """A problem that has a ray is unbounded as soon as it has a point."""
    if search.x is None:
        inner = SearchState(search.problem.without_costs(), search.settings, search.limits.share(1))
        inner.statistics = search.statistics
        inner.raise_bound(0.0)
        status = _run(inner)
        search.engine, search.nodes, search.obstacle = inner.engine, inner.nodes, inner.obstacle
        if inner.x is None:
            return status
    return Status.UNBOUNDED


def _run(search: SearchState) -> Status:
    problem, settings = search.problem, search.settings
    if not problem.is_binary_linear.all() or len(problem.others) or not problem.size:
        if settings.engine == "branch_and_bound":
            raise OptionError(
                "engine='branch_and_bound' takes only binaries and linear rows. Use engine='auto'."
            )
        return solve_as_milp(search)
    layout = Layout.of(problem, plan_relaxation(problem, "rlt1"))
    needed = heuristics_bytes(problem) + memory_needed(layout, False)
    is_auto, middle = settings.engine == "auto", np.full(problem.size, 0.5)
    # On badly scaled data, only our own search is both quick and sure.
    may_hand_over = is_auto and problem.size > _ALWAYS_SEARCHED and is_well_scaled(problem)
    if (
        settings.engine == "highs"
        or (may_hand_over and suits_milp(problem))
        or (is_auto and needed > settings.max_memory)
    ):
        if heuristics_bytes(problem) <= min(_HEURISTICS_BYTES, settings.max_memory):
            search.limits.check()
            # Without rows, a move costs next to nothing.
            steps = 1000 if len(problem.lower) else 20 * problem.size
            heuristics_for(Context(search)).try_near(middle, steps)
        return solve_as_milp(search)
    check_memory(needed, settings.max_memory, "The search", "use engine='auto'")
    search.limits.check()
    context = Context(search)
    policy = DefaultPolicy(context, layout, may_hand_over)
    policy.heuristics.try_near(middle, problem.size)
    # The root would find this out too, but only after a setup that cannot be cut short.
    if not has_time_for(layout, search.limits):
        policy.heuristics.use_remaining_time()
    if search.x is None and problem.size > _ALWAYS_SEARCHED:
        find_point(search, middle, 1000)
    # Where the rows are the difficulty, a MILP solver has the better tools.
    if may_hand_over and search.x is None:
        return solve_as_milp(search)
    try:
        return search.verdict if Tree(context, policy).run() else solve_as_milp(search)
    except Stop as stop:
        if stop.status == Status.TIME_LIMIT:
            policy.heuristics.use_remaining_time()
        raise
