"""Alternate between the supply rate and the gain: (13.45) and (14.49) of Tang's thesis."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.learning.dissipativity.regions import DualDissipativitySet, basis
from pyomo_dmpc.modeling.extras import optional

#: The limit on iterations. Each iterate is a valid design, so this only limits the time.
_MOST_ITERATIONS = 30
#: The gain has settled once a plain step changes it by less than this share.
_GAIN_TOLERANCE = 1e-4
#: A large supply rate pins the gain, so plain steps can be tiny. After each success the next step
#: is longer by this factor.
_STEP_GROWTH = 4
#: A smaller decrease of the objective may be an error of the conic solver, and is no such success.
_LEAST_DECREASE = 1e-7
#: ``beta + margin * (1 + beta)`` keeps the disturbances' block invertible, even at the optimum.
_BETA_MARGIN = 1e-6
#: The weight of the supply rate's norm in the objective. The thesis has none, but without it the
#: supply rate is arbitrary in the directions that the set leaves out.
_SUPPLY_NORM_WEIGHT = 0.1


@dataclass
class GainAndSupply:
    """The gain meets the matrix inequality with this supply rate and ``beta``."""

    gain: Array
    supply: Array
    #: The objective after each step.
    objectives: list[float]
    beta: float


class Synthesis:
    """The signals are ``w = (d, u, y)``, where ``y`` may end in integrals and derivatives.

    The loop ``u = K y`` is written ``w = H (d, y)``. Only the first ``priced`` outputs cost.
    ``axes`` is the largest number of axes of any set that ``run`` will get.
    """

    def __init__(
        self, sizes: tuple[int, int, int], priced: int, axes: int, is_ellipsoid: bool
    ) -> None:
        self._cp = cp = optional("cvxpy", "learn_pid", "learn")
        self._sizes = sizes
        d, u, y = sizes
        self._basis = matrices = basis(d + u + y)
        self._cost = np.diag([0.0] * d + [1.0] * (u + priced) + [0.0] * (y - priced))
        count, closed = len(matrices), d + y
        self._supply = supply = cp.Variable(count)
        self._beta = beta = cp.Variable(nonneg=True)
        # The gain and the set enter as parameters, so that CVXPY compiles the program only once.
        self._loop_map = cp.Parameter((closed**2, count))
        self._loop_cost = cp.Parameter(closed**2)
        self._center, self._axes = cp.Parameter(count), cp.Parameter((axes, count))
        loop = cp.reshape(self._loop_map @ supply + self._loop_cost, (closed, closed), order="C")
        input_block = matrices[:, : d + u, : d + u].reshape(count, -1).T @ supply
        slopes = self._axes @ supply
        fall = cp.norm(slopes) if is_ellipsoid else cp.max(-slopes)
        self._problem = cp.Problem(
            cp.Minimize(beta + _SUPPLY_NORM_WEIGHT * cp.norm(supply)),
            [
                # The closed loop's squared L2 gain is at most beta.
                loop << beta * np.diag([1.0] * d + [0.0] * y),
                # The supply is not negative while the outputs are zero.
                cp.reshape(input_block, (d + u, d + u), order="C") >> 0,
                # The supply rate lies in the set's dual cone.
                self._center @ supply >= fall,
            ],
        )

    def run(
        self, region: DualDissipativitySet, gain: Array, lower: Array, upper: Array
    ) -> GainAndSupply | None:
        """None if no supply rate of the set suits the first gain."""
        missing = self._axes.shape[0] - region.axes.shape[1]
        self._center.value = region.center
        self._axes.value = np.pad(region.axes.T, ((0, missing), (0, 0)))
        design, length = self._best_supply(gain, []), 1.0
        if design is None:
            return None
        for _ in range(_MOST_ITERATIONS):
            step = np.clip(self._best_gain(design.supply, design.beta), lower, upper) - design.gain
            trial_gain = np.clip(design.gain + length * step, lower, upper)
            trial, is_plain = self._best_supply(trial_gain, design.objectives), length == 1
            decrease = -np.inf if trial is None else design.objectives[-1] - trial.objectives[-1]
            if trial is not None and (decrease > 0 or is_plain):
                design = trial
            is_settled = np.abs(step).max() <= _GAIN_TOLERANCE * np.abs(design.gain).max()
            if is_plain and (trial is None or is_settled):
                break
            length = _STEP_GROWTH * length if decrease > _LEAST_DECREASE else 1.0
        return design

    def _best_gain(self, supply: Array, beta: float) -> Array:
        """Equation (14.48), which unlike (13.46) keeps the inequality true."""
        d, u, _ = self._sizes
        total = supply + self._cost
        disturbance_block = (beta + _BETA_MARGIN * (1 + beta)) * np.eye(d) - total[:d, :d]
        schur = total[d:, d:] + total[d:, :d] @ np.linalg.solve(disturbance_block, total[:d, d:])
        return np.asarray(-np.linalg.solve(schur[:u, :u], schur[:u, u:]))

    def _best_supply(self, gain: Array, earlier: list[float]) -> GainAndSupply | None:
        """The semidefinite program at a fixed gain. ``earlier`` has the objectives so far."""
        d, _, y = self._sizes
        H = block_diag(np.eye(d), np.vstack([gain, np.eye(y)]))
        self._loop_map.value = (H.T @ self._basis @ H).reshape(len(self._basis), -1).T
        self._loop_cost.value = (H.T @ self._cost @ H).ravel()
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                self._problem.solve(solver="CLARABEL")
        except self._cp.SolverError:
            return None
        if self._problem.status != "optimal":
            return None
        supply = np.tensordot(self._supply.value, self._basis, 1)
        return GainAndSupply(
            gain, supply, [*earlier, float(self._problem.value)], float(self._beta.value)
        )
