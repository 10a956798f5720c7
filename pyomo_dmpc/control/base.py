"""What all controllers share: the clock, the measurements, the data and the estimator."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.control.schedule import Schedule, Signal, throughout
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.equations import Unsolvable
from pyomo_dmpc.dynamics.sample import resting_inputs
from pyomo_dmpc.estimation.choose import Filter
from pyomo_dmpc.modeling.arcs import expand_arcs
from pyomo_dmpc.modeling.expressions.table import expressions_of
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import pairs
from pyomo_dmpc.modeling.problem import read_problem, require_concrete
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.named_values import Moves, Named
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import Assignments, overridden

logger = logging.getLogger("pyomo.dmpc")


class BaseController:
    """A subclass sets itself up within ``_reading``, and chooses its moves in ``_decide``."""

    _label: str
    _previous: Array | None
    _filter: Filter | None = None
    _deadline: float | None = None

    def step(self, measurements: Any = None) -> Moves:
        """Return the inputs for the coming sample, by name, always within their bounds.

        ``measurements`` gives the states, or the estimator's outputs. It may also give Params
        and fixed variables, which then hold until further notice, and the inputs that were
        really applied. One that is NaN, None or left out is replaced by its prediction.

        If the solve fails or is late, the previous plan goes on. The result's ``flags`` hold
        ``"failed"``, ``"late"``, ``"missing NAME"``, ``"clipped"``, ``"unreachable"``,
        ``"estimator failed"``, ``"sontag"`` or ``"outside"``.
        """
        self._started, horizon = time.perf_counter(), self._horizon
        readings = self._read(measurements)
        flags = [f"missing {series.name}" for series in self._missing(readings)]
        given = {series: number for series, number in readings.items() if number == number}
        applied = zip(horizon.inputs, self._latest_moves().tolist(), strict=True)
        previous = np.array([given.get(series, move) for series, move in applied])
        self._held |= {s: given[s] for s in given.keys() - self._expected}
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

    @contextmanager
    def _reading(
        self, model: Any, inputs: Any, sample_time: float | None, schedule: Any, preview: bool
    ) -> Iterator[Horizon]:
        require_concrete(model)
        self._preview = preview
        self._soft: dict[Series, tuple[Any, Any]] = {}
        self._setpoints: dict[Series, Signal] = {}
        # Expanded for good: otherwise every step would make new rows, and compile them again.
        expansion = expand_arcs(model)
        try:
            self._horizon = horizon = Horizon(
                expressions_of(read_problem(model)), inputs, sample_time
            )
            self._schedule = Schedule.read(horizon, schedule, "schedule")
            self._measured = horizon.states
            with overridden(self._schedule.settings(horizon.start, preview)):
                yield horizon
        except BaseException:
            expansion.undo()
            raise
        if self._filter is not None:
            self._measured = self._filter.model.outputs
        self._restart()

    @property
    def _now(self) -> float:
        return self._horizon.start + self._steps * self._horizon.sample_time

    def _restart(self) -> None:
        """Forget the past, so that the next step starts from the model's own values."""
        self._steps, self._previous = 0, None
        self._held: dict[Series, float] = {}
        self.estimates = Named(self._horizon.catalogue)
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
                estimator.update(measured, previous)
            except Unsolvable as error:
                logger.warning("The estimator keeps its last estimate, because %s.", error)
                flags.append("estimator failed")
            quantities, estimate = estimator.model.quantities, estimator.mean
            biases = dict(zip(self._measured, estimate[len(quantities) :].tolist(), strict=False))
        found = list(zip(quantities, estimate.tolist(), strict=False))
        self.estimates = Named(horizon.catalogue, ((s.name, number) for s, number in found))
        self.estimates.update((f"{series.name} bias", bias) for series, bias in biases.items())
        parameters = [pair for item in found[len(horizon.states) :] for pair in throughout(*item)]
        return estimate[: len(horizon.states)], parameters, biases

    def _data(self) -> Assignments:
        held = [
            pair for series, number in self._held.items() for pair in throughout(series, number)
        ]
        return self._schedule.settings(self._now, self._preview) + held

    def _read(self, measurements: Any) -> dict[Series, float]:
        if hasattr(measurements, "get_data"):
            measurements = measurements.get_data()
        readings = {}
        for key, reading in pairs(measurements, "step"):
            series = self._horizon.catalogue.one(key)
            if series not in self._expected and not all(m.is_fixed() for m in series.at.values()):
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

    @cached_property
    def _expected(self) -> set[Series]:
        return {*self._measured, *self._horizon.inputs}

    def _due(self) -> list[Series]:
        if self._filter is None:
            return self._measured
        every = zip(self._measured, self._filter.model.every, strict=True)
        return [series for series, period in every if self._steps % period == 0]

    def _missing(self, readings: dict[Series, float]) -> list[Series]:
        missing = [series for series in self._due() if math.isnan(readings.get(series, np.nan))]
        others = (s for s, number in readings.items() if number != number)
        return missing + [series for series in others if series not in self._measured]
