"""What a coordinator asks of each member of a team. Arrays follow the member's own programme."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo_dmpc.agents.host import Message
from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.core.attempt import Goal
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.multistart import StartingPoint
from pyomo_dmpc.core.team import HubRequest
from pyomo_dmpc.nlp.program import ProgramValues


@dataclass
class Seat:
    """A member's place in its team, with the fields of ``core.team.Team``."""

    size: int
    shared: Indices
    owned: Mask


@dataclass
class SolveTask:
    """Run the interior point to its end."""

    data: ProgramValues
    start: StartingPoint
    goal: Goal


@dataclass
class RealTimeTask:
    """Take at most ``steps`` real-time steps."""

    data: ProgramValues
    start: StartingPoint
    goal: Goal
    steps: int


@dataclass
class PrepareTask:
    """Factorise at a solution, so that the next real-time step is a back-solve."""

    data: ProgramValues
    start: StartingPoint
    goal: Goal


@dataclass
class CheckTask:
    """Check the subproblems' latest solutions, with the shared variables at their agreed values."""

    data: ProgramValues
    #: For each of the member's subsystems, in their order.
    consensus: list[Array]
    goal: Goal
    #: Whether Newton corrections may mend the point.
    correct: bool


Task = SolveTask | RealTimeTask | PrepareTask | CheckTask


@dataclass
class RunTask(Message[Termination]):
    """For a member in the coordinator's process, which can call the hub itself."""

    task: Task
    seat: Seat
    ask_hub: Callable[[HubRequest], Any]


@dataclass
class BeginTask(Message[HubRequest | Termination]):
    """For a member elsewhere. It works until it needs the hub, and answers with its request."""

    task: Task
    seat: Seat


@dataclass
class ResumeTask(Message[HubRequest | Termination]):
    """Brings the hub's answer to the member's last request."""

    answer: Any
