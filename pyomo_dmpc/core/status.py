"""How a solve can end."""

from enum import Enum


class Status(Enum):
    SOLVED = "solved"
    APPROXIMATE = "converged by a weaker test than the KKT check"
    INACCURATE = "converged, but not to the tolerance"
    REAL_TIME = "took its fixed number of steps"
    BASELINE = "finished a method that seeks no optimum"
    UNSETTLED = "took all the iterations of such a method"
    ITERATION_LIMIT = "iteration limit"
    TIME_LIMIT = "time limit"
    STOPPED = "stopped by the callback"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    EVALUATION_ERROR = "evaluation error"
    DIVERGED = "diverged"
    FAILED = "failed"


#: The endings that the user's own limits cause. Nothing more is tried after one.
LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.STOPPED)
