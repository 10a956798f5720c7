"""``dmpc.decentralized``: each subsystem solves once, as if the others never moved."""

from dataclasses import replace

import numpy as np

from pyomo_dmpc.coordination.baselines.selfish import SelfishSession
from pyomo_dmpc.coordination.options import DistributedOptions
from pyomo_dmpc.coordination.session import SolveCall
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.iteration_log import IterationSummary
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.values.model_values import ModelValues


class DecentralizedSession(SelfishSession[DistributedOptions]):
    def __init__(
        self, problem: WholeProblem, numbers: ModelValues, options: DistributedOptions
    ) -> None:
        super().__init__(problem, numbers, options)
        self.programs = [
            problem.program_of(self.owner == i, self.split.row_part == i)
            for i in range(len(self.split.names))
        ]
        #: The values of the first solve, which each subsystem takes the others to keep.
        self._nominal: Array | None = None

    def restart(self) -> None:
        super().restart()
        self._nominal = None

    def play(self, call: SolveCall[DistributedOptions]) -> Termination:
        numbers, values = call.numbers, call.numbers.values.copy()
        if self._nominal is None:
            values = self.consistent_values(numbers)
            self._nominal = values.copy()
        views = [replace(numbers, values=values.copy()) for _ in self.programs]
        for i, view in enumerate(views):
            foreign = np.flatnonzero(numbers.free & (self.owner != i))
            view.values[foreign] = self._nominal[foreign]
        for program, reply in zip(self.programs, self.respond(call, views), strict=True):
            values[program.variables] = reply.shared
        report = self.unchecked(numbers, values)
        call.log.record(IterationSummary(report.cost, np.nan, np.nan, 0.0, "alone"))
        message = (
            "Each subsystem minimised its own cost, with the others' variables held at their "
            "first values. The result is no optimum, and the streams between them do not agree."
        )
        return Termination(Status.BASELINE, report, message)
