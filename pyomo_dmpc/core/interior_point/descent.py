"""Algorithm A without its restoration phase: lower the barrier, and take a Newton step."""

from enum import Enum

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.interior_point.barrier import BarrierProblem, Iterate
from pyomo_dmpc.core.interior_point.line_search import LineSearch
from pyomo_dmpc.core.interior_point.newton_system import NewtonSystem
from pyomo_dmpc.core.linalg.kkt import KktSystem


class StepResult(Enum):
    TAKEN = "a step was taken"
    BLOCKED = "the line search found no acceptable point"
    NEGLIGIBLE = "the steps are lost in rounding, and the barrier is at its least"


class BarrierDescent:
    """Serves the programme itself, and its restoration problem."""

    def __init__(
        self,
        problem: BarrierProblem,
        kkt: KktSystem,
        iterate: Iterate,
        mu: float,
        goal: float,
        warm: bool = False,
    ) -> None:
        self.problem, self.iterate, self.mu = problem, iterate, mu
        #: The error to aim for, which decides how far the barrier falls.
        self.goal = goal
        self.system = NewtonSystem(problem, kkt)
        self.line_search = LineSearch(problem, self.system, iterate.point)
        #: Of the last step.
        self.length = 0.0
        self._tiny_steps, self._warm = 0, warm

    def step(self) -> StepResult:
        if not self._lower_barrier() and self._tiny_steps >= 2:
            self._tiny_steps = 0
            return StepResult.NEGLIGIBLE
        problem, iterate, mu = self.problem, self.iterate, self.mu
        direction = self.system.direction(iterate, mu, may_borrow=self._warm)
        if direction is None:
            return StepResult.BLOCKED
        if (
            direction.size < settings.TINY_STEP
            and iterate.primal_error < settings.TINY_STEP_VIOLATION
        ):
            # Section 3.9: no line search can judge so small a step.
            self._tiny_steps, self.length = self._tiny_steps + 1, direction.primal_length
            trial = problem.trial(iterate.point.v + self.length * direction.dv)
            if trial.is_finite:
                self.iterate = problem.moved(iterate, direction, trial, self.length, mu)
            return StepResult.TAKEN
        step = self.line_search.search(iterate, direction, mu)
        self.iterate, self.length, self._tiny_steps = step.iterate, step.length, 0
        return StepResult.TAKEN if step.length > 0 else StepResult.BLOCKED

    def _lower_barrier(self) -> bool:
        """Step A-3, for as long as the barrier problem is solved well enough. Say if it fell."""
        least, before = self.goal / (settings.KAPPA_EPSILON + 1), self.mu
        is_solved = self._tiny_steps >= 2
        while self.mu > least and (
            is_solved or self.iterate.error(self.mu) <= settings.KAPPA_EPSILON * self.mu
        ):
            self.mu = max(least, min(settings.KAPPA_MU * self.mu, self.mu**settings.THETA_MU))
            is_solved, self._tiny_steps = False, 0
            self.line_search.reset()
            if self.problem.form.adopt_barrier(self.mu):
                point = self.problem.trial(self.iterate.point.v)
                self.iterate = self.problem.iterate(point, self.iterate.y, self.iterate.z)
        return self.mu < before
