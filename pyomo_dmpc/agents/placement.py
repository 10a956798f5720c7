"""Place subsystems on workers once, route each round to them, and restore a lost worker."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyomo_dmpc.agents.host import Answer, Message, Place, ToEach
from pyomo_dmpc.agents.transports.base import Transport, WorkerLost

#: A worker that dies more often in one solve is probably killed by its own subsystems.
_MOST_REPLACEMENTS = 3
#: A healthy worker stops by itself at the time limit, and needs so many seconds to say so.
_GRACE = 2.0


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
        #: Of the current solve.
        self._deadline, self.replacements = math.inf, 0
        self._sent: list[list[Message[Any]]] = []

    def begin_solve(self, deadline: float) -> None:
        self._deadline, self.replacements = deadline + _GRACE, 0
        self._sent = [[] for _ in self.groups]
        if not self._is_placed:
            waits = [self.transport.send(*placing) for placing in enumerate(self._placings)]
            for worker, wait in enumerate(waits):
                self._answer(worker, wait)
            self._is_placed = True

    def ask(self, messages: Mapping[int, Message[Answer]]) -> dict[int, Answer]:
        """One round with the numbered subsystems."""
        shares = [{i: messages[i] for i in group if i in messages} for group in self.groups]
        answers = self._round({worker: ToEach(own) for worker, own in enumerate(shares) if own})
        return dict(sorted(pair for own in answers for pair in own.items()))

    def ask_workers(self, messages: Sequence[Message[Answer]]) -> list[Answer]:
        """One round, with a message for each worker as a whole."""
        return self._round(dict(enumerate(messages)))

    def _round(self, messages: Mapping[int, Message[Answer]]) -> list[Answer]:
        waits = {}
        # Worker 0 may be this process, so the others are set going first.
        for worker, message in reversed(list(messages.items())):
            if self.transport.can_replace:
                self._sent[worker].append(message)
            waits[worker] = self.transport.send(worker, message)
        return [self._answer(worker, waits[worker]) for worker in messages]

    def _answer(self, worker: int, wait: Callable[[float], Any]) -> Any:
        while True:
            try:
                answer = wait(max(self._deadline, time.monotonic() + _GRACE / 2))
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
            for message in [self._placings[worker], *self._sent[worker]]:
                answer = self.transport.send(worker, message)(deadline)
            return answer

        return wait
