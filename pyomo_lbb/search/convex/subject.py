"""The problem that the search works on: the given one, or its convex form."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from pyomo_lbb.errors import LBBError
from pyomo_lbb.model.problem import Problem
from pyomo_lbb.reductions.convex_form import convex_form
from pyomo_lbb.reductions.standard_form import standard_form
from pyomo_lbb.search.cost_profile import cost_profile
from pyomo_lbb.support.arrays import Array


class Subject(NamedTuple):
    problem: Problem
    #: From the values of the user's variables to a point, whose integers at least are right.
    point_for: Callable[[Array], Array]
    #: And back. None if those values do not stand up in the given problem.
    values_at: Callable[[Array], Array | None]
    #: The step between the costs of points, or 0. A convex form no longer shows it.
    step: float = 0.0


def subject_of(problem: Problem, *, keeps_integers: bool) -> Subject:
    """Wide integers are better branched on than written in binaries, where they are convex."""
    if problem.open_products:
        return _convex(problem, problem)
    if keeps_integers and problem.unexpanded:
        with suppress(LBBError):
            other = standard_form(problem.unexpanded, keeps_wide_integers=True).problem
            is_alike = other.written_names == problem.written_names
            if other.open_products and is_alike and 2 * other.size <= problem.size:
                return _convex(other, problem)
        problem = replace(problem, unexpanded=None)  # workers need not get it
    return Subject(problem, problem.extended, lambda point: point[problem.written])


def _convex(problem: Problem, given: Problem) -> Subject:
    form = convex_form(problem)

    def values_at(point: Array) -> Array | None:
        values = form.restore(point)[problem.written]
        return values if given.is_feasible(given.extended(values)) else None

    def point_for(values: Array) -> Array:
        return form.project(problem.extended(values))

    return Subject(form.problem, point_for, values_at, _step_of(given))


def _step_of(problem: Problem) -> float:
    if products := problem.open_products:
        is_whole = problem.others.integer.copy()
        is_whole[products.variables - problem.size] = problem.is_integer[products.sources].all(
            axis=1
        )
        problem = replace(problem, others=replace(problem.others, integer=is_whole))
    return cost_profile(problem).step
