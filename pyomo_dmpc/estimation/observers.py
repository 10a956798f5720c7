"""Observers in continuous time, driven by outputs that are interpolated between samples."""

from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import solve_continuous_are

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.equations import Unsolvable
from pyomo_dmpc.dynamics.flow import Stiff
from pyomo_dmpc.estimation.derivatives import Derivatives
from pyomo_dmpc.estimation.estimators import (
    ExtendedKalmanFilter,
    GradientObserver,
    LuenbergerObserver,
)
from pyomo_dmpc.estimation.observed import Observed, by_series
from pyomo_dmpc.modeling.data.matrices import definite
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.nlp.casadi_graph import column


class Observer:
    """Its state is the estimate, then whatever else ``_dynamics`` integrates."""

    def __init__(self, horizon: Horizon, options: Any, process_noise: Any = None) -> None:
        plain = ExtendedKalmanFilter(
            options.outputs, estimate=options.estimate, bias=False, process_noise=process_noise
        )
        self._horizon, self._options, self.period = horizon, options, horizon.sample_time
        self.model = model = Observed(horizon, plain, tracking=False)
        model.derivatives = self._derivatives = Derivatives(
            horizon, model.outputs, model.parameters, options.derivatives, options.lipschitz
        )
        self._flow = flow = self._derivatives.flow
        self._estimate = column([flow.x, flow.p])
        self._predicted = column([flow.outputs, self._derivatives.expressions])
        self._predict = flow.numeric(self._predicted)
        before, after, known = (ca.SX.sym("y", self._predicted.numel()) for _ in range(3))
        share = ca.SX.sym("share")
        states, rates, sizes = self._dynamics(
            known * (before + share * (after - before) - self._predicted)
        )
        given = column([flow.u, flow.data, before, after, known])
        self._integrate, self._size = Stiff(flow, states, rates, given, sizes, share), len(sizes)
        self.reset()

    @property
    def mean(self) -> Array:
        return self._state[: len(self.model.first)]

    def reset(self) -> None:
        self._state = np.append(self.model.first, np.zeros(self._size - len(self.model.first)))
        self._last: tuple[Array, Array] | None = None
        self._derivatives.restart(self.period)

    def note(self, inputs: Array) -> None:
        self._data = self._flow.present()

    def update(
        self, outputs: Array, inputs: Array, derivatives: Any = None, latest: Any = None
    ) -> None:
        """As for the Kalman filter."""
        measured = self._derivatives.measure(outputs) if derivatives is None else derivatives
        after, last = np.append(outputs, measured), self._last
        self._last = after, inputs
        if last is None:
            return
        points = np.array([np.concatenate([self.mean, u, self._data]) for u in (last[1], inputs)])
        # The highest derivative jumps with the inputs.
        before = last[0] + np.diff(self._predict(points), axis=0)[0]
        signals = np.nan_to_num([before, after, np.isfinite(before + after)]).ravel()
        given = np.concatenate([inputs, self._data, signals])
        state = self._integrate(self._state, self._flow.roots(points)[1], given, self.period)
        if not np.isfinite(state).all():
            raise Unsolvable("its equations cannot be integrated over the sample")
        self._state = state
        self.mean[:] = np.clip(self.mean, *self.model.bounds())

    def _dynamics(self, innovation: ca.SX) -> tuple[ca.SX, ca.SX, Array]:
        """The observer's states, their rates and their sizes."""
        raise NotImplementedError


class Luenberger(Observer):
    def __init__(self, horizon: Horizon, options: LuenbergerObserver) -> None:
        super().__init__(horizon, options, options.process_noise)

    def _dynamics(self, innovation: ca.SX) -> tuple[ca.SX, ca.SX, Array]:
        flow, model, period = self._flow, self.model, self.period
        rates, sizes = column([flow.rates, ca.SX.zeros(flow.p.numel())]), model.sizes
        noise = np.append(model.noise, self._derivatives.noise(model.noise, period))
        slopes = flow.slopes(column([rates, self._predicted]), self._estimate)
        slopes = flow.numeric(slopes.T)(self._derivatives.start).reshape(-1, len(sizes)) * sizes
        # In scaled quantities and in samples, where the noises are per sample.
        A, C = slopes[: len(sizes)] * period / sizes[:, None], slopes[len(sizes) :] / noise[:, None]
        try:
            spread = solve_continuous_are(
                A.T, C.T, np.diag((model.drift / sizes) ** 2), np.eye(len(C))
            )
            is_stable = np.linalg.eigvals(A - spread @ C.T @ C).real.max() < -1e-9
        except (np.linalg.LinAlgError, ValueError):
            is_stable = False
        if not is_stable:
            raise ValueError(
                f"No Luenberger gain exists: at the model's start, {listed(model.outputs)} cannot "
                f"tell all of {listed(model.quantities)} apart. Measure more, estimate less, or "
                "use an ExtendedKalmanFilter."
            )
        self.covariance = spread * np.outer(sizes, sizes)
        gain = sizes[:, None] * spread @ C.T / noise / period
        return self._estimate, rates + ca.mtimes(ca.DM(gain), innovation), sizes


class Gradient(Observer):
    """In ``e = dx/dt - f``, the law (11.24) needs no derivative of the inputs."""

    _options: GradientObserver

    def _dynamics(self, innovation: ca.SX) -> tuple[ca.SX, ca.SX, Array]:
        flow, options, n = self._flow, self._options, self._flow.x.numel()
        given = by_series(options.outputs, "outputs", self._horizon.output).values()
        noise = np.array([1.0 if number is None else number for number in given])
        weighted = innovation / ca.DM(np.append(noise, self._derivatives.noise(noise, None)) ** 2)
        pull = ca.mtimes(flow.slopes(self._predicted, self._estimate).T, weighted)
        error, effect = ca.SX.sym("e", n), flow.slopes(flow.rates, flow.p)
        damping = ca.mtimes(ca.DM(definite(options.state_gain, n, "state_gain")), error)
        learning = ca.SX(0, 1)
        if count := flow.p.numel():
            gain = ca.DM(definite(options.parameter_gain, count, "parameter_gain"))
            learning = ca.mtimes(gain, pull[n:] + ca.mtimes(effect.T, error))
        rates = [flow.rates + error, learning, pull[:n] - damping - ca.mtimes(effect, learning)]
        sizes = np.append(self.model.sizes, self.model.sizes[:n] / self.period)
        return column([self._estimate, error]), column(rates), sizes
