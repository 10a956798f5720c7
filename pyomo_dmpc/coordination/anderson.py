"""Type-I Anderson acceleration with Powell regularisation and restarts.

Equations (7.38) to (7.42) of Tang's thesis, which credits Zhang, O'Donoghue and Boyd.
"""

import numpy as np

from pyomo_dmpc.core.arrays import Array

#: Our M, eta_theta and eta_w. Coupled units have many slow modes, so we keep four times the secants
#: of the thesis, and step in only where one is nearly degenerate.
MEMORY, REGULARISATION, INDEPENDENCE = 40, 1e-3, 1e-3
#: In scales. A secant model of a nonlinear plant is not trusted further, unless a plain step is.
_LONGEST_MOVE = 0.3


class Anderson:
    """Estimates the inverse Jacobian of ``h(w) = w - step(w)`` as identity plus low rank."""

    def __init__(
        self,
        memory: int = MEMORY,
        regularisation: float = REGULARISATION,
        independence: float = INDEPENDENCE,
    ) -> None:
        self._memory, self._regularisation = memory, regularisation
        self._independence = independence
        self.restart()

    def restart(self) -> None:
        self._directions: list[Array] = []
        self._left: list[Array] = []
        self._right: list[Array] = []

    def learn(self, move: Array, change: Array) -> None:
        """Take in one secant: ``change`` is what ``move`` in ``w`` did to ``h``."""
        if not np.any(move):
            return
        fresh = move.copy()
        for direction in self._directions:
            fresh -= (direction @ fresh) * direction
        dependent = np.linalg.norm(fresh) < self._independence * np.linalg.norm(move)
        if dependent or len(self._directions) == self._memory:
            self.restart()
            fresh = move
        predicted = self._apply(change)
        agreement = (fresh @ predicted) / (fresh @ fresh)
        if abs(agreement) < self._regularisation:
            # (7.39) blends in the move itself, which bounds the denominator only at H = I.
            # Blending in H times the move bounds it always, and is the same there.
            blend = (np.copysign(self._regularisation, agreement) - agreement) / (1 - agreement)
            predicted = (1 - blend) * predicted + blend * move
        right = fresh + sum(
            r * (left @ fresh) for left, r in zip(self._left, self._right, strict=True)
        )
        self._left.append((move - predicted) / (fresh @ predicted))
        self._right.append(right)
        self._directions.append(fresh / np.linalg.norm(fresh))

    def move(self, residual: Array) -> Array:
        """The step from a point with this residual, within the variables' own scales."""
        move = -self._apply(residual)
        return move / max(1, np.abs(move).max() / max(_LONGEST_MOVE, np.abs(residual).max()))

    def _apply(self, residual: Array) -> Array:
        pairs = zip(self._left, self._right, strict=True)
        return residual + sum(left * (right @ residual) for left, right in pairs)
