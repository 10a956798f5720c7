"""What the baselines share: each subsystem minimises its own cost, and the rest is data to it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dmpc.agents.messages import (
    LoadSubproblem,
    LocalSolution,
    SolveSubproblem,
    UpdateRelaxation,
)
from pyomo_dmpc.agents.worker import Subsystem, Worker
from pyomo_dmpc.coordination.distributed import DistributedSession, Options
from pyomo_dmpc.coordination.session import Outcome, SolveCall
from pyomo_dmpc.coordination.subproblems import (
    SubproblemError,
    exact_tolerance,
    require_solved,
    subsolver_of,
)
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.iteration_log import DeadlinePassed
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.values.model_values import ModelValues
from pyomo_dmpc.nlp.compiled import CompiledNlp, EvaluatedPoint
from pyomo_dmpc.nlp.simulated_start import simulated_start


class SelfishSession(DistributedSession[Options]):
    """A subclass gives each subsystem its programme, and implements ``play``."""

    def __init__(self, problem: WholeProblem, numbers: ModelValues, options: Options) -> None:
        super().__init__(problem, numbers, options)
        #: Each variable's subsystem, or -1 if it is fixed.
        self.owner = np.where(numbers.free, self.split.owner, -1)
        self.whole = CompiledNlp(problem.program_of(numbers.free))
        #: Whether the subsystems hold the multipliers of a solution.
        self.is_warm = False

    def play(self, call: SolveCall[Options]) -> Termination:
        """Its ``reason`` is the whole message, unless the usual one will do."""
        raise NotImplementedError

    def parts(self) -> tuple[Callable[[Mapping[int, Any]], Any], Sequence[Any]]:
        """Every variable counts as shared, so that an answer holds the whole solution."""
        return Worker, [Subsystem(own, np.arange(len(own.variables))) for own in self.programs]

    def restart(self) -> None:
        self.is_warm = False

    def coordinate(self, call: SolveCall[Options]) -> Outcome:
        if not call.options.warmstart:
            self.restart()
        try:
            ended = self.play(call)
        except SubproblemError as error:
            ended = error.termination
        except DeadlinePassed:
            ended = Termination(Status.TIME_LIMIT)
        return self.outcome(ended, ended.reason or self.explain(ended, call), call.log)

    def consistent_values(self, numbers: ModelValues) -> Array:
        """The model's values, or a simulation if they are rough."""
        values, program = numbers.values.copy(), self.whole.program
        guess = self.whole.load(program.data(numbers), replace_defaults=True)
        values[program.variables] = simulated_start(guess, np.zeros(len(guess.x), bool)).x
        return values

    def whole_at(self, numbers: ModelValues, values: Array) -> EvaluatedPoint:
        return self.whole.load(self.whole.program.data(replace(numbers, values=values)))

    def unchecked(self, numbers: ModelValues, values: Array) -> KktReport:
        return self.problem.unchecked(values, float(self.whole_at(numbers, values).values[-1]))

    def respond(
        self,
        call: SolveCall[Options],
        views: Sequence[ModelValues],
        distance: float = 1.0,
        proximal: float = 0.0,
        relaxation: float = 0.0,
    ) -> list[LocalSolution]:
        """One round: each subsystem solves with its own view of the numbers.

        ``proximal`` weighs the squared distance from the start, relative to the cost.
        """
        call.log.enforce_deadline()
        subsolver, tolerance = subsolver_of(call.options), exact_tolerance(call.options.tol)
        was_warm, self.is_warm = self.is_warm, False
        loads, requests = {}, {}
        for i, (program, view) in enumerate(zip(self.programs, views, strict=True)):
            successors = None if call.log.rounds else call.successors(program)
            data = replace(program.data(view), successors=successors)
            loads[i] = LoadSubproblem(data, subsolver, call.log.seconds_left, was_warm)
        with call.log.round():
            for i, start in self.placement.ask(loads).items():
                requests[i] = SolveSubproblem(
                    target=start.shared,
                    weight=proximal * start.cost.typical / start.scale**2,
                    scale=np.zeros(len(start.scale)),
                    cost_scale=start.cost.typical,
                    tolerance=tolerance,
                    distance=distance,
                    relaxation=relaxation,
                )
            if relaxation and was_warm:
                self.placement.ask(dict.fromkeys(requests, UpdateRelaxation()))
            replies = self.placement.ask(requests)
        require_solved(replies)
        self.is_warm = True
        return list(replies.values())
