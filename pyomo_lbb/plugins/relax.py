"""The transformation ``lbb.relax``."""

from typing import Any

from pyomo.common.config import Bool, ConfigDict, ConfigValue, In, document_kwargs_from_configdict
from pyomo.core import TransformationFactory

from pyomo_lbb.errors import ModelError
from pyomo_lbb.modeling.edits import BLOCK, Rewrite, state_of
from pyomo_lbb.plugins.base import ModelTransformation
from pyomo_lbb.plugins.options import declare_shared
from pyomo_lbb.support.choices import LP_METHODS

CONFIG = ConfigDict("lbb.relax")
CONFIG.declare(
    "method",
    ConfigValue(
        "rlt1",
        In(LP_METHODS),
        "``rlt1``, ``mixed_rlt1``, ``lbb_prime``, ``lbb_star``, ``exlbb`` or ``lbb``.",
    ),
)
CONFIG.declare(
    "form",
    ConfigValue(
        None,
        In(("lifted", "certificate")),
        "``lifted`` is the LP in ``(x, X)``; ``certificate`` is its dual, in the paper's "
        "variables. The default is ``certificate`` for ``exlbb`` and ``lifted`` elsewhere.",
    ),
)
CONFIG.declare(
    "keep_integrality",
    ConfigValue(False, Bool, "Keep the binaries binary and force ``X = xx'``: an exact MILP."),
)
CONFIG.declare(
    "zero_products",
    ConfigValue(True, Bool, "Drop the products that no feasible point sets to 1."),
)
CONFIG.declare(
    "multiply",
    ConfigValue(
        "all",
        None,
        "The rows that are multiplied: ``all``, ``equalities``, ``none`` or a list of "
        "constraints. The others are kept as they are.",
    ),
)
CONFIG.declare(
    "cuts",
    ConfigValue(False, Bool, "Add the odd clique inequalities that bind, as ``lbb.cuts``."),
)
declare_shared(CONFIG, "matrices", "variables", "points", "max_points", "max_nonzeros")
declare_shared(CONFIG, "assume_fixed_vars_permanent", "reverse")


@TransformationFactory.register("lbb.relax", doc="Relax a binary quadratic model to an LP.")
@document_kwargs_from_configdict(CONFIG)
class Relax(ModelTransformation):
    """Replace each product ``x_i x_j`` by ``X_ij``, tied to ``x`` by products of the rows.

    Consumes the objective and the quadratic rows (all rows, in certificate form), which are
    deactivated, and the integrality of the variables. Creates the block ``model.lbb``, whose
    ``objective`` has the bound as its optimal value. Mutable Params stay live.
    """

    CONFIG = CONFIG

    def _rewrite(self, model: Any, config: Any) -> Rewrite:
        from pyomo_lbb.modeling.relaxed_model import relax

        block, edits, relaxation = relax(model, config)
        return Rewrite(block, edits, {"relaxation": relaxation})

    def get_variables(self, model: Any) -> list[Any]:
        """The binaries, in the order by which the block's components index them."""
        return relaxation_of(model).source.binaries

    def get_product(self, model: Any, first: Any, second: Any) -> Any:
        """What stands for ``first * second``: a member of ``X``, or 0 for a zero product.

        In certificate form it is the row of ``matrix_inequality``, whose dual is the product.
        """
        relaxation, block = relaxation_of(model), model.component(BLOCK)
        positions = state_of(block).get("positions") or relaxation.source.positions()
        state_of(block)["positions"] = positions
        for variable in (first, second):
            if variable not in positions:
                raise ModelError(f"{str(variable)!r} is not a binary of the relaxed model.")
        i, j = sorted((positions[first], positions[second]))
        products = block.X if relaxation.form == "lifted" else block.matrix_inequality
        if (i, j) in products:
            return products[i, j]
        if i == j:
            return first
        if i * len(positions) + j in relaxation.zero_pairs:
            return 0
        raise ModelError(
            f"The relaxation needs no product of {first.name!r} and {second.name!r}, as no cost "
            "or row links them. Multiply their values instead."
        )

    def get_factors(self, model: Any, product: Any) -> tuple[Any, Any]:
        """The two binaries behind a result of :meth:`get_product`."""
        self._check_member(model, product, ("X", "matrix_inequality"))
        variables = relaxation_of(model).source.variables
        i, j = product.index()
        return variables[i], variables[j]

    def get_row_products(self, model: Any, constraint: Any) -> list[Any]:
        """The rows made by multiplying ``constraint``; in certificate form, their multipliers."""
        relaxation, block = relaxation_of(model), model.component(BLOCK)
        rows = [k for k, row in enumerate(relaxation.source.constraints) if row is constraint]
        if not rows:
            raise ModelError(f"{str(constraint)!r} is not a single row of the relaxed model.")
        return [
            component[side, j]
            for component in map(block.component, _PRODUCTS[relaxation.form])
            for side in (relaxation.side_rows == rows[0]).nonzero()[0].tolist()
            for j in range(relaxation.source.problem.size)
            if (side, j) in component
        ]

    def get_source_row(self, model: Any, row_product: Any) -> tuple[Any, Any]:
        """The constraint and the binary behind a result of :meth:`get_row_products`.

        The constraint is None where the row is one that the reductions added.
        """
        relaxation = relaxation_of(model)
        self._check_member(model, row_product, _PRODUCTS[relaxation.form])
        side, j = row_product.index()
        row, source = relaxation.side_rows[side], relaxation.source
        constraint = source.constraints[row] if row < len(source.constraints) else None
        return constraint, source.variables[j]

    def _check_member(self, model: Any, member: Any, names: tuple[str, ...]) -> None:
        relaxation_of(model)
        owner = member.parent_component() if hasattr(member, "parent_component") else member
        if owner is member or not any(owner is model.lbb.component(name) for name in names):
            raise ModelError(f"{str(member)!r} is not a member of {' or '.join(names)}.")


_PRODUCTS = {"lifted": ("row_products", "complement_products"), "certificate": ("Y", "V")}


def relaxation_of(model: Any) -> Any:
    state = state_of(getattr(model, BLOCK, None))
    if "relaxation" not in state:
        raise ModelError("The model has no block from lbb.relax. Apply lbb.relax first.")
    return state["relaxation"]
