"""The count of a solve's rounds and iterations, and its limits."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.exchange.messages import Reply


class Ending(Exception):
    """Leaves a method's loops, however deep."""

    def __init__(self, status: Status, verdict: KktReport | None = None, cause: str = "") -> None:
        self.status, self.verdict, self.cause = status, verdict, cause
        self.failure: tuple[int, Reply] | None = None


@dataclass
class Tally:
    tolerance: float
    max_iter: int
    #: In seconds of ``time.monotonic``.
    deadline: float
    #: Sees each iteration's record, and returns whether to stop.
    observe: Callable[[dict[str, Any]], bool]
    started: float = field(default_factory=time.monotonic)
    rounds: int = 0
    subsystem_time: float = 0.0
    history: list[dict[str, Any]] = field(default_factory=list)
    #: The primal and dual residuals of the last iteration.
    residuals: tuple[float, float] = (np.nan, np.nan)
    stopped: bool = False

    @contextmanager
    def round(self) -> Iterator[None]:
        start = time.monotonic()
        self.rounds += 1
        yield
        self.subsystem_time += time.monotonic() - start

    def record(
        self, cost: float, residuals: tuple[float, float], penalty: float, step: str, **more: Any
    ) -> None:
        self.residuals = residuals
        record = {
            "iteration": len(self.history) + 1,
            "rounds": self.rounds,
            "objective": cost,
            "primal_residual": residuals[0],
            "dual_residual": residuals[1],
            "penalty": penalty,
            "step": step,
            "time": time.monotonic() - self.started,
            **more,
        }
        self.history.append(record)
        self.stopped = self.observe(record)

    @property
    def is_over(self) -> bool:
        return self.stopped or time.monotonic() > self.deadline

    def limit(self) -> Status | None:
        """The limit that is reached, if any."""
        if self.stopped:
            return Status.STOPPED
        if len(self.history) >= self.max_iter:
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if time.monotonic() > self.deadline else None

    def enforce_deadline(self) -> None:
        if time.monotonic() > self.deadline:
            raise Ending(Status.TIME_LIMIT)

    def enforce_limits(self) -> None:
        if (limit := self.limit()) is not None:
            raise Ending(limit)
