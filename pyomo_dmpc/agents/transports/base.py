"""What every transport does."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

from pyomo_dmpc.agents.host import Message

Result = TypeVar("Result")


class WorkerLost(Exception):
    """The worker died, or forgot its subsystems."""


class Transport(ABC):
    """Carries messages to ``size`` numbered hosts."""

    size: int
    #: Whether a lost worker can be replaced, so that its messages are worth keeping.
    can_replace = False
    #: Whether there is one worker, and it is this process.
    is_local = False

    @abstractmethod
    def send(self, worker: int, message: Message[Any]) -> Callable[[float], Any]:
        """Returns a function that waits, until a deadline, for the answer.

        That function raises TimeoutError or WorkerLost.
        """

    def replace(self, worker: int) -> None:
        """Put an empty host in the place of a lost one."""
        raise WorkerLost(f"worker {worker} cannot be replaced")

    def close(self) -> None:  # noqa: B027
        """End the hosts, even if they are busy."""

    def lead_or_follow(self, coordinate: Callable[[], Result]) -> Result:
        """Run the coordinator. Where every process runs the user's script, only one may do so."""
        return coordinate()
