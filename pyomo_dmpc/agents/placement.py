"""Place subsystems on workers once, route each round to them, and restore a lost worker."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo_dmpc.agents.host import Answer, Message, Place, ToEach
from pyomo_dmpc.agents.transports.base import Transport, WorkerLost

#: A worker that dies more often in one solve is probably killed by its own subsystems.
_MOST_REPLACEMENTS = 3
#: A healthy worker stops by itself at the time limit, and needs so many seconds to say so.
_GRACE = 2.0
#: A controller cannot wait that long. It allows this share of its time instead.
_URGENT_GRACE = 0.1
#: Seconds in which an answer that has long been ready can be fetched.
_GLANCE = 0.02
#: Seconds for a new worker to load its libraries and compile, on a busy machine.
_LONGEST_START = 120.0
#: Seconds after which a worker that still owes an answer to an abandoned solve counts as hung.
_LONGEST_ROUND = 5.0


@dataclass
class _Debt:
    """A message that a worker has yet to answer."""

    message: Message[Any]
    wait: Callable[[float], Any]
    since: float = field(default_factory=time.monotonic)

    @property
    def is_overdue(self) -> bool:
        allowed = _LONGEST_START if isinstance(self.message, Place) else _LONGEST_ROUND
        return time.monotonic() - self.since > allowed


class Placement:
    """``groups`` lists each worker's ``parts``, and ``build`` makes its recipient from them.

    A lost worker's successor replays the messages of the current solve, and so catches up.
    """

    def __init__(
        self,
        transport: Transport,
        build: Callable[[Mapping[int, Any]], Any],
        parts: Sequence[Any],
        groups: Sequence[Sequence[int]],
    ) -> None:
        self.transport, self.groups = transport, groups
        self._placings = [Place(build, {i: parts[i] for i in group}) for group in groups]
        self._is_placed = False
        self._debts: dict[int, _Debt] = {}
        #: Of the current solve.
        self._grace = _GRACE
        self._deadline, self.replacements = math.inf, 0
        self._sent: list[list[Message[Any]]] = []

    def begin_solve(self, deadline: float, is_urgent: bool = False) -> None:
        """An urgent solve waits for no worker much beyond its ``deadline``."""
        self._grace = _GRACE
        if is_urgent:
            self._grace = min(_GRACE, _URGENT_GRACE * max(deadline - time.monotonic(), 0))
        self._deadline, self.replacements = deadline + self._grace, 0
        self._sent = [[] for _ in self.groups]
        if not self._is_placed:
            self._is_placed = True
            for worker, placing in enumerate(self._placings):
                self._send(worker, placing)
        for worker in [worker for worker, debt in self._debts.items() if debt.is_overdue]:
            self._replace_if_silent(worker)
        for worker, debt in list(self._debts.items()):
            answer = self._answer(worker)
            # An error in an abandoned solve is of no more interest.
            if isinstance(answer, Exception) and isinstance(debt.message, Place):
                raise answer

    def ask(self, messages: Mapping[int, Message[Answer]]) -> dict[int, Answer]:
        """One round with the numbered subsystems."""
        shares = [{i: messages[i] for i in group if i in messages} for group in self.groups]
        answers = self._round({worker: ToEach(own) for worker, own in enumerate(shares) if own})
        return dict(sorted(pair for own in answers for pair in own.items()))

    def ask_workers(self, messages: Sequence[Message[Answer]]) -> list[Answer]:
        """One round, with a message for each worker as a whole."""
        return self._round(dict(enumerate(messages)))

    def _round(self, messages: Mapping[int, Message[Answer]]) -> list[Answer]:
        # Worker 0 may be this process, so the others are set going first.
        for worker, message in reversed(list(messages.items())):
            if self.transport.can_replace:
                self._sent[worker].append(message)
            self._send(worker, message)
        answers = []
        for worker in messages:
            if isinstance(answer := self._answer(worker), Exception):
                raise answer
            answers.append(answer)
        return answers

    def _send(self, worker: int, message: Message[Any]) -> None:
        self._debts[worker] = _Debt(message, self.transport.send(worker, message))

    def _answer(self, worker: int) -> Any:
        """After a TimeoutError the worker goes on, and the next solve collects what it owes."""
        to_replay: list[Message[Any]] = []
        while True:
            try:
                least = time.monotonic() + self._grace / 2
                answer = self._debts[worker].wait(max(self._deadline, least))
            except WorkerLost:
                self._replace(worker)
                to_replay = list(self._sent[worker])
                continue
            del self._debts[worker]
            if not to_replay:
                return answer
            self._send(worker, to_replay.pop(0))

    def _replace_if_silent(self, worker: int) -> None:
        try:
            self._debts[worker].wait(time.monotonic() + _GLANCE)
        except (TimeoutError, WorkerLost):
            self._replace(worker)

    def _replace(self, worker: int) -> None:
        self.replacements += 1
        if self.replacements > _MOST_REPLACEMENTS:
            raise WorkerLost(f"worker {worker} was lost {self.replacements} times")
        self.transport.replace(worker)
        self._send(worker, self._placings[worker])
