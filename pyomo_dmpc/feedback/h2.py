"""The H2 cost of a state feedback, and Newton's method on it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from pyomo_dmpc.core.arrays import Array, Mask

#: A pole this near the imaginary axis, against the size of the matrix, may be on it but for
#: rounding.
_MARGINAL_POLE = 1e-13
#: Stands in for the curvature in the gain on a state that the noise does not reach.
_LEAST_CURVATURE = 1e-10
#: The aim for the preconditioned gradient of the relative cost, and the size at which it counts as
#: zero. The cost changes with the gradient's square, so rounding can stop the search in between.
_GRADIENT_AIM, _STATIONARY = 1e-8, 1e-6
#: Limits on the Newton steps of a full descent, and of one whose penalty will rise again anyway.
_MOST_STEPS, _STEPS_PER_PENALTY = 200, 30
#: The penalties on entries outside a pattern. They start at about the cost's own curvature, and
#: rise slowly so that each descent starts near its solution.
_PENALTIES = 4.0 ** np.arange(20)
#: Those entries are dropped once that raises the cost by no more than this factor, which leaves
#: a stable gain close to the last one.
_HARMLESS_RISE = 1.1


@dataclass
class WeightedPlant:
    """``x' = Ax + Bu + d``, where ``d`` is white noise with the covariance ``W``.

    ``Q`` and ``R`` weigh the states and the inputs in the cost.
    """

    A: Array
    B: Array
    Q: Array
    R: Array
    W: Array

    def in_units(self, states: Array, inputs: Array, cost: float) -> "WeightedPlant":
        """The same plant, with the states, the inputs and the cost divided by these scales."""
        return WeightedPlant(
            self.A * states / states[:, None],
            self.B * inputs / states[:, None],
            self.Q * np.outer(states, states) / cost,
            self.R * np.outer(inputs, inputs) / cost,
            self.W / np.outer(states, states),
        )


class ClosedLoop:
    """The plant under ``u = -Fx``. One Schur form serves all its Lyapunov equations."""

    def __init__(self, plant: WeightedPlant, F: Array) -> None:
        self.plant, self.F = plant, F
        self._form, self._basis = linalg.schur(plant.A - plant.B @ F, check_finite=False)
        # The diagonal of the real Schur form holds the real parts of the poles.
        self.is_stable = bool(
            np.diag(self._form).max() < -_MARGINAL_POLE * np.abs(self._form).max()
        )

    @cached_property
    def cost(self) -> float:
        return float(np.vdot(self.P, self.plant.W)) if self.is_stable else np.inf

    @cached_property
    def P(self) -> Array:
        """The solution of ``(A - BF)'P + P(A - BF) + Q + F'RF = 0``."""
        return self._lyapunov(self.plant.Q + self.F.T @ self.plant.R @ self.F, "T", "N")

    @cached_property
    def covariance(self) -> Array:
        """That of the states: the solution of ``(A - BF)X + X(A - BF)' + W = 0``."""
        return self._lyapunov(self.plant.W, "N", "T")

    @property
    def gradient(self) -> Array:
        return 2 * self._gain_residual @ self.covariance

    def hessian_times(self, step: Array) -> Array:
        B, X = self.plant.B, self.covariance
        dX_source, dP_source = -B @ step @ X, step.T @ self._gain_residual
        dX = self._lyapunov(dX_source + dX_source.T, "N", "T")
        dP = self._lyapunov(dP_source + dP_source.T, "T", "N")
        return 2 * ((self.plant.R @ step - B.T @ dP) @ X + self._gain_residual @ dX)

    @cached_property
    def _gain_residual(self) -> Array:
        """``RF - B'P``, which is zero for the LQR gain."""
        return self.plant.R @ self.F - self.plant.B.T @ self.P

    def _lyapunov(self, source: Array, left: str, right: str) -> Array:
        form, basis = self._form, self._basis
        solution, scale, _ = linalg.lapack.dtrsyl(
            form, form, -basis.T @ source @ basis, left, right
        )
        return np.asarray(basis @ solution @ basis.T / scale)


class Descent(NamedTuple):
    """Where a minimisation ended, and whether that is a stationary point."""

    loop: ClosedLoop
    converged: bool


class _Preconditioner:
    """Coordinates for the entries in ``pattern`` in which the Hessian is near the identity.

    Each row of the gain gets the inverse square root of its own block of that Hessian.
    """

    def __init__(self, start: ClosedLoop, pattern: Mask, penalty: Array) -> None:
        self._pattern, self._cost = pattern, start.cost
        self._row_ends = np.cumsum(pattern.sum(axis=1))[:-1]
        self._roots = []
        # Rows with the same block share its decomposition.
        known: dict[bytes, Array] = {}
        for row, penalties, weight in zip(pattern, penalty, np.diag(start.plant.R), strict=True):
            key = row.tobytes() + penalties.tobytes() + np.float32(weight).tobytes()
            if key not in known:
                block = 2 * weight * start.covariance[np.ix_(row, row)] + np.diag(penalties[row])
                values, vectors = np.linalg.eigh(block / start.cost)
                known[key] = vectors / np.sqrt(np.maximum(values, _LEAST_CURVATURE / start.cost))
            self._roots.append(known[key])

    def step(self, z: Array) -> Array:
        """The change of the gain that the coordinates ``z`` stand for."""
        parts = zip(self._roots, np.split(z, self._row_ends), strict=True)
        step = np.zeros(self._pattern.shape)
        step[self._pattern] = np.concatenate([root @ part for root, part in parts])
        return step

    def slopes(self, in_gain: Array) -> Array:
        """Slopes of the cost in the gain, as those of the relative cost in the coordinates."""
        rows = np.split(in_gain[self._pattern] / self._cost, self._row_ends)
        return np.concatenate([row @ root for root, row in zip(self._roots, rows, strict=True)])


def descend(
    start: ClosedLoop,
    pattern: Mask,
    penalty: Array | float = 0,
    target: Array | float = 0,
    steps: int = _MOST_STEPS,
) -> Descent:
    """Minimise ``J(F) + sum of penalty * (F - target)^2 / 2`` over the entries in ``pattern``.

    The start must be stable. The method is Newton-CG in a trust region.
    """
    if not pattern.any() or start.cost == 0:
        return Descent(start, True)
    penalty = np.broadcast_to(penalty, pattern.shape)
    coordinates = _Preconditioner(start, pattern, penalty)

    # SciPy asks for the value, the gradient and the Hessian of a point in separate calls.
    @lru_cache(maxsize=3)
    def loop_at(key: bytes) -> ClosedLoop:
        return ClosedLoop(start.plant, start.F + coordinates.step(np.frombuffer(key)))

    def value(z: Array) -> float:
        loop = loop_at(z.tobytes())
        return float(loop.cost + np.sum(penalty * (loop.F - target) ** 2) / 2) / start.cost

    def gradient(z: Array) -> Array:
        loop = loop_at(z.tobytes())
        if not loop.is_stable:
            return np.zeros(len(z))
        return coordinates.slopes(loop.gradient + penalty * (loop.F - target))

    def hessian_times(z: Array, direction: Array) -> Array:
        step = coordinates.step(direction)
        return coordinates.slopes(loop_at(z.tobytes()).hessian_times(step) + penalty * step)

    found = optimize.minimize(
        value,
        np.zeros(pattern.sum()),
        method="trust-ncg",
        jac=gradient,
        hessp=hessian_times,
        options={"gtol": _GRADIENT_AIM, "maxiter": steps},
    )
    is_stationary = np.linalg.norm(found.jac) < _STATIONARY * found.fun
    return Descent(loop_at(found.x.tobytes()), bool(is_stationary))


def best_on_pattern(start: ClosedLoop, pattern: Mask, gently: bool = True) -> Descent | None:
    """The best gain with that pattern near ``start``, or None if no stable one was found.

    If ``gently`` is set, a rising penalty pulls the other entries to zero before they are dropped.
    """
    loop, everywhere = start, np.ones(pattern.shape, bool)
    for penalty in _PENALTIES:
        truncated = ClosedLoop(start.plant, loop.F * pattern)
        if truncated.cost <= _HARMLESS_RISE * loop.cost or not (gently and pattern.any()):
            break
        loop = descend(loop, everywhere, penalty * ~pattern, steps=_STEPS_PER_PENALTY).loop
    if not truncated.is_stable:
        return None
    # A second run starts with the preconditioner and the size of the cost at the solution.
    return descend(descend(truncated, pattern).loop, pattern)
