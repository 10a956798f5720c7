"""Which of the model's bounds hold an estimate.

A bound is knowledge that helps an estimator, until the plant goes beyond it. An estimate that
stuck to a reactor's temperature limit would then hide a runaway.
"""

import numpy as np

from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.estimation.model import EstimationModel
from pyomo_dmpc.modeling.time.limit_kinds import Occurrences, is_sign_bound

#: An unmeasured state follows the measurements once they have pushed it out so often in a row.
_INSISTENCE = 3
#: An estimate is reported beyond its bound from so many of its standard deviations. A plant that
#: rides the bound is a little beyond it half of the time.
_SIGNIFICANT = 3.0


class EstimateLimits:
    """Parameters keep their bounds, and so do signs that are unmeasured or guard a function."""

    def __init__(self, model: EstimationModel) -> None:
        self._model, horizon, count = model, model.horizon, len(model.initial_mean)
        self._is_state = np.arange(count) < len(horizon.states)
        self._is_measured, is_restricted = np.zeros((2, count), bool)
        self._is_measured[self._is_state] = [state in model.outputs for state in horizon.states]
        is_restricted[self._is_state] = Occurrences.of(horizon).is_restricted[horizon.initial]
        self._keeps_sign = is_restricted | ~self._is_measured
        self.reset()

    def reset(self) -> None:
        #: For each entry, the samples in a row in which the measurements have put it outside.
        self.pushes = np.zeros(len(self._is_state), int)
        self.is_beyond: Mask = np.zeros(len(self._is_state), bool)

    def watch(self, estimate: Array, deviation: Array) -> None:
        """Call it once a sample, with the estimate that no bound has held."""
        lower, upper = self._model.bounds()
        excess = np.maximum(lower - estimate, estimate - upper)
        self.pushes = (self.pushes + 1) * (excess > 0)
        self.is_beyond = excess > _SIGNIFICANT * deviation

    def in_force(self) -> tuple[Array, Array]:
        return self._without(self._is_measured | (self._is_state & (self.pushes >= _INSISTENCE)))

    def physical(self) -> tuple[Array, Array]:
        """Those that never give way."""
        return self._without(self._is_state)

    def _without(self, gives_way: Mask) -> tuple[Array, Array]:
        lower, upper = self._model.bounds()
        lower[gives_way & ~(self._keeps_sign & is_sign_bound(lower))] = -np.inf
        upper[gives_way] = np.inf
        return lower, upper
