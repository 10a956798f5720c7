"""Cooperative MPC: all subsystems lower the plant's cost, each with its own inputs.

Source: B. T. Stewart, *Plantwide Cooperative Distributed Model Predictive Control*, PhD thesis,
University of Wisconsin-Madison, 2010, chapters 3, 4 and 6.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pyomo_dmpc.algorithms.subspace import Subspace
from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.exchange.plans import Plan, Proposal, basis_of

#: One round: subsystems to their points and blocks of moves, and their answers.
Ask = Callable[[Mapping[int, tuple[Array, Indices]]], Mapping[int, Proposal]]


class Neighbourhood:
    """Subsystems that exchange their plans at every iteration. Outsiders' moves stay frozen.

    ``owners`` has each move's subsystem, and ``blocks`` says which may change, and which together.
    """

    def __init__(
        self, members: Sequence[int], plan: Plan, owners: Indices, blocks: Indices, accelerate: bool
    ) -> None:
        self.members, self.plan, self._owners = members, plan, owners
        self._blocks = np.where(np.isin(owners, members), blocks, -1)
        self._coupled, self._binding = np.zeros(len(owners), bool), np.zeros(len(plan.excess), bool)
        self._subspace = Subspace() if accelerate else None

    def tasks(self) -> dict[int, tuple[Array, Indices]]:
        """Where a limit couples inputs, all optimise them. Else the iteration could stall there."""
        self._coupled |= self.plan.coupled(self._binding, self._owners)
        coupled = np.isin(self._blocks, self._blocks[self._coupled])
        blocks = {
            i: np.where((self._owners == i) | coupled, self._blocks, -1) for i in self.members
        }
        return {i: (self.plan.x, own) for i, own in blocks.items() if own.max(initial=-1) >= 0}

    def advance(self, answers: Mapping[int, Proposal]) -> None:
        proposals = [answers[i] for i in self.members if i in answers]
        if not proposals:
            return
        self._binding = np.any([proposal.binding for proposal in proposals], axis=0)
        better = _combined(self.plan, proposals, basis_of(self._blocks))
        if self._subspace is not None:
            better = self._subspace.improve(self.plan, [p.change for p in proposals], better)
        self.plan = better


def iterate(neighbourhoods: Sequence[Neighbourhood], ask: Ask) -> None:
    answers = ask({i: task for group in neighbourhoods for i, task in group.tasks().items()})
    for group in neighbourhoods:
        group.advance(answers)


def blended(exchanged: Plan, neighbourhoods: Sequence[Neighbourhood]) -> Plan:
    """Equation (4.4.4). Each neighbourhood counts by its share of the subsystems."""
    if len(neighbourhoods) == 1:
        return neighbourhoods[0].plan
    sizes = np.array([len(group.members) for group in neighbourhoods])
    change = sizes / sizes.sum() @ [group.plan.moves - exchanged.moves for group in neighbourhoods]
    return exchanged.moved(change, change[:, None] + 1e-300) or exchanged


def _combined(plan: Plan, proposals: Sequence[Proposal], basis: Array) -> Plan:
    """The mean step. While it is worse than convexity promises, the worst proposal is dropped."""
    ranked = sorted(proposals, key=lambda proposal: proposal.cost)
    while ranked:
        trial = plan.moved(np.mean([proposal.change for proposal in ranked], axis=0), basis)
        promised = np.mean([proposal.cost for proposal in ranked])
        if trial is not None and trial.cost <= promised + 2 * plan.noise:
            return trial
        ranked.pop()
    return plan
