"""Which parts suit a problem, and where a MILP solver is the better one. All is measured."""

from pyomo_lbb.bounds.admm import engine as admm
from pyomo_lbb.bounds.admm.kernels import expand_cuts, project
from pyomo_lbb.bounds.splitting.engine import memory_needed
from pyomo_lbb.bounds.splitting.lifting import Layout
from pyomo_lbb.bounds.subproblems.assignment import Choices
from pyomo_lbb.cuts import odd_cycles
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.relaxation.plan import plan_relaxation
from pyomo_lbb.search.depth_first import CheapSearch
from pyomo_lbb.search.depth_first.choices import ChoiceSearch
from pyomo_lbb.search.depth_first.conflicts import ConflictSearch
from pyomo_lbb.search.depth_first.convex import ConvexSearch
from pyomo_lbb.search.depth_first.knapsack import KnapsackSearch
from pyomo_lbb.search.milp.handover import SPARSE_PRODUCTS, products_per_binary
from pyomo_lbb.search.parts import Context

#: The first that suits the problem is tried at the root.
CHEAP_SEARCHES: list[type[CheapSearch]] = [
    KnapsackSearch,
    ConflictSearch,
    ChoiceSearch,
    ConvexSearch,
]
#: Past this many binaries one eigendecomposition takes too long for a search.
_MAX_SEMIDEFINITE = 1000
#: Up to this size a node is so cheap that HiGHS wins only with very few products for each binary.
_CHEAP_NODES, _FEW_PRODUCTS = 150, 3
#: With more inequalities than this for each binary, their slacks make RLT1 too slow.
_ROWS_PER_BINARY = 3
#: With more other variables than this for each binary, the problem is mostly a MILP.
_OTHERS_PER_BINARY = 0.5
#: With so many products for each binary, a linearization is weak.
HARD_PRODUCTS = 2
_MAX_CYCLES_SIZE, _MAX_PARTITION_SIZE = 2500, 400


def suits_milp(problem: Problem) -> bool:
    most = _FEW_PRODUCTS if problem.size <= _CHEAP_NODES else SPARSE_PRODUCTS
    products = products_per_binary(problem) + len(problem.row_pairs) / problem.size
    if is_pure(problem) and problem.size <= _MAX_SEMIDEFINITE:
        # The many short rows of an ordering make the LP slow and the semidefinite bound tight. So
        # do the choices of a partition, unless its graph is as thin as a plane grid.
        is_partition = problem.size <= _MAX_PARTITION_SIZE and Choices(problem).uses.all()
        most = HARD_PRODUCTS if is_partition or not suits_rlt1(problem) else most
    return products <= most or len(problem.others) > _OTHERS_PER_BINARY * problem.size


def suits_cycles(context: Context) -> bool:
    problem = context.problem
    fits = (
        problem.size <= _MAX_CYCLES_SIZE
        and context_bytes(problem) <= context.search.settings.max_memory
    )
    return (
        fits
        and not len(problem.lower)
        and not len(problem.others)
        and suits_milp(problem)
        and context.may_compile(*odd_cycles.KERNELS)
    )


def beats_milp(context: Context) -> bool:
    """Whether a part of ours is made for this problem, however few its products are."""
    problem = context.problem
    is_special = is_pure(problem) and products_per_binary(problem) >= HARD_PRODUCTS
    return suits_cycles(context) or (
        is_special
        and any(
            kind.suits(problem) and context.may_compile(*kind.kernels)
            for kind in (KnapsackSearch, ConflictSearch)
        )
    )


def suits_tree(context: Context) -> bool:
    """Whether some node bound can take the problem, within the limits and without a wait."""
    problem = context.problem
    is_enumerated = problem.size <= 12 and not len(problem.others)
    return (
        is_enumerated
        or suits_rlt1(problem)
        or (fits_semidefinite(context) and can_run_admm(context))
    )


def least_memory(problem: Problem) -> float:
    layout = Layout.of(problem, plan_relaxation(problem, "rlt1"))
    bounds = memory_needed(layout, False) if suits_rlt1(problem) else admm.memory_needed(problem)
    return context_bytes(problem) + bounds


def context_bytes(problem: Problem) -> float:
    """The context and the heuristics hold a few dense matrices."""
    return 8 * problem.size * (8 * problem.size + len(problem.lower))


def is_pure(problem: Problem) -> bool:
    return bool(problem.is_binary_linear.all()) and not len(problem.others)


def suits_rlt1(problem: Problem) -> bool:
    return is_pure(problem) and (problem.lower < problem.upper).sum() <= max(
        _ROWS_PER_BINARY * problem.size, 100
    )


def fits_semidefinite(context: Context) -> bool:
    problem = context.problem
    needed = context_bytes(problem) + admm.memory_needed(problem)
    return problem.size <= _MAX_SEMIDEFINITE and needed <= context.search.settings.max_memory


def can_run_admm(context: Context) -> bool:
    return context.may_compile(expand_cuts, project)


def is_covered(context: Context) -> bool:
    """In assignments and paths the equalities imply most cuts, and cliques add little."""
    paths, uses = context.subproblems.paths, context.subproblems.choices.uses
    return bool((paths and not (uses == 1).all()) or (uses >= 2).mean() > 0.8)


def cheap_search(context: Context) -> type[CheapSearch] | None:
    problem = context.problem
    if context.is_tiny or not is_pure(problem):
        return None
    first = next((kind for kind in CHEAP_SEARCHES if kind.suits(problem)), None)
    # Shor's relaxation does not see the zero products of paths and choices.
    if first is ConvexSearch and (
        context.subproblems.paths or (context.subproblems.choices.uses > 0).mean() > 0.5
    ):
        return None
    return first if first and context.may_compile(*first.kernels) else None
