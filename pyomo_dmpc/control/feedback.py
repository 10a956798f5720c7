"""A feedback law in the place of a controller."""

from typing import Any

import numpy as np

from pyomo_dmpc.control.base import BaseController
from pyomo_dmpc.control.binding import BoundLaw, outputs_of
from pyomo_dmpc.control.laws import Law, LinearizingLaw
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.sample import starting_point
from pyomo_dmpc.modeling.data.documents import saved_array
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import Assignments, overridden


class FeedbackController(BaseController):
    """Apply a law at each sample, and hold its moves. It runs in ``simulate`` and ``compare``.

    The model gives the names, the inputs' bounds and the cost of a run. A missing measurement
    keeps its last value. If the law has no finite move, the inputs stay, flagged ``"failed"``.

    Parameters
    ----------
    model, inputs, sample_time, schedule, validate
        As for ``Controller``.
    law : optional
        A ``PID``, a ``LinearizingLaw``, the result of ``learn_pid`` or ``learn_policy``, or a
        function ``law(time, measurements)`` that returns a dict of inputs. None is the open loop.
    outputs : list, optional
        What a function measures. By default the states.
    setpoints : dict or DataFrame, optional
        Of the law's outputs and inputs, over time. By default they are those that it was learned
        at, or else the centres of the objective's squares and the inputs' starting values.
    estimator : optional
        With one, ``step`` takes its outputs, and the law gets its estimates.
    """

    def __init__(
        self,
        model: Any,
        law: Any = None,
        inputs: Any = None,
        sample_time: float | None = None,
        *,
        outputs: Any = None,
        setpoints: Any = None,
        schedule: Any = None,
        estimator: Any = None,
        validate: bool = True,
    ) -> None:
        if outputs is not None and isinstance(law, Law):
            raise ValueError("outputs= is for a function. This law names its own, so leave it out.")
        self._given = law, outputs
        self._law: BoundLaw
        #: The quantities that had set points when the law was bound.
        self._bound_for: set[Series] | None = None
        super().__init__(
            model, inputs, sample_time, schedule, False, estimator, setpoints, validate
        )

    def _set_up(self, horizon: Horizon) -> None:
        law, outputs = self._given
        # Other laws read no equation, and may have a state to keep, such as an integral.
        if self._bound_for != set(self._setpoints) or isinstance(law, LinearizingLaw):
            sensed = [series for series in horizon.states if series not in horizon.memories]
            reads = outputs_of(horizon, outputs, "outputs") or sensed
            self._law = BoundLaw(law, horizon, horizon.sample_time, reads, self._setpoints)
            self._bound_for = set(self._setpoints)
            self._first = starting_point(horizon)[[horizon.number(s) for s in self._law.measured]]
        else:
            self._law.follow_objective(horizon)
        self._label, self._measured = self._law.label, self._law.measured
        if self._filter is None:
            return
        estimated = {*horizon.states, *self._filter.model.outputs}
        if unknown := [series for series in self._measured if series not in estimated]:
            raise ValueError(
                f"The law reads '{unknown[0].name}', which is no state. Add it to the "
                "estimator's outputs."
            )

    def _restart(self) -> None:
        super()._restart()
        self._values = dict(zip(self._law.measured, self._first.tolist(), strict=True))
        self._law.restart()

    def _decide(self, measured: Array, previous: Array, flags: list[str]) -> Array:
        horizon = self._horizon
        parameters: Assignments = []
        estimated: list[tuple[Series, float]] = []
        if self._filter is None:
            self._instruments.screen(self._measured, measured, flags)
        else:
            states, parameters, _ = self._estimate(measured, measured, previous, flags)
            estimated += zip(horizon.states, states.tolist(), strict=True)
        found = [*zip(self._measured, measured.tolist(), strict=True), *estimated]
        self._values |= {series: number for series, number in found if number == number}
        values = np.array([[self._values[series] for series in self._law.measured]])
        setpoints = self._present_setpoints()
        moves = np.full(len(previous), np.nan)
        if np.isfinite(values).all():
            with overridden(parameters):
                moves = self._law(self._now, values, setpoints)[0]
        if not np.isfinite(moves).all():
            flags.append("failed")
            moves = previous
        applied = np.asarray(np.clip(moves, *self._move_limits(previous)))
        if self._manual.levels and self._law.pid is not None:
            # The integral follows an input in manual, so that it comes back without a bump.
            missed = np.where(self._manual.among(horizon.inputs), applied - moves, 0.0)
            moved = [horizon.inputs.index(series) for series in self._law.moved]
            self._law.pid.integral = self._law.pid.integral + missed[moved]
        return applied

    def _saved_parts(self) -> dict[str, Any]:
        parts: dict[str, Any] = {"values": {s.name: v for s, v in self._values.items()}}
        if (pid := self._law.pid) is not None and pid.last_error is not None:
            integral = np.broadcast_to(pid.integral, (1, len(self._law.moved)))
            parts["pid"] = {"error": pid.last_error[0], "integral": integral[0]}
        return parts

    def _restore_parts(self, parts: dict[str, Any]) -> None:
        saved = parts.get("values", {})
        self._values |= {s: float(saved[s.name]) for s in self._values if s.name in saved}
        if (pid := self._law.pid) is not None and "pid" in parts:
            pid.last_error = saved_array(parts["pid"]["error"], len(self._law.measured))[None]
            pid.integral = saved_array(parts["pid"]["integral"], len(self._law.moved))[None]
