"""Consensus ADMM over the pieces of the data: (12.19), (12.23) and (12.24) of Tang's thesis.

When each piece's loss is linearised, the multipliers cancel in the consensus. What is left is a
gradient step in the metric of the penalty, so those two methods keep no multipliers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array, max_norm
from pyomo_dmpc.core.driver import Termination, drive
from pyomo_dmpc.core.iteration_log import IterationLog, IterationSummary
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.learning.adp.pieces import SolvePieces, SumResiduals

METHODS = ("accelerated", "linearized", "exact")
#: Undamped Gauss-Newton steps are those of policy iteration, which leads to the stabilising
#: solution although its loss need not fall. So this many are accepted whatever their finite loss.
_POLICY_ITERATIONS = 8
#: Below this loss, a residual of about 3 % of the cost, the exact method needs no more of them.
_LOSS_NEAR_SOLUTION = 1e-3
#: This share of its diagonal is added to the Hessian, which poor data leaves singular.
_REGULARISATION = 1e-12
#: As in Levenberg-Marquardt, a failure multiplies the damping by the growth, and a success divides
#: it by the decay.
_DAMPING_GROWTH, _DAMPING_DECAY = 4, 1.5
#: This keeps the damping from overflowing.
_LARGEST_DAMPING = 1e12
#: The exact method's least damping, and its slower decay. ADMM on a loss that is not convex needs a
#: penalty above the curvature, and one that changes little.
_LEAST_EXACT_DAMPING, _EXACT_DAMPING_DECAY = 4.0, 1.1
#: ADMM is no descent method, so it restarts only if ``loss > factor * best loss + slack``.
_RESTART_FACTOR, _RESTART_SLACK = 10, 1e-6
#: The fit ends once ``predicted decrease <= tol^2 * max(1, factor * loss)``. A large loss cannot
#: show a small change, so the test is relative once the residual exceeds 1 % of the cost.
_RELATIVE_TOLERANCE_FACTOR = 1e4

#: One round. It returns the mean over all pieces of each part of the answer.
Ask = Callable[[SumResiduals | SolvePieces], list[Any]]


@dataclass
class RegressionPoint:
    """The coefficients ``z``, with the mean squared residual there and its derivatives."""

    z: Array
    loss: float
    gradient: Array
    #: The Gauss-Newton approximation.
    hessian: Array

    @property
    def regularised_hessian(self) -> Array:
        diagonal = np.diag(self.hessian)
        return self.hessian + np.diag(np.where(diagonal > 0, _REGULARISATION * diagonal, 1))

    def is_stationary(self, tol: float) -> bool:
        """Whether a Gauss-Newton step would change the residuals by at most ``tol``."""
        step = np.linalg.solve(self.regularised_hessian, self.gradient)
        predicted_decrease = abs(self.gradient @ step) / 2
        return bool(predicted_decrease <= tol**2 * max(1, _RELATIVE_TOLERANCE_FACTOR * self.loss))


@dataclass
class RegressionResult:
    point: RegressionPoint
    iterations: int
    status: Status


def fit(
    ask: Ask, z: Array, method: str, penalty: float | None, max_iter: int, tol: float
) -> RegressionResult:
    """Without a ``penalty``, the metric is the pieces' mean Hessian, times a damping."""
    start = _evaluate(ask, z)
    admm: _PieceAdmm
    if method == "exact":
        admm = _ExactAdmm(ask, start, penalty, tol)
    else:
        admm = _LinearisedAdmm(ask, start, penalty, tol, accelerated=method == "accelerated")
    log = IterationLog(max_iter, deadline=np.inf, observe=lambda row: False)
    ended = drive(admm, log.proceed)
    return RegressionResult(admm.point, len(log.history), ended.status)


def _evaluate(ask: Ask, z: Array) -> RegressionPoint:
    loss, gradient, hessian = ask(SumResiduals(z))
    is_finite = np.isfinite(loss + hessian.sum())
    return RegressionPoint(z, loss if is_finite else np.inf, gradient, hessian)


class _PieceAdmm(ABC):
    """The penalty and the stopping test, which all three methods share."""

    def __init__(
        self, ask: Ask, start: RegressionPoint, penalty: float | None, tol: float, damping: float
    ) -> None:
        self.point = start
        self._ask, self._penalty, self._tol, self._damping = ask, penalty, tol, damping

    @abstractmethod
    def step(self) -> IterationSummary: ...

    def check(self) -> Termination | None:
        if not np.isfinite(self.point.loss):
            return Termination(Status.DIVERGED)
        return Termination(Status.SOLVED) if self.point.is_stationary(self._tol) else None

    def stop(self, limit: Status) -> Termination:
        return Termination(limit)

    def _metric(self) -> Array:
        if self._penalty is None:
            return self._damping * self.point.regularised_hessian
        return self._penalty * np.eye(len(self.point.z))

    def _raise_damping(self) -> None:
        self._damping = min(_DAMPING_GROWTH * self._damping, _LARGEST_DAMPING)

    def _summary(self, kind: str) -> IterationSummary:
        """The pieces' own coefficients stay with the workers, so no primal residual is known."""
        penalty = self._damping if self._penalty is None else self._penalty
        dual_residual = max_norm(self.point.gradient)
        return IterationSummary(self.point.loss, np.nan, dual_residual, penalty, kind)


class _LinearisedAdmm(_PieceAdmm):
    """Gradient steps in the metric of the penalty. ``accelerated`` adds Nesterov's momentum."""

    def __init__(
        self, ask: Ask, start: RegressionPoint, penalty: float | None, tol: float, accelerated: bool
    ) -> None:
        super().__init__(ask, start, penalty, tol, damping=1.0)
        self.policy_iterations_left = _POLICY_ITERATIONS if penalty is None else 0
        self._accelerated, self._momentum, self._previous_z = accelerated, 1.0, start.z

    def step(self) -> IterationSummary:
        point = origin = self.point
        if self.policy_iterations_left:
            self.policy_iterations_left -= 1
            loss_to_beat = np.inf
        else:
            loss_to_beat = point.loss
            if self._accelerated:
                origin = self._extrapolate()
        trial = _evaluate(self._ask, origin.z - np.linalg.solve(self._metric(), origin.gradient))
        self._previous_z = point.z
        # A fixed penalty gives the thesis's iteration, which accepts every step.
        if self._penalty is not None or trial.loss < loss_to_beat:
            self.point = trial
            self._damping = max(1.0, self._damping / _DAMPING_DECAY)
            return self._summary("linearized")
        self._momentum = 1.0
        # If the step had momentum, that may be the cause, and dropping it may be enough.
        if origin is point:
            self._raise_damping()
        return self._summary("rejected")

    def _extrapolate(self) -> RegressionPoint:
        point, momentum = self.point, self._momentum
        self._momentum = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        if momentum == 1:
            return point
        weight = (momentum - 1) / self._momentum
        return _evaluate(self._ask, point.z + weight * (point.z - self._previous_z))


class _ExactAdmm(_PieceAdmm):
    """Each piece minimises its own loss.

    The loss is not convex. From afar, ADMM may end in a local minimum, so policy iteration first
    leads to the right basin. If the loss later leaps, ADMM restarts from the best point, with zero
    multipliers and a stiffer penalty. A fixed penalty has neither safeguard.
    """

    def __init__(self, ask: Ask, start: RegressionPoint, penalty: float | None, tol: float) -> None:
        super().__init__(ask, start, penalty, tol, _LEAST_EXACT_DAMPING)
        self._warm_up = _LinearisedAdmm(ask, start, penalty, tol, accelerated=False)
        self._best, self._restart = start, True

    def step(self) -> IterationSummary:
        if self._warm_up.policy_iterations_left:
            return self._policy_iteration()
        metric = self._metric()
        mean_z, mean_multipliers = self._ask(SolvePieces(self.point.z, metric, self._restart))
        self.point = _evaluate(self._ask, mean_z + np.linalg.solve(metric, mean_multipliers))
        largest_loss = _RESTART_FACTOR * self._best.loss + _RESTART_SLACK
        self._restart = self._penalty is None and self.point.loss > largest_loss
        if self._restart:
            self.point = self._best
            self._raise_damping()
            return self._summary("rejected")
        if self.point.loss < self._best.loss:
            self._best = self.point
            self._damping = max(_LEAST_EXACT_DAMPING, self._damping / _EXACT_DAMPING_DECAY)
        return self._summary("exact")

    def _policy_iteration(self) -> IterationSummary:
        summary = self._warm_up.step()
        self.point = self._best = self._warm_up.point
        if self.point.loss < _LOSS_NEAR_SOLUTION:
            self._warm_up.policy_iterations_left = 0
        return summary
