"""``TransformationFactory("dmpc.decompose")``."""

from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue, In, PositiveInt
from pyomo.core import Transformation, TransformationFactory
from pyomo.core.base.transformation import ReverseTransformationToken

from pyomo_dmpc.modeling.options import configure
from pyomo_dmpc.modeling.problem import require_concrete
from pyomo_dmpc.modeling.record import BLOCK_NAME, find_decomposition, record_of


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

    CONFIG = ConfigDict("dmpc.decompose")
    CONFIG.declare(
        "method",
        ConfigValue(
            "auto",
            In(["auto", "units", "community"]),
            "'units' follows blocks and Arcs. 'community' groups whole trajectories that share "
            "equations. 'auto' takes units where the model has them.",
        ),
    )
    CONFIG.declare(
        "subsystems",
        ConfigValue(
            None, None, "The split by hand: names to lists of blocks, Vars or Constraints."
        ),
    )
    CONFIG.declare(
        "n_subsystems", ConfigValue(None, PositiveInt, "Merge neighbours down to this number.")
    )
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
        return self._create_using(model, **options)

    def _apply_to(self, model: Any, **options: Any) -> Any:
        from pyomo_dmpc.transform.build import decompose, restore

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
        block = decompose(model, config.method, config.subsystems, config.n_subsystems)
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
