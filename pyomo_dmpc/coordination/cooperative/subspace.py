"""Acceleration for methods that split the inputs, which keeps their iterates feasible."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from pyomo_dmpc.coordination.cooperative.plans import Plan
from pyomo_dmpc.core.arrays import Array

#: Each step that is kept costs a back-solve in every iteration.
_MEMORY = 30
#: A move that the subsystems change by less than this share of the largest change stays.
_AT_REST = 1e-9
#: Directions with a smaller singular value depend on the others, to half the digits.
_DEPENDENT = 1e-7


class Subspace:
    """The best combination of the subsystems' steps and the recent ones, not a fixed one.

    On a quadratic cost this is at least as good as preconditioned conjugate gradients.
    """

    def __init__(self) -> None:
        self._steps: deque[Array] = deque(maxlen=_MEMORY)

    def improve(self, plan: Plan, changes: Sequence[Array], plain: Plan) -> Plan:
        """The better of that combination and ``plain``."""
        # A move that no subsystem wants to change is at a bound, where old steps would be blocked.
        wanted = np.abs(sum(changes) / plan.scales)
        moving = wanted > _AT_REST * wanted.max(initial=0)
        columns = np.array([*changes, *(step * moving for step in self._steps)]).T
        columns = columns / plan.scales[:, None]
        lengths = np.linalg.norm(columns, axis=0)
        if not lengths.any():
            return plain
        left, values, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0], False)
        found, _ = plan.descended(left[:, values > _DEPENDENT] * plan.scales[:, None])
        best = found if found is not plan and found.cost <= plain.cost + plan.noise else plain
        self._steps.append(best.moves - plan.moves)
        return best
