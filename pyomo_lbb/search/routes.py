"""Choose the route of a solve: by components, by elimination, by our own tree, or as a MILP."""

from contextlib import suppress

import numpy as np

from pyomo_lbb.bounds.dispatch import has_ray
from pyomo_lbb.errors import OptionError
from pyomo_lbb.proof.certificate import Certificate
from pyomo_lbb.proof.verify import proved_minimum
from pyomo_lbb.search import policy, suitability
from pyomo_lbb.search.before_handover import start_before_handover
from pyomo_lbb.search.components import Components, component_labels
from pyomo_lbb.search.elimination import solve_by_elimination
from pyomo_lbb.search.large_assignment import start_large_assignment
from pyomo_lbb.search.milp.handover import find_point, is_well_scaled, solve_as_milp
from pyomo_lbb.search.parts import Context
from pyomo_lbb.search.shared_tree import SharedTree, count_workers
from pyomo_lbb.search.state import SearchState
from pyomo_lbb.search.tree import Tree
from pyomo_lbb.structure.subset_sums import has_few_points
from pyomo_lbb.support.limits import Stop
from pyomo_lbb.support.memory import check_memory
from pyomo_lbb.support.progress import Status

#: Up to this many binaries the search is a few enumerations, whatever the rows are.
ALWAYS_SEARCHED = 16


def run(search: SearchState) -> Status:
    """A limit raises ``Stop``."""
    problem = search.problem
    _bound_trivially(search)
    if factors := problem.large_assignment:
        start_large_assignment(search, factors)
        return search.verdict if search.is_closed else _run_connected(search)
    if has_ray(problem, search.limits):
        return _if_feasible(search)
    if search.settings.engine != "highs" and problem.size > ALWAYS_SEARCHED:
        labels = component_labels(problem)
        if labels[0].max() > labels[0].min():
            return Components(search, labels, _run_connected).solve()
    return _run_connected(search)


def _bound_trivially(search: SearchState) -> None:
    problem = search.problem
    search.raise_bound(proved_minimum(problem, Certificate(y=np.zeros(len(problem.lower)))))


def _if_feasible(search: SearchState) -> Status:
    """A problem that has a ray is unbounded as soon as it has a point."""
    if search.x is None:
        problem, limits = search.problem.without_costs(), search.limits.share(1)
        inner = SearchState(problem, search.settings, limits, search.statistics)
        status = run(inner)
        search.engine, search.nodes, search.obstacle = inner.engine, inner.nodes, inner.obstacle
        if inner.x is None:
            return status
    return Status.UNBOUNDED


def _run_connected(search: SearchState) -> Status:
    problem, settings = search.problem, search.settings
    if search.dual_bound == -np.inf:
        _bound_trivially(search)
    if problem.others.integer.any() or not problem.size:
        if settings.engine == "branch_and_bound" and problem.size:
            name = problem.others.names[int(problem.others.integer.argmax())]
            raise OptionError(
                f"engine='branch_and_bound' does not take the general integer {name!r}. Use "
                "engine='auto'."
            )
        return solve_as_milp(search)
    search.limits.check()
    is_auto, context = settings.engine == "auto", Context(search)
    if is_auto and problem.size > ALWAYS_SEARCHED and solve_by_elimination(search):
        return search.verdict
    # On badly scaled data, only our own search is both quick and sure.
    may_hand_over = is_auto and problem.size > ALWAYS_SEARCHED and is_well_scaled(search)
    is_enumerated = has_few_points(problem)
    may_hand_over &= not is_enumerated
    needed = suitability.least_memory(problem)
    if (
        settings.engine == "highs"
        or (
            may_hand_over
            and suitability.suits_milp(problem)
            and not suitability.beats_milp(context)
        )
        or (is_auto and (needed > settings.max_memory or not suitability.suits_tree(context)))
    ):
        return search.verdict if start_before_handover(context) else solve_as_milp(search)
    check_memory(needed, settings.max_memory, "The search", "use engine='auto'")
    choice = policy.DefaultPolicy(context, may_hand_over)
    try:
        choice.start()
        if search.x is None and problem.size > ALWAYS_SEARCHED and not is_enumerated:
            find_point(search, 1000)
        # Where the rows are the difficulty, a MILP solver has the better tools.
        if may_hand_over and search.x is None:
            return solve_as_milp(search)
        workers = count_workers(context)
        tree = SharedTree(context, choice, workers) if workers else Tree(context, choice)
        return search.verdict if tree.run() else solve_as_milp(search)
    except Stop as stop:
        if stop.status == Status.TIME_LIMIT:
            with suppress(Stop):
                choice.heuristics.use_remaining_time()
        raise
