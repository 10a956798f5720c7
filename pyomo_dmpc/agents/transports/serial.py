"""Subsystems in this process."""

from collections.abc import Callable
from typing import Any

from pyomo_dmpc.agents.host import Host, Message
from pyomo_dmpc.agents.transports.base import Transport


class Serial(Transport):
    size = 1
    is_local = True

    def __init__(self) -> None:
        self._host = Host()

    def send(self, worker: int, message: Message[Any]) -> Callable[[float], Any]:
        return lambda _: self._host.answer(message)
