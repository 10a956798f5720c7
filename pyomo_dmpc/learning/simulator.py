"""Simulate many runs of a model at once, under disturbances and an optional feedback."""

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.batch import BatchIntegrator, first_point
from pyomo_dmpc.dynamics.continuous.flow import VectorField
from pyomo_dmpc.estimation.model import bounds_of
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.nlp.casadi_graph import column
from pyomo_dmpc.nlp.interrupt import interrupts_noted


class BatchSimulator:
    """The *channels* are the disturbances, then the inputs. ``recorded`` starts with the states."""

    def __init__(
        self, horizon: Horizon, disturbances: list[Series], outputs: list[Series], derivatives: bool
    ) -> None:
        self.horizon, self.channels = horizon, disturbances + horizon.inputs
        self.recorded = [
            s for s in dict.fromkeys(horizon.states + outputs) if s not in self.channels
        ]
        flow = VectorField(horizon, self.recorded, disturbances)
        self._start = first_point(horizon, flow, disturbances)
        self._batch = BatchIntegrator(flow, self._start)
        n = len(horizon.states)
        self._held = slice(n, n + len(self.channels))
        self.states, self.resting = self._start[:n], self._start[self._held]
        lower, upper = bounds_of([series.member for series in disturbances])
        input_lower, input_upper = horizon.input_bounds()
        self.lower, self.upper = np.append(lower, input_lower), np.append(upper, input_upper)
        #: The recorded quantity and the order of each derivative that follows them.
        self.terms = []
        for i, series in enumerate(self.recorded):
            if derivatives and series in outputs:
                degree = flow.relative_degree(i, self._start)
                self.terms += [(i, r + 1) for r in range(1 if degree is None else degree)]
        self._read = flow.numeric(column([flow.outputs, *(flow.lie(*term) for term in self.terms)]))

    def run(
        self,
        starts: Array,
        signals: Array,
        step: float,
        measured: Sequence[Series] = (),
        law: Callable[[float, Array], Array] | None = None,
    ) -> tuple[Array, Array]:
        """What is recorded, and the channels, by run and row. NaN from where a run fails.

        ``signals`` is added to the resting values, or to the law's moves. A row's readings are
        those just before its channels take effect.
        """
        points = np.tile(self._start, (len(starts), 1))
        points[:, : starts.shape[1]] = starts
        channels, readings = np.empty(signals.shape), []
        first_input = len(self.channels) - len(self.horizon.inputs)
        known = self.recorded + self.channels
        reads = [known.index(series) for series in measured]
        with interrupts_noted():
            for k in range(signals.shape[1]):
                if k:
                    points[:, : starts.shape[1]] = self._batch.advance(points, step)
                readings.append(self._read(points))
                levels = np.tile(self.resting, (len(points), 1))
                if law is not None:
                    recorded = readings[-1][:, : len(self.recorded)]
                    values = np.hstack([recorded, points[:, self._held]])
                    levels[:, first_input:] = law(self.horizon.start + k * step, values[:, reads])
                channels[:, k] = np.clip(levels + signals[:, k], self.lower, self.upper)
                points[:, self._held] = channels[:, k]
        return np.stack(readings, axis=1), channels
