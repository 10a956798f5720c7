"""The extended Kalman filter and moving-horizon estimation, on arrays."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import least_squares

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.iteration_log import DeadlinePassed
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.estimation.limits import EstimateLimits
from pyomo_dmpc.estimation.model import EstimationModel, KnownValues
from pyomo_dmpc.modeling.data.documents import saved_array

#: The least standard deviation, over the quantity's scale. Zero would give an infinite weight.
_LEAST_NOISE = 1e-7
#: SciPy solves a dense fit exactly, and a sparse one by iterations that such unlike weights slow
#: down. So a fit is dense up to this many unknowns, beyond which the cubic cost is too high.
_LARGEST_DENSE_FIT = 1000
#: SciPy refuses equal bounds, so they are moved apart by this share of the quantity's scale.
_LEAST_BOUND_GAP = 1e-12
#: The fit's ``ftol``. It is below SciPy's default, because the heavy weights of the dynamics can
#: make progress look small.
_FIT_TOLERANCE = 1e-10
#: The evaluations in one fit, which bound the time of a step. The next fit goes on from there.
_MOST_EVALUATIONS = 30

#: Gets the predicted outputs and the standard deviations of their innovations. It then puts NaN in
#: the place of each bad output, in the very array that ``update`` was given.
Screen = Callable[[Any, Any], None]


class KalmanFilter:
    """Each step calls ``update``, and then ``note`` with the inputs that it applies."""

    def __init__(self, model: EstimationModel, period: float) -> None:
        self.model, self.period = model, period
        self.differentiator, self.limits = model.differentiator, EstimateLimits(model)
        self.reset()

    def reset(self) -> None:
        self.mean = self.model.initial_mean.copy()
        self.covariance = np.diag(self.model.initial_error**2)
        #: What ``note`` copied for the sample that is under way.
        self._sample: KnownValues | None = None
        self.limits.reset()
        if self.differentiator is not None:
            self.differentiator.restart(self.period)

    def continue_from(self, earlier: Any) -> None:
        """Take over the estimate of a filter for the same quantities, on other equations.

        Only one of the two may have biases, if set points have come or gone.
        """
        both = slice(min(len(self.mean), len(earlier.mean)))
        self.mean[both], self.covariance[both, both] = (
            earlier.mean[both],
            earlier.covariance[both, both],
        )
        self.limits.pushes[both] = earlier.limits.pushes[both]
        self.model.keep_tuning_of(earlier.model)
        if self.differentiator is not None:
            self.differentiator.continue_from(earlier.differentiator)

    def allow_for(self, samples: int) -> None:
        """So many samples have passed without a prediction."""
        self.covariance = self.covariance + samples * np.diag(self.model.process_noise**2)

    def saved(self) -> dict[str, Any]:
        return {"mean": self.mean, "covariance": self.covariance, "pushes": self.limits.pushes}

    def restore(self, saved: dict[str, Any], inputs: Array) -> None:
        """``inputs`` are those of the sample that is under way, whose data the model has."""
        count = len(self.mean)
        self.mean = saved_array(saved["mean"], count)
        self.covariance = saved_array(saved["covariance"], (count, count))
        self.limits.pushes = saved_array(saved["pushes"], count).astype(int)
        self.note(inputs)

    def note(self, inputs: Array) -> None:
        """Copy the model's Params for the sample that starts now. They may change before it ends.

        ``inputs`` are only the plan: ``update`` replaces them with those that were applied.
        """
        self._sample = self.model.during(inputs)

    def update(
        self,
        outputs: Array,
        inputs: Array,
        derivatives: Array | None = None,
        latest_inputs: Array | None = None,
        screen: Screen | None = None,
        deadline: float = math.inf,
    ) -> None:
        """NaN marks a missing output, and ``inputs`` are those of the sample that has ended.

        Recorded data may have several rows in a sample. The caller then gives the outputs' time
        ``derivatives``, the mean as ``inputs``, and the last row as ``latest_inputs``.
        """
        model = self.model
        if self._sample is not None:
            self._sample.inputs = inputs
            self.mean, A = model.advance(self.mean, self._sample)
            self.covariance = A @ self.covariance @ A.T + np.diag(model.process_noise**2)
        self.mean = np.clip(self.mean, *self.limits.physical())
        conditions = model.now(inputs if latest_inputs is None else latest_inputs)
        observed = None if np.isnan(outputs).all() else model.observe(self.mean, conditions)
        if screen is not None:
            screen(*self._innovation_statistics(observed))
        if self.differentiator is not None:
            measured = self.differentiator.measure(outputs) if derivatives is None else derivatives
            outputs = np.append(outputs, measured)
        self._correct(outputs, conditions, observed, deadline)

    def _innovation_statistics(self, observed: tuple[Array, Array] | None) -> tuple[Any, Any]:
        if observed is None:
            return math.nan, 0.0
        count = len(self.model.outputs)
        expected, C = observed[0][:count], observed[1][:count]
        variances = (
            np.sum(C @ self.covariance * C, axis=1) + self.model.measurement_noise[:count] ** 2
        )
        # The first prediction is the model's own start, which says little about the plant.
        return (math.nan, 0.0) if self._sample is None else (expected, np.sqrt(variances))

    def _correct(
        self,
        outputs: Array,
        conditions: KnownValues,
        observed: tuple[Array, Array] | None,
        deadline: float,
    ) -> None:
        if not np.isnan(outputs).all():
            self._apply_gain(outputs, *(observed or self.model.observe(self.mean, conditions)))
        self.limits.watch(self.mean, np.sqrt(np.abs(np.diag(self.covariance))))
        self.mean = np.clip(self.mean, *self.limits.in_force())

    def _apply_gain(self, outputs: Array, expected: Array, C: Array) -> None:
        model, is_measured = self.model, ~np.isnan(outputs)
        # Each output is divided by its noise, so that unlike units do not spoil the factorisation.
        innovation = ((outputs - expected) / model.measurement_noise)[is_measured]
        C = (C / model.measurement_noise[:, None])[is_measured]
        innovation_covariance = C @ self.covariance @ C.T + np.eye(len(C))
        gain = np.linalg.solve(innovation_covariance, C @ self.covariance).T
        if not np.isfinite(gain).all():
            raise Unsolvable("an output has no finite slope at the estimate")
        self.mean = self.mean + gain @ innovation
        # Joseph's form keeps the covariance positive.
        rest = np.eye(len(self.mean)) - gain @ C
        self.covariance = rest @ self.covariance @ rest.T + gain @ gain.T


@dataclass
class _Stage:
    """One measurement time. ``before`` is the sample that led to it."""

    before: KnownValues | None
    conditions: KnownValues
    outputs: Array
    #: The filter's mean and covariance before this measurement.
    prior: Array
    covariance: Array
    estimate: Array


class MovingHorizon(KalmanFilter):
    """Each step fits the last ``window`` samples, and overwrites ``mean`` with the fit's end.

    The inherited filter still takes its step first. It gives the newest first guess, and the prior
    and covariance that become the arrival cost when that stage is the oldest.
    """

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
        latest_inputs: Array | None = None,
        screen: Screen | None = None,
        deadline: float = math.inf,
    ) -> None:
        try:
            super().update(outputs, inputs, derivatives, latest_inputs, screen, deadline)
        except Unsolvable:
            self._stages.clear()
            raise

    def allow_for(self, samples: int) -> None:
        super().allow_for(samples)
        if samples:
            self._stages.clear()

    def saved(self) -> dict[str, Any]:
        window = [
            {"inputs": stage.conditions.inputs}
            | {
                name: getattr(stage, name)
                for name in ("outputs", "prior", "covariance", "estimate")
            }
            for stage in self._stages
        ]
        return super().saved() | {"window": window}

    def restore(self, saved: dict[str, Any], inputs: Array) -> None:
        """The samples in the window get the Params of the latest one."""
        super().restore(saved, inputs)
        model, count = self.model, len(self.mean)
        for stage in saved.get("window", []):
            applied = saved_array(stage["inputs"], len(inputs))
            self._stages.append(
                _Stage(
                    model.during(applied),
                    model.now(applied),
                    saved_array(stage["outputs"], len(model.measurement_noise), has_gaps=True),
                    saved_array(stage["prior"], count),
                    saved_array(stage["covariance"], (count, count)),
                    saved_array(stage["estimate"], count),
                )
            )

    def _correct(
        self,
        outputs: Array,
        conditions: KnownValues,
        observed: tuple[Array, Array] | None,
        deadline: float,
    ) -> None:
        prior = (self.mean, self.covariance)
        super()._correct(outputs, conditions, observed, deadline)
        self._stages.append(_Stage(self._sample, conditions, outputs, *prior, self.mean))
        # When the time runs out, the filter's own estimate stands.
        with suppress(DeadlinePassed):
            for stage, estimate in zip(self._stages, self._fit(deadline), strict=True):
                stage.estimate = self.mean = estimate

    def _fit(self, deadline: float) -> Array:
        stages, scales = self._stages, self.model.scales
        lower, upper = (np.tile(bound / scales, len(stages)) for bound in self.limits.in_force())
        upper = np.maximum(upper, lower + _LEAST_BOUND_GAP)
        start = np.clip(np.concatenate([stage.estimate / scales for stage in stages]), lower, upper)
        scaled = stages[0].covariance / np.outer(scales, scales)
        variances, axes = linalg.eigh(scaled)
        # The arrival cost is the squared norm of this matrix times the deviation from the prior.
        arrival = axes.T / np.sqrt(np.maximum(variances, _LEAST_NOISE**2))[:, None] / scales

        def residuals_at(point: Array) -> tuple[Array, sparse.csr_array]:
            if monotonic() > deadline:
                raise DeadlinePassed
            return self._residuals(point.reshape(-1, len(scales)) * scales, arrival)

        residuals, jacobian = residuals_at(start)

        def evaluate(point: Array) -> Array:
            nonlocal jacobian
            if np.array_equal(point, start):
                return residuals
            with suppress(Unsolvable):
                found, jacobian = residuals_at(point)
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
        return np.asarray(fit.x.reshape(-1, len(scales)) * scales)

    def _residuals(self, path: Array, arrival: Array) -> tuple[Array, sparse.csr_array]:
        """The residuals in standard deviations, and their Jacobian in the scaled ``path``."""
        model, scales = self.model, self.model.scales
        process_noise = np.maximum(model.process_noise, _LEAST_NOISE * scales)
        residuals = [arrival @ (path[0] - self._stages[0].prior)]
        blocks = [(0, arrival * scales)]
        for k, stage in enumerate(self._stages):
            if k > 0 and stage.before is not None:
                predicted, A = model.advance(path[k - 1], stage.before)
                residuals.append((path[k] - predicted) / process_noise)
                block = np.hstack([-A * scales, np.diag(scales)]) / process_noise[:, None]
                blocks.append((k - 1, block))
            is_measured = ~np.isnan(stage.outputs)
            if is_measured.any():
                expected, C = model.observe(path[k], stage.conditions)
                noise = model.measurement_noise
                residuals.append(((expected - stage.outputs) / noise)[is_measured])
                blocks.append((k, (C * scales / noise[:, None])[is_measured]))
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
