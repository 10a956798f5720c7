"""``dmpc.noncooperative``: all subsystems answer each other at once, until none gains by moving."""

from dataclasses import replace

import numpy as np

from pyomo_dmpc.agents.messages import LocalSolution
from pyomo_dmpc.coordination.baselines.best_responses import BestResponses
from pyomo_dmpc.coordination.baselines.selfish import SelfishSession
from pyomo_dmpc.coordination.inputs import declared_inputs, input_names, likely_inputs
from pyomo_dmpc.coordination.options import NoncooperativeOptions
from pyomo_dmpc.coordination.session import SolveCall
from pyomo_dmpc.coordination.subproblems import SubproblemError
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.arrays import Mask, max_norm
from pyomo_dmpc.core.driver import Termination, drive
from pyomo_dmpc.core.iteration_log import IterationSummary
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.expressions.structure import square_system
from pyomo_dmpc.modeling.values.model_values import ModelValues
from pyomo_dmpc.nlp.program import Program


class NoncooperativeSession(SelfishSession[NoncooperativeOptions]):
    def __init__(
        self, problem: WholeProblem, numbers: ModelValues, options: NoncooperativeOptions
    ) -> None:
        super().__init__(problem, numbers, options)
        self._input_names = input_names(options.inputs)
        inputs = declared_inputs(self.expressions, options.inputs or None)
        inputs = inputs if inputs.any() else likely_inputs(numbers, self.whole)
        self.programs = [self._player(i, numbers, inputs) for i in range(len(self.split.names))]

    def suits(self, numbers: ModelValues, options: NoncooperativeOptions) -> bool:
        return input_names(options.inputs) == self._input_names

    def play(self, call: SolveCall[NoncooperativeOptions]) -> Termination:
        return drive(_Game(self, call), call.log.proceed)

    def _player(self, subsystem: int, numbers: ModelValues, inputs: Mask) -> Program:
        """Its own rows and cost, and the equations by which the others react to it."""
        own, own_rows = self.owner == subsystem, self.split.row_part == subsystem
        is_equation = numbers.row_lower == numbers.row_upper
        foreign = np.flatnonzero(is_equation & ~own_rows[: len(is_equation)])
        rows, reacting = square_system(self.expressions, foreign, numbers.free & ~own & ~inputs)
        own_rows[rows] = True
        return self.problem.program_of(own | reacting, own_rows)


class _Game:
    """An ``IterativeMethod``."""

    def __init__(
        self, session: NoncooperativeSession, call: SolveCall[NoncooperativeOptions]
    ) -> None:
        self._session, self._call, numbers = session, call, call.numbers
        values = numbers.values.copy() if session.is_warm else session.consistent_values(numbers)
        # All views hold this one array. The others' bounds are not a subsystem's concern.
        self._values, self._views = values, []
        for i in range(len(session.programs)):
            lower = np.where(session.owner == i, numbers.lower, -np.inf)
            upper = np.where(session.owner == i, numbers.upper, np.inf)
            self._views.append(replace(numbers, values=values, lower=lower, upper=upper))
        self._stepper = BestResponses(call.options.damping)
        #: The largest scaled distance between a subsystem's values and its best response.
        self._change = 1.0

    def step(self) -> IterationSummary:
        session, options, values = self._session, self._call.options, self._values
        replies, wanted, scale = self._best_responses(), values.copy(), np.ones(len(values))
        for i, (program, reply) in enumerate(zip(session.programs, replies, strict=True)):
            own = session.owner[program.variables] == i
            wanted[program.variables[own]] = reply.shared[own]
            scale[program.variables[own]] = reply.scale[own]
        self._change = max_norm((wanted - values) / scale)
        is_last = self._change <= options.tol or len(self._call.log.history) + 1 == options.max_iter
        values[:] = self._stepper.next(values, wanted, scale, extrapolate=not is_last)
        cost = session.unchecked(self._call.numbers, values).cost
        return IterationSummary(cost, self._change, np.nan, 0.0, "best response")

    def check(self) -> Termination | None:
        if not (self._call.log.history and self._change <= self._call.options.tol):
            return None
        return self._ended(
            Status.BASELINE,
            f"Reached a Nash point after {self._call.log.rounds} rounds: no subsystem gains by "
            "moving alone. It need not be an optimum of the plant.",
        )

    def stop(self, limit: Status) -> Termination:
        if limit is Status.TIME_LIMIT:
            return Termination(limit)
        if limit is Status.STOPPED:
            return self._ended(limit, "The callback stopped the run.")
        return self._ended(
            Status.UNSETTLED,
            f"The best responses still changed by {self._change:.1e} after max_iter="
            f"{self._call.options.max_iter} rounds. The result is neither a Nash point nor an "
            "optimum.",
        )

    def _best_responses(self) -> list[LocalSolution]:
        """If a subsystem cannot answer, the last step is shortened."""
        while True:
            try:
                proximal = self._stepper.proximal
                return self._session.respond(self._call, self._views, self._change, proximal)
            except SubproblemError:
                if (shorter := self._stepper.retreat()) is None:
                    raise
                self._values[:] = shorter

    def _ended(self, status: Status, message: str) -> Termination:
        return Termination(
            status, self._session.unchecked(self._call.numbers, self._values), message
        )
