"""All the subsystems of one worker, as one member of a team."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dmpc.agents.host import Message
from pyomo_dmpc.agents.relay import Relay
from pyomo_dmpc.agents.tasks import (
    BeginTask,
    CheckTask,
    PrepareTask,
    RealTimeTask,
    ResumeTask,
    RunTask,
    Seat,
    Task,
)
from pyomo_dmpc.core import multistart
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.optimality.check import check
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.core.team import HubRequest, Team
from pyomo_dmpc.nlp.evaluator import NlpEvaluator
from pyomo_dmpc.nlp.functions import compile_program
from pyomo_dmpc.nlp.merge import merge, positions_in
from pyomo_dmpc.nlp.program import Program


class Member:
    """No task depends on the numbers of an earlier one, so a successor goes on alike.

    ``solutions`` gives the subproblems' latest points, with these values of their shared variables.
    """

    def __init__(
        self, programs: Sequence[Program], solutions: Callable[[list[Array]], list[Point]]
    ) -> None:
        self._programs, self._solutions = programs, solutions
        whole = merge(programs)
        self._variables, self._constraints = whole.variables, whole.constraints
        self._functions = compile_program(whole)
        self._derived: dict[Any, Any] = {}
        self._relay, self._has_analysed = Relay(), False

    def answer(self, message: Message[Any]) -> HubRequest | Termination:
        match message:
            case RunTask(task, seat, ask_hub):
                return self._run(task, seat, ask_hub)
            case BeginTask(task, seat):
                return self._relay.begin(lambda ask_hub: self._run(task, seat, ask_hub))
            case ResumeTask(answer):
                return self._relay.resume(answer)
        raise TypeError(f"A member of a team cannot answer {type(message).__name__}.")

    def _run(self, task: Task, seat: Seat, ask: Callable[[HubRequest], Any]) -> Termination:
        team = Team(ask, seat.size, seat.shared, seat.owned)
        self._functions.forget_errors()
        model = NlpEvaluator(self._functions, task.data, self._variables, team, self._derived)
        if isinstance(task, CheckTask):
            point = self._merged_point(self._solutions(task.consensus))
            point.y *= task.goal.priced
            report = check(model, point, task.goal.tolerance, task.correct, is_final=False)
            if report.error <= task.goal.tolerance:
                return Termination(Status.SOLVED, report)
            # The method goes on, so only the measures need to leave this member.
            report = replace(report, point=Point.nowhere()) if task.correct else report
            return Termination(Status.INACCURATE, report)
        # Only once, as coefficients that change give each solve a new pattern.
        model.repays_analysis = task.data.is_repeated and not self._has_analysed
        self._has_analysed |= task.data.is_repeated
        if isinstance(task, PrepareTask):
            return multistart.prepare(model, task.start, task.goal)
        if isinstance(task, RealTimeTask):
            return multistart.track(model, task.start, task.goal, task.steps)
        ended = multistart.solve(model, task.start, task.goal)
        if ended.status is Status.EVALUATION_ERROR:
            ended.reason = self._functions.with_errors(ended.reason)
        return ended

    def _merged_point(self, points: Sequence[Point]) -> Point:
        merged = Point.without_multipliers(np.zeros(len(self._variables)), len(self._constraints))
        for program, point in zip(self._programs, points, strict=True):
            merged.x[positions_in(self._variables, program.variables)] = point.x
            merged.y[positions_in(self._constraints, program.constraints)] = point.y
        return merged
