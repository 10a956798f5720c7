"""The subsystems that one worker holds: each as an agent, and all together as a team's member.

As a ``Member`` they form one programme, for the interior point and the KKT check. An agent with a
relaxation only prices some of its bounds and rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyomo_dmpc.agents.host import Message
from pyomo_dmpc.agents.member import Member
from pyomo_dmpc.agents.messages import (
    GetPoint,
    GetSensitivity,
    LoadSubproblem,
    SolveSubproblem,
    UpdateRelaxation,
)
from pyomo_dmpc.agents.relaxed import RelaxedProgram, RelaxedSubproblem
from pyomo_dmpc.agents.subproblem import Subproblem
from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.nlp.compiled import CompiledNlp
from pyomo_dmpc.nlp.program import Program


@dataclass
class Subsystem:
    """All that a worker is told of a subsystem when that is placed there."""

    program: Program
    #: The positions of the shared variables among the programme's.
    shared: Indices


class Agent:
    """Answers for one subsystem. Each solve begins with ``LoadSubproblem``."""

    def __init__(self, subsystem: Subsystem) -> None:
        program, self._shared = subsystem.program, subsystem.shared
        relaxation = program.relaxation
        self._compiled = RelaxedProgram(program, relaxation) if relaxation else CompiledNlp(program)
        self._subproblem: Subproblem | RelaxedSubproblem | None = None

    def answer(self, message: Message[Any]) -> Any:
        match message, self._subproblem:
            case LoadSubproblem() as load, _:
                self._subproblem = self._loaded(load)
                return self._subproblem.start
            case SolveSubproblem() as request, Subproblem() | RelaxedSubproblem() as subproblem:
                return subproblem.solve(request)
            case GetPoint(consensus), Subproblem() | RelaxedSubproblem() as subproblem:
                return subproblem.point(consensus)
            case GetSensitivity(), Subproblem() as subproblem:
                return subproblem.sensitivity()
            case UpdateRelaxation(), RelaxedSubproblem() as subproblem:
                return subproblem.update_multipliers()
        raise TypeError(f"This subsystem cannot answer {type(message).__name__} now.")

    def _loaded(self, load: LoadSubproblem) -> Subproblem | RelaxedSubproblem:
        earlier: Any = self._subproblem if load.warm else None
        if isinstance(self._compiled, RelaxedProgram):
            return RelaxedSubproblem(self._compiled, self._shared, load, earlier)
        return Subproblem(self._compiled, self._shared, load, earlier)


class Worker:
    """Agents and member are compiled at first use, since a solver may need only one of them."""

    def __init__(self, subsystems: Mapping[int, Subsystem]) -> None:
        self._subsystems = subsystems

    def __getitem__(self, number: int) -> Agent:
        return self._agents[number]

    def answer(self, message: Message[Any]) -> Any:
        return self._member.answer(message)

    @cached_property
    def _agents(self) -> dict[int, Agent]:
        return {i: Agent(subsystem) for i, subsystem in self._subsystems.items()}

    @cached_property
    def _member(self) -> Member:
        return Member([own.program for own in self._subsystems.values()], self._latest_points)

    def _latest_points(self, consensus: list[Array]) -> list[Point]:
        pairs = zip(self._agents.values(), consensus, strict=True)
        return [agent.answer(GetPoint(shared)) for agent, shared in pairs]
