"""The quadratic model of the interface problem, built from the subsystems' responses.

A subsystem at ``s`` with prices ``y`` has the response ``S = ds/d(target)``, so its optimal
cost has the curvature ``H = rho (1/S - 1)`` in ``s``. That is infinite along directions that
its equations forbid. In series with a stiff spring ``beta = rho / give`` it becomes finite:
``W = (1/H + 1/beta)^-1``. The Newton step then solves

    (E'WE + shift I) dz = E'(y + W (s - E z)),    y_new = y + W (s - E (z + dz)),

which is stabilised SQP on the interface. The matrix is positive definite exactly when the
step leads to a minimum of the model, so a failed factorisation reveals negative curvature.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pyomo_dmpc.algorithms.frontal import Cholesky
from pyomo_dmpc.algorithms.layout import Layout
from pyomo_dmpc.algorithms.network import Round
from pyomo_dmpc.exchange.messages import Array


@dataclass
class Step:
    """The predicted changes of the scaled copies and prices."""

    shared: Array
    prices: Array
    shift: float


class InterfaceModel:
    """In variables divided by ``scale``. Raises ``LinAlgError`` if a response is unusable."""

    def __init__(self, layout: Layout, answers: Round, scale: Array, give: float) -> None:
        self._layout, self._compliance = layout, give / answers.penalty
        self.shared, self.prices = answers.shared / scale, answers.prices * scale
        self.mismatch = layout.mismatch(self.shared)
        self._blocks = [
            answers.penalty * _stiffness(reply.response, scale[part], give)
            for reply, part in zip(answers.replies, layout.slices, strict=True)
        ]
        self._force = self.prices + self._times(self.mismatch)

    def step(self, shift: float) -> Step:
        """Raises ``LinAlgError`` if ``shift`` does not make the model convex."""
        layout = self._layout
        factors = Cholesky(layout.plan, self._blocks, shift)
        move, prices = np.zeros(layout.size), self._force
        # The second pass refines: the stiff directions cost the soft ones their digits.
        for _ in range(2):
            change = factors.solve(layout.total(prices) - shift * move)
            move = move + change
            prices = prices - self._times(change[layout.variable])
        change = prices - self.prices
        return Step(move[layout.variable] - self.mismatch + self._compliance * change, change, shift)

    def _times(self, copies: Array) -> Array:
        pairs = zip(self._blocks, self._layout.slices, strict=True)
        return np.concatenate([block @ copies[part] for block, part in pairs])


def _stiffness(response: Array | None, scale: Array, give: float) -> Array:
    """``W / rho = ((S + give (1 - S))^-1 - 1) / (1 - give)``."""
    if len(scale) == 0:
        return np.zeros((0, 0))
    if response is None or not np.isfinite(response).all():
        raise np.linalg.LinAlgError
    scaled = response * (scale / scale[:, None])
    identity = np.eye(len(scale))
    softened = (1 - give) * (scaled + scaled.T) / 2 + give * identity
    factor, failed = lapack.dpotrf(softened, lower=True)
    if failed:
        # The subsystem stopped at a saddle point, or rounding made it look like one.
        values, vectors = np.linalg.eigh(softened)
        inverse = (vectors / np.maximum(np.abs(values), give)) @ vectors.T
    else:
        inverse = lapack.dpotri(factor, lower=True)[0]
        inverse += np.tril(inverse, -1).T
    return (inverse - identity) / (1 - give)
