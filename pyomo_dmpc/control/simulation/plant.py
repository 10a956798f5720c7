"""The process that a simulated controller acts on: a Pyomo model, or any function."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_dmpc.control.schedule import Schedule
from pyomo_dmpc.control.terms.lost_in_the_loop import last_moves
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.dynamics.discretized.integrator import Integrator, NotDifferential, Staircase
from pyomo_dmpc.dynamics.discretized.sample import (
    Sample,
    resting_inputs,
    starting_point,
    with_resting_past,
)
from pyomo_dmpc.modeling.data.signals import Signal
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import pairs
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.named_values import Moves, ValuesByName
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import Assignments, number_of, overridden

_DESCRIPTIONS = {"idas": "SUNDIALS IDAS", "collocation": "finer Radau collocation"}


class ModelPlant:
    """``schedules`` give its true data; later ones win. ``start`` is by the names of states."""

    def __init__(
        self, horizon: Horizon, schedules: Sequence[Schedule], start: dict[str, float]
    ) -> None:
        self._horizon, self._schedules = horizon, schedules
        self._states = horizon.trajectory[horizon.initial]
        self._numbers: dict[str, int] = {}
        names = [series.name for series in horizon.states]
        #: The states after these hold the past of delayed variables.
        self._n_physical = len(names) - len(horizon.memories)
        physical = names[: self._n_physical]
        if faulty := sorted(start.keys() - set(physical), key=str):
            name = faulty[0]
            raise ValueError(f"start names '{name}'. The plant's states are {listed(physical)}.")
        self._profiles = horizon.profile_watch()
        with overridden(self.data(horizon.start)):
            self._sample = sample = Sample(horizon, horizon.first_terms())
            snapshot, values = starting_point(horizon), sample.read()
            sample.spread(values, snapshot, sample.unknown)
            states = [
                start.get(n, own) for n, own in zip(names, snapshot[self._states], strict=True)
            ]
            try:
                inputs = resting_inputs(horizon)
                first = with_resting_past(horizon, np.array(states), inputs)
                solved = sample.solve(sample.place(values, first, inputs))
            except Unsolvable as error:
                raise ValueError(
                    f"The plant cannot be simulated from its start: {error}. Check its initial "
                    "states, and give its inputs their starting values."
                ) from None
        self._snapshot = sample.snapshot(solved, horizon.start, *horizon.points)
        #: The positions and values of the inputs that stand for the move last applied.
        self._last_moves = {
            i: (sample.where([variable]), inputs[i]) for i, variable in last_moves(horizon).items()
        }
        self._cost = sample.compile(constraints=False, cost=True)
        #: The latest sample's equations, and the values that the plant took in them.
        self.path = sample, solved
        self._integrator: Integrator | None = None
        try:
            self._integrator = Integrator(sample, solved)
            self.description = (
                f"the model, integrated by {_DESCRIPTIONS[self._integrator.methods[0]]}"
            )
        except NotDifferential as reason:
            self.description = f"the model's own discretisation, because {reason}"

    def data(self, now: float) -> Assignments:
        return [pair for schedule in self._schedules for pair in schedule.settings(now, True)]

    def true_data(self, now: float, data: Sequence[Series]) -> dict[str, float]:
        """The plant's own values of the controller's Params and fixed variables, or NaN."""
        found, point = {series.name: np.nan for series in data}, self._horizon.points[-1]
        with overridden(self.data(now) if data else []):
            for name in found:
                with suppress(ValueError):
                    own = self._horizon.catalogue.one(name)
                    found[name] = number_of(own.at.get(point, own.member))
        return found

    def has(self, name: str) -> bool:
        """The stored past of a delayed variable is the model's own affair, and cannot be read."""
        if name not in self._numbers:
            try:
                self._numbers[name] = self._horizon.number(self._horizon.catalogue.one(name))
            except ValueError:
                self._numbers[name] = -1
        number = self._numbers[name]
        if number in self._states[self._n_physical :]:
            return False
        undetermined = self._horizon.trajectory[self._sample.undetermined]
        solved = self._sample.trajectory[self._sample.unknown]
        return number in self._sample.trajectory and (
            number in solved or number not in undetermined
        )

    def read(self, names: Sequence[str]) -> dict[str, float]:
        """Of names that it ``has``."""
        return {name: float(self._snapshot[self._numbers[name]]) for name in names}

    def at_latest_start(self, names: Sequence[str]) -> dict[str, float]:
        """Those of the values that the latest sample had at its first point, under its moves."""
        first = self._sample.snapshot(self.path[1], self._horizon.start)
        found = {name: float(first[self._numbers[name]]) for name in names}
        return {name: number for name, number in found.items() if not np.isnan(number)}

    def advance(self, now: float, moves: Moves) -> float:
        """Hold the inputs for one sample, and return that sample's share of the objective."""
        self._profiles.next_sample(s for schedule in self._schedules for s, _ in schedule.entries)
        values = self._solve(now, self._snapshot[self._states], moves)
        self._snapshot = self._end_of(values)
        return self._cost_of(values)

    def cost_from(self, now: float, state: dict[str, float], moves: Moves) -> float:
        """The same share, for a sample that starts from another plant's state."""
        states = np.array([state.get(series.name, np.nan) for series in self._horizon.states])
        memories = self._states[self._n_physical :]
        states[self._n_physical :] = self._snapshot[memories]
        if np.isnan(states).any():
            return np.nan
        try:
            values = self._solve(now, states, moves)
        except Unsolvable:
            return np.nan
        self._snapshot[memories] = self._end_of(values)[memories]
        return self._cost_of(values)

    def _end_of(self, values: Array) -> Array:
        return self._sample.snapshot(values, self._horizon.next, *self._horizon.points[::-1])

    def _solve(self, now: float, states: Array, moves: Moves) -> Array:
        sample = self._sample
        with overridden(self.data(now)):
            values = sample.read()
        sample.spread(values, self._snapshot, sample.unknown)
        values = sample.place(values, states, np.array(list(moves.values())))
        values = self._simulated(values, self._stairs(now))
        # The cost may compare the move with the one before.
        for i, (positions, number) in self._last_moves.items():
            values[positions], self._last_moves[i] = number, (positions, list(moves.values())[i])
        self.path = sample, values
        return values

    def _stairs(self, now: float) -> list[Staircase]:
        """The data whose tables change within this sample, which the grid's points cannot show."""
        horizon, stairs = self._horizon, []
        signals: dict[Series, list[Signal]] = {}
        for series, signal in (pair for schedule in self._schedules for pair in schedule.entries):
            signals.setdefault(series, []).append(signal)
        for series, own in signals.items():
            if any(signal.depends_on_time for signal in own):
                continue
            times = np.unique(
                [t for signal in own for t in signal.times_within(now, now + horizon.sample_time)]
            )
            if len(times) == 0:
                continue
            starts = np.append(now, times)
            levels = np.full(
                len(starts), number_of(series.at.get(horizon.points[0], series.member))
            )
            for signal in own:
                given = signal.at(starts)
                levels = np.where(np.isnan(given), levels, given)
            positions = self._sample.where(series.at.values())
            stairs.append(Staircase(positions, times - now + horizon.start, levels))
        return stairs

    def _simulated(self, values: Array, stairs: list[Staircase]) -> Array:
        sample = self._sample
        if self._integrator is None:
            return sample.solve(values)
        # The discretised solution gives the integrator a consistent start and good guesses.
        try:
            values = sample.solve(values)
        except Unsolvable as error:
            try:
                return self._integrator.integrate(values, stairs)
            except Unsolvable:
                raise error from None
        return self._integrator.integrate(values, stairs)

    def _cost_of(self, values: Array) -> float:
        program = self._cost.program
        (rows,) = self._cost.functions.values(values[program.variables], values[program.parameters])
        return float(program.sign * rows[-1])


class FunctionPlant:
    """``function(time, state, moves)`` returns the state a sample later, by name."""

    description = "a Python function"

    def __init__(
        self, function: Callable[..., Any], state: ValuesByName, required: list[str]
    ) -> None:
        self._function, self._state, self._required = function, state, required

    def true_data(self, now: float, data: Sequence[Series]) -> dict[str, float]:
        return self.read([series.name for series in data])

    def has(self, name: str) -> bool:
        return True

    def read(self, names: Sequence[str]) -> dict[str, float]:
        return {name: self._state.get(name, np.nan) for name in names}

    def advance(self, now: float, moves: Moves) -> float:
        catalogue = self._state._catalogue
        state = ValuesByName(catalogue)
        for key, reading in pairs(self._function(now, self._state, moves), "A plant's result"):
            state[key] = np.nan if reading is None else reading
        if faulty := sorted(set(self._required) - state.keys(), key=str):
            name = faulty[0]
            raise ValueError(
                f"The plant function returned no '{name}', which the controller measures. "
                "Return it, or NaN if the measurement failed."
            )
        self._state = state
        return np.nan
