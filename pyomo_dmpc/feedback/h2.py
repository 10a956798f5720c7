"""The H2 cost of a state feedback, and Newton's method on it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg, optimize

from pyomo_dmpc.core.arrays import Array, Mask


@dataclass
class Plant:
    """``x' = Ax + Bu + d``, where ``d`` is white noise with the covariance ``W``."""

    A: Array
    B: Array
    Q: Array
    R: Array
    W: Array

    def in_units(self, states: Array, inputs: Array, cost: float) -> "Plant":
        return Plant(
            self.A * states / states[:, None],
            self.B * inputs / states[:, None],
            self.Q * np.outer(states, states) / cost,
            self.R * np.outer(inputs, inputs) / cost,
            self.W / np.outer(states, states),
        )


class Loop:
    """The plant under ``u = -Fx``. One Schur form serves all its Lyapunov equations."""

    def __init__(self, plant: Plant, F: Array) -> None:
        self.plant, self.F = plant, F
        self._form, self._basis = linalg.schur(plant.A - plant.B @ F, check_finite=False)
        # The diagonal of the real Schur form holds the real parts of the poles.
        self.is_stable = bool(np.diag(self._form).max() < -1e-13 * np.abs(self._form).max())

    @cached_property
    def cost(self) -> float:
        return float(np.vdot(self.P, self.plant.W)) if self.is_stable else np.inf

    @cached_property
    def P(self) -> Array:
        return self._lyapunov(self.plant.Q + self.F.T @ self.plant.R @ self.F, "T", "N")

    @cached_property
    def covariance(self) -> Array:
        return self._lyapunov(self.plant.W, "N", "T")

    @property
    def gradient(self) -> Array:
        return 2 * self._excess @ self.covariance

    def curvature(self, step: Array) -> Array:
        """The Hessian times ``step``."""
        B, X = self.plant.B, self.covariance
        moved, priced = -B @ step @ X, step.T @ self._excess
        dX = self._lyapunov(moved + moved.T, "N", "T")
        dP = self._lyapunov(priced + priced.T, "T", "N")
        return 2 * ((self.plant.R @ step - B.T @ dP) @ X + self._excess @ dX)

    @cached_property
    def _excess(self) -> Array:
        return self.plant.R @ self.F - self.plant.B.T @ self.P

    def _lyapunov(self, source: Array, left: str, right: str) -> Array:
        form, basis = self._form, self._basis
        solution, scale, _ = linalg.lapack.dtrsyl(
            form, form, -basis.T @ source @ basis, left, right
        )
        return np.asarray(basis @ solution @ basis.T / scale)


def descend(
    start: Loop, pattern: Mask, pull: Array | float = 0, target: Array | float = 0, steps: int = 200
) -> tuple[Loop, bool]:
    """Minimise ``J(F) + sum of pull * (F - target)^2 / 2`` over the entries in ``pattern``.

    The start must be stable. The flag says whether the result is a stationary point.
    """
    if not pattern.any() or start.cost == 0:
        return start, True
    plant, pull, size = start.plant, np.broadcast_to(pull, pattern.shape), start.cost
    # Rows of F are rotated so that the Hessian is near the identity: a preconditioner.
    roots, factors = [], dict[bytes, Array]()
    for row, weights, price in zip(pattern, pull, np.diag(plant.R), strict=True):
        key = row.tobytes() + weights.tobytes() + np.float32(price).tobytes()
        if key not in factors:
            block = 2 * price * start.covariance[np.ix_(row, row)] + np.diag(weights[row])
            values, vectors = np.linalg.eigh(block / size)
            factors[key] = vectors / np.sqrt(np.maximum(values, 1e-10 / size))
        roots.append(factors[key])
    ends = np.cumsum(pattern.sum(axis=1))[:-1]

    def step_of(z: Array) -> Array:
        step = np.zeros(pattern.shape)
        step[pattern] = np.concatenate(
            [r @ p for r, p in zip(roots, np.split(z, ends), strict=True)]
        )
        return step

    def back(slopes: Array) -> Array:
        parts = zip(roots, np.split(slopes[pattern] / size, ends), strict=True)
        return np.concatenate([part @ root for root, part in parts])

    @lru_cache(maxsize=3)
    def at(key: bytes) -> Loop:
        return Loop(plant, start.F + step_of(np.frombuffer(key)))

    def value(z: Array) -> float:
        loop = at(z.tobytes())
        return float(loop.cost + np.sum(pull * (loop.F - target) ** 2) / 2) / size

    def gradient(z: Array) -> Array:
        loop = at(z.tobytes())
        return back(loop.gradient + pull * (loop.F - target)) if loop.is_stable else 0 * z

    def curvature(z: Array, direction: Array) -> Array:
        step = step_of(direction)
        return back(at(z.tobytes()).curvature(step) + pull * step)

    found = optimize.minimize(
        value,
        np.zeros(pattern.sum()),
        method="trust-ncg",
        jac=gradient,
        hessp=curvature,
        options={"gtol": 1e-8, "maxiter": steps},
    )
    return at(found.x.tobytes()), bool(np.linalg.norm(found.jac) < 1e-6 * found.fun)


def on_pattern(start: Loop, pattern: Mask, gently: bool = True) -> tuple[Loop, bool] | None:
    """The best gain with that pattern near ``start``, or None if none that is stable was found.

    The other entries are pulled to zero, ever harder, until they can be dropped.
    """
    loop, everywhere = start, np.ones(pattern.shape, bool)
    for pull in 4.0 ** np.arange(20 if gently else 1):
        cut = Loop(start.plant, loop.F * pattern)
        if cut.cost <= 1.1 * loop.cost or not (gently and pattern.any()):
            break
        loop = descend(loop, everywhere, pull * ~pattern, steps=30)[0]
    if not cut.is_stable:
        return None
    # A second run starts with the preconditioner and the size of the cost at the solution.
    return descend(descend(cut, pattern)[0], pattern)
