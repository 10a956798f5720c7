"""A run of feasible plans, each cheaper than the last, until one passes the KKT check."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_dmpc.coordination.cooperative.planning import PlanningSession
from pyomo_dmpc.coordination.cooperative.plans import Plan
from pyomo_dmpc.coordination.options import PlanningOptions
from pyomo_dmpc.coordination.session import SolveCall
from pyomo_dmpc.core import settings
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.iteration_log import IterationSummary
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.status import Status

#: An iteration is idle if it lowers the cost by less than so many times its rounding error, and
#: leaves the KKT error above this share of the least so far.
_IDLE_FALL, _IDLE_ERROR = 10, 0.99
#: So many idle iterations in a row end the run.
_PATIENCE = 10


class PlanStep(NamedTuple):
    plan: Plan
    #: For the history: the name of the step, and the weight of its proximal term.
    kind: str
    penalty: float = 0.0


class PlanDescent:
    """The ``IterativeMethod`` of cooperative MPC and of interaction prediction.

    ``advance`` takes the step. Until the neighbourhoods next exchange their plans, it may be idle.
    """

    def __init__(
        self,
        session: PlanningSession[PlanningOptions],
        call: SolveCall[PlanningOptions],
        start: Plan,
        advance: Callable[[Plan], PlanStep],
        exchange_every: int = 0,
    ) -> None:
        self._session, self._call, self._advance = session, call, advance
        self._tolerance, self._patience = call.options.tol, _PATIENCE + exchange_every
        self._plan, self._first_scales = start, np.maximum(start.scales, 1)
        self._report = self._checked(start, self._tolerance)
        self._least_error, self._idle, self._change = np.inf, 0, np.inf

    def step(self) -> IterationSummary | Termination:
        plan = self._plan
        if self._change < (self._call.options.stop_below or 0):
            return Termination(Status.APPROXIMATE, self._report)
        if self._idle > self._patience or len(plan.moves) == 0:
            self._report = self._checked(plan, np.inf)
            return self.check() or Termination(Status.INACCURATE, self._report)
        if np.any(np.abs(plan.moves) > settings.UNBOUNDED_GROWTH * self._first_scales):
            return Termination(Status.UNBOUNDED)
        plan.problem.rescale(plan.point)
        better, kind, penalty = self._advance(plan)
        self._plan, report = better, self._checked(better, self._tolerance)
        self._change = float(np.sqrt(self._session.weights @ (better.moves - plan.moves) ** 2))
        is_idle = plan.cost - better.cost <= _IDLE_FALL * plan.noise
        self._idle = (
            self._idle + 1 if is_idle and report.error > _IDLE_ERROR * self._least_error else 0
        )
        self._report, self._least_error = report, min(self._least_error, report.error)
        details = {"change": self._change}
        return IterationSummary(
            better.cost, better.violation, report.stationarity, penalty, kind, details
        )

    def check(self) -> Termination | None:
        passes = self._report.error <= self._tolerance
        return Termination(Status.SOLVED, self._report) if passes else None

    def stop(self, limit: Status) -> Termination:
        return Termination(limit, self._report)

    def _checked(self, plan: Plan, in_full_below: float) -> KktReport:
        return self._session.checked(plan, self._call.numbers, in_full_below, self._tolerance)
