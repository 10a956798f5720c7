"""``TransformationFactory("dmpc.decompose")``."""

from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.core import ComponentUID, Transformation, TransformationFactory
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.transformation import ReverseTransformationToken

from pyomo_dmpc.modeling.options import configure, declare, typed
from pyomo_dmpc.modeling.problem import require_concrete
from pyomo_dmpc.modeling.record import BLOCK_NAME, find_decomposition, record_of
from pyomo_dmpc.partition.options import SplitOptions


@TransformationFactory.register(
    "dmpc.decompose", doc="Split a flowsheet into subsystems and coupling constraints."
)
class Decompose(Transformation):
    """Split a model into subsystems that share no free variable.

    ``min f(x)`` subject to ``c(x)`` becomes ``min sum_i f_i(x_i, s_i)`` subject to
    ``c_i(x_i, s_i)`` and ``s_i = x_j``, where ``s_i`` holds the copies of the variables that
    subsystem ``i`` reads from others. Rows stay where they are and stay active; those that
    read a foreign variable are rewritten to read its copy. ``apply_to`` returns the token
    for ``reverse=``.
    """

    CONFIG = declare(SplitOptions, ConfigDict("dmpc.decompose"))
    CONFIG.declare(
        "reverse", ConfigValue(None, None, "The token that apply_to returned, to undo it.")
    )

    def apply_to(self, model: Any, **options: Any) -> Any:
        require_concrete(model)
        return self._apply_to(model, **options)

    def create_using(self, model: Any, **options: Any) -> Any:
        require_concrete(model)
        if options.get("subsystems") is not None:
            from pyomo_dmpc.partition.blocks import read_members

            # A clone would silently adopt foreign blocks, and cannot follow slices.
            options["subsystems"] = read_members(options["subsystems"], model)
        for name in ("inputs", "outputs", "steady_state", "scale"):
            if options.get(name) is not None:
                options[name] = _by_name(options[name], model)
        return self._create_using(model, **options)

    def _apply_to(self, model: Any, **options: Any) -> Any:
        from pyomo_dmpc.partition.decompose.build import decompose, restore

        config = configure(self.CONFIG, options, "dmpc.decompose")
        if config.reverse is not None:
            self._check_token(config.reverse, model)
            restore(model.component(BLOCK_NAME))
            return None
        if find_decomposition(model) is not None or any(
            record_of(block) is not None for block in model.block_data_objects()
        ):
            raise ValueError(
                f"Model '{model.name}' is already decomposed. To split it another way, first "
                "undo that with apply_to(model, reverse=token); apply_to returned the token."
            )
        if hasattr(model, BLOCK_NAME):
            raise ValueError(
                f"Model '{model.name}' already has an attribute '{BLOCK_NAME}', where the "
                "subsystems would go. Rename it."
            )
        block = decompose(model, typed(SplitOptions, config))
        return ReverseTransformationToken(type(self), model, [], {"block": block})

    def _check_token(self, token: Any, model: Any) -> None:
        if not isinstance(token, ReverseTransformationToken):
            raise ValueError(f"reverse= takes the token that apply_to returned, not {token!r}.")
        token.check_token_valid(type(self), model, [])
        if token.reverse_dict["block"] is not model.component(BLOCK_NAME):
            raise ValueError(
                f"This decomposition of model '{model.name}' is already undone. "
                "Use the token of the latest apply_to."
            )


def _by_name(given: Any, model: Any) -> Any:
    """Names lead to the clone's variables, where slices and loose References would not."""
    from pyomo_dmpc.modeling.time.horizon import as_list
    from pyomo_dmpc.modeling.time.series import members_of

    def names(key: Any) -> list[str]:
        return [str(ComponentUID(member, context=model)) for member in members_of(model, key)]

    is_mapping = hasattr(given, "items") and not isinstance(
        given, IndexedComponent_slice | ComponentBase
    )
    items = list(given.items()) if is_mapping else as_list(given)
    if items and all(isinstance(item, tuple) for item in items):
        return [(name, setting) for key, setting in items for name in names(key)]
    return [name for key in items for name in names(key)]
