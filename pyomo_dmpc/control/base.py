"""What all controllers share: the clock, the readings, the data and the estimator."""

import logging
import math
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager
from os import PathLike
from time import monotonic
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_dmpc.control.operation import saved_state
from pyomo_dmpc.control.operation.clock import MOST_CAUGHT_UP, SampleClock
from pyomo_dmpc.control.operation.instruments import Instruments
from pyomo_dmpc.control.operation.known_data import KnownData
from pyomo_dmpc.control.operation.live import LiveSettings, check_assignment
from pyomo_dmpc.control.operation.manual import ManualInputs
from pyomo_dmpc.control.operation.readings import Readings, forecast_signal, read_measurements
from pyomo_dmpc.control.schedule import Schedule, Signal, read_setpoints, throughout
from pyomo_dmpc.control.terms.move_times import MoveTimes
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.dynamics.discretized.sample import resting_inputs
from pyomo_dmpc.estimation.choose import RunningEstimator, start_filter
from pyomo_dmpc.modeling.arcs import expand_arcs
from pyomo_dmpc.modeling.data.quantities import in_units_of
from pyomo_dmpc.modeling.expressions.table import expressions_of
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import pairs
from pyomo_dmpc.modeling.problem import RowListing, read_problem, require_concrete, stated_problem
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.named_values import Moves, ValuesByName
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import Assignments, overridden

logger = logging.getLogger("pyomo.dmpc")

#: The share of a deadline that the estimator may take. The plan needs the rest.
_ESTIMATOR_SHARE = 0.4


class BaseController:
    """A subclass builds its parts in ``_set_up``, and chooses its moves in ``_decide``."""

    _label: str
    _previous: Array | None
    #: After an edit, the estimator that has the equations of the sample under way.
    _outgoing_filter: RunningEstimator | None = None
    _deadline: float | None = None
    #: When the present step must end, in seconds of ``time.monotonic``.
    _ends_at = math.inf

    def __init__(
        self,
        model: Any,
        inputs: Any,
        sample_time: float | None,
        schedule: Any,
        preview: bool,
        estimator: Any,
        setpoints: Any = None,
        validate: bool = True,
    ) -> None:
        require_concrete(model)
        self._preview, self._estimator, self._validates = preview, estimator, bool(validate)
        self._soft: dict[Series, Any] = {}
        self._filter: RunningEstimator | None = None
        self._manual, self._listing = ManualInputs(), RowListing()
        # Expanded for good: otherwise every step would make new rows, and compile them again.
        expansion = expand_arcs(model)
        try:
            horizon = Horizon(expressions_of(read_problem(model)), inputs, sample_time)
            self._setpoints: dict[Series, Signal] = read_setpoints(horizon, setpoints)
            self._known = KnownData(horizon, Schedule.read(horizon, schedule, "schedule"), preview)
            with overridden(self._known.settings(horizon.start)):
                self._adopt(horizon)
        except BaseException:
            expansion.undo()
            raise
        self._restart()

    def step(self, measurements: Any = None, time: Any = None) -> Moves:
        """Return the inputs for the coming sample, by name, always within their bounds.

        Parameters
        ----------
        measurements : dict, optional
            The states, or the estimator's outputs. It may also give the inputs that were really
            applied, and Params and fixed variables: a reading of each, or a fresh forecast. A
            reading that is left out, is no number, or fails its validation is replaced by its
            prediction.
        time : float, optional
            Of the measurements, on the clock of the schedule. Without it, one sample has passed.

        Returns
        -------
        dict
            Its ``flags`` say what went wrong, such as ``"missing NAME"`` or ``"late"``.
        """
        # A full collection of a Pyomo model's objects can take longer than the step itself.
        with PauseGC():
            return self._step(measurements, time)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the clock, plan, estimates and live settings to a JSON file, for ``restore``.

        The file is replaced in one go, so a crash leaves either the old one or the new one.
        """
        saved_state.save(self, path)

    def restore(self, path: str | PathLike[str]) -> None:
        """Go on where the controller that saved this file was. It must have had the same model."""
        saved_state.restore(self, path)

    @property
    def estimates(self) -> ValuesByName:
        """The states, and the estimator's parameters and biases, that the latest step used."""
        return self._estimates

    @property
    def setpoints(self) -> MutableMapping[Any, Any]:
        """The present set points. Assign to it, or to an item, to change them for the next step."""

        def write(key: Any, setting: Any) -> None:
            self._change_setpoints(self._setpoints | self._setpoints_from([(key, setting)]))

        def drop(series: Series) -> None:
            self._change_setpoints({s: v for s, v in self._setpoints.items() if s is not series})

        return LiveSettings(self._horizon.catalogue, self._present_setpoints, write, drop)

    @setpoints.setter
    def setpoints(self, given: Any) -> None:
        self._change_setpoints(self._setpoints_from(given))

    @property
    def manual(self) -> MutableMapping[Any, Any]:
        """The inputs in manual, each with its level, or None to leave it where it is read back.

        Assign an item to put an input in manual, and delete it to hand the input back.
        """
        manual = self._manual
        return LiveSettings(
            self._horizon.catalogue,
            lambda: manual.levels,
            lambda key, level: manual.levels.update(manual.read(self._horizon, [(key, level)])),
            lambda series: manual.levels.__delitem__(series),
        )

    @manual.setter
    def manual(self, given: Any) -> None:
        self._manual.levels = self._manual.read(self._horizon, pairs(given, "manual"))

    def __setattr__(self, name: str, setting: Any) -> None:
        if name[0] != "_":
            check_assignment(self, name)
        super().__setattr__(name, setting)

    def _step(self, measurements: Any, time: Any) -> Moves:
        self._start_step()
        self._before_step()
        readings = read_measurements(measurements, self._horizon, self._is_data)
        flags: list[str] = []
        if time is not None:
            self._catch_up(in_units_of(time, self._horizon.time, "time"), flags)
        flags += [f"missing {series.name}" for series in self._missing(readings.numbers)]
        previous = self._applied_inputs(readings.numbers, flags)
        self._look_back(previous)
        self._take_data(readings, flags)
        measured = np.array([readings.numbers.get(series, np.nan) for series in self._measured])
        flags += [f"manual {series.name}" for series in self._manual.levels]
        self._profiles.next_sample(series for series, _ in self._schedule.entries)
        with self._situation(previous):
            self._previous = self._decide(measured, previous, flags)
            if self._filter is not None:
                self._filter.note(self._previous)
        self._clock.sample += 1
        names = (series.name for series in self._horizon.inputs)
        moves = Moves(self._horizon.catalogue, zip(names, self._previous.tolist(), strict=True))
        moves.flags = tuple(dict.fromkeys(flags))
        return moves

    def _decide(self, measured: Array, previous: Array, flags: list[str]) -> Array:
        """``measured`` has not been validated yet. ``_estimate`` does that."""
        raise NotImplementedError

    def _set_up(self, horizon: Horizon) -> None:
        """Build all that is derived from the model's equations, at first and after each edit."""
        raise NotImplementedError

    def _outcome(self) -> tuple[bool, Any]:
        """Whether the latest step was optimal, and its solver's report if there is one."""
        return False, None

    def _saved_parts(self) -> dict[str, Any]:
        """What a subclass adds to the saved state, as plain data."""
        return {}

    def _restore_parts(self, parts: dict[str, Any]) -> None:
        """Take up what ``_saved_parts`` gave. Another kind of controller may have saved them."""

    def _pass_samples(self, count: int) -> None:
        """So many samples have gone by without a step."""

    def _look_back(self, applied: Array) -> None:
        """Before the new readings count: these inputs were applied since the last step."""

    def _start_step(self) -> None:
        self._ends_at = math.inf if self._deadline is None else monotonic() + self._deadline

    def _move_limits(self, previous: Array) -> tuple[Array, Array]:
        """The range of the next move. A slow input stays, unless this is one of its samples."""
        lower, upper = self._horizon.input_bounds()
        held, is_due = np.clip(previous, lower, upper), self._steps % self._periods == 0
        return np.where(is_due, lower, held), np.where(is_due, upper, held)

    def _needs_bias(self) -> bool:
        """Whether the estimator, by default, gives each output a bias."""
        return False

    @property
    def _now(self) -> float:
        return self._clock.now

    @property
    def _steps(self) -> int:
        return self._clock.sample

    @property
    def _schedule(self) -> Schedule:
        return self._known.schedule

    def _data(self) -> Assignments:
        return self._known.settings(self._now)

    @contextmanager
    def _situation(self, previous: Array) -> Iterator[None]:
        """The model has the present data, and the inputs in manual cannot move."""
        with (
            overridden(self._data()),
            self._manual.pinned(self._horizon, previous, self._move_limits),
        ):
            yield

    def _latest_moves(self) -> Array:
        return resting_inputs(self._horizon) if self._previous is None else self._previous

    def _restart(self) -> None:
        """Forget the past, so that the next step starts from the model's own values."""
        horizon = self._horizon
        self._clock = SampleClock(horizon.start, horizon.sample_time)
        self._previous = self._outgoing_filter = None
        self._known.told.clear()
        self._profiles = horizon.profile_watch()
        self._instruments = Instruments(horizon.inputs, self._validates)
        self._estimates = ValuesByName(horizon.catalogue)
        if self._filter is not None:
            self._filter.reset()

    def _adopt(self, horizon: Horizon) -> None:
        self._horizon, self._measured = horizon, horizon.states
        self._profiles = horizon.profile_watch()
        self._periods = MoveTimes(horizon, None, None).periods
        if self._estimator is not None:
            self._filter = start_filter(horizon, self._estimator, self._needs_bias())
        self._set_up(horizon)
        if self._filter is not None:
            self._measured = self._filter.model.outputs
        self._expected = {*self._measured, *horizon.inputs}
        #: Which variables were free when the parts were built. It is empty while they are not.
        self._built_for = horizon.free()

    def _is_edited(self) -> bool:
        """Whether rows, the objective or the choice of fixed variables have changed since."""
        horizon = self._horizon
        with stated_problem(horizon.model, self._listing) as problem:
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

    def _present_setpoints(self) -> dict[Series, float]:
        now = np.array([self._now])
        return {series: float(signal.at(now)[0]) for series, signal in self._setpoints.items()}

    def _setpoints_from(self, given: Any) -> dict[Series, Signal]:
        return read_setpoints(self._horizon, given, self._now, self._setpoints)

    def _change_setpoints(self, setpoints: dict[Series, Signal]) -> None:
        """New values cost nothing. For other quantities, the parts are built anew."""
        before = dict(self._setpoints)
        if setpoints.keys() == before.keys():
            self._setpoints.update(setpoints)
            return
        self._setpoints = setpoints
        try:
            self._read_again()
        except ValueError:
            self._setpoints = before
            self._read_again()
            raise

    def _catch_up(self, time: float, flags: list[str]) -> None:
        """The inputs stayed where they were while no step came."""
        if not (skipped := self._clock.samples_until(time)):
            return
        flags.append("skipped")
        estimator, moves, last = self._filter, self._latest_moves(), self._steps + skipped
        if estimator is not None:
            nothing, until = np.full(len(self._measured), np.nan), self._steps + MOST_CAUGHT_UP
            while self._steps < min(last, until) and monotonic() < self._estimator_deadline():
                with overridden(self._data()):
                    self._update_estimate(estimator, nothing, moves, flags)
                    estimator.note(moves)
                self._clock.sample += 1
            estimator.allow_for(last - self._steps)
        self._clock.sample = last
        self._instruments.miss(skipped)
        self._pass_samples(skipped)

    def _estimator_deadline(self) -> float:
        return self._ends_at - (1 - _ESTIMATOR_SHARE) * (self._deadline or 0)

    def _applied_inputs(self, numbers: dict[Series, float], flags: list[str]) -> Array:
        """The valid readbacks, and otherwise the last moves."""
        applied = self._latest_moves().copy()
        for i, series in enumerate(self._horizon.inputs):
            if series in numbers and series not in self._measured:
                is_commanded = self._previous is not None and not self._manual.follows(series)
                command = float(applied[i]) if is_commanded else math.nan
                numbers[series] = self._instruments.screened(
                    series, numbers[series], flags, command
                )
            if (readback := numbers.get(series, math.nan)) == readback:
                applied[i] = readback
        return applied

    def _take_data(self, readings: Readings, flags: list[str]) -> None:
        for series, given in readings.forecasts.items():
            forecast, is_whole = forecast_signal(given, series, self._horizon, self._now)
            flags += [] if is_whole else [f"missing {series.name}"]
            if forecast is not None:
                self._known.take_forecast(series, forecast)
        for series in [series for series in readings.numbers if series not in self._expected]:
            number = self._instruments.screened(series, readings.numbers[series], flags)
            if number == number:
                self._known.take_reading(series, number, self._now)
        for series, points in readings.points.items():
            valid = {t: v for t, v in points.items() if self._instruments.is_possible(series, v)}
            flags += [] if len(valid) == len(points) else [f"missing {series.name}"]
            self._known.take_points(series, valid, self._now)

    def _estimate(
        self, expected: Array, measured: Array, previous: Array, flags: list[str]
    ) -> tuple[Array, Assignments, dict[Series, float]]:
        """The states, parameters and biases. It puts NaN for the bad readings in ``measured``.

        Without an estimator, the ``expected`` states judge the readings and stand in for them.
        """
        horizon, estimator = self._horizon, self._filter
        quantities, biases = horizon.states, {}
        if estimator is None:
            self._instruments.screen(self._measured, measured, flags, expected)
            estimate = np.where(np.isnan(measured), expected, measured)
        else:
            self._update_estimate(estimator, measured, previous, flags)
            quantities, estimate = estimator.model.quantities, estimator.mean
            biases = dict(zip(self._measured, estimate[len(quantities) :].tolist(), strict=False))
            flags += [
                f"beyond {quantities[i].name}" for i in estimator.limits.is_beyond.nonzero()[0]
            ]
        found = list(zip(quantities, estimate.tolist(), strict=False))
        self._estimates = ValuesByName(horizon.catalogue, ((s.name, number) for s, number in found))
        self._estimates.update((f"{series.name} bias", bias) for series, bias in biases.items())
        parameters = [pair for item in found[len(horizon.states) :] for pair in throughout(*item)]
        return estimate[: len(horizon.states)], parameters, biases

    def _update_estimate(
        self, estimator: RunningEstimator, measured: Array, previous: Array, flags: list[str]
    ) -> None:
        """An edit counts from now on, so the sample that has ended keeps its old equations."""
        outgoing, self._outgoing_filter = self._outgoing_filter, None
        if outgoing is None or outgoing.model.quantities != estimator.model.quantities:
            outgoing = estimator

        def screen(predicted: Array | float, deviations: Array | float) -> None:
            self._instruments.screen(self._measured, measured, flags, predicted, deviations)

        try:
            outgoing.update(measured, previous, screen=screen, deadline=self._estimator_deadline())
        except Unsolvable as error:
            logger.warning("The estimator keeps its last estimate, because %s.", error)
            flags.append("estimator failed")
        if outgoing is not estimator:
            estimator.continue_from(outgoing)

    def _is_data(self, series: Series, key: Any) -> bool:
        """Whether it is a Param or a fixed variable. Raises unless it is that or is measured."""
        if series in self._expected:
            return False
        if all(member.is_fixed() for member in series.at.values()):
            return True
        # An edit may have made it a state.
        self._follow_edits()
        if series in self._expected:
            return False
        kind = "a state of the controller" if self._filter is None else "an output"
        raise ValueError(
            f"'{key}' is not {kind}, an input, a Param or a fixed variable. "
            f"The controller measures {listed(self._due())}."
        )

    def _due(self) -> list[Series]:
        if self._filter is None:
            memories = self._horizon.memories
            return [s for s in self._measured if s not in memories] if memories else self._measured
        every = zip(self._measured, self._filter.model.every, strict=True)
        return [series for series, period in every if self._steps % period == 0]

    def _missing(self, numbers: dict[Series, float]) -> list[Series]:
        missing = [series for series in self._due() if math.isnan(numbers.get(series, np.nan))]
        others = (s for s, number in numbers.items() if number != number)
        return missing + [series for series in others if series not in self._measured]
