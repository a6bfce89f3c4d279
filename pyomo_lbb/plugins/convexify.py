"""The transformation ``lbb.convexify``."""

from typing import Any

from pyomo.common.config import (
    ConfigDict,
    ConfigValue,
    NonNegativeFloat,
    PositiveFloat,
    document_kwargs_from_configdict,
)
from pyomo.core import TransformationFactory

from pyomo_lbb.modeling.edits import Rewrite
from pyomo_lbb.plugins.base import ModelTransformation
from pyomo_lbb.plugins.options import declare_shared

CONFIG = ConfigDict("lbb.convexify")
CONFIG.declare("tol", ConfigValue(1e-7, PositiveFloat, "The tolerance of the semidefinite bound."))
CONFIG.declare(
    "time_limit",
    ConfigValue(
        None, NonNegativeFloat, "Seconds for that bound. The model is exact and convex either way."
    ),
)
declare_shared(CONFIG, "max_nonzeros", "assume_fixed_vars_permanent", "reverse")


@TransformationFactory.register("lbb.convexify", doc="Rewrite as an exact convex MIQP.")
@document_kwargs_from_configdict(CONFIG)
class Convexify(ModelTransformation):
    """Add multiples of ``x_j^2 - x_j``, and of each equality times ``x_j``, to the objective.

    It keeps its value at each feasible point, and becomes convex, or concave if it is maximised.
    Consumes the objective and the quadratic rows, which are deactivated. Creates the block
    ``model.lbb`` with the new ``objective``, and three rows for each product in a quadratic row.
    Its continuous relaxation reaches ``model.lbb.bound``, the certified bound of Shor's relaxation.
    """

    CONFIG = CONFIG

    def _rewrite(self, model: Any, config: Any) -> Rewrite:
        from pyomo_lbb.modeling.convex_miqp import convexified

        return Rewrite(*convexified(model, config))
