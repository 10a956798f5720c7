"""The interior-point method as a whole: its first iterate, and its two phases."""

from enum import Enum

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import finite_or_zero, joined
from pyomo_dmpc.core.interior_point.barrier import BarrierProblem, Iterate
from pyomo_dmpc.core.interior_point.crossover import cross_over
from pyomo_dmpc.core.interior_point.descent import BarrierDescent, StepResult
from pyomo_dmpc.core.interior_point.predictor_corrector import predict_and_correct
from pyomo_dmpc.core.interior_point.restoration import Restoration
from pyomo_dmpc.core.iteration_log import IterationSummary
from pyomo_dmpc.core.linalg.kkt import KktSystem
from pyomo_dmpc.core.problem import Point


class Halt(Enum):
    """Why the method takes no further step."""

    STALLED = "its steps make no more progress"
    LEAST_VIOLATION = "its restoration phase converged with a violation left"
    RESTORATION_FAILED = "its restoration phase failed"


class Opening(Enum):
    """How the method begins."""

    AS_PUBLISHED = "from the start's variables, with a barrier that falls in stages"
    PREDICTING = "the same, but with predictor-corrector steps for as long as they go well"
    WARM = "from the start's multipliers too, and with a small barrier"
    RECENTRED = "from its multipliers too, but well inside the bounds, and predicting"


class InteriorPoint:
    def __init__(
        self, problem: BarrierProblem, start: Point, goal: float, opening: Opening
    ) -> None:
        self.problem, self._kkt = problem, KktSystem(problem.form.nlp)
        self._is_warm = warm = opening is Opening.WARM
        self._first = first_iterate(problem, start, opening)
        mu = settings.WARM_BARRIER if warm else settings.FIRST_BARRIER
        self.regular = BarrierDescent(problem, self._kkt, self._first, mu, goal, warm)
        self.restoration: Restoration | None = None
        predicts = opening in (Opening.PREDICTING, Opening.RECENTRED) and problem.bounds > 0
        self._predictions_left = settings.MOST_PREDICTED_STEPS * predicts
        if not (warm or predicts):
            self._estimate_multipliers()

    def _estimate_multipliers(self) -> None:
        if self.is_evaluable and self.problem.rows:
            first = self.regular.iterate
            y = self.regular.system.first_multipliers(first)
            self.regular.iterate = self.problem.iterate(first.point, y, first.z, first.slopes)

    @property
    def is_evaluable(self) -> bool:
        iterate = self.regular.iterate
        return iterate.point.is_finite and bool(np.isfinite(iterate.dual_error))

    @property
    def is_hemmed_in(self) -> bool:
        """Whether a warm start has met other active bounds, along which it would only crawl."""
        return self._is_warm and 0 < self.regular.length < settings.SHORTEST_WARM_STEP

    @property
    def violation(self) -> float:
        latest = self.regular.iterate.point if self.restoration is None else self.restoration.point
        return latest.violation

    def expect_infeasibility(self) -> None:
        """Go into the restoration phase. The regular one can creep for long before it fails."""
        self._predictions_left = 0
        if self.is_evaluable and self.regular.iterate.point.violation > settings.ALMOST_FEASIBLE:
            self.restoration = Restoration(self.regular, self._kkt, settings.KAPPA_EXPECTED)

    def step(self) -> Halt | None:
        if self._predictions_left and self._predicted():
            return None
        regular = self.regular
        if self.restoration is None:
            result = regular.step()
            if result is StepResult.TAKEN:
                return None
            is_feasible = regular.iterate.point.violation <= settings.ALMOST_FEASIBLE
            if result is StepResult.NEGLIGIBLE or is_feasible:
                return Halt.STALLED
            self.restoration = Restoration(regular, self._kkt, settings.KAPPA_RESTORATION)
        restoration = self.restoration
        if not restoration.step():
            return Halt.RESTORATION_FAILED
        if (restored := restoration.restored()) is not None:
            regular.iterate, regular.length = restored, restoration.descent.length
            self.restoration = None
        elif restoration.has_converged:
            return Halt.LEAST_VIOLATION
        return None

    def _predicted(self) -> bool:
        """Say whether a predictor-corrector step was taken. If not, there will be no more."""
        self._predictions_left -= 1
        if self._predictions_left and predict_and_correct(self.regular):
            return True
        self._predictions_left, last = 0, self.regular
        if last.iterate.error(0) <= settings.WORTH_KEEPING:
            last.mu = max(last.mu, last.goal / (settings.KAPPA_EPSILON + 1))
        else:
            self._kkt = KktSystem(self.problem.form.nlp)
            mu = settings.FIRST_BARRIER
            self.regular = BarrierDescent(self.problem, self._kkt, self._first, mu, last.goal)
            self._estimate_multipliers()
        return False

    def progress(self) -> IterationSummary:
        restoration, cost_scale = self.restoration, self.problem.form.scaling.cost
        if restoration is None:
            descent, phase = self.regular, "regular"
            cost, violation = descent.iterate.point.cost, descent.iterate.primal_error
        else:
            descent, phase = restoration.descent, "restoration"
            cost, violation = restoration.point.cost, restoration.point.violation
        return IterationSummary(
            cost=cost * cost_scale,
            primal_residual=violation,
            dual_residual=descent.iterate.dual_error,
            penalty=descent.system.hessian_shift,
            step="interior",
            details={"barrier": descent.mu * cost_scale, "length": descent.length, "phase": phase},
        )

    @property
    def has_factors(self) -> bool:
        """Whether those of its last step are still at hand."""
        return self._kkt.has_factors_for(self.problem.form.slack_rows)

    def crossed_over(self) -> Point | None:
        """The solution near a converged iterate, with its active bounds met exactly."""
        return (
            cross_over(self.problem, self._kkt, self.regular.iterate) if self.has_factors else None
        )

    def point(self) -> Point:
        """The latest point in the user's units. The restoration phase has no multipliers for it."""
        form = self.problem.form
        if self.restoration is not None:
            return Point.without_multipliers(form.x_of(self.restoration.point.v), form.m)
        return point_of(self.problem, self.regular.iterate)


def first_iterate(problem: BarrierProblem, start: Point, opening: Opening) -> Iterate:
    form, scaling = problem.form, problem.form.scaling
    push = settings.WARM_PUSH if opening is Opening.WARM else settings.BOUND_PUSH
    v = joined(start.x / scaling.variables, np.zeros(len(form.slack_rows)))
    v = form.v_at(form.x_of(problem.pushed_inside(v, push)))
    point = problem.trial(problem.pushed_inside(finite_or_zero(v), push))
    if opening not in (Opening.WARM, Opening.RECENTRED):
        return problem.iterate(point, np.zeros(form.m), np.ones(len(problem.at)))
    forces = joined(start.z, start.y[form.slack_rows]) * form.units / scaling.cost
    tight = settings.WARM_BARRIER / settings.WARM_CENTRALITY
    least_product = tight if opening is Opening.WARM else settings.RECENTRED_BARRIER
    z = np.maximum(-problem.sign * forces[problem.at], least_product / point.distance)
    return problem.iterate(point, start.y * scaling.rows / scaling.cost, z)


def point_of(problem: BarrierProblem, iterate: Iterate) -> Point:
    form = problem.form
    z = -problem.spread(problem.sign * iterate.z) * form.scaling.cost / form.units
    return Point(form.x_of(iterate.point.v), form.y_of(iterate.y), z[: form.n])
