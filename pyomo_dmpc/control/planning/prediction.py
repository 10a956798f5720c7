"""The states a sample later, for when the last plan does not tell."""

from collections.abc import Callable
from time import monotonic

import numpy as np

from pyomo_dmpc.control.operation.clock import MOST_CAUGHT_UP
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.dynamics.discretized.sample import Sample
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.value_access import Assignments, overridden

#: The Params and fixed variables in the sample with that number.
DataAt = Callable[[int], Assignments]


class StatePredictor:
    """A plan's second sample only predicts the plant if the plan's first move was applied."""

    def __init__(self, horizon: Horizon) -> None:
        self._horizon = horizon
        self._sample: Sample | None = None
        self._can_simulate = True
        self.forget()

    def forget(self) -> None:
        self._states: Array | None = None
        self._planned: Array | None = None
        self._noted_at = 0

    def note(self, states: Array, sample: int, planned: Array | None) -> None:
        """For the sample that starts now. ``planned`` are the moves of a fresh plan, if any."""
        self._states, self._noted_at, self._planned = states, sample, planned

    def predict(
        self, applied: Array, until: int, data_at: DataAt, deadline: float = np.inf
    ) -> Array | None:
        """None if the plan's own prediction holds, or if there is no better one."""
        if self._states is None or not self._can_simulate:
            return None
        # A dead time remembers what really went in, which the plan of a real-time step may miss.
        is_followed = self._planned is not None and np.array_equal(applied, self._planned)
        if is_followed and until == self._noted_at + 1 and not self._horizon.memories:
            return None
        try:
            sample = self._sample = self._sample or Sample(self._horizon)
        except ValueError:
            # A model may leave decisions to the plan that are no inputs.
            self._can_simulate = False
            return None
        states = self._states
        try:
            for number in range(max(self._noted_at, until - MOST_CAUGHT_UP), until):
                if number > self._noted_at and monotonic() > deadline:
                    return None
                with overridden(data_at(number)):
                    values = sample.read()
                states = sample.solve(sample.place(values, states, applied))[sample.ends]
        except Unsolvable:
            return None
        return states

    def compile(self, applied: Array) -> None:
        """So that no later step has to."""
        planned, self._planned = self._planned, None
        self.predict(applied, self._noted_at + 1, lambda _: [])
        self._planned = planned
