"""Tang's averaging of constraint groups: each subsystem optimises all the variables in its rows."""

from pyomo_dmpc.coordination.consensus.coordinator import ConsensusIterate, Coordinator
from pyomo_dmpc.coordination.consensus.method import ConsensusMethod, Iterations
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.iteration_log import IterationSummary
from pyomo_dmpc.core.status import Status

#: Over the cost's scale. So faint a penalty only picks among equally good solutions.
_FAINT_PENALTY = 1e-6
#: Later rounds could only change that pick.
_ROUNDS = 3


class Averaging(ConsensusMethod):
    """Nothing prices a mismatch, so it stays. The rounds are recorded, but not worth checking."""

    def iterate(self, coordinator: Coordinator, start: ConsensusIterate, last: float) -> Iterations:
        layout, consensus = coordinator.layout, start.consensus
        penalty = _FAINT_PENALTY * coordinator.first.cost.typical
        for _ in range(min(coordinator.log.max_iter, _ROUNDS)):
            answers = coordinator.solve(consensus[layout.variable], penalty)
            consensus, (primal, dual, _) = (
                layout.mean(answers.shared),
                coordinator.residuals(answers),
            )
            coordinator.log.record(
                IterationSummary(answers.cost.value, primal, dual, 0, "averaging")
            )
        yield Termination(Status.BASELINE)
        return start
