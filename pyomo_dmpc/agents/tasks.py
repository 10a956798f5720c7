"""What a coordinator asks of each member of a team. Arrays follow the member's own programme."""

from dataclasses import dataclass

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.core.attempt import Goal
from pyomo_dmpc.core.driver import StartingPoint
from pyomo_dmpc.nlp.program import ProgramValues


@dataclass
class Seat:
    """A member's place in its team, with the fields of ``core.team.Team``."""

    size: int
    shared: Indices
    owned: Mask


@dataclass
class Solve:
    """Run the interior point to its end."""

    data: ProgramValues
    start: StartingPoint
    goal: Goal


@dataclass
class Track:
    """Take at most ``steps`` real-time steps."""

    data: ProgramValues
    start: StartingPoint
    goal: Goal
    steps: int


@dataclass
class Check:
    """Check the subproblems' latest solutions, with the shared variables at their agreed values."""

    data: ProgramValues
    #: For each of the member's subsystems, in their order.
    consensus: list[Array]
    goal: Goal
    #: Whether Newton corrections may mend the point.
    correct: bool


Task = Solve | Track | Check
