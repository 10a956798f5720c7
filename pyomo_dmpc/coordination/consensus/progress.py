"""When the coordinator's Newton steps should make way for the interior point."""

import time

import numpy as np

from pyomo_dmpc.coordination.consensus.coordinator import Residuals
from pyomo_dmpc.core.iteration_log import IterationLog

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
    def __init__(self, log: IterationLog, is_warm: bool) -> None:
        self._is_warm = is_warm
        self._log, self._iterations, self._waited = log, 0, 0
        self._least_error = self._least_cost = np.inf

    def has_stalled(self, residuals: Residuals, cost: float) -> bool:
        """Call it once in each iteration. The interior point keeps half of the user's limits."""
        self._iterations, self._waited = self._iterations + 1, self._waited + 1
        if (error := max(residuals)) < self._least_error / 2:
            self._least_error, self._waited = error, 0
        if residuals.primal < _AGREED and cost + _CHEAPER * abs(cost) < self._least_cost:
            self._least_cost, self._waited = cost, 0
        if self._is_warm and self._iterations >= _MOST_WARM_ITERATIONS:
            return True
        if self._iterations < _PATIENCE:
            return False
        log = self._log
        is_late = time.monotonic() > (log.started + log.deadline) / 2
        is_long = len(log.history) >= min(log.max_iter / 2, _MOST_ITERATIONS)
        return is_late or is_long or self._waited >= _PATIENCE
