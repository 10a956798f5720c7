"""A session is what a solver object keeps between solves of one model. Each solver has its own."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from pyomo_dmpc.coordination.control_loop import ControlLoop, HorizonShift
from pyomo_dmpc.coordination.options import NlpOptions
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.arrays import Indices
from pyomo_dmpc.core.iteration_log import IterationLog
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.status import Shortcut, Status
from pyomo_dmpc.modeling.values.model_values import ModelValues
from pyomo_dmpc.nlp.program import Program

Options = TypeVar("Options", bound=NlpOptions, covariant=True)


@dataclass(frozen=True)
class SolveCall(Generic[Options]):
    """All that belongs to one call of ``solve``."""

    numbers: ModelValues
    options: Options
    log: IterationLog
    #: That of the controller whose solve this is, if it is one's.
    loop: ControlLoop | None
    #: If the horizon has moved on since the last solve, how its multipliers move with it.
    shift: HorizonShift | None

    @property
    def shortcut(self) -> Shortcut:
        return Shortcut.NONE if self.loop is None else self.loop.shortcut

    def successors(self, program: Program) -> Indices | None:
        return None if self.shift is None else self.shift.of_program(program)


@dataclass
class Outcome:
    """What the user is told of a solve. ``report`` is on the undivided problem."""

    status: Status
    message: str
    report: KktReport = field(default_factory=KktReport.without_point)
    iterations: int = 0
    rounds: int = 0
    primal_residual: float = np.nan
    dual_residual: float = np.nan
    history: list[dict[str, Any]] = field(default_factory=list)
    #: Seconds spent inside the subsystems.
    subsystem_time: float = 0.0
    #: The attempts at subproblems that failed.
    failures: int = 0

    @property
    def steps(self) -> dict[str, int]:
        kinds = Counter(record.get("step", "interior") for record in self.history)
        return dict(kinds + Counter(correction=self.report.corrections))


def gave_up() -> Outcome:
    return Outcome(Status.GAVE_UP, "Gave up early, because the limits seem not to be feasible.")


class Session(ABC, Generic[Options]):
    """The constructor of a subclass cuts and compiles, and gets the first call's numbers."""

    def __init__(self, problem: WholeProblem, numbers: ModelValues, options: Options) -> None:
        self.problem, self.expressions = problem, problem.expressions

    def suits(self, numbers: ModelValues, options: Any) -> bool:
        """Whether what was compiled serves this call of the same problem too."""
        return True

    @abstractmethod
    def solve(self, call: SolveCall[Options]) -> Outcome: ...

    def restart(self) -> None:
        """Forget the earlier solves, but not what was compiled."""

    def close(self) -> None:
        """Release the workers, if there are any."""
