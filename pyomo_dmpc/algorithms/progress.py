"""When the coordinator's Newton steps should make way for the interior point."""

import time

import numpy as np

from pyomo_dmpc.algorithms.tally import Tally

#: Where they work, Newton steps halve the error every few iterations, and end within ten.
_PATIENCE = 20
#: Along a curved valley the error stays while the cost falls. That is progress, if the copies
#: agree this well and the cost falls by this share of itself.
_AGREED, _CHEAPER = 1e-3, 1e-3
#: Each iteration solves every subproblem, so by now the interior point is cheaper in any case.
_MOST_ITERATIONS = 150
#: A warm solve usually takes three, and a controller should not wait ten times as long as usual.
_MOST_WARM_ITERATIONS = 12


class ProgressWatch:
    def __init__(self, tally: Tally, is_warm: bool) -> None:
        self._is_warm = is_warm
        self._tally, self._iterations, self._waited = tally, 0, 0
        self._least_error = self._least_cost = np.inf

    def has_stalled(self, error: float, mismatch: float, cost: float) -> bool:
        """Call it once in each iteration. The interior point keeps half of the user's limits."""
        self._iterations, self._waited = self._iterations + 1, self._waited + 1
        if error < self._least_error / 2:
            self._least_error, self._waited = error, 0
        if mismatch < _AGREED and cost + _CHEAPER * abs(cost) < self._least_cost:
            self._least_cost, self._waited = cost, 0
        if self._is_warm and self._iterations >= _MOST_WARM_ITERATIONS:
            return True
        if self._iterations < _PATIENCE:
            return False
        tally = self._tally
        is_late = time.monotonic() > (tally.started + tally.deadline) / 2
        is_long = len(tally.history) >= min(tally.max_iter / 2, _MOST_ITERATIONS)
        return is_late or is_long or self._waited >= _PATIENCE
