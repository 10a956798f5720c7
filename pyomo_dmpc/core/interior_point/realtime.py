"""Real-time iteration: a few whole steps at a fixed barrier, with no line search and no check.

Sources: M. Diehl, H. G. Bock and J. P. Schlöder, SIAM Journal on Control and Optimization 43, 2005.
For the step with prepared factors, V. M. Zavala and L. T. Biegler, Automatica 45, 2009.
"""

from enum import Enum

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.interior_point.barrier import Direction
from pyomo_dmpc.core.interior_point.method import InteriorPoint
from pyomo_dmpc.core.iteration_log import IterationSummary
from pyomo_dmpc.core.status import Status


class FirstMatrix(Enum):
    """What the first step is solved with. Later ones borrow the latest factors if those fit."""

    BORROWED = "its own matrix, and the latest factors if those fit"
    FACTORISED = "its own matrix and new factors"
    PREPARED = "the matrix and the factors of the method's last step"


class RealTimeIteration:
    """Takes at most ``most_steps``. Its terminations have no point: ``method`` holds that.

    ``REAL_TIME`` is near the solution and ``UNSETTLED`` on the way there. The source's theory needs
    the steps to contract the error, so ``DIVERGED`` means that they have lost track.
    """

    def __init__(self, method: InteriorPoint, most_steps: int, first: FirstMatrix) -> None:
        self._matrix = first
        self._method, self._most_steps, self._steps = method, most_steps, 0
        self._first_error = method.regular.iterate.error(0)

    def step(self) -> IterationSummary | Termination:
        if not self._take_whole_step():
            return Termination(Status.FAILED, reason="it has no Newton step")
        if not self._method.is_evaluable:
            reason = "the model cannot be evaluated after a whole step"
            return Termination(Status.FAILED, reason=reason)
        self._steps += 1
        return self._method.progress()

    def check(self) -> Termination | None:
        if not self._method.is_evaluable:
            return Termination(Status.FAILED, reason="the model cannot be evaluated at its start")
        if self._steps and self._method.regular.iterate.error(0) <= settings.TRACKED:
            return Termination(Status.REAL_TIME)
        return self._unsettled() if self._steps == self._most_steps else None

    def stop(self, limit: Status) -> Termination:
        return self._unsettled() if self._steps else Termination(limit)

    def _unsettled(self) -> Termination:
        iterate = self._method.regular.iterate
        is_lost = (
            iterate.error(0) > min(self._first_error, settings.OFF_TRACK)
            or iterate.primal_error > settings.OFF_TRACK_IN_ROWS
        )
        return Termination(Status.DIVERGED if is_lost else Status.UNSETTLED)

    def _direction(self) -> Direction | None:
        descent, matrix, self._matrix = self._method.regular, self._matrix, FirstMatrix.BORROWED
        if matrix is FirstMatrix.PREPARED:
            return descent.system.with_last_factors(descent.iterate, descent.mu)
        may_borrow, forcing = matrix is FirstMatrix.BORROWED, settings.TRACKING_FORCING_TERM
        return descent.system.direction(descent.iterate, descent.mu, may_borrow, forcing)

    def _take_whole_step(self) -> bool:
        """Each variable and multiplier stops short of its own bound, so none holds up the rest."""
        descent, problem, most = self._method.regular, self._method.problem, settings.TAU_MIN
        iterate, v = descent.iterate, descent.iterate.point.v
        if (direction := self._direction()) is None:
            return False
        move = np.clip(direction.dv, most * (problem.lower - v), most * (problem.upper - v))
        direction.dz, direction.dual_length = np.maximum(direction.dz, -most * iterate.z), 1.0
        descent.iterate = problem.moved(
            iterate, direction, problem.trial(v + move), 1.0, descent.mu
        )
        descent.length = 1.0
        return True
