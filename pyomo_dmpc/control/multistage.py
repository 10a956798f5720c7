"""Multi-stage scenario MPC."""

from typing import Any

from pyomo_dmpc.control.solving import Solving


class ScenarioSolving(Solving):
    def __init__(
        self,
        solver: Any,
        realtime: bool | int,
        options: dict[str, Any],
        uncertain: Any,
        robust_horizon: int,
    ) -> None:
        raise NotImplementedError
