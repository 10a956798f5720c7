"""The record of a solve's iterations and rounds, and the user's limits on them."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_dmpc.core.status import Status


class DeadlinePassed(Exception):
    """The time ran out in the middle of an iteration."""


@dataclass
class IterationSummary:
    """One row of the history, in the user's units. The cost is minimised."""

    cost: float
    primal_residual: float
    dual_residual: float
    #: The method's penalty, or the interior point's shift of the Hessian.
    penalty: float
    #: The kind of step, such as "plain" or "newton".
    step: str
    #: Further columns, which only this method has.
    details: dict[str, Any] = field(default_factory=dict)


@dataclass
class IterationLog:
    """A *round* is one exchange with the subsystems. An iteration may take several."""

    max_iter: int
    #: In seconds of ``time.monotonic``.
    deadline: float
    #: Sees each row of the history, and returns whether to stop.
    observe: Callable[[dict[str, Any]], bool]
    started: float = field(default_factory=time.monotonic)
    rounds: int = 0
    subsystem_time: float = 0.0
    history: list[dict[str, Any]] = field(default_factory=list)
    #: Of the last iteration.
    primal_residual: float = np.nan
    dual_residual: float = np.nan
    is_stopped: bool = False

    @contextmanager
    def round(self) -> Iterator[None]:
        start = time.monotonic()
        self.rounds += 1
        yield
        self.subsystem_time += time.monotonic() - start

    def record(self, iteration: IterationSummary) -> None:
        self.primal_residual = iteration.primal_residual
        self.dual_residual = iteration.dual_residual
        row = {
            "iteration": len(self.history) + 1,
            "rounds": self.rounds,
            "objective": iteration.cost,
            "primal_residual": iteration.primal_residual,
            "dual_residual": iteration.dual_residual,
            "penalty": iteration.penalty,
            "step": iteration.step,
            "time": time.monotonic() - self.started,
            **iteration.details,
        }
        self.history.append(row)
        self.is_stopped = self.observe(row)

    def proceed(self, iteration: IterationSummary | None) -> Status | None:
        """Record the iteration, if there was one, and return the limit that is reached, if any."""
        if iteration is not None:
            self.record(iteration)
        if self.is_stopped:
            return Status.STOPPED
        if len(self.history) >= self.max_iter:
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if self.seconds_left < 0 else None

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def enforce_deadline(self) -> None:
        if self.seconds_left < 0:
            raise DeadlinePassed
