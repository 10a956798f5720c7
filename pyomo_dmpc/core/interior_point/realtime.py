"""Real-time iteration: a few whole steps at a fixed barrier, with no line search and no check.

Source: M. Diehl, H. G. Bock and J. P. Schlöder, SIAM Journal on Control and Optimization 43, 2005.
"""

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.interior_point.method import InteriorPoint
from pyomo_dmpc.core.status import Status


def track(method: InteriorPoint, steps: int) -> tuple[Status, str]:
    """Take at most that many steps, and say how they went, with the reason if they ``FAILED``.

    ``REAL_TIME`` is near the solution and ``UNSETTLED`` on the way there. The source's theory needs
    the steps to contract the error, so ``DIVERGED`` means that they have lost track.
    """
    descent = method.regular
    if not method.can_start:
        return Status.FAILED, "the model cannot be evaluated at its start"
    first_error = descent.iterate.error(0)
    for _ in range(steps):
        if not _take_whole_step(method):
            return Status.FAILED, "it has no Newton step"
        if not method.can_start:
            return Status.FAILED, "the model cannot be evaluated after a whole step"
        limit = method.problem.team.proceed(method.progress())
        if descent.iterate.error(0) <= settings.TRACKED:
            return Status.REAL_TIME, ""
        if limit is not None:
            break
    last = descent.iterate
    is_lost = last.error(0) > first_error or last.primal_error > settings.OFF_TRACK
    return Status.DIVERGED if is_lost else Status.UNSETTLED, ""


def _take_whole_step(method: InteriorPoint) -> bool:
    """Each variable and multiplier stops short of its own bound, so none holds up the rest."""
    descent, problem, most = method.regular, method.problem, settings.TAU_MIN
    iterate, v = descent.iterate, descent.iterate.point.v
    direction = descent.system.direction(
        iterate, descent.mu, may_borrow=True, forcing=settings.TRACKING_FORCING_TERM
    )
    if direction is None:
        return False
    trial = problem.trial(
        v + np.clip(direction.dv, most * (problem.lower - v), most * (problem.upper - v))
    )
    direction.dz, direction.dual_length = np.maximum(direction.dz, -most * iterate.z), 1.0
    descent.iterate = problem.moved(iterate, direction, trial, 1.0, descent.mu)
    descent.length = 1.0
    return True
