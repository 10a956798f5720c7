"""ELL, ELLA and ELLADA: Algorithms 7.1 to 7.3 of Tang's thesis.

The thesis writes the coupling as ``A x + B xbar + z = 0``. Here ``A x`` is the vector of
copies, ``xbar`` the consensus, ``B = -E``, and ``z`` the slack. All are scaled.
"""

from collections.abc import Generator

import numpy as np
from numpy.linalg import norm

from pyomo_dmpc.coordination.anderson import Anderson
from pyomo_dmpc.coordination.consensus.coordinator import ConsensusIterate, Coordinator, Round
from pyomo_dmpc.coordination.consensus.method import ConsensusMethod, Iteration, Iterations
from pyomo_dmpc.coordination.consensus.session import ConsensusSession
from pyomo_dmpc.coordination.ellada.schedules import (
    InnerResiduals,
    PublishedSchedule,
    RelativeSchedule,
)
from pyomo_dmpc.coordination.options import ElladaOptions
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.status import Status


class ElladaSession(ConsensusSession[ElladaOptions]):
    def method(self, options: ElladaOptions) -> ConsensusMethod:
        return OuterLayer(options)


class OuterLayer(ConsensusMethod):
    """A method of multipliers that drives the slack to zero."""

    def __init__(self, options: ElladaOptions) -> None:
        self._is_inexact, self.starts_up = options.variant != "ell", options.preset == "default"
        acceleration = options.acceleration
        if acceleration == "auto":
            acceleration = "newton" if self.starts_up else "anderson"
            acceleration = acceleration if options.variant == "ellada" else "none"
        self.takes_newton_steps = acceleration == "newton"
        self._is_accelerated = acceleration != "none"

    def iterate(self, coordinator: Coordinator, start: ConsensusIterate, last: float) -> Iterations:
        schedule = (RelativeSchedule if self.starts_up else PublishedSchedule)(
            coordinator, self._is_inexact
        )
        if not self.starts_up:
            coordinator.scale = np.ones(coordinator.layout.size)
        outer, slack_before = 0, np.inf
        while coordinator.iterations < last:
            outer += 1
            inner = _InnerLayer(coordinator, schedule, start, outer)
            residuals = yield from inner.iterate(self._is_accelerated, last)
            if schedule.is_satisfied(outer, residuals):
                yield Termination(Status.APPROXIMATE)
            bound, slack = schedule.multiplier_bound, float(norm(inner.slack))
            multipliers = np.clip(inner.multipliers + inner.beta * inner.slack, -bound, bound)
            # Once the copies agree, a stiffer penalty would only slow the rest down.
            have_agreed = coordinator.log.primal_residual <= coordinator.goal.tolerance
            has_shrunk = slack <= schedule.shrinkage * slack_before
            start = ConsensusIterate(
                inner.consensus * coordinator.scale,
                -multipliers / coordinator.copy_scale,
                start.penalty * (1 if have_agreed or has_shrunk else schedule.growth),
            )
            is_rescaled = self.starts_up and coordinator.rescale(coordinator.latest)
            slack_before = np.inf if is_rescaled else slack
        return start


class _InnerLayer:
    """ADMM on the relaxed problem, as a fixed-point iteration on ``w = (consensus, slack)``.

    The inner multipliers are ``y = -multipliers - beta * slack`` throughout.
    """

    def __init__(
        self,
        coordinator: Coordinator,
        schedule: RelativeSchedule,
        start: ConsensusIterate,
        outer: int,
    ) -> None:
        self._coordinator, self._schedule, self._outer = coordinator, schedule, outer
        self._layout, self._scale = coordinator.layout, coordinator.copy_scale
        self._rho, self.beta = start.penalty, start.penalty / 2
        self.multipliers = -start.prices * self._scale
        self._point = np.append(start.consensus / coordinator.scale, np.zeros(len(self._scale)))
        self._barrier = schedule.barrier(outer)
        self._tolerance = schedule.tolerance(outer, None)

    @property
    def consensus(self) -> Array:
        return self._point[: self._layout.size]

    @property
    def slack(self) -> Array:
        return self._point[self._layout.size :]

    def iterate(self, accelerate: bool, last: float) -> Generator[Iteration, None, InnerResiduals]:
        schedule = self._schedule
        anderson = Anderson(schedule.memory, schedule.regularisation, schedule.independence)
        #: The last point from which a plain step was taken, and its residual.
        before: tuple[Array, Array] | None = None
        refused, accepted, first_descent, step = None, 0, 0.0, "plain"
        while True:
            start = self._point
            if refused is not None and before is not None:
                # A proposal that was refused still gives a secant.
                anderson.learn(refused - before[0], refused - self._step(refused)[1] - before[1])
            answers, self._point = self._step(start)
            residuals, descent = self._residuals(answers, start), self._promised_descent(start)
            details = {
                "outer": self._outer,
                "lagrangian": self._lagrangian(answers, self._point),
                "promised_descent": descent,
                "barrier": self._barrier,
            }
            yield Iteration(answers, step, self._barrier == 0, details)
            if schedule.ends_inner(self._outer, residuals) or self._coordinator.iterations >= last:
                return residuals
            self._tolerance = schedule.tolerance(self._outer, residuals)
            if not accelerate:
                continue
            residual = start - self._point
            if before is None:
                before, first_descent = (start, residual), descent
                continue
            if refused is None:
                anderson.learn(start - before[0], residual - before[1])
            before, proposal = (start, residual), start + anderson.move(residual)
            if self._is_safe(answers, start, proposal, first_descent, accepted):
                self._point, refused, step, accepted = proposal, None, "anderson", accepted + 1
            else:
                refused, step = proposal, "plain"

    def _parts(self, point: Array) -> tuple[Array, Array, Array]:
        """``E consensus``, the slack and the inner multipliers."""
        slack = point[self._layout.size :]
        return point[self._layout.variable], slack, -self.multipliers - self.beta * slack

    def _step(self, point: Array) -> tuple[Round, Array]:
        """Lines 9 to 12 of Algorithm 7.1."""
        rho, beta, layout = self._rho, self.beta, self._layout
        consensus, slack, y = self._parts(point)
        target = (consensus - slack - y / rho) * self._scale
        answers = self._coordinator.solve(
            target, rho, barrier=self._barrier, tolerance=self._tolerance
        )
        copies = answers.shared / self._scale
        mean = layout.mean(copies + slack + y / rho)
        slack = -(rho * (copies - mean[layout.variable]) + y + self.multipliers) / (rho + beta)
        return answers, np.append(mean, slack)

    def _lagrangian(self, answers: Round, point: Array) -> float:
        """Equation (7.14)."""
        consensus, slack, y = self._parts(point)
        gap = answers.shared / self._scale - consensus + slack
        penalties = self._rho / 2 * (gap @ gap) + self.beta / 2 * (slack @ slack)
        return float(answers.cost.value + y @ gap + self.multipliers @ slack + penalties)

    def _residuals(self, answers: Round, start: Array) -> InnerResiduals:
        consensus_move, slack_move, _ = self._parts(self._point - start)
        consensus, slack, _ = self._parts(self._point)
        mismatch = answers.shared / self._scale - consensus
        return InnerResiduals(
            stationarity=self._rho * float(norm(slack_move - consensus_move)),
            balance=self._rho * float(norm(self._layout.total(slack_move))),
            feasibility=float(norm(mismatch + slack)),
            mismatch=float(norm(mismatch)),
            slack=float(norm(slack)),
            beta=self.beta,
            tolerance=self._tolerance,
        )

    def _promised_descent(self, start: Array) -> float:
        """Of the Lagrangian, by Lemma 7.1."""
        consensus_move, slack_move, _ = self._parts(self._point - start)
        of_slack = self.beta / 2 * (slack_move @ slack_move)
        return float(self.beta * (consensus_move @ consensus_move) + of_slack)

    def _is_safe(
        self, answers: Round, start: Array, proposal: Array, first_descent: float, accepted: int
    ) -> bool:
        """The safeguards (7.46) and (7.48)."""
        schedule = self._schedule
        rise = self._lagrangian(answers, proposal) - self._lagrangian(answers, start)
        most_rise = first_descent * schedule.rise_allowance / (accepted + 1) ** 2
        longest = first_descent / self.beta * schedule.move_allowance / np.sqrt(accepted + 1)
        return bool(rise <= most_rise and norm(proposal - start) ** 2 <= longest)
