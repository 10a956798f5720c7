"""``dmpc.admm`` with ``scheme="variable_blocks"``: equation (6.6) of Tang's thesis.

There are no copies. The rows that span subsystems are priced in each of them. All solve from the
same iterate, so only a share ``damping`` of each step is taken.
"""

from dataclasses import replace

import numpy as np

from pyomo_dmpc.agents.messages import GetPoint
from pyomo_dmpc.coordination.baselines.selfish import SelfishSession
from pyomo_dmpc.coordination.options import AdmmOptions
from pyomo_dmpc.coordination.session import SolveCall
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.arrays import Array, max_norm
from pyomo_dmpc.core.driver import Termination, drive
from pyomo_dmpc.core.iteration_log import DeadlinePassed, IterationSummary
from pyomo_dmpc.core.optimality.check import check_if_close
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.time.weights import time_weights
from pyomo_dmpc.modeling.values.model_values import ModelValues

#: Two subsystems that each close the whole violation of a row overshoot by a factor of two.
_DAMPING = 0.5
#: With ``preset="paper"``, the change and the violation below which the run ends.
_PUBLISHED_STOP = 1e-5


class VariableBlocksSession(SelfishSession[AdmmOptions]):
    def __init__(self, problem: WholeProblem, numbers: ModelValues, options: AdmmOptions) -> None:
        super().__init__(problem, numbers, options)
        self._preset, expressions = options.preset, self.expressions
        owned = [self.owner == i for i in range(len(self.split.names))]
        touched = [problem.incidence @ own > 0 for own in owned]
        self.programs = list(map(problem.program_of, owned, touched))
        is_spanning = np.sum(touched, axis=0)[: expressions.n_constraints] > 1
        weights = time_weights(expressions, expressions.problem.constraints)
        weights = is_spanning * np.where(weights > 0, weights, weights[weights > 0].min(initial=1))
        if options.preset != "paper" and weights.any():
            # Every subsystem must scale a row alike, or their multipliers would drift apart.
            sizes = self.whole_at(numbers, self.consistent_values(numbers)).scaling().rows
            weights[self.whole.program.constraints] /= weights[weights > 0].mean() * sizes**2
        self.relax(np.zeros(len(problem.free)), weights, as_published=True)

    def suits(self, numbers: ModelValues, options: AdmmOptions) -> bool:
        return options.scheme == "variable_blocks" and options.preset == self._preset

    def play(self, call: SolveCall[AdmmOptions]) -> Termination:
        return drive(_JacobiSweeps(self, call), call.log.proceed)


class _JacobiSweeps:
    """An ``IterativeMethod``."""

    def __init__(self, session: VariableBlocksSession, call: SolveCall[AdmmOptions]) -> None:
        self._session, self._call = session, call
        numbers, options = call.numbers, call.options
        as_published = options.preset == "paper"
        keeps_start = session.is_warm or as_published
        self._values = numbers.values.copy() if keeps_start else session.consistent_values(numbers)
        self._report = self._checked(np.zeros(session.expressions.n_constraints))
        natural = 1.0 if as_published else session.whole_at(numbers, self._values).cost.natural
        self._penalty, self._change = options.rho or natural, 1.0
        self._stop_below = options.stop_below or as_published * _PUBLISHED_STOP

    def step(self) -> IterationSummary | Termination:
        session, call, values = self._session, self._call, self._values
        views = [replace(call.numbers, values=values)] * len(session.programs)
        try:
            replies = session.respond(call, views, self._change, relaxation=self._penalty)
        except DeadlinePassed:
            return self.stop(Status.TIME_LIMIT)
        with call.log.round():
            points = session.placement.ask({i: GetPoint(r.shared) for i, r in enumerate(replies)})
        y, self._change = np.zeros(session.expressions.n_constraints), 0.0
        for program, reply, point in zip(session.programs, replies, points.values(), strict=True):
            step = reply.shared - values[program.variables]
            self._change = max(self._change, max_norm(step / reply.scale))
            values[program.variables] += (call.options.damping or _DAMPING) * step
            y[program.constraints] = point.y * session.problem.priced
        report = self._report = self._checked(y)
        return IterationSummary(
            report.cost,
            report.feasibility,
            report.stationarity,
            self._penalty,
            "variable_blocks",
            {"change": self._change},
        )

    def check(self) -> Termination | None:
        if self._report.error <= self._call.options.tol:
            return Termination(Status.SOLVED, self._report)
        if (
            self._call.log.history
            and max(self._change, self._report.feasibility) < self._stop_below
        ):
            return Termination(Status.APPROXIMATE, self._report)
        return None

    def stop(self, limit: Status) -> Termination:
        return Termination(limit, self._report)

    def _checked(self, y: Array) -> KktReport:
        whole, tolerance = self._session.whole, self._call.options.tol
        x = self._values[whole.program.variables]
        point = Point(x, y[whole.program.constraints], np.zeros(len(x)))
        model = whole.evaluator(whole.program.values(self._call.numbers))
        report = check_if_close(model, point, tolerance, tolerance)
        return self._session.problem.merged_report([whole.program], [report])
