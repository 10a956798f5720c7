"""The subsystems as a consensus method sees them: rounds of solves, and the copies' scales."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_dmpc.agents.host import Answer, Message
from pyomo_dmpc.agents.messages import (
    GetPoint,
    GetSensitivity,
    LoadSubproblem,
    LocalSolution,
    SolveSubproblem,
    UpdateRelaxation,
)
from pyomo_dmpc.agents.placement import Placement
from pyomo_dmpc.coordination.layout import CopyLayout
from pyomo_dmpc.coordination.subproblems import exact_tolerance, require_in_time, require_solved
from pyomo_dmpc.core.arrays import Array, max_by, max_norm
from pyomo_dmpc.core.attempt import Goal
from pyomo_dmpc.core.iteration_log import IterationLog
from pyomo_dmpc.nlp.cost_size import CostSize

#: A variable this far below its scale is as good as zero in its stream.
_AS_GOOD_AS_ZERO = 1e-4
#: New scales restart an acceleration. So they are only adopted if one has grown or shrunk by these
#: factors, and none falls by more than the third at a time.
_GROWN, _SHRUNK, _LARGEST_FALL = 2, 10, 3
#: Prices that nearly cancel are judged against this share of their own size as well.
_SHARE_OF_PRICES = 1e-2


@dataclass
class ConsensusIterate:
    """What every method can start from, in the user's units.

    The Lagrangian is ``f + prices'(s - E consensus)``. Each variable's prices add up to zero.
    """

    consensus: Array
    prices: Array
    penalty: float


@dataclass
class Round:
    """The subsystems' answers. Each is optimal for ``f_i + prices'(s_i)``."""

    shared: Array
    prices: Array
    penalty: float
    replies: list[LocalSolution]

    @property
    def cost(self) -> CostSize:
        return CostSize.total([reply.cost for reply in self.replies])


class Residuals(NamedTuple):
    """Relative measures, whose largest is a forecast of the KKT check."""

    #: The mismatch between copies, the imbalance of their prices, and what the mismatch is worth.
    primal: float
    dual: float
    gap: float


class Coordinator:
    """Lasts for one solve. It begins with a round of ``loads``, which describes the start."""

    def __init__(
        self,
        placement: Placement,
        layout: CopyLayout,
        loads: Sequence[LoadSubproblem],
        goal: Goal,
        log: IterationLog,
    ) -> None:
        self._placement, self.layout, self.goal, self.log = placement, layout, goal, log
        self._everyone = range(len(layout.slices))
        replies = list(self._round(dict(enumerate(loads))).values())
        shared = np.concatenate([reply.shared for reply in replies])
        self.latest = self.first = Round(shared, np.zeros(len(shared)), 0.0, replies)
        #: The scale of each shared variable, and of the cost.
        self.scale = self.measured_scale(self.first)
        self.cost_scale = self.first.cost.typical
        #: The tolerance of an exact subproblem solve, and a factor on the cost's scale in it.
        self.exact_tolerance, self.sharpness = exact_tolerance(goal.tolerance), 1.0
        self.iterations = 0
        #: By subsystem, the attempts of its subsolver that failed.
        self.failures: Counter[int] = Counter()

    @property
    def copy_scale(self) -> Array:
        return self.scale[self.layout.variable]

    def measured_scale(self, answers: Round) -> Array:
        """A variable that is zero in one stream takes its scale from the others."""
        layout = self.layout
        guesses = np.concatenate([reply.scale for reply in answers.replies])
        for reply, own in zip(answers.replies, layout.slices, strict=True):
            # A reader that knows nothing of a variable leaves its scale to the owner.
            guesses[own][~layout.owned[own] & reply.unscaled] = 0
        scale, magnitude = layout.largest(guesses), layout.largest(np.abs(answers.shared))
        of_kind = max_by(magnitude, layout.kind, layout.size)[layout.kind]
        return np.where(magnitude < _AS_GOOD_AS_ZERO * scale, np.maximum(scale, of_kind), scale)

    def rescale(self, answers: Round) -> bool:
        """Adopt the scales of ``answers`` if they are far from those in use, and say whether."""
        measured = self.measured_scale(answers)
        changed = bool(np.any((measured > _GROWN * self.scale) | (measured < self.scale / _SHRUNK)))
        if changed:
            self.scale = np.maximum(measured, self.scale / _LARGEST_FALL)
        return changed

    def solve(self, target: Array, penalty: float, **fields: Any) -> Round:
        """One round: each subsystem minimises ``cost + penalty/2 |(copies - target) / scale|^2``.

        ``target``, ``copy_scale`` and the round's ``shared`` have an entry for each copy.
        ``fields`` are further ones of ``SolveSubproblem``. Raises ``SubproblemError``.
        """
        weight = penalty / self.copy_scale**2
        if self.iterations:
            move = target + self.latest.prices / weight - self.latest.shared
            distance = max_norm(move / self.copy_scale)
        else:
            distance = max(reply.violation for reply in self.first.replies)
        replies = self.ask(self._everyone, target, weight, distance=distance, **fields)
        require_solved(replies)
        shared = np.concatenate([reply.shared for reply in replies.values()])
        self.latest = Round(shared, weight * (shared - target), penalty, list(replies.values()))
        return self.latest

    def ask(
        self, subsystems: Sequence[int], target: Array, weight: Array, **fields: Any
    ) -> dict[int, LocalSolution]:
        """One round with some of the subsystems, which may fail. Arrays are over all copies."""
        self.log.enforce_deadline()
        fields.setdefault("cost_scale", self.cost_scale * self.sharpness)
        fields.setdefault("tolerance", self.exact_tolerance)
        whole = SolveSubproblem(target, weight, self.copy_scale, **fields)
        replies = self._round({i: whole.restricted(self.layout.slices[i]) for i in subsystems})
        self.failures += Counter({i: reply.failures for i, reply in replies.items()})
        require_in_time(replies)
        return replies

    def with_sensitivities(self, answers: Round) -> Round:
        """One round: add the subsystems' sensitivities to their latest answers."""
        found = self._round(dict.fromkeys(self._everyone, GetSensitivity()))
        replies = [replace(reply, sensitivity=found[i]) for i, reply in enumerate(answers.replies)]
        return replace(answers, replies=replies)

    def update_relaxations(self) -> float:
        """One round: step the multipliers of what is relaxed, and return its largest violation."""
        return max(self._round(dict.fromkeys(self._everyone, UpdateRelaxation())).values())

    def agreed_copies(self) -> list[Array]:
        """For each subsystem, its latest copies at their means."""
        copies = self.layout.mean(self.latest.shared)[self.layout.variable]
        return [copies[own] for own in self.layout.slices]

    def latest_values(self) -> list[Array]:
        """One round: all variables of each subsystem, with the copies at their means."""
        points = self._round(dict(enumerate(map(GetPoint, self.agreed_copies()))))
        return [point.x for point in points.values()]

    def iterate_at(self, answers: Round) -> ConsensusIterate:
        consensus, prices = self.layout.mean(answers.shared), self.layout.mismatch(answers.prices)
        return ConsensusIterate(consensus, prices, answers.penalty)

    def residuals(self, answers: Round) -> Residuals:
        layout, cost = self.layout, answers.cost
        mismatch = layout.mismatch(answers.shared)
        primal = max_norm(mismatch / self.copy_scale)
        if not self.goal.priced:
            return Residuals(primal, 0.0, 0.0)
        prices = answers.prices.copy()
        for reply, own in zip(answers.replies, layout.slices, strict=True):
            if reply.prices is not None:
                prices[own] = reply.prices
        allowance = cost.unit / self.scale + _SHARE_OF_PRICES * layout.total(np.abs(prices))
        dual = max_norm(layout.total(prices) / allowance)
        return Residuals(primal, dual, float(abs(prices @ mismatch) / cost.resolution))

    def _round(self, messages: Mapping[int, Message[Answer]]) -> dict[int, Answer]:
        with self.log.round():
            return self._placement.ask(messages)
