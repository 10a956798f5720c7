"""Tie a law, or a user's function, to the variables of a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_dmpc.control.laws import FeedbackLoop, Law, RunningPid
from pyomo_dmpc.control.objective_setpoints import ObjectiveSetpoints
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.sample import resting_inputs
from pyomo_dmpc.modeling.data.tables import plain
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import pairs
from pyomo_dmpc.modeling.time.horizon import Horizon, as_list
from pyomo_dmpc.modeling.time.named_values import ValuesByName
from pyomo_dmpc.modeling.time.series import Series


def series_named(horizon: Horizon, name: str) -> Series:
    """A column's name may leave out the index of time."""
    for series in horizon.states + horizon.inputs:
        if plain(series.name) == plain(name):
            return series
    return horizon.catalogue.one(name)


def outputs_of(horizon: Horizon, keys: Any, option: str) -> list[Series]:
    found = (
        s for key in as_list([] if keys is None else keys) for s in horizon.output(key, option)
    )
    return list(dict.fromkeys(found))


class BoundLaw:
    """``reads`` is what a function gets. ``given`` are the quantities that will have set points."""

    def __init__(
        self, law: Any, horizon: Horizon, step: float, reads: list[Series], given: Any = ()
    ) -> None:
        self._law, self._horizon, self.measured = law, horizon, reads
        self._resting, self._bounds = resting_inputs(horizon), horizon.input_bounds()
        self.label = "open loop" if law is None else getattr(law, "__name__", type(law).__name__)
        #: The inputs that a ``Law`` moves. A function says in each answer which it does.
        self.moved: list[Series] = []
        if not isinstance(law, Law):
            if law is not None and not callable(law):
                raise TypeError(
                    f"The law is a {type(law).__name__}. Give a PID, a LinearizingLaw, a learned "
                    "law, or a function of the time and the measurements."
                )
            return
        self._outputs = outputs_of(
            horizon, [series_named(horizon, name).name for name in law.outputs], "The law"
        )
        self._inputs = [series_named(horizon, name) for name in law.inputs] or horizon.inputs
        if faulty := sorted(
            set(self._inputs) - set(horizon.inputs), key=lambda series: series.name
        ):
            series = faulty[0]
            raise ValueError(
                f"The law moves '{series.name}', but the inputs are {listed(horizon.inputs)}. "
                "Add it to inputs=."
            )
        self.label, self.measured = (
            law._label,
            horizon.states if law._reads_states else self._outputs,
        )
        self.moved = self._inputs
        self._moved = [horizon.inputs.index(series) for series in self._inputs]
        lower, upper = (side[self._moved] for side in self._bounds)
        self._loop = FeedbackLoop(step, lower, upper, horizon, self._outputs)
        self._center = {series_named(horizon, name): level for name, level in law._center.items()}
        self._given = set(given)
        self.follow_objective(horizon)
        self._check_setpoints(self._given)
        self._moves = law._start(self._loop)

    def follow_objective(self, horizon: Horizon) -> None:
        """Read the set points that the objective states, at first and after each edit."""
        if not isinstance(self._law, Law):
            return
        self._references = ObjectiveSetpoints(horizon)
        stated = {*self._given, *self._center, *self._references}
        if lacking := sorted(series.name for series in self._outputs if series not in stated):
            raise ValueError(
                f"The law has no set point for '{lacking[0]}', and the objective states none. "
                "Give it in setpoints=."
            )

    def _check_setpoints(self, given: set[Series]) -> None:
        if faulty := sorted(
            given - {*self._outputs, *self._horizon.inputs}, key=lambda series: series.name
        ):
            series = faulty[0]
            raise ValueError(
                f"setpoints= names '{series.name}', but the law controls {listed(self._outputs)}. "
                "Give set points of those and of the inputs."
            )
        lacking = [s for s in self._outputs + self._inputs if s not in given]
        if self._law._needs_steady_state and given & set(self._outputs) and lacking:
            raise ValueError(
                "A learned policy acts on the deviations from a steady state, but setpoints= "
                f"lacks {listed(lacking, 12)}. Give all its states and inputs, or none."
            )

    def restart(self) -> None:
        if isinstance(self._law, Law) and not self._law._reads_states:
            self._moves = self._law._start(self._loop)

    @property
    def pid(self) -> RunningPid | None:
        """The law's state, if it has one."""
        moves = getattr(self, "_moves", None)
        return moves if isinstance(moves, RunningPid) else None

    def stated_setpoints(self) -> dict[Series, float]:
        """Those of the objective, and those that the law was learned at."""
        return self._references.read() | self._center if isinstance(self._law, Law) else {}

    def track(
        self, now: float, values: Array, setpoints: Mapping[Series, Any], applied: Array
    ) -> None:
        """Give a PID the integral with which it would have made the ``applied`` moves."""
        if self.pid is not None:
            missed = applied - self(now, values, setpoints)
            self.pid.integral = self.pid.integral + missed[:, self._moved]

    def __call__(self, now: float, values: Array, setpoints: Mapping[Series, Any]) -> Array:
        """All inputs, with a row for each run; NaN where the law has no move. Not yet clipped."""
        horizon, count = self._horizon, len(values)
        resting = dict(zip(horizon.inputs, self._resting, strict=True))

        def table(levels: Mapping[Series, Any], chosen: list[Series]) -> Array:
            return np.column_stack([np.broadcast_to(levels[s], count) for s in chosen]).astype(
                float
            )

        if not isinstance(self._law, Law):
            moves = table({**resting, **setpoints}, horizon.inputs)
            for row, own in zip(moves, values, strict=True):
                if self._law is not None and np.isfinite(own).all():
                    self._ask(now, own, row)
            return moves
        levels = {**resting, **self.stated_setpoints(), **setpoints}
        moves = table(levels, horizon.inputs)
        with np.errstate(invalid="ignore", over="ignore"):
            targets = table(levels, self._outputs)
            moves[:, self._moved] = self._moves(values, targets, moves[:, self._moved])
        return moves

    def _ask(self, now: float, values: Array, moves: Array) -> None:
        horizon, names = self._horizon, (series.name for series in self.measured)
        answer = self._law(
            now, ValuesByName(horizon.catalogue, zip(names, values.tolist(), strict=True))
        )
        if answer is None:
            raise TypeError(
                f"The law '{self.label}' returned None. Return a dict of inputs; an empty one "
                "leaves them at their set points."
            )
        for key, move in pairs(answer, "The result of a law"):
            series = (
                series_named(horizon, key) if isinstance(key, str) else horizon.catalogue.one(key)
            )
            if series not in horizon.inputs:
                raise ValueError(
                    f"The law moves '{series.name}', but the inputs are {listed(horizon.inputs)}. "
                    "Return only those."
                )
            moves[horizon.inputs.index(series)] = np.nan if move is None else move
