"""The Bellman residuals of one worker's *pieces*: short time intervals of the recorded runs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_dmpc.agents.host import Message
from pyomo_dmpc.core.arrays import Array, Indices

#: A piece's problem is solved by Gauss-Newton steps from its last solution. ADMM goes on from
#: wherever they end, so the limit only bounds the work of one round.
_MOST_LOCAL_STEPS = 30
#: The steps end once none changes a residual by more than this, far below the default ``tol``.
_LOCAL_TOLERANCE = 1e-11


@dataclass
class SumResiduals(Message[tuple[Any, ...]]):
    """Asks for ``PieceGroup.sum_residuals``."""

    z: Array


@dataclass
class SolvePieces(Message[tuple[Any, ...]]):
    """Asks for ``PieceGroup.solve_pieces``."""

    consensus: Array
    penalty: Array
    restart: bool


@dataclass
class PieceGroup:
    """The coefficients ``z`` are the value's, then each input's. A piece's residual is::

        (V(start) - V(end) + integral(u*'R(u* - 2u) + lambda'(u* - u))) / integral(x'Qx) - 1,

    with ``u* = clip(mu)`` and ``lambda = 2 diag(R) (mu - u*)``, where ``mu`` is the policy.
    """

    #: By piece: the fall of each basis function of the value, over the integral of x'Qx.
    value_drops: Array
    #: By piece and node of the quadrature: the policy's basis, the inputs, and the weight.
    basis: Array
    inputs: Array
    weights: Array
    R: Array
    lower: Array
    upper: Array
    #: The pieces' coefficients and multipliers from the last round, and that round's penalty.
    _last_round: Any = None

    def subset(self, pieces: Indices) -> "PieceGroup":
        return replace(
            self,
            value_drops=self.value_drops[pieces],
            basis=self.basis[pieces],
            inputs=self.inputs[pieces],
            weights=self.weights[pieces],
        )

    def answer(self, message: SumResiduals | SolvePieces) -> tuple[Any, ...]:
        if isinstance(message, SumResiduals):
            return self.sum_residuals(message.z)
        return self.solve_pieces(message.consensus, message.penalty, message.restart)

    def residuals(self, z: Array) -> tuple[Array, Array]:
        """The residuals and their Jacobian. ``z`` is one vector, or has a row for each piece."""
        count = self.value_drops.shape[1]
        policy = z[..., count:].reshape(*z.shape[:-1], len(self.R), -1)
        mu = self.basis @ np.swapaxes(policy, -1, -2)
        clipped = np.clip(mu, self.lower, self.upper)
        gap = clipped - self.inputs
        bound_multipliers = 2 * np.diag(self.R) * (mu - clipped)
        integrand = np.sum(
            (clipped @ self.R) * (gap - self.inputs) + bound_multipliers * gap, axis=2
        )
        integrand_slopes = 2 * np.where(clipped == mu, gap @ self.R, gap * np.diag(self.R))
        jacobian = (integrand_slopes * self.weights[:, :, None]).transpose(0, 2, 1) @ self.basis
        residuals = (self.value_drops * z[..., :count]).sum(axis=1) + (
            self.weights * integrand
        ).sum(axis=1)
        return residuals - 1, np.hstack([self.value_drops, jacobian.reshape(len(jacobian), -1)])

    def sum_residuals(self, z: Array) -> tuple[float, Array, Array]:
        """The squared residuals, their gradient, and the Gauss-Newton Hessian."""
        with np.errstate(all="ignore"):
            residuals, jacobian = self.residuals(z)
            return float(residuals @ residuals), 2 * residuals @ jacobian, 2 * jacobian.T @ jacobian

    def solve_pieces(self, consensus: Array, penalty: Array, restart: bool) -> tuple[Array, Array]:
        """Step each piece's multipliers ``y``, and minimise ``r^2 + y'z + |z - consensus|^2 / 2``.

        The norm is that of the matrix ``penalty``. Returns the sums of ``z`` and of ``y``.
        """
        if restart:
            z = np.tile(consensus, (len(self.value_drops), 1))
            y = np.zeros_like(z)
        else:
            z, y, last_penalty = self._last_round
            y = y + (z - consensus) @ last_penalty
        inverse = np.linalg.inv(penalty)
        target = consensus - y @ inverse
        with np.errstate(all="ignore"):
            for _ in range(_MOST_LOCAL_STEPS):
                residuals, jacobian = self.residuals(z)
                # The Hessian is the penalty plus rank one, so Sherman-Morrison gives the step.
                directions = 2 * jacobian @ inverse
                residuals += np.sum(jacobian * (target - z), axis=1)
                residuals /= 1 + np.sum(jacobian * directions, axis=1)
                step = target - directions * residuals[:, None] - z
                z = z + step
                if not np.abs(jacobian * step).max() > _LOCAL_TOLERANCE:
                    break
        self._last_round = z, y, penalty
        return z.sum(axis=0), y.sum(axis=0)
