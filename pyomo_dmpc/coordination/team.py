"""A session's workers as a team, which checks points and runs the interior point."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_dmpc.agents.placement import Placement
from pyomo_dmpc.agents.tasks import (
    BeginTask,
    CheckTask,
    PrepareTask,
    RealTimeTask,
    ResumeTask,
    RunTask,
    Seat,
    SolveTask,
    Task,
)
from pyomo_dmpc.coordination.options import NlpOptions
from pyomo_dmpc.coordination.session import SolveCall
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.core.attempt import Goal
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.hub import Hub
from pyomo_dmpc.core.iteration_log import IterationLog, IterationSummary
from pyomo_dmpc.core.multistart import StartingPoint
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.values.model_values import ModelValues
from pyomo_dmpc.nlp.merge import outline
from pyomo_dmpc.nlp.program import Program, ProgramValues

Call = SolveCall[NlpOptions]


class Members:
    """Each worker is one member. Points and reports are those of the undivided problem.

    The presolve leaves the ``protected`` variables alone. They include all that workers share.
    """

    def __init__(
        self,
        problem: WholeProblem,
        placement: Placement,
        programs: Sequence[Program],
        protected: Indices,
    ) -> None:
        self._problem, self.placement = problem, placement
        self._programs = [outline([programs[i] for i in group]) for group in placement.groups]
        held = [program.variables for program in self._programs]
        variables, first, holders = np.unique(
            np.concatenate(held), return_index=True, return_counts=True
        )
        shared, start = variables[holders > 1], 0
        self._seats, self._shared_numbers = [], []
        for own in held:
            positions = np.flatnonzero(np.isin(own, shared))
            owned = np.isin(start + positions, first)
            self._seats.append(Seat(len(held), positions, owned))
            self._shared_numbers.append(np.searchsorted(shared, own[positions]))
            start += len(own)
        self._protected = [np.isin(own, protected) for own in held]

    def check(self, call: Call, consensus: Sequence[Array], correct: bool) -> KktReport:
        """Of the subproblems' solutions. ``consensus`` has the values for each one's copies."""
        goal = self._goal(call)
        tasks = [
            CheckTask(program.values(call.numbers), [consensus[i] for i in group], goal, correct)
            for program, group in zip(self._programs, self.placement.groups, strict=True)
        ]
        rounds = call.log.rounds
        report = self._run(tasks, call.log).report
        # It counts as one round, so that a method's rounds do not depend on the number of workers.
        call.log.rounds = rounds + 1
        return report

    def solve(
        self, call: Call, earlier: Point | None = None, simulated: Array | None = None
    ) -> Termination:
        """``earlier`` has the multipliers of a solution nearby."""
        starts = self._starts(call.numbers, earlier, simulated)
        return self._run([SolveTask(*start, self._goal(call)) for start in starts], call.log)

    def prepare(self, call: Call, solution: Point) -> None:
        """Factorise at the solution, for the next ``track``. Other processes keep no factors."""
        if self.placement.transport.is_local:
            values, solved = call.numbers.values.copy(), self._problem.solved
            values[solved] = solution.x[solved]
            (start,) = self._starts(replace(call.numbers, values=values), solution, None)
            self._run([PrepareTask(*start, self._goal(call))], call.log)

    def track(
        self, call: Call, earlier: Point, steps: int, is_prepared: bool = False
    ) -> Termination:
        starts, goal = self._starts(call.numbers, earlier, None), self._goal(call)
        for _, start in starts:
            start.is_prepared = is_prepared
        return self._run([RealTimeTask(*start, goal, steps) for start in starts], call.log)

    def _goal(self, call: Call) -> Goal:
        return Goal(call.options.tol, self._problem.priced, call.shortcut)

    def _starts(
        self, numbers: ModelValues, earlier: Point | None, simulated: Array | None
    ) -> list[tuple[ProgramValues, StartingPoint]]:
        x = numbers.values[: len(numbers.free)]
        if earlier is None:
            point = Point.without_multipliers(x, len(numbers.row_lower))
        else:
            point = replace(earlier, x=x)
        starts = []
        for program, protected in zip(self._programs, self._protected, strict=True):
            data, variables = program.values(numbers), program.variables
            start = StartingPoint(
                point.restricted(variables, program.constraints),
                data.factors,
                protected,
                warm=earlier is not None,
                stated=numbers.stated[variables],
                simulated=None if simulated is None else simulated[variables],
            )
            starts.append((data, start))
        return starts

    def _run(self, tasks: Sequence[Task], log: IterationLog) -> Termination:
        if self.placement.transport.is_local:
            endings = self._run_here(tasks[0], log)
        else:
            endings = self._run_elsewhere(tasks, log)
        if endings[0].status is Status.GAVE_UP:
            return endings[0]
        report = self._problem.merged_report(self._programs, [ended.report for ended in endings])
        # Only the member that holds an external function knows what that raised.
        reason = max((ended.reason for ended in endings), key=len)
        return Termination(endings[0].status, report, reason)

    def _run_here(self, task: Task, log: IterationLog) -> list[Termination]:
        def proceed(iteration: IterationSummary | None) -> Status | None:
            """No message marks an iteration here, so each is counted as a round."""
            log.rounds += iteration is not None
            return log.proceed(iteration)

        hub = Hub(self._shared_numbers, proceed)
        message = RunTask(task, self._seats[0], lambda request: hub.answer([request])[0])
        with log.round():
            return self.placement.ask_workers([message])

    def _run_elsewhere(self, tasks: Sequence[Task], log: IterationLog) -> list[Termination]:
        """All members take the same decisions, so they all ask the hub or all end."""
        hub = Hub(self._shared_numbers, log.proceed)
        messages: Sequence[BeginTask | ResumeTask] = list(map(BeginTask, tasks, self._seats))
        while True:
            with log.round():
                answers = self.placement.ask_workers(messages)
            if endings := [answer for answer in answers if isinstance(answer, Termination)]:
                return endings
            messages = [ResumeTask(answer) for answer in hub.answer(answers)]
