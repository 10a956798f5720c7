"""All the subsystems of one worker, as one member of a team."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dmpc.agents.relay import Relay
from pyomo_dmpc.agents.tasks import Check, Seat, Task, Track
from pyomo_dmpc.core import driver
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.attempt import Termination
from pyomo_dmpc.core.optimality.check import check
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.core.team import HubRequest, Team
from pyomo_dmpc.nlp.compiled import CompiledNlp
from pyomo_dmpc.nlp.functions import compile_program
from pyomo_dmpc.nlp.merge import merge, outline, positions_in
from pyomo_dmpc.nlp.program import Program


class Member:
    """It keeps no numbers between tasks, so a worker that replaces it goes on alike.

    ``solutions`` gives the subproblems' latest points, with these values of their shared variables.
    """

    def __init__(
        self, programs: Sequence[Program], solutions: Callable[[list[Array]], list[Point]]
    ) -> None:
        self._programs, self._solutions = programs, solutions
        self._program = outline(programs)
        self._functions = compile_program(merge(programs))
        self._derived: dict[Any, Any] = {}
        self._relay = Relay()

    def run(self, task: Task, seat: Seat, ask: Callable[[HubRequest], Any]) -> Termination:
        """For a member that can call its hub."""
        team = Team(ask, seat.size, seat.shared, seat.owned)
        self._functions.forget_errors()
        model = CompiledNlp(
            self._functions, task.data, self._program.variables, team, self._derived
        )
        if isinstance(task, Check):
            point = self._merged_point(self._solutions(task.consensus))
            point.y *= task.goal.priced
            report = check(model, point, task.goal.tolerance, task.correct, is_final=False)
            if report.error <= task.goal.tolerance:
                return Termination(Status.SOLVED, report)
            # The method goes on, so only the measures need to leave this member.
            report = replace(report, point=Point.nowhere()) if task.correct else report
            return Termination(Status.INACCURATE, report)
        if isinstance(task, Track):
            return driver.track(model, task.start, task.goal, task.steps)
        ended = driver.solve(model, task.start, task.goal)
        if ended.status is Status.EVALUATION_ERROR:
            ended.reason = self._functions.with_errors(ended.reason)
        return ended

    def begin(self, task: Task, seat: Seat) -> HubRequest | Termination:
        """For a member that can only answer calls. ``resume`` brings the answer to a request."""
        return self._relay.begin(lambda ask: self.run(task, seat, ask))

    def resume(self, answer: Any) -> HubRequest | Termination:
        return self._relay.resume(answer)

    def _merged_point(self, points: Sequence[Point]) -> Point:
        whole = self._program
        merged = Point.without_multipliers(np.zeros(len(whole.variables)), len(whole.constraints))
        for program, point in zip(self._programs, points, strict=True):
            merged.x[positions_in(whole.variables, program.variables)] = point.x
            merged.y[positions_in(whole.constraints, program.constraints)] = point.y
        return merged
