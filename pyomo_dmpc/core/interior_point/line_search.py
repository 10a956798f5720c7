"""The backtracking line search, with second-order corrections and the watchdog."""

from dataclasses import dataclass

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.interior_point.barrier import BarrierProblem, Direction, Iterate, Trial
from pyomo_dmpc.core.interior_point.filter import Filter, Reference
from pyomo_dmpc.core.interior_point.newton_system import NewtonSystem


@dataclass
class Step:
    iterate: Iterate
    length: float


@dataclass
class _Watchdog:
    """The point to return to, if whole steps from it lead to no acceptable one."""

    iterate: Iterate
    direction: Direction
    steps: int = 0


class LineSearch:
    def __init__(self, problem: BarrierProblem, system: NewtonSystem, first: Trial) -> None:
        self._problem, self._system = problem, system
        self.filter = Filter(first.violation)
        self._watchdog: _Watchdog | None = None
        self._shortened_steps = self._soft_steps = 0

    def reset(self) -> None:
        """For a new barrier problem."""
        self.filter.clear()
        self._watchdog, self._shortened_steps, self._soft_steps = None, 0, 0

    def search(self, iterate: Iterate, direction: Direction, mu: float) -> Step:
        """A step of length 0 gives the point from which the restoration phase has to go on."""
        if self._soft_steps:
            return self._soft_restoration(iterate, direction, mu)
        if self._watchdog is None and self._shortened_steps >= settings.WATCHDOG_AFTER:
            self._watchdog = _Watchdog(iterate, direction)
        length = direction.primal_length
        if (watchdog := self._watchdog) is not None:
            if (step := self._watched_step(watchdog, iterate, direction, mu)) is not None:
                return step
            self._watchdog, self._shortened_steps = None, 0
            iterate, direction = watchdog.iterate, watchdog.direction
            length = direction.primal_length / 2
        step = self._backtrack(iterate, direction, length, mu)
        return step or self._soft_restoration(iterate, direction, mu)

    def longest(self, iterate: Iterate, direction: Direction, mu: float) -> Step | None:
        """The longest step that the bounds allow, if that is acceptable."""
        length, reference = direction.primal_length, reference_of(iterate, direction.slope, mu)
        trial = self._problem.trial(iterate.point.v + length * direction.dv)
        if not self.filter.accepts(reference, trial, length, mu):
            return None
        return self._step_to(trial, iterate, direction, length, mu)

    def _backtrack(
        self, iterate: Iterate, direction: Direction, length: float, mu: float
    ) -> Step | None:
        """Step A-5."""
        reference = reference_of(iterate, direction.slope, mu)
        shortest = self.filter.shortest_length(reference)
        while (is_first := length == direction.primal_length) or length > shortest:
            trial = self._problem.trial(iterate.point.v + length * direction.dv)
            step = None
            if self.filter.accepts(reference, trial, length, mu):
                step = self._step_to(trial, iterate, direction, length, mu)
            elif is_first and trial.is_finite and trial.violation >= reference.violation:
                step = self._second_order_correction(reference, iterate, trial, length, mu)
            if step is not None:
                self.filter.note(reference, step.iterate.point, length, mu)
                self._shortened_steps = 0 if is_first else self._shortened_steps + 1
                return step
            if length == 0:
                break
            length /= 2
        return None

    def _second_order_correction(
        self, reference: Reference, iterate: Iterate, trial: Trial, first_length: float, mu: float
    ) -> Step | None:
        """Steps A-5.5 to A-5.9: bend the step to follow the rows' curvature."""
        residual, length = iterate.point.residual, first_length
        for _ in range(settings.MOST_SECOND_ORDER_CORRECTIONS):
            residual, violation = length * residual + trial.residual, trial.violation
            direction = self._system.corrected(iterate, residual, mu)
            length = direction.primal_length
            trial = self._problem.trial(iterate.point.v + length * direction.dv)
            if self.filter.accepts(reference, trial, first_length, mu):
                return self._step_to(trial, iterate, direction, length, mu)
            if not trial.violation <= settings.KAPPA_SOC * violation:
                break
        return None

    def _watched_step(
        self, watchdog: _Watchdog, iterate: Iterate, direction: Direction, mu: float
    ) -> Step | None:
        """Section 3.2: take whole steps on trust, and judge them against the point before."""
        reference = reference_of(watchdog.iterate, watchdog.direction.slope, mu)
        promised, length = watchdog.direction.primal_length, direction.primal_length
        trial = self._problem.trial(iterate.point.v + length * direction.dv)
        watchdog.steps += 1
        if self.filter.accepts(reference, trial, promised, mu):
            self.filter.note(reference, trial, promised, mu)
            self._watchdog, self._shortened_steps = None, 0
        elif not trial.is_finite or watchdog.steps > settings.WATCHDOG_STEPS:
            return None
        return self._step_to(trial, iterate, direction, length, mu)

    def _soft_restoration(self, iterate: Iterate, direction: Direction, mu: float) -> Step:
        """End of section 3.3: go on with whole steps while the primal-dual error falls."""
        problem, reference = self._problem, reference_of(iterate, direction.slope, mu)
        if not self._soft_steps:
            self.filter.add(reference)
        taken, self._soft_steps = self._soft_steps, 0
        length = min(direction.primal_length, direction.dual_length)
        trial = problem.trial(iterate.point.v + length * direction.dv)
        if trial.is_finite and taken < settings.MOST_SOFT_RESTORATION_STEPS:
            y, z = iterate.y + length * direction.dy, iterate.z + length * direction.dz
            moved = problem.iterate(trial, y, z)
            if np.isfinite(moved.dual_error) and self.filter.accepts(reference, trial, 0.0, mu):
                return Step(moved, length)
            if problem.total_error(moved, mu) <= settings.KAPPA_F * problem.total_error(
                iterate, mu
            ):
                self._soft_steps = taken + 1
                return Step(moved, length)
        self._shortened_steps = 0
        return Step(iterate, 0.0)

    def _step_to(
        self, trial: Trial, iterate: Iterate, direction: Direction, length: float, mu: float
    ) -> Step | None:
        """None if the model has no derivatives there."""
        moved = self._problem.moved(iterate, direction, trial, length, mu)
        return Step(moved, length) if np.isfinite(moved.dual_error) else None


def reference_of(iterate: Iterate, slope: float, mu: float) -> Reference:
    return Reference(iterate.point.violation, iterate.point.merit(mu), slope)
