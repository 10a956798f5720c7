"""One run of the interior point, in one scale, and when its points are checked."""

from dataclasses import dataclass

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, joined
from pyomo_dmpc.core.driver import Termination, drive
from pyomo_dmpc.core.interior_point.barrier import BarrierProblem
from pyomo_dmpc.core.interior_point.method import Halt, InteriorPoint, Opening
from pyomo_dmpc.core.interior_point.realtime import FirstMatrix, RealTimeIteration
from pyomo_dmpc.core.iteration_log import IterationSummary
from pyomo_dmpc.core.optimality.check import check_presolved
from pyomo_dmpc.core.optimality.evidence import has_feasible_ray, is_on_plateau
from pyomo_dmpc.core.optimality.residuals import KktReport, measure
from pyomo_dmpc.core.presolve.reduction import Presolved, as_written
from pyomo_dmpc.core.problem import Model, Point, is_guard
from pyomo_dmpc.core.scaling import Scaling
from pyomo_dmpc.core.standard_form import StandardForm
from pyomo_dmpc.core.status import Shortcut, Status


@dataclass
class Goal:
    tolerance: float
    #: Whether the cost depends on any variable. If not, every feasible point is optimal.
    priced: bool
    shortcut: Shortcut = Shortcut.NONE

    @property
    def gives_up_early(self) -> bool:
        return self.shortcut is Shortcut.GIVE_UP_EARLY


class Attempt:
    """``start`` and ``scaling`` are in the variables of ``reduced``."""

    def __init__(
        self,
        model: Model,
        reduced: Presolved,
        start: Point,
        scaling: Scaling,
        goal: Goal,
        opening: Opening = Opening.AS_PUBLISHED,
        row_relaxation: float = settings.ROW_RELAXATION,
    ) -> None:
        self._model, self._reduced, self._goal = model, reduced, goal
        problem = relaxed_problem(StandardForm(reduced, scaling), row_relaxation)
        self._method = InteriorPoint(problem, start, settings.FIRST_GOAL, opening)
        self._first_cost = self._method.regular.iterate.point.cost
        #: The iterations in a row that have been near the method's own goal.
        self._acceptable = 0
        #: At the end of the last turn, and whether one has failed to lower it.
        self._violation, self._was_restoring = np.inf, False
        #: Of the present turn.
        self._steps_left, self._has_stepped = 0, False
        self._halt: Halt | None = None
        self._short_steps = 0

    def expect_infeasibility(self) -> None:
        self._method.expect_infeasibility()

    def run(self, iterations: int) -> Termination:
        """One turn. ``Status.PAUSED`` says that it has not ended within so many iterations."""
        if not self._method.is_evaluable:
            return self.ended(Status.EVALUATION_ERROR, "at its start")
        self._steps_left, self._has_stepped = iterations, False
        return drive(self, self._model.team.proceed)

    def step(self) -> IterationSummary | Termination:
        if self._method.is_hemmed_in:
            return Termination(Status.PAUSED)
        if self._goal.gives_up_early and self._seems_infeasible():
            return Termination(Status.GAVE_UP)
        if self._steps_left == 0:
            return self._after_turn()
        self._halt = self._method.step()
        self._steps_left, self._has_stepped = self._steps_left - 1, True
        return self._method.progress()

    def check(self) -> Termination | None:
        if not self._has_stepped:
            return None
        return self._converged() if self._halt is None else self._halted(self._halt)

    def stop(self, limit: Status) -> Termination:
        return self.ended(limit)

    def _seems_infeasible(self) -> bool:
        """The signs of Ipopt's ``expect_infeasible_problem``: restoration, or short steps."""
        regular = self._method.regular
        is_violated = regular.iterate.point.violation > settings.ALMOST_FEASIBLE
        is_short = is_violated and 0 < regular.length < settings.BLOCKED_STEP
        self._short_steps = (self._short_steps + 1) * is_short
        return self._method.restoration is not None or self._short_steps >= settings.BLOCKED_STEPS

    def _after_turn(self) -> Termination:
        """A whole turn that leaves the violation as it was calls for restoration, or ends that."""
        method, before = self._method, self._violation
        self._violation = method.violation
        if self._violation <= max(settings.KAPPA_RESTORATION * before, settings.THETA_MIN):
            return Termination(Status.PAUSED)
        if method.restoration is not None and self._was_restoring:
            return self.ended(Status.FAILED, Halt.STALLED.value)
        if method.restoration is None:
            method.expect_infeasibility()
        self._was_restoring = True
        return Termination(Status.PAUSED)

    def track(self, steps: int, first: FirstMatrix = FirstMatrix.BORROWED) -> Termination:
        """Take real-time steps, which are not checked."""
        ended = drive(RealTimeIteration(self._method, steps, first), self._model.team.proceed)
        ended.report = KktReport(self.point(), self._method.progress().cost)
        return ended

    def track_changed(self, model: Model, steps: int) -> Termination | None:
        """After ``track``, go on with other parameters. None if more than those has changed.

        The scales, slopes and factors stay, so the first step costs little more than a back-solve.
        Its error is then measured on ``model`` itself.
        """
        old, method = self._reduced, self._method
        problem, iterate = method.problem, method.regular.iterate
        reduced = Presolved(model, old.reduction, old.offset)
        if not (_have_same_limits(reduced, old) and reduced.holds and method.has_factors):
            return None
        self._model = model
        self._reduced = problem.form.nlp = reduced
        iterate.point = problem.trial(iterate.point.v)
        ended = self.track(steps, FirstMatrix.PREPARED)
        # A parameter may be a coefficient of the rows that the presolve has eliminated.
        x = ended.report.point.x
        sizes = reduced.expand_sizes(np.abs(x[reduced.kept]))
        return ended if reduced.meets_eliminated_rows(x, sizes) else None

    def ended(self, status: Status, reason: str = "") -> Termination:
        return Termination(status, measure(self._model, self.point()), reason)

    def point(self) -> Point:
        return self._reduced.recover(self._priced(self._method.point()))

    def _priced(self, point: Point) -> Point:
        return point if self._goal.priced else Point.without_multipliers(point.x, len(point.y))

    def _crossed_over(self) -> KktReport | None:
        """The report on the solution that the iterate is near, if that passes the check."""
        if (point := self._method.crossed_over()) is None:
            return None
        tolerance = self._goal.tolerance
        report = check_presolved(self._reduced, self._priced(point), tolerance, knows_active=True)
        return report if report.error <= tolerance else None

    def _checked(self, is_final: bool) -> KktReport:
        """As ``check``, but in the presolved programme at hand."""
        reduced, tolerance = self._reduced, self._goal.tolerance
        report = check_presolved(reduced, self._priced(self._method.point()), tolerance)
        if report.error > tolerance and is_final and reduced.is_smaller:
            point = self.point()
            return check_presolved(as_written(self._model, point.x), point, tolerance)
        return report

    def _halted(self, halt: Halt) -> Termination:
        report = self._checked(is_final=True)
        if report.error <= self._goal.tolerance:
            return Termination(Status.SOLVED, report)
        status = Status.INACCURATE if halt is Halt.STALLED else Status.FAILED
        if halt is Halt.LEAST_VIOLATION and report.feasibility > self._goal.tolerance:
            status = (
                Status.FAILED if is_on_plateau(self._model, report.point.x) else Status.INFEASIBLE
            )
        return Termination(status, report, halt.value)

    def _converged(self) -> Termination | None:
        """Check the point once the method's own error is small. If it fails, aim lower."""
        method, tolerance = self._method, self._goal.tolerance
        regular, iterate = method.regular, method.regular.iterate
        if method.restoration is not None:
            return None
        if iterate.largest_variable > settings.DIVERGED:
            ended = self.ended(Status.DIVERGED, "its variables grow without limit")
            if ended.report.feasibility <= tolerance and iterate.point.cost < self._first_cost:
                ended.status = Status.UNBOUNDED
            return ended
        is_huge = iterate.largest_variable > settings.DIVERGING
        if is_huge and has_feasible_ray(self._model, self.point().x, tolerance):
            return self.ended(Status.UNBOUNDED)
        error = iterate.error(0) if self._goal.priced else iterate.primal_error
        if self._goal.shortcut is Shortcut.SKIP_CHECK:
            regular.goal = settings.SETTLED
            return self.ended(Status.APPROXIMATE) if error <= regular.goal else None
        is_near = error <= max(regular.goal / settings.GOAL_FACTOR, settings.FIRST_GOAL)
        self._acceptable = (self._acceptable + 1) * is_near
        if error > regular.goal and self._acceptable < settings.ACCEPTABLE_ITERATIONS:
            return None
        is_final, self._acceptable = regular.goal <= settings.LAST_GOAL, 0
        if (report := self._crossed_over()) is not None:
            return Termination(Status.SOLVED, report)
        # A lower barrier settles the active bounds sooner than the check's own search does.
        may_settle = self._goal.priced and method.problem.bounds > 0
        if may_settle and settings.SETTLED < error <= regular.goal:
            regular.goal = settings.SETTLED
            return None
        report = self._checked(is_final)
        if report.error <= tolerance:
            return Termination(Status.SOLVED, report)
        if report.is_saddle or is_final:
            return Termination(Status.INACCURATE, report, "its points do not pass the check")
        regular.goal = max(regular.goal * settings.GOAL_FACTOR, settings.LAST_GOAL)
        return None


def _have_same_limits(first: Presolved, second: Presolved) -> bool:
    """The bounds that eliminated variables imply may differ by their rounding."""
    ours, theirs = (joined(p.lower, p.upper, p.row_lower, p.row_upper) for p in (first, second))
    differ, noise = ours != theirs, settings.NOISE_IN_DATA
    return bool(np.allclose(ours[differ], theirs[differ], rtol=noise, atol=noise))


def relaxed_problem(form: StandardForm, row_relaxation: float) -> BarrierProblem:
    """Relax the bounds as Ipopt does, but by less where a variable's scale is small.

    A guard such as ``flow >= 1e-12`` always gets Ipopt's whole relaxation, which it counts on.
    Rows get only the share ``row_relaxation`` of theirs.
    """
    share = np.where(np.arange(len(form.lower)) < form.n, 1.0, row_relaxation)

    def relaxation(bound: Array) -> Array:
        relative = settings.BOUND_RELAXATION * np.maximum(1, np.abs(np.nan_to_num(bound)))
        return share * np.minimum(form.ipopt_relaxation(bound), relative)

    below, guards = relaxation(form.lower), np.flatnonzero(is_guard(form.nlp.lower, form.nlp.upper))
    below[guards] = form.ipopt_relaxation(form.lower)[guards]
    return BarrierProblem(form, form.lower - below, form.upper + relaxation(form.upper))
