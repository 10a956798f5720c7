"""Run a method that asks questions, in a worker that can only answer them.

The method runs in a thread of its own, but never at the same time as its caller: each question
suspends it, and is returned as the answer to the coordinator's last message.
"""

import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.team import HubRequest


class _Abandoned(BaseException):
    """Unwinds a method whose coordinator has started another."""


class Relay:
    def __init__(self) -> None:
        self._answers: SimpleQueue[Any] = SimpleQueue()
        self._messages: SimpleQueue[Any] = SimpleQueue()

    def begin(
        self, method: Callable[[Callable[[HubRequest], Any]], Termination]
    ) -> HubRequest | Termination:
        self._answers.put(_Abandoned())
        self._answers, self._messages = answers, messages = SimpleQueue[Any](), SimpleQueue[Any]()

        def ask(request: HubRequest) -> Any:
            messages.put(request)
            if isinstance(answer := answers.get(), _Abandoned):
                raise answer
            return answer

        def run() -> None:
            try:
                messages.put(method(ask))
            except BaseException as error:
                messages.put(error)

        threading.Thread(target=run, name="dmpc-member", daemon=True).start()
        return self._next_message()

    def resume(self, answer: Any) -> HubRequest | Termination:
        self._answers.put(answer)
        return self._next_message()

    def _next_message(self) -> HubRequest | Termination:
        message: HubRequest | Termination | BaseException = self._messages.get()
        if isinstance(message, BaseException):
            raise message
        return message
