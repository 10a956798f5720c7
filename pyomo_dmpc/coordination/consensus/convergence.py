"""When a consensus run ends: its point passes the KKT check, or its iterates show a failure."""

from collections.abc import Callable

import numpy as np

from pyomo_dmpc.coordination.consensus.coordinator import Coordinator, Residuals, Round
from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import max_norm
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.status import Status

#: Each check corrects what Newton's method can, so more of them would hardly help.
_MOST_FAILED_CHECKS = 3
#: After a failed check, the forecast must fall by the factor that the check missed by. That factor
#: is kept in this range, and the aim is at least the first number times the tolerance.
_FORECAST_FALL = (1e-2, 0.7)
#: The subproblems are then solved more finely too, by this factor, but no finer than rounding lets.
_TIGHTENING, _FINEST_TOLERANCE = 3, 1e-12
#: The range of the factor by which their cost's scale falls, and its least total.
_SHARPENING, _SHARPEST = (1e-3, 0.3), 1e-6
#: In tolerances, the residual from which the check's corrections have a good chance.
_CORRECTABLE = 100
#: Newton steps mostly end within so many iterations, and gain at least this factor in each.
_NEWTON_ITERATIONS, _NEWTON_GAIN = 6, 10
#: An early check costs about as much as so many iterations.
_ITERATIONS_PER_CHECK = 3
#: The mismatch is stuck if over so many iterations it stays above this share of its peak.
_STUCK_ITERATIONS, _STUCK_SHARE = 8, 0.9
#: With such a mismatch, prices this far above the cost's slopes hold apart what cannot meet.
_INFEASIBLE_MISMATCH, _INFEASIBLE_PRICE = 1e-3, 1e7
#: Under a penalty this far above the cost's slopes, the cost is lost in rounding.
_LARGEST_PENALTY = 1e18


class OptimumTest:
    """``check`` is the KKT check of the undivided problem, at the means of the latest copies."""

    def __init__(self, coordinator: Coordinator, check: Callable[[], KktReport]) -> None:
        self._coordinator, self._check = coordinator, check
        self._tolerance = self._check_below = coordinator.goal.tolerance
        self._failed_checks = self._next_early_check = 0

    def after(self, residuals: Residuals, is_exact: bool, is_newton: bool) -> Termination | None:
        """Check the point of an iteration, if its residuals give that a chance."""
        if is_exact and max(residuals) <= self._check_below:
            return self._due_check(max(residuals))
        if is_newton and max(residuals.primal, residuals.gap) <= _CORRECTABLE * self._tolerance:
            return self._early_check(residuals.dual)
        return None

    def _due_check(self, forecast: float) -> Termination | None:
        report, coordinator = self._check(), self._coordinator
        if report.error <= self._tolerance:
            return Termination(Status.SOLVED, report)
        self._failed_checks += 1
        if self._failed_checks >= _MOST_FAILED_CHECKS:
            return Termination(Status.INACCURATE, report)
        # Either the forecast was optimistic, or the subproblems were not solved well enough.
        missed_by, least = self._tolerance / report.error, _FORECAST_FALL[0] * self._tolerance
        self._check_below = max(forecast * np.clip(missed_by, *_FORECAST_FALL), least)
        finer = coordinator.exact_tolerance / _TIGHTENING
        sharper = coordinator.sharpness * np.clip(missed_by / _TIGHTENING, *_SHARPENING)
        coordinator.exact_tolerance = max(finer, _FINEST_TOLERANCE)
        coordinator.sharpness = max(sharper, _SHARPEST)
        return None

    def _early_check(self, dual: float) -> Termination | None:
        """Steep curvature and degenerate bounds keep the forecast above what the check finds."""
        history = self._coordinator.log.history
        is_late = len(history) > _NEWTON_ITERATIONS
        is_stagnant = is_late and dual > history[-2]["dual_residual"] / _NEWTON_GAIN
        is_close = dual <= _CORRECTABLE * self._tolerance
        if not (is_stagnant or is_close) or len(history) < self._next_early_check:
            return None
        self._next_early_check = len(history) + _ITERATIONS_PER_CHECK
        report = self._check()
        return Termination(Status.SOLVED, report) if report.error <= self._tolerance else None


def sign_of_failure(coordinator: Coordinator, answers: Round) -> Termination | None:
    """These are only signs. The interior point has to confirm them."""
    first_scale = np.maximum(coordinator.measured_scale(coordinator.first), 1)
    growth = max_norm(answers.shared / first_scale[coordinator.layout.variable])
    if growth > settings.UNBOUNDED_GROWTH:
        return Termination(Status.UNBOUNDED)
    slope = max(answers.cost.typical, coordinator.first.cost.typical)
    price = max_norm(answers.prices * coordinator.copy_scale)
    if coordinator.iterations >= _STUCK_ITERATIONS and price > _INFEASIBLE_PRICE * slope:
        recent = [row["primal_residual"] for row in coordinator.log.history[-_STUCK_ITERATIONS:]]
        if min(recent) > max(_STUCK_SHARE * max(recent), _INFEASIBLE_MISMATCH):
            return Termination(Status.INFEASIBLE)
    return Termination(Status.FAILED) if answers.penalty > _LARGEST_PENALTY * slope else None
