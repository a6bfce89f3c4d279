"""The steps of ``lbb.relax``. Nothing here changes the model until the block is complete."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_lbb.bounds.binding_cuts import binding_cuts
from pyomo_lbb.errors import ModelError, OptionError, warn
from pyomo_lbb.linearization.matrices import MatrixSet, check_matrices
from pyomo_lbb.linearization.sources import whole_spanning_set
from pyomo_lbb.modeling import arguments
from pyomo_lbb.modeling.edits import Edits, refuse_second_application
from pyomo_lbb.modeling.new_variables import new_block
from pyomo_lbb.modeling.reading import Extraction, check_is_model, extract
from pyomo_lbb.modeling.relaxation_blocks import (
    add_certificate_form,
    add_lifted_form,
    replaced_parts,
)
from pyomo_lbb.relaxation.dual import dualize
from pyomo_lbb.relaxation.lifted import build_lifted, estimate_nonzeros
from pyomo_lbb.relaxation.plan import Plan, plan_relaxation, uncapped_product
from pyomo_lbb.support.arrays import Array, entry_rows
from pyomo_lbb.support.memory import check_size
from pyomo_lbb.support.rounding import is_long_decimal


@dataclass(frozen=True)
class Relaxation:
    """What the block remembers, to map between the user's components and its own."""

    source: Extraction
    form: str
    #: The problem row behind each side.
    side_rows: Array
    zero_pairs: Array
    plan: Plan
    matrices: MatrixSet


def read_for_rewriting(model: Any, permanent: bool, include: Sequence[Any] = ()) -> Extraction:
    """Extract a model that is about to get the block ``lbb``."""
    check_is_model(model)
    refuse_second_application(model)
    arguments.refuse_foreign(model, include)
    source = extract(model, free_fixed_binaries=not permanent, include=include)
    problem = source.problem
    is_constant = problem.is_binary_linear & (np.diff(problem.A.indptr) == 0)
    margin = problem.row_margin
    is_violated = (problem.lower > margin) | (problem.upper < -margin)
    for row in np.flatnonzero(is_constant & is_violated)[:1]:
        raise ModelError(
            f"Row {problem.row_names[row]!r} is violated by its fixed variables and parameters, "
            "so the model is infeasible. Correct or deactivate it."
        )
    return source


def with_allowances(source: Extraction) -> Extraction:
    """For an exact MILP: rows of long decimals state what they are forgiven.

    The block restates them with continuous products, and such a row is forgiven nothing.
    """
    problem = source.problem
    matrix = problem.with_product_columns().matrix
    is_long = is_long_decimal(problem.lower) | is_long_decimal(problem.upper)
    is_long[entry_rows(matrix)[is_long_decimal(matrix.data)]] = True
    room = is_long * (problem.row_check.forgiven + problem.row_uncertainty)
    if not room.any():
        return source
    widened = replace(problem, lower=problem.lower - room, upper=problem.upper + room)
    return replace(source, problem=widened)


def relax(model: Any, config: Any) -> tuple[Any, Edits, Relaxation]:
    form = _form(config)
    if config.points is not None and config.matrices is None and config.method != "lbb_star":
        raise OptionError("points has no effect here. Use method='lbb_star', or pass matrices.")
    read = partial(read_for_rewriting, model, config.assume_fixed_vars_permanent)
    source, variables = arguments.read_in_order(
        read, config.variables, config.matrices, config.points
    )
    block, source = new_block(with_allowances(source) if config.keep_integrality else source)
    problem = source.problem
    fixed = np.array([variable.fixed for variable in source.binaries], bool)
    plan = plan_relaxation(
        problem,
        config.method,
        multiply=arguments.multiplied_rows(source, config.multiply),
        zero_products=config.zero_products,
        exact=config.keep_integrality,
        fixed=fixed,
    )
    remedy = "multiply fewer rows with multiply=[...]" if plan.multiplied.any() else None
    check_size(estimate_nonzeros(problem, plan), config.max_nonzeros, remedy)
    points = arguments.given_points(source, variables, config.points)
    matrices = arguments.given_matrices(source, variables, config.matrices)
    check_matrices(problem, matrices, points)
    if config.method == "lbb_star":
        limits = config.max_points, config.max_nonzeros
        matrices = matrices.joined(whole_spanning_set(problem, plan.network, points, *limits))
    lp = build_lifted(
        problem,
        plan,
        matrices,
        max_nonzeros=config.max_nonzeros,
        keep_diagonal=form != "lifted",
        cuts=binding_cuts(problem) if config.cuts else None,
    )
    _warn_if_uncapped(source, plan, config.method)

    with PauseGC():
        if form == "lifted":
            add_lifted_form(block, source, lp)
        else:
            dual = dualize(lp, plan.implied_upper <= 1, fixed)
            add_certificate_form(block, source, lp, dual, fixed)
    edits = Edits(replaced_parts(source, all_rows=form != "lifted"))
    if form == "lifted" and not config.keep_integrality:
        for variable in source.variables:
            if variable.is_integer():
                edits.relax(variable)
    return block, edits, Relaxation(source, form, lp.sides.row, lp.zero_pairs, plan, matrices)


def _form(config: Any) -> str:
    if config.form == "certificate" and config.keep_integrality:
        raise OptionError(
            "keep_integrality needs the binaries, which the certificate form does not hold. "
            "Use form='lifted'."
        )
    is_dual = config.method == "exlbb" and not config.keep_integrality
    return config.form or ("certificate" if is_dual else "lifted")


def _warn_if_uncapped(source: Extraction, plan: Plan, method: str) -> None:
    pair = uncapped_product(source.problem, plan)
    if pair:
        first, second = (source.problem.names[index] for index in pair)
        warn(
            f"Method {method!r} may be unbounded: no multiplied row is known to cap the product "
            f"of {first!r} and {second!r}. Method 'rlt1' caps every product."
        )
