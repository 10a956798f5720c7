"""Inputs that an operator has taken over. The plan knows that they stay, and uses the others."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.modeling.data.quantities import in_units_of
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.overrides import bounds_replaced
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series


class ManualInputs:
    def __init__(self) -> None:
        #: None leaves an input where it is, and follows its readback.
        self.levels: dict[Series, float | None] = {}

    @staticmethod
    def read(horizon: Horizon, given: list[tuple[Any, Any]]) -> dict[Series, float | None]:
        levels: dict[Series, float | None] = {}
        for key, setting in given:
            for series in horizon.catalogue.all(key):
                if series not in horizon.inputs:
                    raise ValueError(
                        f"manual names '{series.name}', which is no input. "
                        f"The inputs are {listed(horizon.inputs)}."
                    )
                levels[series] = None if setting is None else _level(horizon, series, setting)
        return levels

    def follows(self, series: Series) -> bool:
        return series in self.levels and self.levels[series] is None

    def among(self, inputs: list[Series]) -> Mask:
        return np.array([series in self.levels for series in inputs])

    def pinned(
        self, horizon: Horizon, previous: Array, limits: Callable[[Array], tuple[Array, Array]]
    ) -> AbstractContextManager[None]:
        """Equal bounds hold each at its level, or as near to that as its rate limit allows."""
        if not self.levels:
            return nullcontext()
        wanted = np.array([self.levels.get(series) for series in horizon.inputs], float)
        levels = np.clip(np.where(np.isnan(wanted), previous, wanted), *limits(previous))
        held = [
            (member, level)
            for series, level in zip(horizon.inputs, levels.tolist(), strict=True)
            if series in self.levels
            for member in series.at.values()
        ]
        pins = np.array([level for _, level in held])
        return bounds_replaced([member for member, _ in held], pins, pins)


def _level(horizon: Horizon, series: Series, setting: Any) -> float:
    what = f"The manual level of '{series.name}'"
    level = in_units_of(setting, series.member, what)
    lower, upper = (side[horizon.inputs.index(series)] for side in horizon.input_bounds())
    if not (math.isfinite(level) and lower <= level <= upper):
        raise ValueError(
            f"{what} is {level:g}. Give a number within its bounds, {lower:g} to {upper:g}, or "
            "None to leave it where it is."
        )
    return level
