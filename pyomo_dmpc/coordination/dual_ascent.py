"""``dmpc.dual_ascent``: subsystems pay a price for their copies, and prices follow the mismatch."""

import numpy as np

from pyomo_dmpc.coordination.consensus.coordinator import ConsensusIterate, Coordinator
from pyomo_dmpc.coordination.consensus.method import ConsensusMethod, Iteration, Iterations
from pyomo_dmpc.coordination.consensus.session import ConsensusSession
from pyomo_dmpc.coordination.options import ConsensusOptions

#: A subproblem takes its price as the slope of a square around its last solution. This share of the
#: step length leaves that square too faint to slow a strictly convex subsystem.
_FAINT = 1e-3


class DualAscent(ConsensusMethod):
    """The iterate's ``penalty`` is the length of the step, in scaled variables."""

    def iterate(self, coordinator: Coordinator, start: ConsensusIterate, last: float) -> Iterations:
        layout, scale = coordinator.layout, coordinator.copy_scale
        copies, prices, length = start.consensus[layout.variable], start.prices, start.penalty
        before = np.inf
        while coordinator.iterations < last:
            weight = _FAINT * length
            answers = coordinator.solve(copies - prices * scale**2 / weight, weight)
            yield Iteration(answers, "ascent")
            copies, mismatch = answers.shared, layout.mismatch(answers.shared) / scale
            # A step that is short enough never lengthens the dual function's gradient.
            if np.linalg.norm(mismatch) > before:
                length /= 2
            prices, before = prices + length * mismatch / scale, float(np.linalg.norm(mismatch))
        return ConsensusIterate(layout.mean(copies), prices, length)


class DualAscentSession(ConsensusSession[ConsensusOptions]):
    def method(self, options: ConsensusOptions) -> ConsensusMethod:
        return DualAscent()
