"""Levant's sliding-mode differentiator, for sampled signals."""

import numpy as np
from scipy.optimize import brentq

from pyomo_dmpc.core.arrays import Array

#: The gains of A. Levant, Int. J. Control 76 (2003). The order n takes the last n + 1.
_GAINS = (12.0, 8.0, 5.0, 3.0, 1.5, 1.1)
HIGHEST_ORDER = len(_GAINS) - 1


class LevantDifferentiator:
    """Implicit Euler steps of ``w_i' = w_(i+1) + k_i L^((i+1)/(n+1)) |e|^((n-i)/(n+1)) sign e``.

    Here ``e = y - w_0``. The implicit sign does not chatter, so it needs no smoothing. While the
    signal respects ``L``, the ``w_i`` are its backward differences, and Newton's backward formula
    turns them into derivatives (R. Seeber, *Proper implicit discretization of arbitrary-order
    robust exact differentiators*, 2024).
    """

    def __init__(self, order: int, step: float, lipschitz: float) -> None:
        self._order = order
        #: The largest difference of ``order + 1`` that a signal which respects ``L`` can have.
        self._largest_difference = lipschitz * step ** (order + 1)
        # Levant's gains are for the recursive form. These are the ``k_i`` of the form above.
        self._gains = np.array(_GAINS[-order - 1 :])
        for i in range(1, order + 1):
            self._gains[i] *= self._gains[i - 1] ** ((order - i) / (order - i + 1))
        # step d/dt = -log(1 - backward difference), as a series in that difference.
        series, powers = np.append(0, 1 / np.arange(1, order + 1)), [np.eye(order + 1)[0]]
        for _ in range(order):
            powers.append(np.convolve(powers[-1], series)[: order + 1] / step)
        self._to_derivatives = np.array(powers[1:]).reshape(order, order + 1)
        self.reset()

    def reset(self) -> None:
        self._samples, self._differences = 0, np.zeros(self._order + 1)

    def __call__(self, value: float) -> Array:
        """The derivatives from the first on; NaN in ``order`` samples after a start or a NaN."""
        if np.isnan(value):
            self.reset()
            return np.full(self._order, np.nan)
        if not self._samples:
            self._differences[0] = value
        error = value - self._differences.sum()
        # On the sliding surface, the highest difference takes up the whole error.
        correction = np.zeros(self._order + 1)
        correction[-1] = error
        if abs(error) > self._gains[-1] * self._largest_difference:
            # Off it, the implicit step is a polynomial equation in ``|e|^(1/(n+1))``.
            excess, polynomial = abs(error) / self._largest_difference, np.append(1, self._gains)
            root = brentq(
                lambda r: np.polyval(polynomial, r) - excess, 0, excess ** (1 / (self._order + 1))
            )
            powers = root ** np.arange(self._order, -1, -1)
            correction = np.sign(error) * self._largest_difference * self._gains * powers
        # Each difference advances by the new value of the next higher one.
        self._differences = np.cumsum((self._differences + correction)[::-1])[::-1]
        self._samples += 1
        derivatives = self._to_derivatives @ self._differences
        return np.asarray(derivatives if self._samples > self._order else derivatives * np.nan)
