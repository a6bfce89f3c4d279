"""The transformation ``lbb.linearize``."""

from typing import Any

from pyomo.common.config import ConfigDict, document_kwargs_from_configdict
from pyomo.core import TransformationFactory

from pyomo_lbb.modeling.edits import Edits, Rewrite
from pyomo_lbb.plugins.base import ModelTransformation
from pyomo_lbb.plugins.options import declare_shared

CONFIG = ConfigDict("lbb.linearize")
declare_shared(CONFIG, "max_points", "max_nonzeros", "assume_fixed_vars_permanent", "reverse")


@TransformationFactory.register("lbb.linearize", doc="Replace an objective by its linear equal.")
@document_kwargs_from_configdict(CONFIG)
class Linearize(ModelTransformation):
    """Replace ``x'Qx`` by a linear function with the same value at every feasible point.

    Consumes the objective and any quadratic rows, which are deactivated. Creates
    ``model.lbb.objective``, and a variable with three rows for each product in a row. Other rows
    and domains stay as they are. It tries the test for path networks, then combinations of
    equalities times variables, then enumeration. Raises ``NotLinearizableError``, which holds a
    witness, or ``LinearizationUnknownError``, and then leaves the model as it was.
    """

    CONFIG = CONFIG

    def _rewrite(self, model: Any, config: Any) -> Rewrite:
        import numpy as np

        from pyomo_lbb.modeling.block_reading import read_for_rewriting
        from pyomo_lbb.modeling.components import own_objective
        from pyomo_lbb.modeling.live.guards import guard_rewritten
        from pyomo_lbb.modeling.new_variables import new_block
        from pyomo_lbb.modeling.relaxation_blocks import add_products, replaced_parts
        from pyomo_lbb.modeling.relaxed_model import checked
        from pyomo_lbb.reductions.convex_form import check_exact
        from pyomo_lbb.relaxation.lifted import own_rows
        from pyomo_lbb.relaxation.linear_equal import linear_equal

        reading = read_for_rewriting(model, permanent := config.assume_fixed_vars_permanent)
        block, source = new_block(checked(reading.extraction()))
        problem = source.problem
        check_exact(problem, "lbb.linearize")
        equal = linear_equal(problem, config.max_points, config.max_nonzeros)
        cost = np.r_[equal.costs, problem.others.cost]
        if source.nonlinear_rows or source.ordered_sets or problem.definitions:
            add_products(block, source, own_rows(problem))
        block.objective = own_objective(problem, cost, source.variables, equal.offset)
        guard_rewritten(block, reading, source, "lbb.linearize", ~problem.has_others, permanent)
        return Rewrite(block, Edits(replaced_parts(source)))
