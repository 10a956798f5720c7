"""The one solver loop: check the point, stop at the user's limits, and otherwise take a step.

Every solver of the user's programme runs in it. A method thus never counts its own iterations
against ``max_iter``, watches the clock between them, or calls the user's callback. The designs of
gains and of Lyapunov functions keep plain loops, because they have no callback and no KKT check.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from pyomo_dmpc.core.iteration_log import IterationSummary
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.status import Status


@dataclass
class Termination:
    """How a run ended, and at which point."""

    status: Status
    report: KktReport = field(default_factory=KktReport.without_point)
    #: Why there is no optimum, as the end of a sentence.
    reason: str = ""


class IterativeMethod(Protocol):
    def step(self) -> IterationSummary | Termination:
        """Take one iteration, or say why there can be none."""

    def check(self) -> Termination | None:
        """Whether the run ends at the latest point. The start is offered too."""

    def stop(self, limit: Status) -> Termination:
        """End at the latest point, because one of the user's limits is reached."""


def drive(
    method: IterativeMethod, proceed: Callable[[IterationSummary | None], Status | None]
) -> Termination:
    """``proceed`` records an iteration, if there was one, and returns the limit that is reached."""
    limit = proceed(None)
    while (ended := method.check()) is None:
        if limit is not None:
            return method.stop(limit)
        iteration = method.step()
        if isinstance(iteration, Termination):
            return iteration
        limit = proceed(iteration)
    return ended
