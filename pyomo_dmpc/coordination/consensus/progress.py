"""When the coordinator's Newton steps should make way for the interior-point method."""

import time

import numpy as np

from pyomo_dmpc.coordination.consensus.coordinator import Residuals
from pyomo_dmpc.core.iteration_log import IterationLog

#: Where they work, Newton steps halve the error every few iterations, and end within ten.
_PATIENCE = 20
#: Along a curved valley the error stays while the cost falls. That counts as progress if the
#: copies' mismatch is below the first number, and the cost falls by the second's share of itself.
_SMALL_MISMATCH, _LEAST_COST_DECREASE = 1e-3, 1e-3
#: Each iteration solves every subproblem, so by now the interior-point method is cheaper anyway.
_MOST_ITERATIONS = 150
#: A warm solve usually takes three, and a controller should not wait many times as long.
_MOST_WARM_ITERATIONS = 12


class ProgressWatch:
    def __init__(self, log: IterationLog, is_warm: bool) -> None:
        self._log, self._is_warm = log, is_warm
        self._iterations = self._iterations_without_progress = 0
        self._least_error = self._least_cost = np.inf

    def has_stalled(self, residuals: Residuals, cost: float) -> bool:
        """Call it once in each iteration.

        It is also true once half of ``time_limit`` or of ``max_iter`` is spent, which leaves the
        other half to the interior-point method.
        """
        self._iterations += 1
        self._iterations_without_progress += 1
        if (error := max(residuals)) < self._least_error / 2:
            self._least_error, self._iterations_without_progress = error, 0
        is_cheaper = cost + _LEAST_COST_DECREASE * abs(cost) < self._least_cost
        if residuals.primal < _SMALL_MISMATCH and is_cheaper:
            self._least_cost, self._iterations_without_progress = cost, 0
        if self._is_warm and self._iterations >= _MOST_WARM_ITERATIONS:
            return True
        if self._iterations < _PATIENCE:
            return False
        log = self._log
        is_late = time.monotonic() > (log.started + log.deadline) / 2
        is_long = len(log.history) >= min(log.max_iter / 2, _MOST_ITERATIONS)
        return is_late or is_long or self._iterations_without_progress >= _PATIENCE
