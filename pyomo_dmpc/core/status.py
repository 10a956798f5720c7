"""How a solve can end."""

import time
from collections.abc import Callable
from enum import Enum


class Status(Enum):
    SOLVED = "solved"
    APPROXIMATE = "converged by a weaker test than the KKT check"
    INACCURATE = "converged, but not to the tolerance"
    REAL_TIME = "took its fixed number of steps"
    BASELINE = "finished a method that seeks no optimum"
    UNSETTLED = "took all the iterations of such a method"
    PAUSED = "made way for another attempt from the same start"
    GAVE_UP = "gave up early, as it was asked to"
    NEEDS_SIMULATION = "got nowhere from mere guesses"
    ITERATION_LIMIT = "iteration limit"
    TIME_LIMIT = "time limit"
    STOPPED = "stopped by the callback"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    EVALUATION_ERROR = "evaluation error"
    DIVERGED = "diverged"
    FAILED = "failed"


class Shortcut(Enum):
    """What a controller may spare its solver."""

    NONE = "an optimum that passes the check, or evidence that there is none"
    GIVE_UP_EARLY = "end at the first sign of infeasibility, since an elastic problem is at hand"
    SKIP_CHECK = "end when the interior point has converged, since no optimum will be claimed"


#: The endings that the user's own limits cause. Nothing more is tried after one.
LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.STOPPED)


def step_limit(steps: int, deadline: float) -> Callable[[], Status | None]:
    """A function to call before each step, which tells the limit that is reached, if any."""
    left = iter(range(steps))

    def limit() -> Status | None:
        if time.monotonic() > deadline:
            return Status.TIME_LIMIT
        return Status.ITERATION_LIMIT if next(left, None) is None else None

    return limit
