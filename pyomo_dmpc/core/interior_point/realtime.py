"""Real-time iteration: a few whole steps at a fixed barrier, with no line search and no check.

Source: M. Diehl, H. G. Bock and J. P. Schlöder, SIAM Journal on Control and Optimization 43, 2005.
"""

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.interior_point.method import InteriorPoint


def track(method: InteriorPoint, steps: int) -> str | None:
    """Take at most that many steps. Returns the reason if one fails."""
    descent, problem, most = method.regular, method.problem, settings.TAU_MIN
    for _ in range(steps):
        iterate = descent.iterate
        if not method.can_start:
            return "the model cannot be evaluated at its start"
        direction = descent.system.direction(
            iterate, descent.mu, may_borrow=True, forcing=settings.TRACKING_FORCING_TERM
        )
        if direction is None:
            return "it has no Newton step at its start"
        # Each variable and multiplier stops short of its own bound, so none holds up the rest.
        v = iterate.point.v
        trial = problem.trial(
            v + np.clip(direction.dv, most * (problem.lower - v), most * (problem.upper - v))
        )
        direction.dz, direction.dual_length = np.maximum(direction.dz, -most * iterate.z), 1.0
        descent.iterate = problem.moved(iterate, direction, trial, 1.0, descent.mu)
        descent.length = 1.0
        if not method.can_start:
            return "the model cannot be evaluated after a whole step"
        limit = problem.team.proceed(method.progress())
        if limit is not None or is_tracked(method):
            break
    return None


def is_tracked(method: InteriorPoint) -> bool:
    return method.regular.iterate.error(0) <= settings.TRACKED
