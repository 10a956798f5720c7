"""The subsystems of the methods that split the inputs."""

from collections.abc import Mapping

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.exchange.plans import Proposal, basis_of
from pyomo_dmpc.nlp.program import Data, Program
from pyomo_dmpc.nlp.reduced import Plan, Reduced


class Players:
    """``parts`` has each one's programme, moves and dynamics. Those with the same, share it."""

    def __init__(self, parts: Mapping[int, tuple[Program, Indices, Mask]]) -> None:
        distinct = {id(part[0]): part for part in parts.values()}
        plants = {key: Reduced(*part) for key, part in distinct.items()}
        self._plants = {i: plants[id(part[0])] for i, part in parts.items()}

    def load(self, data: Data) -> None:
        """For players that all hold the whole plant."""
        next(iter(self._plants.values())).load(data)

    def propose(
        self, tasks: Mapping[int, tuple[Array, Indices]], newton: bool
    ) -> dict[int, Proposal]:
        """Each lowers the plant's cost from its point, along its own blocks of moves."""
        plans, proposals = dict[int, Plan](), {}
        for i, (x, blocks) in tasks.items():
            plant = self._plants[i]
            if id(x) not in plans:
                plant.rescale(view := plant.instance.at(x))
                plans[id(x)] = Plan(plant, view)
            better, binding = plans[id(x)].descended(basis_of(blocks), newton)
            proposals[i] = Proposal(better.moves - x[plant.moves], better.cost, binding)
        return proposals

    def predict(self, tasks: Mapping[int, tuple[Data, Array]], gamma: float) -> dict[int, Array]:
        """Each solves its own unit, with the interactions frozen and priced.

        The prices act only through the plant's gradient in its moves, so that is what it gets.
        """
        changes = {}
        for i, (data, gradient) in tasks.items():
            plant = self._plants[i]
            plan = Plan(plant, plant.load(data))
            step, _ = plan.best_step(np.eye(len(gradient)), True, gradient, 1 + gamma)
            changes[i] = step[plant.moves]
        return changes
