"""The transformation ``lbb.reformulate``."""

from typing import Any

from pyomo.common.config import (
    ConfigDict,
    ConfigValue,
    In,
    NonNegativeFloat,
    PositiveFloat,
    document_kwargs_from_configdict,
)
from pyomo.core import TransformationFactory

from pyomo_lbb.modeling.edits import Rewrite
from pyomo_lbb.plugins.base import ModelTransformation
from pyomo_lbb.plugins.options import declare_shared

CONFIG = ConfigDict("lbb.reformulate")
CONFIG.declare(
    "method",
    ConfigValue(
        "rlt1",
        In(("rlt1", "exlbb", "lbb_prime", "lbb_star", "gl", "ggl")),
        "The bound that the model's LP relaxation reaches: ``rlt1``, ``exlbb``, ``lbb_prime``, "
        "``lbb_star``, ``gl`` or ``ggl``.",
    ),
)
CONFIG.declare("tol", ConfigValue(1e-4, PositiveFloat, "The tolerance of that bound."))
CONFIG.declare(
    "time_limit",
    ConfigValue(None, NonNegativeFloat, "Seconds for that bound. The model is exact either way."),
)
CONFIG.declare(
    "incumbent",
    ConfigValue(
        None,
        None,
        "A feasible point: True for the variables' present values, or a ``ComponentMap`` of "
        "values. Or else an objective value that you know to be reached. Binaries are fixed where "
        "their other value is proved to be worse, so every optimum is kept.",
    ),
)
declare_shared(CONFIG, "max_nonzeros", "assume_fixed_vars_permanent", "reverse")


@TransformationFactory.register("lbb.reformulate", doc="Rewrite as a compact exact MILP.")
@document_kwargs_from_configdict(CONFIG)
class Reformulate(ModelTransformation):
    """Write the objective as ``k + c'x + sum w_j + sum v_j``, by the identity of a certificate.

    ``w_j`` stands for ``x_j``, and ``v_j`` for ``1 - x_j``, times a non-negative affine function.
    Consumes the objective and the quadratic rows, which are deactivated. Creates the block
    ``model.lbb`` with at most two rows for each binary, and three for each product in a quadratic
    row. Its LP relaxation is at least as strong as ``model.lbb.bound``, which is certified.
    """

    CONFIG = CONFIG

    def _rewrite(self, model: Any, config: Any) -> Rewrite:
        from pyomo_lbb.modeling.compact_milp import reformulate

        return Rewrite(*reformulate(model, config))
