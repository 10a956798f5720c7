"""What a controller keeps of its plans from one sample to the next."""

from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.sample import starting_point
from pyomo_dmpc.modeling.data.documents import saved_array
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.value_access import read_values


class RecedingPlan:
    """Plans are arrays over the variables of the horizon."""

    def __init__(self, horizon: Horizon) -> None:
        self._horizon = horizon
        #: The plan of the latest step.
        self.latest: Array | None = None
        #: The unfinished work of a late solve, from which the next one starts.
        self.draft: Array | None = None
        #: What ``Controller.prepare`` has made of ``coming``.
        self.prepared: tuple[Array, Array] | None = None

    def coming(self) -> tuple[Array, Array]:
        """For the next sample: the plan to fall back on, and the start of its solve."""
        if self.latest is None:
            # Before the first step, the model's own values stand in for missing measurements.
            guess = self._first_guess()
            return guess, guess.copy() if self.prepared is None else self.prepared[1]
        if self.prepared is not None:
            return self.prepared[0].copy(), self.prepared[1]
        start = self.latest if self.draft is None else self.draft
        return self.latest[self._horizon.successor], start[self._horizon.successor]

    def skip(self, samples: int) -> None:
        self.draft = self.prepared = None
        if self.latest is not None:
            for _ in range(min(samples, len(self._horizon.intervals))):
                self.latest = self.latest[self._horizon.successor]

    def holding(self, plan: Array, inputs: Array) -> Array:
        """The plan with these inputs throughout."""
        horizon, held = self._horizon, plan.copy()
        for series, level in zip(horizon.inputs, inputs, strict=True):
            held[(horizon.trajectory == horizon.number(series)) & horizon.free()] = level
        return held

    def carried_to(self, horizon: Horizon) -> "RecedingPlan":
        """For the horizon of the edited model. A new variable has its own value."""
        carried, variables = RecedingPlan(horizon), horizon.expressions.variables
        if self.latest is None:
            return carried
        position = self._horizon.expressions.position
        was_at = np.array([position.get(id(variable), -1) for variable in variables])
        carried.latest = np.where(was_at >= 0, self.latest[was_at], read_values(variables))
        # The coming shift must leave a new state at the initial value that the user gave it.
        known = set(self._horizon.states)
        new = horizon.initial[[series not in known for series in horizon.states]]
        carried.latest[horizon.successor[new]] = read_values([variables[i] for i in new])
        return carried

    def saved(self) -> dict[str, float]:
        """The latest plan by the variables' names."""
        values = [] if self.latest is None else self.latest.tolist()
        variables = self._horizon.expressions.variables
        return {variable.name: value for variable, value in zip(variables, values, strict=False)}

    def restore(self, saved: dict[str, Any]) -> Array:
        variables = self._horizon.expressions.variables
        values = [saved.get(variable.name, variable.value) for variable in variables]
        self.latest = saved_array(values, len(variables), has_gaps=True)
        return self.latest

    def _first_guess(self) -> Array:
        horizon = self._horizon
        values = read_values(horizon.expressions.variables)
        if len(horizon.released) or len(horizon.initial_rows):
            # A steady state, held over the horizon, satisfies every equation.
            steady = starting_point(horizon)[horizon.trajectory]
            known = horizon.expressions.free() & ~np.isnan(steady)
            values[known] = steady[known]
        return values
