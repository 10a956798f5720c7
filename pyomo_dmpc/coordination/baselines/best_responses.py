"""The steps of a game in which all players answer each other at once."""

import numpy as np

from pyomo_dmpc.coordination.anderson import Anderson
from pyomo_dmpc.core.arrays import Array

#: Four halvings. A game that needs shorter steps would take too many of them.
_LEAST_SHARE = 1 / 16
#: Over the cost's scale. It keeps a player from wandering where the others' equations are singular,
#: as in an empty vessel. As a proximal term, it moves no fixed point.
_PROXIMAL = 3e-4
#: The secants that are kept, of the hundred rounds that a game has by default.
_MEMORY = 30
#: The acceleration starts again once a scale or the residual has grown by these factors.
_RESCALED, _STRAYED = 10, 3


class BestResponses:
    """With a ``damping``, that share of each response is taken, and nothing more is done.

    Without, Anderson acceleration seeks the same fixed point. Whenever it strays, it starts
    again with half the share.
    """

    def __init__(self, damping: float | None) -> None:
        self._share, self._accelerated = damping or 1.0, damping is None
        self.proximal = _PROXIMAL if self._accelerated else 0.0
        self._anderson = Anderson(_MEMORY)
        self._scale: Array | None = None
        self._last: tuple[Array, Array] | None = None
        self._least = np.inf
        self._answered: tuple[Array, Array] | None = None

    def retreat(self) -> Array | None:
        """A shorter step from the last point that all could answer, if one is left to try."""
        if self._answered is None or not self._accelerated or self._share <= _LEAST_SHARE:
            return None
        self._share, self._scale = self._share / 2, None
        values, wanted = self._answered
        return values + self._share * (wanted - values)

    def next(self, values: Array, wanted: Array, scale: Array, extrapolate: bool) -> Array:
        self._answered = (values.copy(), wanted)
        if not (self._accelerated and extrapolate):
            return values + self._share * (wanted - values)
        if self._scale is None or np.any(scale > _RESCALED * self._scale):
            self._scale, self._last, self._least = scale, None, np.inf
            self._anderson.restart()
        point, residual = values / self._scale, (values - wanted) / self._scale
        size = float(np.linalg.norm(residual))
        if size > _STRAYED * self._least:
            self._share, self._least = max(self._share / 2, _LEAST_SHARE), size
            self._anderson.restart()
        elif self._last is not None:
            self._anderson.learn(point - self._last[0], self._share * (residual - self._last[1]))
        self._last, self._least = (point, residual), min(self._least, size)
        return values + self._scale * self._anderson.move(self._share * residual)
