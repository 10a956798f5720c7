"""What surrounds a controller in a simulation: the plant, its true data, and the sensors."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from pyomo_dmpc.control.base import BaseController
from pyomo_dmpc.control.schedule import Schedule
from pyomo_dmpc.control.simulation.plant import FunctionPlant, ModelPlant
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import pairs, positive
from pyomo_dmpc.modeling.problem import fixed_as, require_concrete
from pyomo_dmpc.modeling.time.horizon import Horizon, horizon_of
from pyomo_dmpc.modeling.time.named_values import Moves, ValuesByName
from pyomo_dmpc.modeling.time.series import members_of


class Process:
    """The plant. If it has no objective, the controller's model prices its samples."""

    def __init__(self, controller: BaseController, plant: Any, mismatch: Any, start: Any) -> None:
        horizon = controller._horizon
        measured = [s.name for s in controller._measured if s not in horizon.memories]
        self._state_names = [series.name for series in horizon.states]
        self._steps_forward = horizon.forward
        self._pricing: ModelPlant | None = None
        self.plant: ModelPlant | FunctionPlant
        if plant is None:
            self.plant = _model_plant(controller, horizon, mismatch, start)
        elif callable(plant) and not hasattr(plant, "ctype"):
            if mismatch is not None:
                raise ValueError("mismatch= changes a Pyomo plant. Put it into the plant function.")
            self._pricing = model = ModelPlant(horizon, [controller._schedule], {})
            names = [name for name in self._state_names + measured if model.has(name)]
            state = ValuesByName(horizon.catalogue, model.read(names).items())
            state.update((horizon.catalogue.name_or_key(k), v) for k, v in pairs(start, "start"))
            self.plant = FunctionPlant(plant, state, measured)
        else:
            inputs = [series.name for series in horizon.inputs]
            with ExitStack() as stack:
                try:
                    # A model that is made for simulation has its inputs fixed.
                    require_concrete(plant)
                    members = [member for name in inputs for member in members_of(plant, name)]
                    stack.enter_context(fixed_as(members, False))
                    own = stack.enter_context(horizon_of(plant, inputs, horizon.sample_time))
                except ValueError as error:
                    raise ValueError(f"plant= does not suit the controller. {error}") from None
                self.plant = _model_plant(controller, own, mismatch, start)
            if own.expressions.problem.objective is None:
                self._pricing = ModelPlant(horizon, [controller._schedule], {})
        self._state_names = [name for name in self._state_names if self.plant.has(name)]
        for name in measured:
            if not self.plant.has(name):
                raise ValueError(
                    f"The plant has no '{name}' for the controller to measure. Give it a "
                    "variable of that name, which its equations determine."
                )

    @property
    def priced(self) -> ModelPlant:
        """The model on whose path the cost of a sample is taken."""
        priced = self._pricing or self.plant
        assert isinstance(priced, ModelPlant)
        return priced

    def after_the_move(self, names: list[str]) -> dict[str, float]:
        """In forward steps ``y[k] = g(x[k], u[k])``, so these values come only with the move."""
        if isinstance(self.plant, ModelPlant) and self._steps_forward:
            return self.plant.at_latest_start(names)
        return {}

    def advance(self, now: float, moves: Moves) -> float:
        if self._pricing is None:
            return self.plant.advance(now, moves)
        cost = self._pricing.cost_from(now, self.plant.read(self._state_names), moves)
        self.plant.advance(now, moves)
        return cost


def _model_plant(
    controller: BaseController, horizon: Horizon, mismatch: Any, start: Any
) -> ModelPlant:
    known = []
    for series, signal in controller._schedule.entries:
        # Another model need not have the controller's set points.
        with suppress(ValueError):
            known += [(own, signal) for own in horizon.catalogue.data(series.name, "schedule")]

    def by_name(given: Any, option: str) -> Any:
        """The controller's components stand for the plant's of the same name."""
        if hasattr(given, "get_data"):
            return given
        name = controller._horizon.catalogue.name_or_key
        return [(name(key), setting) for key, setting in pairs(given, option)]

    schedules = [
        Schedule(horizon, known),
        Schedule.read(horizon, mismatch, "mismatch", controller._horizon.catalogue),
    ]
    states = {}
    for key, number in pairs(by_name(start, "start"), "start"):
        name = horizon.catalogue.one(key).name
        if not isinstance(number, int | float | np.number) or not np.isfinite(number):
            raise ValueError(f"The start of '{name}' is {number!r}. Give a finite number.")
        states[name] = float(number)
    return ModelPlant(horizon, schedules, states)


class Sensors:
    def __init__(
        self, controller: BaseController, noise: Any, seed: int, sensor: Callable[..., Any] | None
    ) -> None:
        self._controller, self._sensor, measured = controller, sensor, controller._measured
        self._catalogue, self._random = controller._horizon.catalogue, np.random.default_rng(seed)
        if sensor is not None and not callable(sensor):
            raise TypeError("sensor= takes a function of the time and the measurements.")
        if isinstance(noise, int | float | np.number):
            noise = {series.name: noise for series in measured}
        self._noise = np.zeros(len(measured))
        for key, spread in pairs(noise, "noise"):
            for series in self._catalogue.all(key):
                if series not in measured:
                    raise ValueError(
                        f"noise names '{series.name}'. The controller measures {listed(measured)}."
                    )
                what = f"The noise of '{series.name}'"
                self._noise[measured.index(series)] = positive(spread, what, or_zero=True)
        #: Whether measurements can differ from the truth.
        self.distort = sensor is not None or bool(self._noise.any())

    def measure(self, now: float, truth: dict[str, float]) -> dict[Any, Any]:
        errors = (self._noise * self._random.standard_normal(len(self._noise))).tolist()
        error = dict(zip(self._controller._measured, errors, strict=True))
        due = ((s.name, truth[s.name] + error[s]) for s in self._controller._due())
        readings = ValuesByName(self._catalogue, due)
        changed = None if self._sensor is None else self._sensor(now, readings)
        given = pairs(readings if changed is None else changed, "A sensor's result")
        return {self._catalogue.name_or_key(key): reading for key, reading in given}
