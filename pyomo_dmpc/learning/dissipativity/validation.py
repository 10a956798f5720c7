"""Try gains in closed loop: on the plant's model, or on a linear model of the data."""

from typing import Any

import numpy as np
from scipy.signal import lfilter

from pyomo_dmpc.control.binding import outputs_of, series_named
from pyomo_dmpc.control.laws import Loop, Moving, pid
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.learning.dissipativity.experiment import Experiment
from pyomo_dmpc.learning.experiments import data_of
from pyomo_dmpc.learning.rig import Rig
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.horizon import horizon_of

#: A loop whose outputs exceed the data's by this factor has run away.
_RUNAWAY = 50
#: The fitted model: its lags, the slowest in durations of a run, and the data that it takes.
_LAGS, _SLOWEST, _MOST_RUNS = 10, 4, 1000
_CUT, _LARGEST_MISS = 1e-4, 0.3


class Bench:
    """All signals are scaled deviations, by run, row and channel."""

    description: str
    is_trusted = True
    _loop: Loop

    def __init__(self, experiment: Experiment) -> None:
        self._d, self._u, self._y = experiment.sizes
        outputs = np.vstack(experiment.runs)[:, self._d + self._u :]
        self._largest = _RUNAWAY * np.abs(outputs).max(axis=0)

    def costs(self, gains: Array, scenarios: Array) -> Array:
        """The mean of ``|y|^2 + |u|^2`` for each PID gain and scenario; inf if the loop runs away.

        A scenario has the disturbances, then the inputs' references.
        """
        disturbances, references = np.split(
            np.tile(scenarios, (len(gains), 1, 1)), [self._d], axis=2
        )
        targets = np.zeros((*references.shape[:2], self._y))
        if references.any():
            calm, wanted = np.split(scenarios, [self._d], axis=2)
            targets = np.tile(self._run(0 * calm, lambda k, _: wanted[:, k])[0], (len(gains), 1, 1))
        each = np.repeat(gains, len(scenarios), axis=0).swapaxes(0, 1)
        law: Moving = pid(each, self._loop)

        def moves(k: int, outputs: Array) -> Array:
            is_lost = ~(np.abs(outputs - targets[:, k]) <= self._largest).all(axis=1, keepdims=True)
            return law(np.where(is_lost, np.nan, outputs), targets[:, k], references[:, k])

        with np.errstate(all="ignore"):
            outputs, inputs = self._run(disturbances, moves)
            errors = np.dstack([outputs - targets, inputs - references])
            costs = np.sum(errors**2, axis=2).mean(axis=1)
        return np.where(np.isnan(costs), np.inf, costs).reshape(len(gains), -1)

    def _run(self, disturbances: Array, moves: Any) -> tuple[Array, Array]:
        """The outputs and the inputs, where ``moves(row, outputs)`` gives the inputs."""
        raise NotImplementedError


class FittedBench(Bench):
    """The outputs as a sum of first-order lags of the disturbances and inputs, by least squares.

    The lags are fixed. Unlike an autoregression, such a fit is always stable, and it minimises the
    error of a simulation.
    """

    def __init__(self, experiment: Experiment) -> None:
        super().__init__(experiment)
        self._loop, given = Loop(experiment.step), self._d + self._u
        rows = experiment.duration / experiment.step
        self._poles = np.exp(-1 / np.geomspace(0.3, _SLOWEST * rows, _LAGS))
        runs = experiment.runs[:_MOST_RUNS]
        lags = np.vstack(
            [
                np.hstack(
                    [lfilter([0, 1 - p], [1, -p], run[:, :given], axis=0) for p in self._poles]
                )
                for run in runs
            ]
        )
        outputs = np.vstack(runs)[:, given:]
        sizes = np.tile(np.vstack(runs)[:, :given].std(axis=0), _LAGS)
        self._model = np.linalg.lstsq(lags / sizes, outputs, rcond=_CUT)[0] / sizes[:, None]
        miss = float(np.max((lags @ self._model - outputs).std(axis=0) / outputs.std(axis=0)))
        self.description = f"a linear model of the data, which misses it by {miss:.1%}"
        self.is_trusted = miss <= _LARGEST_MISS

    def _run(self, disturbances: Array, moves: Any) -> tuple[Array, Array]:
        runs, rows, _ = disturbances.shape
        lags, poles = np.zeros((runs, _LAGS, self._d + self._u)), self._poles[:, None]
        outputs, inputs = np.zeros((runs, rows, self._y)), np.zeros((runs, rows, self._u))
        for k in range(rows):
            outputs[:, k] = lags.reshape(runs, -1) @ self._model
            inputs[:, k] = moves(k, outputs[:, k])
            lags = (
                poles * lags + (1 - poles) * np.hstack([disturbances[:, k], inputs[:, k]])[:, None]
            )
        return outputs, inputs


class ModelBench(Bench):
    description = "the model"

    def __init__(self, experiment: Experiment, model: Any) -> None:
        super().__init__(experiment)
        disturbances, inputs, outputs = experiment.roles
        with horizon_of(model, inputs) as horizon:
            disturbed = data_of(horizon, disturbances, "disturbances")
            names = [series_named(horizon, name).name for name in outputs]
            self._measured = outputs_of(horizon, names, "outputs")
            self._rig = rig = Rig(horizon, disturbed, self._measured, derivatives=False)
        if [len(disturbed), len(horizon.inputs), len(self._measured)] != experiment.sizes:
            raise ValueError(
                f"On the plant, the columns stand for {listed(rig.channels + self._measured, 12)}. "
                "Give each column the name of one quantity."
            )
        ends = np.cumsum(experiment.sizes[:2])
        self._centers, self._scales = (
            np.split(experiment.center, ends),
            np.split(experiment.scale, ends),
        )
        lower, upper = (
            (side[self._d :] - self._centers[1]) / self._scales[1]
            for side in (rig.lower, rig.upper)
        )
        self._loop = Loop(experiment.step, lower, upper)

    def _run(self, disturbances: Array, moves: Any) -> tuple[Array, Array]:
        rig, step, (_, u0, y0), (ds, us, ys) = (
            self._rig,
            self._loop.step,
            self._centers,
            self._scales,
        )
        rows = iter(range(disturbances.shape[1]))
        signals = np.pad(disturbances * ds, ((0, 0), (0, 0), (0, self._u)))
        readings, channels = rig.run(
            np.tile(rig.states, (len(signals), 1)),
            signals,
            step,
            self._measured,
            lambda _, outputs: u0 + us * moves(next(rows), (outputs - y0) / ys),
        )
        outputs = readings[:, :, [rig.recorded.index(series) for series in self._measured]]
        return (outputs - y0) / ys, (channels[:, :, self._d :] - u0) / us
