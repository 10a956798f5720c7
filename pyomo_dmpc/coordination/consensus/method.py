"""What a method has to provide that prices the mismatch between the copies of each variable."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

from pyomo_dmpc.coordination.consensus.coordinator import ConsensusIterate, Coordinator, Round
from pyomo_dmpc.core.driver import Termination


@dataclass
class Iteration:
    """The round that ends an iteration."""

    answers: Round
    #: The kind of step that led to it, for the history.
    step: str
    #: Whether the subproblems were the true ones, with no barrier and nothing relaxed.
    is_exact: bool = True
    #: Further columns of the history.
    details: dict[str, Any] = field(default_factory=dict)


#: Yields each iteration, or a Termination to end the run. Returns the iterate that it has reached.
Iterations = Generator[Iteration | Termination, None, ConsensusIterate]


class ConsensusMethod(ABC):
    """A method only takes steps. The run records them, checks them and decides when to stop."""

    #: Whether the coordinator's Newton steps come first, with the method's own as their safeguard.
    takes_newton_steps = False
    #: Whether the method takes our scales, start-up and first penalty. A published one does not.
    starts_up = True
    #: Whether subsystems only price some of their own rows, and so iterate even if they are alone.
    relaxes = False

    @abstractmethod
    def iterate(self, coordinator: Coordinator, start: ConsensusIterate, last: float) -> Iterations:
        """Go on until ``coordinator.iterations`` reaches ``last``, which may be infinite."""
