"""The workers' side of the methods that split the inputs, and the messages that they answer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_dmpc.agents.host import Message
from pyomo_dmpc.coordination.cooperative.plans import Plan, PlanningProblem, Proposal, basis_of
from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.nlp.compiled import CompiledNlp
from pyomo_dmpc.nlp.program import Program, SubproblemValues


@dataclass
class PlayerModel:
    """A programme, the positions of its moves, and the rows that determine its other variables."""

    program: Program
    moves: Indices
    is_dynamics: Mask


@dataclass
class LoadPlant(Message[None]):
    """The numbers of a solve, for players that all hold the whole plant."""

    data: SubproblemValues


@dataclass
class Propose(Message[dict[int, Proposal]]):
    """Each player lowers the plant's cost from its point, along its own blocks of moves."""

    tasks: Mapping[int, tuple[Array, Indices]]
    newton: bool


@dataclass
class Predict(Message[dict[int, Array]]):
    """Each player solves its own unit with the interactions frozen and priced, and gives its step.

    The prices act only through the plant's gradient in its moves, so it gets that with its numbers.
    """

    tasks: Mapping[int, tuple[SubproblemValues, Array]]
    gamma: float


class Players:
    """Those of one worker."""

    def __init__(self, models: Mapping[int, PlayerModel]) -> None:
        self._models = models
        programs = {id(model.program): model.program for model in models.values()}
        self._compiled = {key: CompiledNlp(program) for key, program in programs.items()}
        self._plant: PlanningProblem | None = None

    def answer(self, message: Message[Any]) -> Any:
        match message:
            case LoadPlant(data):
                self._plant = self._loaded(next(iter(self._models)), data)
                return None
            case Propose(tasks, newton) if self._plant is not None:
                return _proposals(self._plant, tasks, newton)
            case Predict(tasks, gamma):
                return {i: self._predicted(i, *task, gamma) for i, task in tasks.items()}
        raise TypeError(f"The players cannot answer {type(message).__name__} now.")

    def _loaded(self, player: int, data: SubproblemValues) -> PlanningProblem:
        model = self._models[player]
        start = self._compiled[id(model.program)].load(data)
        return PlanningProblem(start, model.moves, model.is_dynamics)

    def _predicted(
        self, player: int, data: SubproblemValues, gradient: Array, gamma: float
    ) -> Array:
        unit = self._loaded(player, data)
        step, _ = Plan(unit, unit.start).best_step(np.eye(len(gradient)), True, gradient, 1 + gamma)
        return step[unit.moves]


def _proposals(
    plant: PlanningProblem, tasks: Mapping[int, tuple[Array, Indices]], newton: bool
) -> dict[int, Proposal]:
    # Players of one neighbourhood start from the same array, and so share its factorisation.
    plans, proposals = dict[int, Plan](), {}
    for i, (x, blocks) in tasks.items():
        if id(x) not in plans:
            plant.rescale(point := plant.instance.at(x))
            plans[id(x)] = Plan(plant, point)
        better, binding = plans[id(x)].descended(basis_of(blocks), newton)
        proposals[i] = Proposal(better.moves - x[plant.moves], better.cost, binding)
    return proposals
