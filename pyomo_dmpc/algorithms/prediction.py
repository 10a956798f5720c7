"""Interaction prediction, plain and proximal.

Source: Dallagi, Marcos and Forbes, *Coordination of decentralized large-scale process optimal
control problems*, 2008, Algorithms 1 and 2.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_dmpc.algorithms.subspace import Subspace
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.exchange.plans import Plan

_MOST_RAISES = 12


class Prediction:
    """``ask`` is one round: each unit's change of the moves, for a plan and a ``gamma``."""

    def __init__(
        self, ask: Callable[[Plan, float], Sequence[Array]], gamma: float, accelerate: bool
    ) -> None:
        self._ask, self.gamma = ask, gamma
        self._subspace = Subspace() if accelerate else None

    def advance(self, plan: Plan) -> Plan:
        """A step that raises the cost is taken back, and tried again with a larger ``gamma``."""
        for _ in range(_MOST_RAISES):
            changes = self._ask(plan, self.gamma)
            step = np.sum(changes, axis=0)
            trial = plan.moved(step, np.diag(plan.scales))
            falls = trial is not None and trial.cost <= plan.cost + plan.noise
            better = trial if trial is not None and falls else plan
            if not falls:
                self.gamma = (1 + self.gamma) * _overshoot(plan, step, trial) - 1
            if self._subspace is not None:
                better = self._subspace.improve(plan, changes, better)
            if better is not plan:
                return better
        return plan


def _overshoot(plan: Plan, step: Array, trial: Plan | None) -> float:
    """The step over the best one in its direction, if the cost were quadratic."""
    slope = plan.gradient @ step
    if trial is None or slope >= 0:
        return 4.0
    return float(np.clip(2 * (trial.cost - plan.cost - slope) / -slope, 2, 100))
