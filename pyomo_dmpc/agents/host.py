"""The receiving end of a transport. It holds what was placed there, and hands it the messages."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from pyomo_dmpc.nlp.threads import blas_threads

Answer = TypeVar("Answer")


class Message(Generic[Answer]):
    """A message is plain data. Its recipient has a method ``answer``, which returns an Answer."""


@dataclass
class Place(Message[None]):
    """From now on, the recipient is ``build(parts)``. The parts are numbered subsystems."""

    build: Callable[[Mapping[int, Any]], Any]
    parts: Mapping[int, Any]


@dataclass
class ToEach(Message[dict[int, Answer]]):
    """Messages for single subsystems. Number ``i`` goes to ``recipient[i]``."""

    messages: Mapping[int, Message[Answer]]


class Host:
    def __init__(self) -> None:
        self._recipient: Any = None

    def answer(self, message: Message[Any]) -> Any:
        match message:
            case Place(build, parts):
                self._recipient = build(parts)
                return None
            case ToEach(messages):
                return {i: self._recipient[i].answer(own) for i, own in messages.items()}
        return self._recipient.answer(message)

    def answer_remotely(self, message: Message[Any]) -> Any:
        """Workers run side by side, so each keeps to one thread. An exception is returned."""
        try:
            with blas_threads(1):
                return self.answer(message)
        except Exception as error:
            return error
