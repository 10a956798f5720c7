"""A feedback law that takes over while a controller has no fresh plan."""

import logging
from typing import Any

import numpy as np

from pyomo_dmpc.control.binding import BoundLaw, series_named
from pyomo_dmpc.control.laws import Law
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.sample import algebraic_equations_at
from pyomo_dmpc.estimation.model import bounds_of
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series

logger = logging.getLogger("pyomo.dmpc")

#: The states, and the valid measurements.
Known = dict[Series, float]


class FallbackLaw:
    """``measured`` are the controller's states or outputs. A function gets those and the states."""

    def __init__(self, law: Any, horizon: Horizon, measured: list[Series]) -> None:
        self._horizon = horizon
        reads = [s for s in dict.fromkeys(horizon.states + measured) if s not in horizon.memories]
        has_own_center = not isinstance(law, Law) or law._needs_steady_state
        #: The outputs whose set points come from the controller.
        self._controlled = [] if has_own_center else [series_named(horizon, n) for n in law.outputs]
        self._law = BoundLaw(law, horizon, horizon.sample_time, reads, self._controlled)
        self._algebraic = [s for s in self._law.measured if s not in horizon.states]
        self._equations = None
        if self._algebraic:
            self._equations, self._positions = self._output_equations()
        self.restart()

    def restart(self) -> None:
        self._is_active = False
        self._standby: tuple[Known, Array] | None = None
        #: The outputs at the takeover, which stand in for set points that nothing states.
        self._held: Known = {}

    def stand_by(self, known: Known, applied: Array) -> None:
        """For a step with a fresh plan."""
        self._is_active, self._standby = False, (known, applied)

    def moves(
        self, now: float, known: Known, setpoints: Known, previous: Array, planned: Array
    ) -> Array | None:
        """None if the law has no move. The inputs that it leaves alone follow the old plan."""
        try:
            values = self._values(known, previous)
            if not self._is_active:
                self._take_over(now, setpoints, *(self._standby or (known, previous)), previous)
            moves = self._law(now, values[None], self._setpoints(setpoints, planned))[0]
        except Exception as error:
            # It may be the user's own function, and the plant still needs its moves.
            logger.warning("The fallback raised %s: %s", type(error).__name__, error)
            return None
        return moves if np.isfinite(moves).all() else None

    def _take_over(
        self, now: float, setpoints: Known, known: Known, applied: Array, previous: Array
    ) -> None:
        """As if the law had made the last move, from what was known then. So there is no bump."""
        values = self._values(known, applied)
        self._held = dict(zip(self._law.measured, values.tolist(), strict=True))
        self._law.restart()
        self._law.track(now, values[None], self._setpoints(setpoints, previous), previous)
        self._is_active = True

    def _setpoints(self, given: Known, planned: Array) -> Known:
        """The controller's, or the objective's. Under a limit, the law must aim no further."""
        horizon, levels = self._horizon, self._held | self._law.stated_setpoints() | given
        lower, upper = bounds_of([series.at[horizon.next] for series in self._controlled])
        wanted = np.clip([levels[series] for series in self._controlled], lower, upper)
        inputs = zip(horizon.inputs, planned.tolist(), strict=True)
        left_alone = {series: move for series, move in inputs if series not in self._law.moved}
        return dict(zip(self._controlled, wanted.tolist(), strict=True)) | left_alone

    def _values(self, known: Known, applied: Array) -> Array:
        if self._equations is not None and not all(s in known for s in self._algebraic):
            states = np.array([known[series] for series in self._horizon.states])
            solved = self._equations.solve(
                self._equations.place(self._equations.read(), states, applied)
            )
            known = (
                dict(zip(self._algebraic, solved[self._positions].tolist(), strict=True)) | known
            )
        return np.array([known[series] for series in self._law.measured])

    def _output_equations(self) -> tuple[Any, Any]:
        for point in (self._horizon.start, self._horizon.next):
            equations = algebraic_equations_at(self._horizon, point)
            positions = equations.where(series.at[point] for series in self._algebraic)
            if len(positions) == len(self._algebraic) and equations.unknown[positions].all():
                return equations, positions
        raise ValueError(
            f"The fallback reads {listed(self._algebraic)}, which the states do not determine. "
            "Let it read states, or variables that follow from them."
        )
