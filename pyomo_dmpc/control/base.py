"""What all controllers share: the clock, the measurements, the data and the estimator."""

import logging
import math
import time
from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.control.schedule import Schedule, Signal, throughout
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.dynamics.discretized.sample import resting_inputs
from pyomo_dmpc.estimation.choose import RunningEstimator, start_filter
from pyomo_dmpc.modeling.arcs import expand_arcs
from pyomo_dmpc.modeling.expressions.table import expressions_of
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import pairs
from pyomo_dmpc.modeling.problem import read_problem, require_concrete, stated_problem
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.named_values import Moves, ValuesByName
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import Assignments, are_same, overridden

logger = logging.getLogger("pyomo.dmpc")


class BaseController:
    """A subclass builds its parts in ``_set_up``, and chooses its moves in ``_decide``."""

    _label: str
    _previous: Array | None
    #: After an edit, the estimator that has the equations of the sample under way.
    _outgoing_filter: RunningEstimator | None = None
    _deadline: float | None = None
    #: Whether the estimator, by default, gives each output a bias.
    _tracks_setpoints = False

    def __init__(
        self,
        model: Any,
        inputs: Any,
        sample_time: float | None,
        schedule: Any,
        preview: bool,
        estimator: Any,
    ) -> None:
        require_concrete(model)
        self._preview, self._estimator = preview, estimator
        self._soft: dict[Series, tuple[Any, Any]] = {}
        self._setpoints: dict[Series, Signal] = {}
        self._filter: RunningEstimator | None = None
        # Expanded for good: otherwise every step would make new rows, and compile them again.
        expansion = expand_arcs(model)
        try:
            horizon = Horizon(expressions_of(read_problem(model)), inputs, sample_time)
            self._schedule = Schedule.read(horizon, schedule, "schedule")
            with overridden(self._schedule.settings(horizon.start, preview)):
                self._adopt(horizon)
        except BaseException:
            expansion.undo()
            raise
        self._restart()

    def step(self, measurements: Any = None) -> Moves:
        """Return the inputs for the coming sample, by name, always within their bounds.

        ``measurements`` gives the states, or the estimator's outputs. It may also give Params
        and fixed variables, which then hold until further notice, and the inputs that were
        really applied. One that is NaN, None or left out is replaced by its prediction.

        If the solve fails or is late, the previous plan goes on. The result's ``flags`` hold
        ``"failed"``, ``"late"``, ``"missing NAME"``, ``"clipped"``, ``"unreachable"``,
        ``"estimator failed"``, ``"sontag"`` or ``"outside"``.
        """
        self._started = time.perf_counter()
        self._before_step()
        readings = self._read(measurements)
        horizon = self._horizon
        flags = [f"missing {series.name}" for series in self._missing(readings)]
        given = {series: number for series, number in readings.items() if number == number}
        applied = zip(horizon.inputs, self._latest_moves().tolist(), strict=True)
        previous = np.array([given.get(series, move) for series, move in applied])
        self._held |= {s: (given[s], _values_of(s)) for s in given.keys() - self._expected}
        with overridden(self._data()):
            measured = np.array([given.get(series, np.nan) for series in self._measured])
            self._previous = self._decide(measured, previous, flags)
            if self._filter is not None:
                self._filter.note(self._previous)
        self._steps += 1
        names = (series.name for series in horizon.inputs)
        moves = Moves(horizon.catalogue, zip(names, self._previous.tolist(), strict=True))
        moves.flags = tuple(dict.fromkeys(flags))
        return moves

    def _latest_moves(self) -> Array:
        return resting_inputs(self._horizon) if self._previous is None else self._previous

    def _decide(self, measured: Array, previous: Array, flags: list[str]) -> Array:
        raise NotImplementedError

    def _outcome(self) -> tuple[bool, Any]:
        """Whether the latest step was optimal, and its solver's report if there is one."""
        return False, None

    def _set_up(self, horizon: Horizon) -> None:
        """Build all that is derived from the model's equations, at first and after each edit."""
        raise NotImplementedError

    def _adopt(self, horizon: Horizon) -> None:
        self._horizon, self._measured = horizon, horizon.states
        if self._estimator is not None:
            self._filter = start_filter(horizon, self._estimator, self._tracks_setpoints)
        self._set_up(horizon)
        if self._filter is not None:
            self._measured = self._filter.model.outputs
        self._expected = {*self._measured, *horizon.inputs}
        #: Which variables were free when the parts were built. It is empty while they are not.
        self._built_for = horizon.free()

    def _is_edited(self) -> bool:
        """Whether rows, the objective or the choice of fixed variables have changed since."""
        horizon = self._horizon
        with stated_problem(horizon.model) as problem:
            is_same = horizon.expressions.describes(problem)
            return not (is_same and np.array_equal(self._built_for, horizon.free()))

    def _read_again(self) -> None:
        """After an edit. The clock, the estimate and the latest moves stay."""
        old, self._built_for = self._horizon, np.zeros(0, bool)
        if self._outgoing_filter is None and self._steps:
            self._outgoing_filter = self._filter
        expand_arcs(old.model)
        expressions = expressions_of(read_problem(old.model))
        with old.keeping_roles():
            inputs = [series.member for series in old.inputs]
            horizon = Horizon(expressions, inputs, old.sample_time, old.catalogue)
        with overridden(self._data()):
            self._adopt(horizon)

    def _follow_edits(self) -> None:
        if self._is_edited():
            self._read_again()

    def _before_step(self) -> None:
        self._follow_edits()

    @property
    def _now(self) -> float:
        return self._horizon.start + self._steps * self._horizon.sample_time

    def _restart(self) -> None:
        """Forget the past, so that the next step starts from the model's own values."""
        self._steps, self._previous, self._outgoing_filter = 0, None, None
        #: Data that ``step`` was given, with the values that the model had at the time.
        self._held: dict[Series, tuple[float, list[Any]]] = {}
        self.estimates = ValuesByName(self._horizon.catalogue)
        if self._filter is not None:
            self._filter.reset()

    def _estimate(
        self, expected: Array, measured: Array, previous: Array, flags: list[str]
    ) -> tuple[Array, Assignments, dict[Series, float]]:
        """The states, parameters and biases. ``expected`` stands in for missing states."""
        horizon, estimator = self._horizon, self._filter
        quantities, biases = horizon.states, {}
        if estimator is None:
            estimate = np.where(np.isnan(measured), expected, measured)
        else:
            try:
                self._update_estimate(estimator, measured, previous)
            except Unsolvable as error:
                logger.warning("The estimator keeps its last estimate, because %s.", error)
                flags.append("estimator failed")
            quantities, estimate = estimator.model.quantities, estimator.mean
            biases = dict(zip(self._measured, estimate[len(quantities) :].tolist(), strict=False))
        found = list(zip(quantities, estimate.tolist(), strict=False))
        self.estimates = ValuesByName(horizon.catalogue, ((s.name, number) for s, number in found))
        self.estimates.update((f"{series.name} bias", bias) for series, bias in biases.items())
        parameters = [pair for item in found[len(horizon.states) :] for pair in throughout(*item)]
        return estimate[: len(horizon.states)], parameters, biases

    def _update_estimate(
        self, estimator: RunningEstimator, measured: Array, previous: Array
    ) -> None:
        """An edit counts from now on, so the sample that has ended keeps its old equations."""
        outgoing, self._outgoing_filter = self._outgoing_filter, None
        if outgoing is None or outgoing.model.quantities != estimator.model.quantities:
            estimator.update(measured, previous)
            return
        try:
            outgoing.update(measured, previous)
        finally:
            estimator.continue_from(outgoing)

    def _data(self) -> Assignments:
        """What the schedule says, and what ``step`` was told. A later edit overrules the latter."""
        held = []
        for series, (number, values_then) in list(self._held.items()):
            if are_same(_values_of(series), values_then):
                held += throughout(series, number)
            else:
                del self._held[series]
        return self._schedule.settings(self._now, self._preview) + held

    def _read(self, measurements: Any) -> dict[Series, float]:
        if hasattr(measurements, "get_data"):
            measurements = measurements.get_data()
        readings = {}
        for key, reading in pairs(measurements, "step"):
            series = self._horizon.catalogue.one(key)
            if not self._accepts(series):
                # An edit may have made it a state.
                self._follow_edits()
            if not self._accepts(series):
                kind = "a state of the controller" if self._filter is None else "an output"
                raise ValueError(
                    f"'{key}' is not {kind}, an input, a Param or a fixed variable. "
                    f"The controller measures {listed(self._measured)}."
                )
            try:
                number = np.nan if reading is None or reading is pd.NA else float(reading)
            except (TypeError, ValueError):
                raise ValueError(
                    f"The measurement of '{series.name}' is {reading!r}. Give a number, "
                    "or NaN to use the prediction."
                ) from None
            readings[series] = number if math.isfinite(number) else np.nan
        return readings

    def _accepts(self, series: Series) -> bool:
        return series in self._expected or all(member.is_fixed() for member in series.at.values())

    def _due(self) -> list[Series]:
        if self._filter is None:
            memories = self._horizon.memories
            return [s for s in self._measured if s not in memories] if memories else self._measured
        every = zip(self._measured, self._filter.model.every, strict=True)
        return [series for series, period in every if self._steps % period == 0]

    def _missing(self, readings: dict[Series, float]) -> list[Series]:
        missing = [series for series in self._due() if math.isnan(readings.get(series, np.nan))]
        others = (s for s, number in readings.items() if number != number)
        return missing + [series for series in others if series not in self._measured]


def _values_of(series: Series) -> list[Any]:
    return [member._value for member in series.at.values()]
