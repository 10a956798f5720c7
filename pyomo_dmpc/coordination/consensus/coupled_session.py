"""What ``dmpc.newton`` and the consensus methods share: subsystems that hold copies."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dmpc.agents.messages import LoadSubproblem
from pyomo_dmpc.agents.worker import Subsystem, Worker
from pyomo_dmpc.coordination.consensus.coordinator import Coordinator
from pyomo_dmpc.coordination.consensus.start_up import start_up
from pyomo_dmpc.coordination.diagnosis import explain_model_failure
from pyomo_dmpc.coordination.distributed import DistributedSession, Options
from pyomo_dmpc.coordination.layout import CopyLayout
from pyomo_dmpc.coordination.session import SolveCall
from pyomo_dmpc.coordination.subproblems import subsolver_of
from pyomo_dmpc.coordination.team import Members
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.core.attempt import Goal
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.iteration_log import DeadlinePassed
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import LIMITS, Status
from pyomo_dmpc.modeling.values.model_values import ModelValues
from pyomo_dmpc.nlp.program import Program
from pyomo_dmpc.partition.split import Split


class CoupledSession(DistributedSession[Options]):
    """Each needs the other: the interior point starts from a simulation by the subproblems, and
    a consensus method hands over to the interior point when it fails."""

    def __init__(self, problem: WholeProblem, numbers: ModelValues, options: Options) -> None:
        super().__init__(problem, numbers, options)
        self.programs, self.layout = self.cut_along(self.split)
        self._members: Members | None = None

    def cut_along(self, split: Split) -> tuple[list[Program], CopyLayout]:
        programs = self.problem.cut(split.row_part, len(split.names))
        held = [program.variables for program in programs]
        return programs, CopyLayout(held, split.owner, self.expressions.kind)

    def parts(self) -> tuple[Callable[[Mapping[int, Any]], Any], Sequence[Any]]:
        return Worker, list(map(Subsystem, self.programs, self.layout.local))

    def protected_variables(self) -> Indices:
        """Those that workers may share. One worker protects them too, and so iterates alike."""
        return self.layout.variables

    @property
    def members(self) -> Members:
        if self._members is None or self._members.placement is not self.placement:
            protected = self.protected_variables()
            self._members = Members(self.problem, self.placement, self.programs, protected)
        return self._members

    def load_subproblems(self, call: SolveCall[Options], warm: bool) -> tuple[Coordinator, bool]:
        """Their coordinator, and whether the start is mere guesses."""
        subsolver, goal = subsolver_of(call.options), Goal(call.options.tol, self.problem.priced)
        data = [
            replace(program.data(call.numbers), successors=call.successors(program))
            for program in self.programs
        ]

        def loaded(replace_defaults: bool) -> Coordinator:
            seconds = call.log.seconds_left
            loads = [
                LoadSubproblem(own, subsolver, seconds, warm, replace_defaults) for own in data
            ]
            return Coordinator(self.placement, self.layout, loads, goal, call.log)

        coordinator = loaded(replace_defaults=False)
        rough = sum(reply.rough_rows for reply in coordinator.first.replies)
        is_guessed = rough > settings.ROUGH_ROWS * len(call.numbers.row_lower)
        if is_guessed and any(np.any(own.like_feeds != own.start) for own in data):
            coordinator = loaded(replace_defaults=True)
        return coordinator, is_guessed

    def interior_point(self, call: SolveCall[Options], earlier: Point | None = None) -> Termination:
        """From the user's start, and from a simulation if mere guesses get nowhere."""
        ended = self.members.solve(call, earlier)
        if ended.status is not Status.NEEDS_SIMULATION:
            return ended
        coordinator, _ = self.load_subproblems(call, warm=False)
        try:
            start_up(coordinator, coordinator.iterate_at(coordinator.first))
        except DeadlinePassed:
            return replace(ended, status=Status.TIME_LIMIT)
        return self.members.solve(call, simulated=self.latest_values(coordinator, call.numbers))

    def latest_values(self, coordinator: Coordinator, numbers: ModelValues) -> Array:
        values = numbers.values.copy()
        for program, x in zip(self.programs, coordinator.latest_values(), strict=True):
            values[program.variables] = x
        return values

    def explain_interior_point(self, ended: Termination, call: SolveCall[Options]) -> str:
        if ended.status in (Status.SOLVED, Status.INACCURATE, *LIMITS):
            return self.explain(ended, call)
        text = explain_model_failure(self.expressions, ended.status, ended.report, ended.reason)
        row = ended.report.worst_row
        if ended.status is Status.UNBOUNDED or not 0 <= row < self.expressions.n_constraints:
            return text
        return f"{text} Subsystem '{self.split.names[self.split.row_part[row]]}' holds it."
