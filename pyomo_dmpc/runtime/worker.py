"""The subsystems that live in one place."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from pyomo_dmpc.agents.member import Member
from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.nlp.players import Players
from pyomo_dmpc.nlp.program import Program
from pyomo_dmpc.nlp.relaxed import Relaxed
from pyomo_dmpc.nlp.subproblem import Subproblem
from pyomo_dmpc.nlp.threads import blas_threads

#: A method of Host, and its arguments.
Message = tuple[str, tuple[Any, ...]]


class Worker:
    """``parts`` maps numbers to a programme, its shared variables, and which of them it owns."""

    def __init__(self, parts: Mapping[int, tuple[Program, Indices, Mask]]) -> None:
        self._parts = parts

    @cached_property
    def subproblems(self) -> dict[int, Subproblem | Relaxed]:
        return {
            i: (Subproblem if program.relaxation is None else Relaxed)(program, shared)
            for i, (program, shared, _) in self._parts.items()
        }

    @cached_property
    def players(self) -> Players:
        """For these, ``parts`` has a programme, its moves and its dynamics."""
        return Players(self._parts)

    @cached_property
    def member(self) -> Member:
        return Member([program for program, _, _ in self._parts.values()], self._solutions)

    def _solutions(self, consensus: list[Array]) -> list[Point]:
        pairs = zip(self.subproblems.values(), consensus, strict=True)
        return [subproblem.solution(shared) for subproblem, shared in pairs]


class Host:
    """Answers the coordinator's messages."""

    def place(self, parts: Mapping[int, tuple[Program, Indices, Mask]]) -> None:
        self._parts, self._worker = parts, Worker(parts)

    def direct(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        """For parts that are no programmes, and answer by themselves."""
        return {i: getattr(self._parts[i], method)(*given) for i, given in arguments.items()}

    def each(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        subproblems = self._worker.subproblems
        return {i: getattr(subproblems[i], method)(*given) for i, given in arguments.items()}

    def together(self, method: str, arguments: tuple[Any, ...]) -> Any:
        owner, _, name = method.rpartition(".")
        return getattr(getattr(self._worker, owner), name)(*arguments)

    def answer(self, message: Message) -> Any:
        return getattr(self, message[0])(*message[1])

    def answer_remotely(self, message: Message) -> Any:
        """Workers run side by side, so each keeps to one thread. An exception is returned."""
        try:
            with blas_threads(1):
                return self.answer(message)
        except Exception as error:
            return error
