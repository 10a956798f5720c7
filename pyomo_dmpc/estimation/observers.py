"""Observers in continuous time, driven by outputs that are interpolated between samples."""

import math
from abc import ABC, abstractmethod
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import solve_continuous_are

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.flow import StiffIntegrator
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.estimation.derivatives import OutputDifferentiator
from pyomo_dmpc.estimation.estimators import (
    ExtendedKalmanFilter,
    GradientObserver,
    LuenbergerObserver,
)
from pyomo_dmpc.estimation.filters import Screen
from pyomo_dmpc.estimation.limits import EstimateLimits
from pyomo_dmpc.estimation.model import EstimationModel, by_series
from pyomo_dmpc.modeling.data.documents import saved_array
from pyomo_dmpc.modeling.data.matrices import definite
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.nlp.casadi_graph import column

#: In units of a sample. An error that decays more slowly is an undetectable mode, which only
#: rounding has moved off the imaginary axis.
_SLOWEST_DECAY = 1e-9


class Observer(ABC):
    """Its state is the estimate, then whatever else ``_dynamics`` integrates."""

    def __init__(self, horizon: Horizon, options: Any, process_noise: Any = None) -> None:
        plain = ExtendedKalmanFilter(
            options.outputs, estimate=options.estimate, bias=False, process_noise=process_noise
        )
        self._horizon, self._options, self.period = horizon, options, horizon.sample_time
        self.model = model = EstimationModel(horizon, plain, tracking=False)
        self.limits = EstimateLimits(model)
        self.differentiator = OutputDifferentiator(
            horizon, model.outputs, model.parameters, options.derivatives, options.lipschitz
        )
        self._flow = flow = self.differentiator.flow
        self._estimate = column([flow.x, flow.p])
        self._predicted = self.differentiator.with_outputs
        self._predict = flow.numeric(self._predicted)
        before, after, known = (ca.SX.sym("y", self._predicted.numel()) for _ in range(3))
        # The measurements are interpolated over the elapsed share of the sample. One that is
        # missing at either end has ``known`` zero, and corrects nothing.
        share = ca.SX.sym("share")
        innovation = known * (before + share * (after - before) - self._predicted)
        states, rates, scales = self._dynamics(innovation)
        given = column([flow.u, flow.data, before, after, known])
        self._integrate, self._size = (
            StiffIntegrator(flow, states, rates, given, scales, share),
            len(scales),
        )
        self.reset()

    @property
    def mean(self) -> Array:
        return self._state[: len(self.model.initial_mean)]

    def reset(self) -> None:
        mean = self.model.initial_mean
        self._state = np.append(mean, np.zeros(self._size - len(mean)))
        self._data = self._flow.present()
        self._last: tuple[Array, Array] | None = None
        self.differentiator.restart(self.period)
        self.limits.reset()

    def continue_from(self, earlier: Any) -> None:
        """As for the Kalman filter."""
        self.differentiator.continue_from(earlier.differentiator)
        if earlier.differentiator.orders == self.differentiator.orders:
            self._state, self._last = earlier._state, earlier._last
        else:
            self.mean[:] = earlier.mean

    def allow_for(self, samples: int) -> None:  # noqa: B027
        """Its gain is constant, so it has no uncertainty to raise."""

    def saved(self) -> dict[str, Any]:
        return {"state": self._state, "pushes": self.limits.pushes}

    def restore(self, saved: dict[str, Any], inputs: Array) -> None:
        """The outputs are not kept, so the first sample is predicted without a correction."""
        self._state = saved_array(saved["state"], self._size)
        self.limits.pushes = saved_array(saved["pushes"], len(self.mean)).astype(int)
        self._last = np.full(self._predicted.numel(), np.nan), inputs
        self.note(inputs)

    def note(self, inputs: Array) -> None:
        self._data = self._flow.present()

    def update(
        self,
        outputs: Array,
        inputs: Array,
        derivatives: Array | None = None,
        latest_inputs: Array | None = None,
        screen: Screen | None = None,
        deadline: float = math.inf,
    ) -> None:
        """As for the Kalman filter, but it does not know how good its prediction is."""
        if screen is not None:
            screen(self._expected_outputs(inputs), 0.0)
        measured = self.differentiator.measure(outputs) if derivatives is None else derivatives
        after, last = np.append(outputs, measured), self._last
        self._last = after, inputs
        if last is None:
            return
        last_measured, last_inputs = last
        points = np.array(
            [np.concatenate([self.mean, u, self._data]) for u in (last_inputs, inputs)]
        )
        # The highest derivative jumped when the inputs changed. The model says by how much.
        before = last_measured + np.diff(self._predict(points), axis=0)[0]
        signals = np.nan_to_num([before, after, np.isfinite(before + after)]).ravel()
        given = np.concatenate([inputs, self._data, signals])
        state = self._integrate(self._state, self._flow.roots(points)[1], given, self.period)
        if not np.isfinite(state).all():
            raise Unsolvable("its equations cannot be integrated over the sample")
        self._state = state
        self.limits.watch(self.mean, self.model.process_noise)
        self.mean[:] = np.clip(self.mean, *self.limits.in_force())

    def _expected_outputs(self, inputs: Array) -> Array | float:
        """At the end of the sample, without a correction."""
        if self._last is None:
            return math.nan
        start = np.concatenate([self.mean, inputs, self._data])[None]
        given = np.concatenate([inputs, self._data, np.zeros(3 * self._predicted.numel())])
        state = self._integrate(self._state, self._flow.roots(start)[0], given, self.period)
        if not np.isfinite(state).all():
            return math.nan
        end = np.concatenate([state[: len(self.mean)], inputs, self._data])[None]
        return np.asarray(self._predict(end)[0, : len(self.model.outputs)])

    @abstractmethod
    def _dynamics(self, innovation: ca.SX) -> tuple[ca.SX, ca.SX, Array]:
        """The observer's states, their rates and their scales."""


class Luenberger(Observer):
    """Runs a ``LuenbergerObserver``, which gives the equations."""

    def __init__(self, horizon: Horizon, options: LuenbergerObserver) -> None:
        super().__init__(horizon, options, options.process_noise)

    def _dynamics(self, innovation: ca.SX) -> tuple[ca.SX, ca.SX, Array]:
        flow, model, period = self._flow, self.model, self.period
        rates, scales = column([flow.rates, ca.SX.zeros(flow.p.numel())]), model.scales
        noise = self.differentiator.sampled_noise(model.measurement_noise, period)
        evaluate = flow.numeric(flow.slopes(column([rates, self._predicted]), self._estimate).T)
        jacobian = evaluate(self.differentiator.start).reshape(-1, len(scales)) * scales
        # The Riccati equation is solved in scaled quantities, with the sample as the unit of time.
        A = jacobian[: len(scales)] * period / scales[:, None]
        C = jacobian[len(scales) :] / noise[:, None]
        Q = np.diag((model.process_noise / scales) ** 2)
        try:
            P = solve_continuous_are(A.T, C.T, Q, np.eye(len(C)))
            is_stable = np.linalg.eigvals(A - P @ C.T @ C).real.max() < -_SLOWEST_DECAY
        except (np.linalg.LinAlgError, ValueError):
            is_stable = False
        if not is_stable:
            raise ValueError(
                f"No Luenberger gain exists: at the model's start, {listed(model.outputs)} cannot "
                f"tell all of {listed(model.quantities)} apart. Measure more, estimate less, or "
                "use an ExtendedKalmanFilter."
            )
        gain = scales[:, None] * P @ C.T / noise / period
        return self._estimate, rates + ca.mtimes(ca.DM(gain), innovation), scales


class Gradient(Observer):
    """Runs a ``GradientObserver``. Written in ``e = dx/dt - f``, it needs no ``du/dt``."""

    _options: GradientObserver

    def _dynamics(self, innovation: ca.SX) -> tuple[ca.SX, ca.SX, Array]:
        flow, options, n = self._flow, self._options, self._flow.x.numel()
        given = by_series(options.outputs, "outputs", self._horizon.output).values()
        weighted = innovation / ca.DM(self.differentiator.unscaled_noise(given) ** 2)
        descent = ca.mtimes(flow.slopes(self._predicted, self._estimate).T, weighted)
        error, df_dp = ca.SX.sym("e", n), flow.slopes(flow.rates, flow.p)
        damping = ca.mtimes(ca.DM(definite(options.state_gain, n, "state_gain")), error)
        parameter_rates = ca.SX(0, 1)
        if count := flow.p.numel():
            gain = ca.DM(definite(options.parameter_gain, count, "parameter_gain"))
            parameter_rates = ca.mtimes(gain, descent[n:] + ca.mtimes(df_dp.T, error))
        rates = [
            flow.rates + error,
            parameter_rates,
            descent[:n] - damping - ca.mtimes(df_dp, parameter_rates),
        ]
        scales = np.append(self.model.scales, self.model.scales[:n] / self.period)
        return column([self._estimate, error]), column(rates), scales
