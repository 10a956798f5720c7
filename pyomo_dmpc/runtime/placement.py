"""Place subsystems on workers once, route each round to them, and restore a lost worker."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from scipy import sparse

from pyomo_dmpc.runtime.cuts import balanced_runs, narrowest_groups
from pyomo_dmpc.runtime.serial import Serial
from pyomo_dmpc.runtime.worker import Message

_MOST_REPLACEMENTS = 3
#: A healthy worker stops by itself at the time limit, and needs a moment to say so.
_GRACE = 2.0


class WorkerLost(Exception):
    """The worker died, or forgot its subsystems."""


class Transport(Protocol):
    """Carries messages to numbered hosts."""

    size: int
    can_be_lost: bool

    def send(self, worker: int, message: Message) -> Callable[[float], Any]:
        """Returns a function that waits, until a deadline, for the answer.

        That function raises TimeoutError or WorkerLost.
        """

    def replace(self, worker: int) -> None:
        """Put an empty host in the place of a lost one."""

    def close(self) -> None:
        """End the hosts, even if they are busy."""


class Placement:
    """A lost worker's successor replays the messages of the current solve, and so catches up.

    With the ``holdings`` of ``narrowest_groups``, closely linked subsystems share a worker.
    """

    def __init__(
        self,
        transport: Transport,
        parts: Sequence[Any],
        sizes: Sequence[int],
        holdings: sparse.csr_array | None = None,
    ) -> None:
        self.transport, self._parts, count = transport, parts, min(transport.size, len(parts))
        self.groups: Sequence[Sequence[int]] = (
            balanced_runs(sizes, count)
            if holdings is None
            else narrowest_groups(holdings, sizes, count)
        )
        self._placed = False
        self.is_local = isinstance(transport, Serial)

    def open(self, deadline: float) -> None:
        """Begin a solve."""
        self._deadline = deadline + _GRACE
        self._sent: list[list[Message]] = [[] for _ in self.groups]
        self.replacements = 0
        if not self._placed:
            waits = [self.transport.send(w, self._placing(w)) for w in range(len(self.groups))]
            for worker, wait in enumerate(waits):
                self._answer(worker, wait)
            self._placed = True

    def call(
        self, method: str, arguments: Mapping[int, tuple[Any, ...]], kind: str = "each"
    ) -> dict[int, Any]:
        """``kind`` is the method of the host that passes the call on."""
        shares = [{i: arguments[i] for i in group if i in arguments} for group in self.groups]
        messages = {w: (kind, (method, share)) for w, share in enumerate(shares) if share}
        found = {i: answer for answers in self._round(messages) for i, answer in answers.items()}
        return dict(sorted(found.items()))

    def call_groups(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        return self._round({w: ("together", (method, given)) for w, given in enumerate(arguments)})

    def _round(self, messages: Mapping[int, Message]) -> list[Any]:
        waits = {}
        # Worker 0 may be this process, so the others are set going first.
        for worker, message in reversed(list(messages.items())):
            if self.transport.can_be_lost:
                self._sent[worker].append(message)
            waits[worker] = self.transport.send(worker, message)
        return [self._answer(worker, waits[worker]) for worker in messages]

    def _answer(self, worker: int, wait: Callable[[float], Any]) -> Any:
        while True:
            try:
                answer = wait(self._patience())
                break
            except WorkerLost:
                self.replacements += 1
                if self.replacements > _MOST_REPLACEMENTS:
                    raise
                self.transport.replace(worker)
                wait = self._replaying(worker)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _replaying(self, worker: int) -> Callable[[float], Any]:
        def wait(deadline: float) -> Any:
            for message in [self._placing(worker), *self._sent[worker]]:
                answer = self.transport.send(worker, message)(deadline)
            return answer

        return wait

    def _patience(self) -> float:
        return (
            math.inf
            if self._deadline == math.inf
            else max(self._deadline, time.monotonic() + _GRACE / 2)
        )

    def _placing(self, worker: int) -> Message:
        return "place", ({i: self._parts[i] for i in self.groups[worker]},)
