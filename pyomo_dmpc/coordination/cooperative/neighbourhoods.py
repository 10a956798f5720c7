"""Cooperative MPC: all subsystems lower the plant's cost, each with its own inputs.

Source: B. T. Stewart, *Plantwide Cooperative Distributed Model Predictive Control*, PhD thesis,
University of Wisconsin-Madison, 2010, chapters 3, 4 and 6.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pyomo_dmpc.coordination.cooperative.plans import Plan, Proposal, basis_of
from pyomo_dmpc.coordination.cooperative.subspace import Subspace
from pyomo_dmpc.core.arrays import TINY, Array, Indices

#: By subsystem, the point that it starts from and its blocks of moves.
Tasks = Mapping[int, tuple[Array, Indices]]


class _Neighbourhood:
    """Subsystems that exchange their plans at every iteration. Outsiders' moves stay frozen."""

    def __init__(
        self, members: Sequence[int], plan: Plan, owners: Indices, blocks: Indices, accelerate: bool
    ) -> None:
        self.members, self.plan, self._owners = members, plan, owners
        self._blocks = np.where(np.isin(owners, members), blocks, -1)
        self._coupled, self._binding = np.zeros(len(owners), bool), np.zeros(len(plan.excess), bool)
        self._subspace = Subspace() if accelerate else None

    def tasks(self) -> Tasks:
        """Where a limit couples inputs, all optimise them. Else the iteration could stall there."""
        self._coupled |= self.plan.coupled_moves(self._binding, self._owners)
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


class Neighbourhoods:
    """``groups`` has the subsystems and the draft of each. They last met at the plan ``exchanged``.

    ``owners`` has each move's subsystem, and ``blocks`` says which may change, and which together.
    """

    def __init__(
        self,
        exchanged: Plan,
        groups: Sequence[tuple[Sequence[int], Plan]],
        owners: Indices,
        blocks: Indices,
        ask: Callable[[Tasks], Mapping[int, Proposal]],
        accelerate: bool,
    ) -> None:
        self.exchanged, self._ask = exchanged, ask
        self._groups = [_Neighbourhood(*group, owners, blocks, accelerate) for group in groups]
        self._subspace = Subspace() if accelerate else None

    @property
    def drafts(self) -> list[Plan]:
        return [group.plan for group in self._groups]

    def iterate(self) -> Plan:
        """One round in each. Returns their blend (4.4.4), in which each counts by its size."""
        answers = self._ask({i: task for own in self._groups for i, task in own.tasks().items()})
        for group in self._groups:
            group.advance(answers)
        if len(self._groups) == 1:
            return self._groups[0].plan
        sizes = np.array([len(group.members) for group in self._groups])
        change = sizes / sizes.sum() @ self._changes()
        return self.exchanged.moved(change, change[:, None] + TINY) or self.exchanged

    def exchange(self, blend: Plan) -> Plan:
        """All go on from the blend, or from a better combination of their drafts."""
        if self._subspace is not None:
            blend = self._subspace.improve(self.exchanged, self._changes(), blend)
        self.exchanged = blend
        for group in self._groups:
            group.plan = blend
        return blend

    def _changes(self) -> list[Array]:
        return [draft.moves - self.exchanged.moves for draft in self.drafts]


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
