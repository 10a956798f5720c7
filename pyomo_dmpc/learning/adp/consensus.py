"""Consensus ADMM over the pieces of the data: (12.19), (12.23) and (12.24) of Tang's thesis.

When each piece's loss is linearised, the multipliers cancel in the consensus. What is left is a
gradient step in the metric of the penalty, so those two methods keep no multipliers.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.learning.adp.share import SolvePieces, SumResiduals

METHODS = ("accelerated", "linearized", "exact")
#: The first steps are those of policy iteration, whose residual need not fall.
_TRUSTED_STEPS = 8
_FIRST_DAMPING, _NEAR, _SINGULAR = 4.0, 1e-3, 1e-12

#: One round. It returns the mean over all pieces of each part of the answer.
Ask = Callable[[SumResiduals | SolvePieces], list[Any]]


@dataclass
class Point:
    z: Array
    #: The mean squared residual, its gradient, and the Gauss-Newton slope of that.
    loss: float
    gradient: Array
    curvature: Array

    @property
    def metric(self) -> Array:
        diagonal = np.diag(self.curvature)
        return self.curvature + np.diag(np.where(diagonal > 0, _SINGULAR * diagonal, 1))

    def is_stationary(self, tol: float) -> bool:
        """By the change of the residuals that a Gauss-Newton step would bring."""
        left = abs(self.gradient @ np.linalg.solve(self.metric, self.gradient)) / 2
        return bool(left <= tol**2 * max(1, 1e4 * self.loss))


@dataclass
class Fit:
    point: Point
    iterations: int
    converged: bool


def fit(ask: Ask, z: Array, method: str, penalty: float | None, max_iter: int, tol: float) -> Fit:
    """Without a ``penalty``, the metric is the pieces' mean curvature, times a damping."""
    point = _at(ask, z)
    points = (
        _exact(ask, point, penalty)
        if method == "exact"
        else _linearised(ask, point, penalty, method == "accelerated")
    )
    for iteration in range(max_iter):
        if not np.isfinite(point.loss) or point.is_stationary(tol):
            return Fit(point, iteration, bool(np.isfinite(point.loss)))
        point = next(points)
    return Fit(point, max_iter, False)


def _at(ask: Ask, z: Array) -> Point:
    loss, gradient, curvature = ask(SumResiduals(z))
    return Point(z, loss if np.isfinite(loss + curvature.sum()) else np.inf, gradient, curvature)


def _metric(point: Point, penalty: float | None, damping: float) -> Array:
    return damping * point.metric if penalty is None else penalty * np.eye(len(point.z))


def _linearised(
    ask: Ask, point: Point, penalty: float | None, accelerated: bool
) -> Iterator[Point]:
    earlier, momentum, damping = point.z, 1.0, 1.0
    for iteration in count():
        is_early, ahead = penalty is None and iteration < _TRUSTED_STEPS, point
        if accelerated and not is_early:
            following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            if momentum > 1:
                ahead = _at(ask, point.z + (momentum - 1) / following * (point.z - earlier))
            momentum = following
        step = np.linalg.solve(_metric(point, penalty, damping), ahead.gradient)
        trial, earlier = _at(ask, ahead.z - step), point.z
        if penalty is not None or trial.loss < (np.inf if is_early else point.loss):
            point, damping = trial, max(1.0, damping / 1.5)
        else:
            momentum, damping = 1.0, min(damping * (4 if ahead is point else 1), 1e12)
        yield point


def _exact(ask: Ask, point: Point, penalty: float | None) -> Iterator[Point]:
    """The loss is not convex. If it leaps, the multipliers start anew under a stiffer penalty."""
    if penalty is None:
        # From afar, descent ends in a local minimum. Policy iteration leads to the right basin.
        for near in islice(_linearised(ask, point, None, accelerated=False), _TRUSTED_STEPS):
            yield (point := near)
            if point.loss < _NEAR:
                break
    best, damping, afresh = point, _FIRST_DAMPING, True
    while True:
        metric = _metric(point, penalty, damping)
        local, prices = ask(SolvePieces(point.z, metric, afresh))
        point = _at(ask, local + np.linalg.solve(metric, prices))
        afresh = penalty is None and not point.loss <= 10 * best.loss + 1e-6
        if afresh:
            point, damping = best, min(4 * damping, 1e12)
        elif point.loss < best.loss:
            best, damping = point, max(_FIRST_DAMPING, damping / 1.1)
        yield point
