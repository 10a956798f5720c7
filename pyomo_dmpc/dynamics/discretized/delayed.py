"""The delayed variables of a sample, as signals in continuous time."""

from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.dynamics.discretized.sample import Sample
from pyomo_dmpc.modeling.expressions.structure import square_system
from pyomo_dmpc.modeling.grid import ROUNDING
from pyomo_dmpc.modeling.time.horizon import Horizon


class DelayedSignals:
    """Positions refer to the sample's values."""

    def __init__(self, sample: Sample) -> None:
        self._sample, horizon = sample, sample.horizon
        self._delays, position = horizon.layout.delays, sample.expressions.position
        self.shortest_lag = min((delay.lag for delay in self._delays), default=np.inf)
        #: Each delayed value and later memory, with the positions and weights of its terms.
        self._sums = [
            (position[id(target)], *self._located(terms))
            for delay in self._delays
            for target, terms in delay.definitions(horizon.next)
            if id(target) in position and all(id(v) in position for v, _ in terms)
        ]
        own = {id(c) for delay in self._delays for c in (delay.late, delay.memory)}
        variables = sample.expressions.variables
        self.is_delayed = np.array([id(v.parent_component()) in own for v in variables], bool)
        smooth = _functions_of_states(horizon) if self._delays else None
        #: By a delayed variable's trajectory: its delay, an index, and whether it cannot jump.
        self._signals: dict[int, tuple[Any, Any, bool]] = {}
        for delay in self._delays:
            for index in delay.trajectories():
                late, source = (
                    horizon.number(horizon.catalogue.one(c[index]))
                    for c in (delay.late, delay.variable)
                )
                self._signals[late] = delay, index, smooth is not None and source in smooth

    def update(self, values: Array) -> None:
        """Make the delayed values and the memories agree with the variables that they follow."""
        for target, positions, weights in self._sums:
            values[target] = values[positions] @ weights

    def jumps(self, start: float, end: float) -> list[float]:
        """The times within an element at which some delayed signal passes an edge."""
        times = np.sort([t for delay in self._delays for t in delay.history.jumps(start, end)])
        return list(times[np.diff(times, prepend=start) > ROUNDING].tolist())

    def fill(self, data: Array, positions: Indices, values: Array, moments: Array) -> None:
        """Where a column of ``data`` is a delayed variable, give it the values at ``moments``."""
        for column in np.flatnonzero(np.isin(positions, np.flatnonzero(self.is_delayed))):
            delay, index, is_smooth = self._signals[self._sample.trajectory[positions[column]]]
            for row, moment in enumerate(moments.tolist()):
                terms = delay.terms(index, delay.history.at(moment - delay.lag, is_smooth))
                if not all(id(v) in self._sample.expressions.position for v, _ in terms):
                    terms = delay.terms(index, delay.history.at(moment - delay.lag))
                where, weights = self._located(terms)
                data[row, column] = values[where] @ weights

    def _located(self, terms: list[tuple[Any, float]]) -> tuple[Indices, Array]:
        return self._sample.where(v for v, _ in terms), np.array([weight for _, weight in terms])


def _functions_of_states(horizon: Horizon) -> Indices:
    """The trajectories that the states determine at an instant, so that no move makes them jump."""
    is_state = np.isin(horizon.trajectory, horizon.trajectory[horizon.initial])
    candidates: Mask = (horizon.times == horizon.next) & ~is_state
    rows = np.flatnonzero(horizon.is_equation & horizon.rows_at(horizon.next))
    # Data over time counts as undetermined too, since a schedule may make it jump.
    return np.asarray(horizon.trajectory[square_system(horizon.expressions, rows, candidates)[1]])
