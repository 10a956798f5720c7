"""Subsystems in this process."""

from collections.abc import Callable
from typing import Any

from pyomo_dmpc.runtime.worker import Host, Message


class Serial:
    size = 1
    can_be_lost = False

    def __init__(self) -> None:
        self._host = Host()

    def send(self, worker: int, message: Message) -> Callable[[float], Any]:
        return lambda _: self._host.answer(message)

    def replace(self, worker: int) -> None:
        self._host = Host()

    def close(self) -> None:
        """There is nothing to end."""
