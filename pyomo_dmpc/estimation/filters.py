"""The extended Kalman filter and moving-horizon estimation, on arrays."""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import least_squares

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.estimation.model import EstimationModel, KnownValues

#: Least squares cannot weigh a noise of zero. This share of the quantity's size stands for it.
_LEAST_NOISE = 1e-7
#: SciPy solves a dense fit exactly, and a sparse one by iterations that such unlike weights slow
#: down. So a fit is dense up to this many unknowns, beyond which the cubic cost is too high.
_LARGEST_DENSE_FIT = 1000
#: SciPy refuses equal bounds, so they are moved apart by this share of the quantity's size.
_LEAST_BOUND_GAP = 1e-12
#: The heavy weights of the dynamics can make progress look small, so the fit's tolerance is finer
#: than SciPy's default.
_FIT_TOLERANCE = 1e-10
#: This bounds the time of a control step. The next step goes on from where the fit has ended.
_MOST_EVALUATIONS = 30


class KalmanFilter:
    """Each step calls ``update``, and then ``note`` with the inputs that it applies."""

    def __init__(self, model: EstimationModel, period: float) -> None:
        self.model, self.period = model, period
        self.derivatives = model.derivatives
        self.reset()

    def reset(self) -> None:
        self.mean = self.model.initial_mean.copy()
        self.covariance = np.diag(self.model.initial_error**2)
        self._during: KnownValues | None = None
        if self.derivatives is not None:
            self.derivatives.restart(self.period)

    def continue_from(self, earlier: Any) -> None:
        """Take over the estimate of a filter for the same quantities, on other equations."""
        self.mean, self.covariance = earlier.mean, earlier.covariance
        if self.derivatives is not None:
            self.derivatives.continue_from(earlier.derivatives)

    def note(self, inputs: Array) -> None:
        self._during = self.model.during(inputs)

    def update(
        self,
        outputs: Array,
        inputs: Array,
        derivatives: Array | None = None,
        latest: Array | None = None,
    ) -> None:
        """NaN marks a missing output, and ``inputs`` are those of the sample that has ended.

        Finer records may give the outputs' ``derivatives``, and the ``latest`` inputs.
        """
        model = self.model
        if self.derivatives is not None:
            measured = self.derivatives.measure(outputs) if derivatives is None else derivatives
            outputs = np.append(outputs, measured)
        if self._during is not None:
            self._during.inputs = inputs
            self.mean, slopes = model.advance(self.mean, self._during)
            self.covariance = slopes @ self.covariance @ slopes.T + np.diag(model.drift**2)
        self.mean = np.clip(self.mean, *model.bounds())
        self._correct(outputs, model.now(inputs if latest is None else latest))

    def _correct(self, outputs: Array, conditions: KnownValues) -> None:
        model, known = self.model, ~np.isnan(outputs)
        if not known.any():
            return
        expected, slopes = model.observe(self.mean, conditions)
        # Each output is divided by its noise, so that unlike units do not spoil the factorisation.
        innovation = ((outputs - expected) / model.noise)[known]
        slopes = (slopes / model.noise[:, None])[known]
        innovation_covariance = slopes @ self.covariance @ slopes.T + np.eye(len(slopes))
        gain = np.linalg.solve(innovation_covariance, slopes @ self.covariance).T
        if not np.isfinite(gain).all():
            raise Unsolvable("an output has no finite slope at the estimate")
        self.mean = np.clip(self.mean + gain @ innovation, *model.bounds())
        # Joseph's form keeps the covariance positive.
        rest = np.eye(len(self.mean)) - gain @ slopes
        self.covariance = rest @ self.covariance @ rest.T + gain @ gain.T


@dataclass
class _Stage:
    """One measurement time. ``before`` is the sample that led to it."""

    before: KnownValues | None
    conditions: KnownValues
    outputs: Array
    prior: Array
    covariance: Array
    estimate: Array


class MovingHorizon(KalmanFilter):
    """The filter runs along: it gives the arrival cost, and the fit's first guess."""

    def __init__(self, model: EstimationModel, period: float, window: int) -> None:
        self._stages: deque[_Stage] = deque(maxlen=window + 1)
        super().__init__(model, period)

    def reset(self) -> None:
        super().reset()
        self._stages.clear()

    def update(
        self,
        outputs: Array,
        inputs: Array,
        derivatives: Array | None = None,
        latest: Array | None = None,
    ) -> None:
        try:
            super().update(outputs, inputs, derivatives, latest)
        except Unsolvable:
            self._stages.clear()
            raise

    def _correct(self, outputs: Array, conditions: KnownValues) -> None:
        prior = (self.mean, self.covariance)
        super()._correct(outputs, conditions)
        self._stages.append(_Stage(self._during, conditions, outputs, *prior, self.mean))
        for stage, estimate in zip(self._stages, self._fit(), strict=True):
            stage.estimate = self.mean = estimate

    def _fit(self) -> Array:
        stages, sizes = self._stages, self.model.sizes
        lower, upper = (np.tile(bound / sizes, len(stages)) for bound in self.model.bounds())
        upper = np.maximum(upper, lower + _LEAST_BOUND_GAP)
        start = np.clip(np.concatenate([stage.estimate / sizes for stage in stages]), lower, upper)
        scaled = stages[0].covariance / np.outer(sizes, sizes)
        variances, axes = linalg.eigh(scaled)
        # The arrival cost is the squared norm of this matrix times the deviation from the prior.
        arrival = axes.T / np.sqrt(np.maximum(variances, _LEAST_NOISE**2))[:, None] / sizes
        residuals, jacobian = self._residuals(start.reshape(-1, len(sizes)) * sizes, arrival)

        def evaluate(point: Array) -> Array:
            nonlocal jacobian
            if np.array_equal(point, start):
                return residuals
            with suppress(Unsolvable):
                found, jacobian = self._residuals(point.reshape(-1, len(sizes)) * sizes, arrival)
                return found
            return np.full(len(residuals), np.inf)

        dense = len(start) <= _LARGEST_DENSE_FIT
        fit = least_squares(
            evaluate,
            start,
            # SciPy asks for the Jacobian only at the point that it has just evaluated.
            lambda _: jacobian.toarray() if dense else jacobian,
            (lower, upper),
            x_scale="jac",
            ftol=_FIT_TOLERANCE,
            max_nfev=_MOST_EVALUATIONS,
        )
        return np.asarray(fit.x.reshape(-1, len(sizes)) * sizes)

    def _residuals(self, path: Array, arrival: Array) -> tuple[Array, sparse.csr_array]:
        """The residuals in standard deviations, and their Jacobian in the scaled ``path``."""
        model, sizes = self.model, self.model.sizes
        drift = np.maximum(model.drift, _LEAST_NOISE * sizes)
        residuals = [arrival @ (path[0] - self._stages[0].prior)]
        blocks = [(0, arrival * sizes)]
        for k, stage in enumerate(self._stages):
            if k > 0 and stage.before is not None:
                predicted, slopes = model.advance(path[k - 1], stage.before)
                residuals.append((path[k] - predicted) / drift)
                block = np.hstack([-slopes * sizes, np.diag(sizes)]) / drift[:, None]
                blocks.append((k - 1, block))
            known = ~np.isnan(stage.outputs)
            if known.any():
                expected, slopes = model.observe(path[k], stage.conditions)
                residuals.append(((expected - stage.outputs) / model.noise)[known])
                blocks.append((k, (slopes * sizes / model.noise[:, None])[known]))
        return np.concatenate(residuals), _staircase(blocks, path.shape)


def _staircase(blocks: list[tuple[int, Array]], shape: tuple[int, ...]) -> sparse.csr_array:
    """Stack blocks of rows. Each comes with the stage at whose columns it starts."""
    stages, width = shape
    rows, columns, top = [], [], 0
    for stage, block in blocks:
        row, column = np.indices(block.shape)
        rows.append(top + row.ravel())
        columns.append(stage * width + column.ravel())
        top += len(block)
    entries = np.concatenate([block.ravel() for _, block in blocks])
    if not np.isfinite(entries).all():
        raise Unsolvable("the model has no finite slope at the estimate")
    where = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((entries, where), (top, stages * width))
