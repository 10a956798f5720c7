"""A session's workers as a team, which checks points and runs the interior point."""

from collections.abc import Sequence

import numpy as np

from pyomo_dmpc.agents.tasks import Check, Seat, Solve, Task, Track
from pyomo_dmpc.algorithms.layout import Layout
from pyomo_dmpc.algorithms.tally import Tally
from pyomo_dmpc.coordination.team import run_team, whole_report
from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.core.attempt import Goal, Termination
from pyomo_dmpc.core.driver import StartingPoint
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.exchange.messages import Subsystems
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.nlp.merge import outline
from pyomo_dmpc.nlp.program import Program, ProgramValues


class Members:
    """Points and reports are those of the undivided problem.

    The presolve leaves the ``protected`` variables alone. They include all that workers share.
    """

    def __init__(
        self,
        subsystems: Subsystems,
        programs: Sequence[Program],
        layout: Layout,
        protected: Indices,
        priced: bool,
    ) -> None:
        self._subsystems, self._layout, self._priced = subsystems, layout, priced
        self._programs = [outline([programs[i] for i in group]) for group in subsystems.groups]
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

    def check(self, numbers: Numbers, consensus: Array, correct: bool, tally: Tally) -> KktReport:
        """Of the subproblems' solutions, with each shared variable at its ``consensus``."""
        copies, goal = consensus[self._layout.variable], Goal(tally.tolerance, self._priced)
        tasks = [
            Check(p.values(numbers), [copies[self._layout.slices[i]] for i in group], goal, correct)
            for p, group in zip(self._programs, self._subsystems.groups, strict=True)
        ]
        rounds = tally.rounds
        report = self._run(tasks, numbers, tally).report
        # So that a method's rounds do not depend on the number of workers.
        tally.rounds = rounds + 1
        return report

    def solve(
        self,
        numbers: Numbers,
        earlier: Point | None,
        tally: Tally,
        simulated: Array | None = None,
    ) -> Termination:
        """``earlier`` has the multipliers of a solution nearby."""
        goal = Goal(tally.tolerance, self._priced)
        tasks = [Solve(data, start, goal) for data, start in self._starts(numbers, earlier)]
        for task, program in zip(tasks, self._programs, strict=True):
            task.start.simulated = None if simulated is None else simulated[program.variables]
        return self._run(tasks, numbers, tally)

    def track(self, numbers: Numbers, earlier: Point, steps: int, tally: Tally) -> Termination:
        goal = Goal(tally.tolerance, self._priced)
        tasks = [Track(data, start, goal, steps) for data, start in self._starts(numbers, earlier)]
        return self._run(tasks, numbers, tally)

    def _starts(
        self, numbers: Numbers, earlier: Point | None
    ) -> list[tuple[ProgramValues, StartingPoint]]:
        point = Point.without_multipliers(
            numbers.values[: len(numbers.free)], len(numbers.row_lower)
        )
        if earlier is not None:
            point.y, point.z = earlier.y, earlier.z
        starts = []
        for program, protected in zip(self._programs, self._protected, strict=True):
            data, own = (
                program.values(numbers),
                point.restricted(program.variables, program.constraints),
            )
            start = StartingPoint(own, data.factors, protected, warm=earlier is not None)
            start.stated = numbers.stated[program.variables]
            starts.append((data, start))
        return starts

    def _run(self, tasks: Sequence[Task], numbers: Numbers, tally: Tally) -> Termination:
        seated = list(zip(tasks, self._seats, strict=True))
        endings = run_team(self._subsystems, seated, self._shared_numbers, tally)
        report = whole_report(
            [ending.report for ending in endings],
            [program.variables for program in self._programs],
            [program.constraints for program in self._programs],
            (len(numbers.row_lower), len(numbers.free)),
        )
        # Only the member that holds an external function knows what that raised.
        reason = max((ending.reason for ending in endings), key=len)
        return Termination(endings[0].status, report, reason)
