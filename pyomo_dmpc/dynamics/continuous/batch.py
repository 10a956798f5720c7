"""Simulate many runs of one model at once."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.flow import StiffIntegrator, VectorField
from pyomo_dmpc.dynamics.discretized.sample import resting_inputs, starting_point
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.nlp.casadi_graph import column, numeric, substituted
from pyomo_dmpc.nlp.interrupt import raise_pending_interrupt

#: The relative error of a step. ``StiffIntegrator`` has the same, so their data are alike.
_TOLERANCE = 1e-9
#: A run that needs more explicit steps in one advance counts as stiff.
_MOST_STEPS = 128


def first_point(horizon: Horizon, flow: VectorField, parameters: Sequence[Series] = ()) -> Array:
    """The model's own start, as a point of ``flow``."""
    states = starting_point(horizon)[horizon.trajectory[horizon.initial]]
    known = (flow.present(parameters), resting_inputs(horizon), flow.present())
    return np.concatenate([states, *known])


class BatchIntegrator:
    """Runge-Kutta steps, halved until two lengths agree. SUNDIALS takes the runs that are stiff."""

    def __init__(self, flow: VectorField, start: Array) -> None:
        self._flow, self._n_states, self._steps = flow, flow.x.numel(), 1
        self._sizes = np.where(start[: self._n_states] == 0, 1, np.abs(start[: self._n_states]))
        length = ca.SX.sym("length")

        def step(x: ca.SX, h: ca.SX) -> ca.SX:
            slopes = [substituted(flow.rates, flow.x, x)]
            for share in (0.5, 0.5, 1):
                slopes.append(substituted(flow.rates, flow.x, x + share * h * slopes[-1]))
            return x + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])

        self._explicit = None
        if not flow.z.numel():
            fine = step(step(flow.x, length / 2), length / 2)
            # Richardson's estimate of the error, with 2^4 - 1 for a method of fourth order.
            error = (fine - step(flow.x, length)) / 15
            self._explicit = numeric(column([fine + error, error]), flow.point, length)

    def advance(self, points: Array, length: float) -> Array:
        """The states after that time, with the rest of each point held. NaN where a run fails."""
        n = self._n_states
        states = np.full((len(points), n), np.nan)
        pending = np.flatnonzero(np.isfinite(points).all(axis=1))
        steps = self._steps
        while self._explicit is not None and len(pending) and steps <= _MOST_STEPS:
            moving, worst = points[pending], np.zeros(len(pending))
            for _ in range(steps):
                result = self._explicit(moving, np.full((len(pending), 1), length / steps))
                moving[:, :n] = result[:, :n]
                with np.errstate(invalid="ignore"):
                    errors = np.abs(result[:, n:]) / np.fmax(self._sizes, np.abs(result[:, :n]))
                worst = np.maximum(worst, errors.max(axis=1))
            good = worst <= _TOLERANCE
            # If most runs needed shorter steps, the next advance starts with those.
            if steps == self._steps and np.isfinite(worst).any() and 2 * good.sum() < len(pending):
                self._steps *= 2
            states[pending[good]] = moving[good, :n]
            pending = pending[~good]
            steps *= 2
        for row, roots in zip(pending, self._flow.roots(points[pending]), strict=True):
            states[row] = self._stiff(points[row, :n], roots, points[row, n:], length)
            raise_pending_interrupt()
        return states

    @cached_property
    def _stiff(self) -> StiffIntegrator:
        flow = self._flow
        return StiffIntegrator(flow, flow.x, flow.rates, flow.point[self._n_states :], self._sizes)
