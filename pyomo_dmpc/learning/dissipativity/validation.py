"""Try gains in closed loop: on the plant's model, or on a linear model of the data."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from scipy.signal import lfilter

from pyomo_dmpc.control.binding import outputs_of, series_named
from pyomo_dmpc.control.laws import FeedbackLoop, RunningPid
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.learning.dissipativity.experiment import Experiment
from pyomo_dmpc.learning.experiments import data_of
from pyomo_dmpc.learning.simulator import BatchSimulator
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.horizon import horizon_of

#: A loop whose outputs exceed the data's by this factor has run away, and is not followed further.
_RUNAWAY = 50
#: The number of first-order lags in the fitted model.
_LAGS = 10
#: Their time constants are spaced geometrically: from this fraction of a row, which acts like a
#: delay, to this many runs, which acts like an integrator.
_FASTEST_IN_ROWS, _SLOWEST_IN_RUNS = 0.3, 4
#: So few coefficients need no more runs than this, and more would only take memory.
_MOST_RUNS = 1000
#: Neighbouring lags are nearly collinear, so singular values below this share are dropped.
_SINGULAR_VALUE_CUTOFF = 1e-4
#: A fit that misses this share of an output's spread says little about the plant's closed loop.
_LARGEST_MISFIT = 0.3
#: The logarithm of a ratio of costs is clipped here, because a loop that runs away costs inf.
_LARGEST_LOG_RATIO = 3
#: A gain beats the open loop if ``mean saving > least + 2 standard errors``. Two are the usual
#: test of significance, and the least share of the cost rules out a gain of almost zero.
_LEAST_SAVING, _STANDARD_ERRORS = 1e-2, 2

#: From the number of a row and the outputs of all runs in it, to their inputs.
Feedback = Callable[[int, Array], Array]


@dataclass
class OpenLoopComparison:
    """``LearnedPID`` explains the attributes."""

    cost: float
    open_loop_cost: float
    beats_open_loop: bool
    message: str


class Validator(ABC):
    """Simulates PID gains. All signals are scaled deviations, by run, row and channel."""

    #: What is simulated, and whether that is close enough to the plant to judge a gain.
    description: str
    is_trusted = True
    _loop: FeedbackLoop

    def __init__(self, experiment: Experiment) -> None:
        self._d, self._u, self._y = experiment.sizes
        outputs = np.vstack(experiment.runs)[:, self._d + self._u :]
        self._largest = _RUNAWAY * np.abs(outputs).max(axis=0)

    def costs(self, gains: Array, scenarios: Array) -> Array:
        """The mean of ``|y|^2 + |u|^2`` for each PID gain and scenario; inf if the loop runs away.

        A scenario has the disturbances, then the inputs' references.
        """
        # All pairs of a gain and a scenario are simulated at once, each as one run.
        copies = (len(gains), 1, 1)
        disturbances, references = np.split(np.tile(scenarios, copies), [self._d], axis=2)
        targets = np.zeros((*references.shape[:2], self._y))
        if references.any():
            # The outputs should follow their response to the references without disturbances.
            calm = np.zeros_like(scenarios[:, :, : self._d])
            responses, _ = self._run(calm, lambda k, _: scenarios[:, k, self._d :])
            targets = np.tile(responses, copies)
        gains_by_run = np.repeat(gains, len(scenarios), axis=0).swapaxes(0, 1)
        law = RunningPid(gains_by_run, self._loop)

        def moves(k: int, outputs: Array) -> Array:
            is_lost = ~(np.abs(outputs - targets[:, k]) <= self._largest).all(axis=1, keepdims=True)
            return law(np.where(is_lost, np.nan, outputs), targets[:, k], references[:, k])

        with np.errstate(all="ignore"):
            outputs, inputs = self._run(disturbances, moves)
            errors = np.dstack([outputs - targets, inputs - references])
            costs = np.sum(errors**2, axis=2).mean(axis=1)
        return np.where(np.isnan(costs), np.inf, costs).reshape(len(gains), -1)

    def compare_with_open_loop(self, gain: Array, scenarios: Array) -> OpenLoopComparison:
        closed, opened = self.costs(np.array([gain, 0 * gain]), scenarios)
        cost, open_loop_cost = float(closed.mean()), float(opened.mean())
        # Ratios are compared, because a drifting plant's costs differ widely between scenarios.
        with np.errstate(all="ignore"):
            savings = np.clip(np.log(opened / closed), -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
        standard_error = savings.std(ddof=1) / np.sqrt(len(savings))
        is_significant = savings.mean() > _STANDARD_ERRORS * standard_error + _LEAST_SAVING
        beats = bool(is_significant and cost < open_loop_cost and self.is_trusted)
        verdict = "beats" if beats else "is NOT shown to beat"
        message = (
            f"The learned gain {verdict} the open loop: it costs {cost:.4g} against "
            f"{open_loop_cost:.4g}, under fresh disturbances on {self.description}."
        )
        return OpenLoopComparison(cost, open_loop_cost, beats, message)

    @abstractmethod
    def _run(self, disturbances: Array, moves: Feedback) -> tuple[Array, Array]:
        """The outputs and the inputs of the closed loop."""


class FittedModelValidator(Validator):
    """The outputs as a sum of first-order lags of the disturbances and inputs, by least squares.

    The lags are fixed. Unlike an autoregression, such a fit is always stable, and it minimises the
    error of a simulation.
    """

    def __init__(self, experiment: Experiment) -> None:
        super().__init__(experiment)
        self._loop, given = FeedbackLoop(experiment.step), self._d + self._u
        rows = experiment.duration / experiment.step
        self._poles = np.exp(-1 / np.geomspace(_FASTEST_IN_ROWS, _SLOWEST_IN_RUNS * rows, _LAGS))
        runs = experiment.runs[:_MOST_RUNS]
        lags = np.vstack([self._lagged(run[:, :given]) for run in runs])
        outputs = np.vstack(runs)[:, given:]
        sizes = np.tile(np.vstack(runs)[:, :given].std(axis=0), _LAGS)
        scaled_model = np.linalg.lstsq(lags / sizes, outputs, rcond=_SINGULAR_VALUE_CUTOFF)[0]
        self._model = scaled_model / sizes[:, None]
        miss = float(np.max((lags @ self._model - outputs).std(axis=0) / outputs.std(axis=0)))
        self.description = f"a linear model of the data, which misses it by {miss:.1%}"
        self.is_trusted = miss <= _LARGEST_MISFIT

    def _lagged(self, signals: Array) -> Array:
        return np.hstack([lfilter([0, 1 - p], [1, -p], signals, axis=0) for p in self._poles])

    def _run(self, disturbances: Array, moves: Feedback) -> tuple[Array, Array]:
        runs, rows, _ = disturbances.shape
        lags, poles = np.zeros((runs, _LAGS, self._d + self._u)), self._poles[:, None]
        outputs, inputs = np.zeros((runs, rows, self._y)), np.zeros((runs, rows, self._u))
        for k in range(rows):
            outputs[:, k] = lags.reshape(runs, -1) @ self._model
            inputs[:, k] = moves(k, outputs[:, k])
            signals = np.hstack([disturbances[:, k], inputs[:, k]])
            lags = poles * lags + (1 - poles) * signals[:, None]
        return outputs, inputs


class PlantValidator(Validator):
    """Simulates the Pyomo model that the user gives as the plant."""

    description = "the model"

    def __init__(self, experiment: Experiment, model: Any) -> None:
        super().__init__(experiment)
        disturbances, inputs, outputs = experiment.roles
        with horizon_of(model, inputs) as horizon:
            disturbed = data_of(horizon, disturbances, "disturbances")
            names = [series_named(horizon, name).name for name in outputs]
            self._measured = outputs_of(horizon, names, "outputs")
            self._simulator = simulator = BatchSimulator(
                horizon, disturbed, self._measured, derivatives=False
            )
        if [len(disturbed), len(horizon.inputs), len(self._measured)] != experiment.sizes:
            quantities = simulator.channels + self._measured
            raise ValueError(
                f"On the plant, the columns stand for {listed(quantities, 12)}. "
                "Give each column the name of one quantity."
            )
        ends = np.cumsum(experiment.sizes[:2])
        _, self._u_center, self._y_center = np.split(experiment.center, ends)
        self._d_scale, self._u_scale, self._y_scale = np.split(experiment.scale, ends)
        lower = self._scaled_inputs(simulator.lower[self._d :])
        upper = self._scaled_inputs(simulator.upper[self._d :])
        self._loop = FeedbackLoop(experiment.step, lower, upper)

    def _run(self, disturbances: Array, moves: Feedback) -> tuple[Array, Array]:
        simulator, rows = self._simulator, count()

        def law(time: float, outputs: Array) -> Array:
            return self._u_center + self._u_scale * moves(next(rows), self._scaled_outputs(outputs))

        # The inputs get no signal besides the law's moves.
        signals = np.pad(disturbances * self._d_scale, ((0, 0), (0, 0), (0, self._u)))
        starts = np.tile(simulator.states, (len(signals), 1))
        readings, channels = simulator.run(starts, signals, self._loop.step, self._measured, law)
        outputs = readings[:, :, [simulator.recorded.index(series) for series in self._measured]]
        return self._scaled_outputs(outputs), self._scaled_inputs(channels[:, :, self._d :])

    def _scaled_inputs(self, inputs: Array) -> Array:
        return (inputs - self._u_center) / self._u_scale

    def _scaled_outputs(self, outputs: Array) -> Array:
        return (outputs - self._y_center) / self._y_scale
