"""The session of a consensus method: start it, run it, and hand over if it fails."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pyomo_dmpc.coordination.consensus.coordinator import ConsensusIterate, Coordinator
from pyomo_dmpc.coordination.consensus.coordinator_sqp.method import FIRST_STIFFNESS
from pyomo_dmpc.coordination.consensus.coupled_session import CoupledSession
from pyomo_dmpc.coordination.consensus.method import ConsensusMethod
from pyomo_dmpc.coordination.consensus.run import ConsensusRun
from pyomo_dmpc.coordination.consensus.start_up import start_up
from pyomo_dmpc.coordination.options import ConsensusOptions
from pyomo_dmpc.coordination.session import Outcome, SolveCall, gave_up
from pyomo_dmpc.coordination.subproblems import FailedSubproblem
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.driver import Termination, drive
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.status import Shortcut, Status
from pyomo_dmpc.modeling.time.shift import successors_within
from pyomo_dmpc.modeling.values.model_values import ModelValues

Options = TypeVar("Options", bound=ConsensusOptions)

#: The endings after which the interior point goes on, and their causes.
_HANDED_OVER = {
    Status.FAILED: "the iterations stalled",
    Status.INACCURATE: "the points did not pass the KKT check",
    Status.INFEASIBLE: "the subsystems did not agree",
    Status.UNBOUNDED: "the shared variables kept growing",
    Status.EVALUATION_ERROR: "the model could not be evaluated",
}
#: The endings whose last point and prices are of no use.
_HOPELESS = (Status.INFEASIBLE, Status.UNBOUNDED, Status.DIVERGED, Status.FAILED)
#: The relative mismatch below which a stall hints at infeasibility, and not at a poor start.
_CLOSE = 1e-2
#: The first penalty of a method in the model's own units: ELLADA's ``2 beta``, with a beta of 1.
_PUBLISHED_PENALTY = 2.0


@dataclass
class _WarmStart:
    prices: Array
    penalty: float


class ConsensusSession(CoupledSession[Options]):
    def __init__(self, problem: WholeProblem, numbers: ModelValues, options: Options) -> None:
        super().__init__(problem, numbers, options)
        self._warm_start: _WarmStart | None = None

    @abstractmethod
    def method(self, options: Options) -> ConsensusMethod:
        """A fresh one, for one solve."""

    def restart(self) -> None:
        self._warm_start = None

    def coordinate(self, call: SolveCall[Options]) -> Outcome:
        warm = self._take_warm_start(call)
        coordinator, is_guessed = self.load_subproblems(call, warm is not None)
        method, tolerance = self.method(call.options), call.options.tol

        def start() -> ConsensusIterate:
            return _first_iterate(coordinator, method, warm, call.options.rho, is_guessed)

        def check(correct: bool = True) -> KktReport:
            return self.members.check(call, coordinator.agreed_copies(), correct)

        gives_up_early = call.shortcut is Shortcut.GIVE_UP_EARLY
        run = ConsensusRun(coordinator, method, start, check, warm is not None, gives_up_early)
        ended = drive(run, call.log.proceed)
        if not isinstance(ended, FailedSubproblem) and ended.status not in _HOPELESS:
            ended.report = ended.report if ended.report.has_point else check(correct=False)
            if ended.status is Status.APPROXIMATE and ended.report.error <= tolerance:
                ended.status = Status.SOLVED
            if coordinator.iterations and ended.status not in _HANDED_OVER:
                last = coordinator.iterate_at(coordinator.latest)
                self._warm_start = _WarmStart(last.prices, last.penalty)

        # If the user's subsolver has raised an exception, they need to hear of that.
        has_raised = isinstance(ended, FailedSubproblem) and ended.answer.raised
        if ended.status in _HANDED_OVER and not has_raised:
            # A mere stall is no sign of infeasibility, so the interior point still has its turn.
            if gives_up_early and isinstance(ended, FailedSubproblem):
                return gave_up()
            final = self._hand_over(ended.status, coordinator, call, is_guessed, run.mismatch)
            if final.status is Status.GAVE_UP:
                return gave_up()
            message = self._explain_hand_over(ended, final, coordinator, call, run.mismatch)
        else:
            final, message = ended, self._explain_method(ended, coordinator, call)
        outcome = self.outcome(final, message, call.log)
        return replace(outcome, failures=coordinator.failures.total())

    def _take_warm_start(self, call: SolveCall[Options]) -> _WarmStart | None:
        warm, self._warm_start = self._warm_start if call.options.warmstart else None, None
        if warm is not None and call.shift is not None:
            subsystems = zip(self.programs, self.layout.local, self.layout.slices, strict=True)
            successors = [
                own.start + successors_within(shared, call.shift.of_program(program))
                for program, shared, own in subsystems
            ]
            warm.prices = self.layout.mismatch(warm.prices[np.concatenate(successors)])
        return warm

    def _hand_over(
        self,
        status: Status,
        coordinator: Coordinator,
        call: SolveCall[Options],
        is_guessed: bool,
        mismatch: float,
    ) -> Termination:
        """A consensus method has no evidence for a failure. The interior point may find it."""
        if not is_guessed or status is Status.UNBOUNDED:
            return self.interior_point(call)
        # The subsystems' latest solutions can serve as the simulation. But the method may have led
        # them into a trap, so only the user's own start can show infeasibility.
        latest = self.latest_values(coordinator, call.numbers)
        if status is Status.INFEASIBLE or call.options.tol < mismatch < _CLOSE:
            afresh = self.interior_point(call)
            if afresh.status is not Status.FAILED:
                return afresh
            ended = self.members.solve(call, simulated=latest)
            return afresh if ended.status is Status.INFEASIBLE else ended
        ended = self.members.solve(call, simulated=latest)
        return self.interior_point(call) if ended.status is Status.INFEASIBLE else ended

    def _explain_hand_over(
        self,
        ended: Termination,
        final: Termination,
        coordinator: Coordinator,
        call: SolveCall[Options],
        mismatch: float,
    ) -> str:
        """After the method has ``ended``, and the interior point has come to its ``final`` end."""
        if isinstance(ended, FailedSubproblem):
            cause = f"subsystem '{self.split.names[ended.subsystem]}' could not be solved"
        else:
            cause = ended.reason or _HANDED_OVER[ended.status]
            if final.status is Status.INFEASIBLE and mismatch > call.options.tol:
                ended = Termination(Status.INFEASIBLE)
        is_finding = final.status in (Status.INFEASIBLE, Status.EVALUATION_ERROR)
        if is_finding and final.status is ended.status:
            finding = self._explain_method(ended, coordinator, call)
            return f"{finding} Handed over to the interior point, which confirms it."
        result = self.explain_interior_point(final, call)
        return f"Handed over to the interior point, because {cause}. {result}"

    def _explain_method(
        self, ended: Termination, coordinator: Coordinator, call: SolveCall[Options]
    ) -> str:
        if isinstance(ended, FailedSubproblem):
            return self.explain(ended, call)
        if ended.status is Status.DIVERGED:
            return (
                f"The scheme diverges on this model: {self._worst_stream(coordinator)}. Use "
                "dmpc.admm with scheme='proximal_jacobi' or 'consensus', or dmpc.ellada."
            )
        if ended.status is Status.BASELINE:
            return (
                "Averaging is a heuristic, whose result is no optimum and need not be feasible. "
                f"Before averaging, {self._worst_stream(coordinator)}."
            )
        if ended.status is Status.INFEASIBLE:
            text = (
                "The coupling is infeasible near this start: each subsystem can be solved alone, "
                f"but {self._worst_stream(coordinator)}, whatever the price. Check the bounds and "
                "specifications on both sides of it, or start from other values."
            )
        elif self.layout.size and call.log.primal_residual > call.options.tol:
            slowest = f"Convergence is slowest where {self._worst_stream(coordinator)}."
            text = self.explain(ended, call, slowest)
        else:
            text = self.explain(ended, call)
        names = self.split.names
        retried = ", ".join(f"{count} in '{names[i]}'" for i, count in coordinator.failures.items())
        return f"{text} Subproblem attempts that failed: {retried}." if retried else text

    def _worst_stream(self, coordinator: Coordinator) -> str:
        layout, shared, names = self.layout, coordinator.latest.shared, self.split.names
        mismatch = np.abs(layout.mismatch(shared)) / coordinator.copy_scale
        number = layout.variable[np.argmax(mismatch)]
        copies = np.flatnonzero(layout.variable == number)
        low, high = copies[np.argmin(shared[copies])], copies[np.argmax(shared[copies])]
        return (
            f"'{self.expressions.variables[layout.variables[number]].name}' is {shared[low]:.6g} "
            f"in '{names[layout.holder[low]]}' and {shared[high]:.6g} in "
            f"'{names[layout.holder[high]]}'"
        )


def _first_iterate(
    coordinator: Coordinator,
    method: ConsensusMethod,
    warm: _WarmStart | None,
    penalty: float | None,
    is_guessed: bool,
) -> ConsensusIterate:
    iterate = coordinator.iterate_at(coordinator.first)
    if not method.starts_up:
        prices = iterate.prices if warm is None else warm.prices
        return ConsensusIterate(iterate.consensus, prices, penalty or _PUBLISHED_PENALTY)
    if warm is not None:
        return ConsensusIterate(iterate.consensus, warm.prices, penalty or warm.penalty)
    if coordinator.layout.size and is_guessed:
        iterate = start_up(coordinator, iterate)
    # Plain steps need a soft penalty, because their length is the slope over the penalty.
    stiffness = FIRST_STIFFNESS if method.takes_newton_steps else 1
    iterate.penalty = penalty or stiffness * coordinator.latest.cost.natural
    return iterate
