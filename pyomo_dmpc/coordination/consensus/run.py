"""One run of a consensus method: its start, its steps and those of the coordinator, and its end."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from pyomo_dmpc.coordination.consensus.convergence import OptimumTest, sign_of_failure
from pyomo_dmpc.coordination.consensus.coordinator import ConsensusIterate, Coordinator, Residuals
from pyomo_dmpc.coordination.consensus.coordinator_sqp.method import newton_steps
from pyomo_dmpc.coordination.consensus.method import ConsensusMethod, Iteration
from pyomo_dmpc.coordination.consensus.progress import ProgressWatch
from pyomo_dmpc.coordination.subproblems import SubproblemError
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.iteration_log import DeadlinePassed, IterationSummary
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.status import Status

#: When Newton steps stall, so many of the method's own follow, under a penalty that much stiffer.
_SAFEGUARD_ITERATIONS, _SAFEGUARD_STIFFENING = 5, 10
#: A stiffer penalty makes the subproblems more convex and their steps shorter. So when one fails,
#: the penalty rises by this factor, and that is tried so many times.
_RECOVERY_STIFFENING, _MOST_RECOVERIES = 100, 2
#: Near the end, subproblems count their cost in at most so many of its ``unit``.
_COST_SCALE_NEAR_END = 10


class ConsensusRun:
    """An ``IterativeMethod``. ``make_start`` may take rounds, so it is part of the first step."""

    def __init__(
        self,
        coordinator: Coordinator,
        method: ConsensusMethod,
        make_start: Callable[[], ConsensusIterate],
        check: Callable[[], KktReport],
        is_warm: bool,
        gives_up_early: bool,
    ) -> None:
        self._coordinator, self._method, self._is_warm = coordinator, method, is_warm
        self._most_recoveries = 0 if gives_up_early else _MOST_RECOVERIES
        self._iterations = self._all_iterations(make_start)
        self._optimum_test = OptimumTest(coordinator, check)
        self._latest: tuple[Iteration, Residuals] | None = None
        #: Watches the run from its first Newton step on.
        self._progress: ProgressWatch | None = None

    @property
    def mismatch(self) -> float:
        """The primal residual of the last iteration."""
        return 0.0 if self._latest is None else self._latest[1].primal

    def step(self) -> IterationSummary | Termination:
        try:
            iteration = next(self._iterations)
        except SubproblemError as error:
            return error.termination
        except DeadlinePassed:
            return self.stop(Status.TIME_LIMIT)
        if isinstance(iteration, Termination):
            return iteration
        coordinator, answers = self._coordinator, iteration.answers
        cost, residuals = answers.cost, coordinator.residuals(answers)
        self._latest = iteration, residuals
        coordinator.iterations += 1
        coordinator.cost_scale = cost.typical
        if max(residuals) < 1:
            coordinator.cost_scale = min(cost.typical, _COST_SCALE_NEAR_END * cost.unit)
        primal, dual, _ = residuals
        return IterationSummary(
            cost.value, primal, dual, answers.penalty, iteration.step, iteration.details
        )

    def check(self) -> Termination | None:
        if self._latest is None:
            return None
        (iteration, residuals), coordinator = self._latest, self._coordinator
        # After a warm start, the round that Newton steps begin with may be all that it takes.
        is_first = self._progress is not None and coordinator.iterations == 1
        is_newton = iteration.step == "newton" or is_first
        ended = self._optimum_test.after(residuals, iteration.is_exact, is_newton)
        ended = ended or sign_of_failure(coordinator, iteration.answers)
        cost = iteration.answers.cost.value
        if ended is None and self._progress and self._progress.has_stalled(residuals, cost):
            return Termination(Status.FAILED)
        return ended

    def stop(self, limit: Status) -> Termination:
        return Termination(limit)

    def _all_iterations(
        self, make_start: Callable[[], ConsensusIterate]
    ) -> Iterator[Iteration | Termination]:
        coordinator, method, iterate = self._coordinator, self._method, make_start()
        while coordinator.layout.size == 0 and not method.relaxes:
            yield Iteration(coordinator.solve(np.zeros(0), iterate.penalty), "independent")
        recoveries = 0
        while True:
            try:
                if not method.takes_newton_steps:
                    # It only returns if it has decided to take them after all.
                    iterate = yield from method.iterate(coordinator, iterate, math.inf)
                self._progress = self._progress or ProgressWatch(coordinator.log, self._is_warm)
                iterate = yield from newton_steps(coordinator, iterate)
                iterate.penalty *= _SAFEGUARD_STIFFENING
                last = coordinator.iterations + _SAFEGUARD_ITERATIONS
                iterate = yield from method.iterate(coordinator, iterate, last)
            except SubproblemError:
                recoveries += 1
                if recoveries > self._most_recoveries:
                    raise
                if coordinator.iterations:
                    iterate = coordinator.iterate_at(coordinator.latest)
                iterate.penalty *= _RECOVERY_STIFFENING
