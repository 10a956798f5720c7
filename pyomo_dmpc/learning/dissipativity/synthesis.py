"""Alternate between the supply rate and the gain: (13.45) and (14.49) of Tang's thesis."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.learning.dissipativity.regions import Region, basis
from pyomo_dmpc.modeling.extras import optional

_ITERATIONS, _SETTLED, _STRIDE = 30, 1e-4, 4
#: Keeps the disturbances' block, which is singular at the optimum, invertible.
_MARGIN = 1e-6
#: The price of the supply rate's norm. Without one, it is arbitrary where the set leaves it free.
_SHRINKAGE = 0.1


@dataclass
class Design:
    """The gain meets the matrix inequality with this supply rate and ``beta``."""

    gain: Array
    supply: Array
    #: The objective after each step.
    objectives: list[float]
    beta: float


class Synthesis:
    """The signals are ``w = (d, u, y)``, where ``y`` may end in integrals and derivatives.

    The loop ``u = K y`` is written ``w = H (d, y)``. Only the first ``priced`` outputs cost.
    """

    def __init__(self, sizes: tuple[int, int, int], priced: int, axes: int, is_round: bool) -> None:
        self._cp = cp = optional("cvxpy", "learn_pid", "learn")
        self._sizes, (d, u, y) = sizes, sizes
        self._basis = matrices = basis(d + u + y)
        self.cost = np.diag([0.0] * d + [1.0] * (u + priced) + [0.0] * (y - priced))
        count, closed = len(matrices), d + y
        self._supply, self._beta = supply, beta = cp.Variable(count), cp.Variable(nonneg=True)
        # Parameters, so that CVXPY compiles once for all gains and all sets.
        self._closing, self._offset = cp.Parameter((closed**2, count)), cp.Parameter(closed**2)
        self._center, self._axes = cp.Parameter(count), cp.Parameter((axes, count))
        loop = cp.reshape(self._closing @ supply + self._offset, (closed, closed), order="C")
        given = matrices[:, : d + u, : d + u].reshape(count, -1).T @ supply
        slopes = self._axes @ supply
        fall = cp.norm(slopes) if is_round else cp.max(-slopes)
        self._problem = cp.Problem(
            cp.Minimize(beta + _SHRINKAGE * cp.norm(supply)),
            [
                loop << beta * np.diag([1.0] * d + [0.0] * y),
                cp.reshape(given, (d + u, d + u), order="C") >> 0,
                self._center @ supply >= fall,
            ],
        )

    def run(self, region: Region, gain: Array, lower: Array, upper: Array) -> Design | None:
        """None if no supply rate of the set suits the first gain."""
        missing = self._axes.shape[0] - region.axes.shape[1]
        self._center.value, self._axes.value = (
            region.center,
            np.pad(region.axes.T, ((0, missing), (0, 0))),
        )
        design, stride = self._design(gain, []), 1.0
        for _ in range(_ITERATIONS):
            if design is None:
                break
            step = np.clip(self.best_gain(design.supply, design.beta), lower, upper) - design.gain
            # A large supply rate pins the gain, so plain steps can be tiny. Longer ones are tried.
            trial = self._design(
                np.clip(design.gain + stride * step, lower, upper), design.objectives
            )
            gained = -np.inf if trial is None else design.objectives[-1] - trial.objectives[-1]
            if trial is not None and (gained > 0 or stride == 1):
                design = trial
            if stride == 1 and (
                trial is None or np.abs(step).max() <= _SETTLED * np.abs(design.gain).max()
            ):
                break
            stride = _STRIDE * stride if gained > 1e-7 else 1.0
        return design

    def closing(self, gain: Array) -> Array:
        d, _, y = self._sizes
        return np.asarray(block_diag(np.eye(d), np.vstack([gain, np.eye(y)])))

    def best_gain(self, supply: Array, beta: float) -> Array:
        """Equation (14.48), which unlike (13.46) keeps the inequality true."""
        d, u, _ = self._sizes
        whole = supply + self.cost
        own = (beta + _MARGIN * (1 + beta)) * np.eye(d) - whole[:d, :d]
        schur = whole[d:, d:] + whole[d:, :d] @ np.linalg.solve(own, whole[:d, d:])
        return np.asarray(-np.linalg.solve(schur[:u, :u], schur[:u, u:]))

    def _design(self, gain: Array, earlier: list[float]) -> Design | None:
        closing = self.closing(gain)
        self._closing.value = (closing.T @ self._basis @ closing).reshape(len(self._basis), -1).T
        self._offset.value = (closing.T @ self.cost @ closing).ravel()
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                self._problem.solve(solver="CLARABEL")
        except self._cp.SolverError:
            return None
        if self._problem.status != "optimal":
            return None
        supply = np.tensordot(self._supply.value, self._basis, 1)
        return Design(gain, supply, [*earlier, float(self._problem.value)], float(self._beta.value))
