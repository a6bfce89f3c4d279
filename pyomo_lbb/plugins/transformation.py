"""What the transformations share: options, the block ``lbb``, and undoing."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.config import ConfigDict
from pyomo.core import Block, Reals, Suffix, UnitInterval
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.transformation import ReverseTransformationToken, Transformation

from pyomo_lbb.errors import ModelError, OptionError
from pyomo_lbb.plugins.options import configured

BLOCK = "lbb"
_CLONE_DEPTH = 1_000_000
_SCOPE = "pyomo_lbb"
_COMPONENT_OPTIONS = {"variables", "multiply", "arcs", "incumbent"}


@dataclass
class Edits:
    """The changes to the user's own components: planned, then applied, and perhaps undone."""

    deactivated: list[Any] = field(default_factory=list)
    #: Each variable with its domain, bounds and value as they were.
    relaxed: list[tuple[Any, ...]] = field(default_factory=list)

    def relax(self, variable: Any) -> None:
        # The public accessors would merge the declared bounds with those of the domain.
        self.relaxed.append((variable, variable.domain, variable._lb, variable._ub, variable.value))

    def apply(self) -> None:
        for component in self.deactivated:
            component.deactivate()
        for variable, *_ in self.relaxed:
            lower, upper = variable.bounds
            if lower is not None and upper is not None and lower > -1 and upper < 2:
                variable.domain = UnitInterval
            else:
                variable.lower, variable.upper = variable.lower, variable.upper
                variable.domain = Reals

    def refuse_outside(self, copy: Any) -> None:
        """A copy of a block still shares all that lies outside it with the original."""
        for component in (*self.deactivated, *(entry[0] for entry in self.relaxed)):
            owner = component.parent_block()
            while owner is not None and owner is not copy:
                owner = owner.parent_block()
            if owner is None:
                raise ModelError(
                    f"{component.name!r} lies outside the block, so transforming a copy would "
                    "change the original. Clone the whole model, and call apply_to on its block."
                )

    def undo(self) -> None:
        for component in self.deactivated:
            component.activate()
        for variable, domain, lower, upper, value in self.relaxed:
            variable.domain, variable._lb, variable._ub = domain, lower, upper
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)


class Rewrite(NamedTuple):
    """A finished block, the edits that go with it, and what the block is to remember."""

    block: Any
    edits: Edits
    state: Mapping[str, Any] = {}


class ModelTransformation(Transformation):
    """A transformation whose ``create_using`` maps component options onto the clone."""

    CONFIG: ConfigDict

    def _rewrite(self, model: Any, config: Any) -> Rewrite:
        """Build the block. The model is not changed."""
        raise NotImplementedError

    def _transform(self, model: Any, config: Any, is_copy: bool) -> Any:
        """Change the model, and return the token that undoes it."""
        block, edits, state = self._rewrite(model, config)
        if is_copy:
            edits.refuse_outside(model)
        edits.apply()
        model.add_component(BLOCK, block)
        block.private_data(_SCOPE).update(state, edits=edits)
        return ReverseTransformationToken(type(self), model, [], {"block": block})

    def _apply_to(self, model: Any, **options: Any) -> Any:
        return self._apply(model, {**options.pop("options", {}), **options}, is_copy=False)

    def _apply(self, model: Any, options: dict[str, Any], is_copy: bool) -> Any:
        config = configured(self.CONFIG(), options)
        if config.reverse is None:
            return self._transform(model, config, is_copy)
        block, token = model.component(BLOCK), config.reverse
        if (
            not isinstance(token, ReverseTransformationToken)
            or token.transformation is not type(self)
            or not self._is_in_force(block, token.reverse_dict)
        ):
            raise OptionError(
                f"reverse is not the token of the transformation in force on {model.name!r}. "
                "Pass what apply_to returned, once, with the same model and not a clone."
            )
        return self._undo(model, block, token.reverse_dict)

    def _create_using(self, model: Any, **options: Any) -> Any:
        # Pyomo's own version deep-copies every option, which fails on an iterator.
        options = {**options.pop("options", {}), **options}
        memo: dict[Any, Any] = {}
        from pyomo_lbb.plugins.extraction import check_is_model

        check_is_model(model)
        with _deep_recursion():
            clone = model.clone(memo)
        # Nodes and costs hold no components, and a tuple must not turn into a list.
        mapped = {key: _on_clone(options[key], memo) for key in _COMPONENT_OPTIONS & set(options)}
        self._apply(clone, {**options, **mapped}, is_copy=True)
        return clone

    def _is_in_force(self, block: Any, undo: dict[str, Any]) -> bool:
        return undo["block"] is block

    def _undo(self, model: Any, block: Any, undo: dict[str, Any]) -> None:
        state_of(block)["edits"].undo()
        forget(model, block.component_data_objects())
        model.del_component(block)


@contextmanager
def _deep_recursion() -> Iterator[None]:
    """Pyomo clones an expression with several calls for each of its levels."""
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(max(before, _CLONE_DEPTH))
    try:
        yield
    finally:
        if before < _CLONE_DEPTH:
            sys.setrecursionlimit(before)


def forget(model: Any, components: Iterable[Any]) -> None:
    """Remove what a solver stored for components that are about to be deleted."""
    owned = ComponentSet(components)
    for suffix in model.model().component_objects(Suffix):
        for key in [key for key in suffix if key in owned]:
            del suffix[key]


def state_of(block: Any) -> dict[str, Any]:
    """What a transformation stored on its block. It survives cloning and pickling."""
    if _SCOPE not in (getattr(block, "_private_data", None) or {}):
        return {}
    return block.private_data(_SCOPE)


def refuse_second_application(model: Any) -> None:
    owners = list(model.block_data_objects(descend_into=Block))
    parent = model.parent_block()
    while parent is not None:
        owners.append(parent)
        parent = parent.parent_block()
    for owner in owners:
        if state_of(owner.component(BLOCK)):
            raise ModelError(
                f"Block {owner.component(BLOCK).name!r} shows that the model is already "
                "transformed. Undo that with reverse=token, or use create_using on the original."
            )
    if hasattr(model, BLOCK):
        raise ModelError(f"Model {model.name!r} has its own component {BLOCK!r}. Rename it.")


def _on_clone(value: Any, memo: dict[Any, Any]) -> Any:
    if isinstance(value, ComponentBase):
        return memo.get(id(value), value)
    if isinstance(value, ComponentMap):
        return ComponentMap((_on_clone(key, memo), item) for key, item in value.items())
    if isinstance(value, Mapping):
        return {key: _on_clone(item, memo) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [_on_clone(item, memo) for item in value]
    return value
