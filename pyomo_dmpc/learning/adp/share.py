"""Some pieces of the data, as one worker holds them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_dmpc.agents.host import Message
from pyomo_dmpc.core.arrays import Array

_LOCAL_STEPS = 30


@dataclass
class SumResiduals(Message[tuple[Any, ...]]):
    """Asks for ``Share.sums``."""

    z: Array


@dataclass
class SolvePieces(Message[tuple[Any, ...]]):
    """Asks for ``Share.respond``."""

    consensus: Array
    penalty: Array
    afresh: bool


@dataclass
class Share:
    """The coefficients ``z`` are the value's, then each input's. A piece's residual is::

        (V(start) - V(end) + integral(u*'R(u* - 2u) + lambda'(u* - u))) / integral(Q) - 1,

    with ``u* = clip(mu)`` and ``lambda = 2 diag(R) (mu - u*)``, where ``mu`` is the policy.
    """

    #: By piece: the fall of each basis function of the value, over the integral of Q.
    falls: Array
    #: By piece and node of the quadrature: the policy's basis, the inputs, and the weight.
    basis: Array
    inputs: Array
    weights: Array
    R: Array
    lower: Array
    upper: Array
    _local: Any = None

    def of(self, pieces: Any) -> "Share":
        names = ("falls", "basis", "inputs", "weights")
        return replace(self, **{name: getattr(self, name)[pieces] for name in names})

    def answer(self, message: SumResiduals | SolvePieces) -> tuple[Any, ...]:
        if isinstance(message, SumResiduals):
            return self.sums(message.z)
        return self.respond(message.consensus, message.penalty, message.afresh)

    def residuals(self, z: Array) -> tuple[Array, Array]:
        """With their slopes. ``z`` is common, or has a row for each piece."""
        count = self.falls.shape[1]
        policy = z[..., count:].reshape(*z.shape[:-1], len(self.R), -1)
        mu = self.basis @ np.swapaxes(policy, -1, -2)
        best = np.clip(mu, self.lower, self.upper)
        gap, prices = best - self.inputs, 2 * np.diag(self.R) * (mu - best)
        rates = np.sum((best @ self.R) * (gap - self.inputs) + prices * gap, axis=2)
        pulls = 2 * np.where(best == mu, gap @ self.R, gap * np.diag(self.R))
        slopes = (pulls * self.weights[:, :, None]).transpose(0, 2, 1) @ self.basis
        residuals = (self.falls * z[..., :count]).sum(axis=1) + (self.weights * rates).sum(axis=1)
        return residuals - 1, np.hstack([self.falls, slopes.reshape(len(slopes), -1)])

    def sums(self, z: Array) -> tuple[float, Array, Array]:
        """The squared residuals, their gradient, and its Gauss-Newton slope."""
        with np.errstate(all="ignore"):
            residuals, slopes = self.residuals(z)
            return float(residuals @ residuals), 2 * residuals @ slopes, 2 * slopes.T @ slopes

    def respond(self, consensus: Array, penalty: Array, afresh: bool) -> tuple[Array, Array]:
        """Step each piece's multipliers ``y``, and minimise ``r^2 + y'z + |z - consensus|^2 / 2``.

        The norm is that of the matrix ``penalty``. Returns the sums of ``z`` and of ``y``.
        """
        z, y = np.tile(consensus, (len(self.falls), 1)), np.zeros((len(self.falls), len(consensus)))
        if not afresh:
            z, y, before = self._local
            y = y + (z - consensus) @ before
        inverse = np.linalg.inv(penalty)
        target = consensus - y @ inverse
        with np.errstate(all="ignore"):
            for _ in range(_LOCAL_STEPS):
                residuals, slopes = self.residuals(z)
                directions = 2 * slopes @ inverse
                residuals += np.sum(slopes * (target - z), axis=1)
                residuals /= 1 + np.sum(slopes * directions, axis=1)
                step = target - directions * residuals[:, None] - z
                z = z + step
                if not np.abs(slopes * step).max() > 1e-11:
                    break
        self._local = z, y, penalty
        return z.sum(axis=0), y.sum(axis=0)
