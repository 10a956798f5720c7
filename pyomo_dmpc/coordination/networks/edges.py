"""Subsystems that agree over edges, with no consensus variable.

An edge joins a copy to its original, ``r = copy - original``, and adds ``w (nu r + mu r^2 / 2)`` to
the cost, where ``w`` is the quadrature weight. Source: M. A. S. de Aguiar, *Distributed Optimal
Control of DAE Systems*, PhD thesis, UFSC and NTNU, 2022, chapter 3.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_dmpc.agents.messages import StartFrom
from pyomo_dmpc.coordination.consensus.coordinator import ConsensusIterate, Coordinator, Round
from pyomo_dmpc.coordination.consensus.method import Iteration
from pyomo_dmpc.coordination.subproblems import SubproblemError
from pyomo_dmpc.core.arrays import Array, max_norm, sum_by
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.status import Status

#: A subsystem that fails keeps its last solution, but only this many times in a row.
_MOST_FAILURES = 2
#: A mismatch this many times the largest of the first iterations means divergence.
_DIVERGED, _FIRST_ITERATIONS = 1e3, 3
#: As in the classical method of multipliers, a penalty rises unless the violation falls by this
#: factor (Bertsekas, Nonlinear Programming, section 4.2). That of the relaxed rows rises by it too.
ENOUGH_FALL = 4
#: The published test that ends sweeps under frozen multipliers: the Lagrangian's relative fall.
_SETTLED = 1e-4

#: What a method on edges yields. Its iterate stays in its ``Edges``.
Sweeps = Iterator[Iteration | Termination]


@dataclass
class EdgeSettings:
    #: The quadrature weight of each shared variable.
    weights: Array
    #: Whether penalties are in the model's own units, as published, and not in scaled ones.
    as_published: bool
    acceleration: str
    rho: float | None
    stop_below: float | None
    #: Subsystems that solve at the same time, in the order of a sweep.
    blocks: list[list[int]]
    #: Whether a zero-cost node sits on each edge.
    decoupled: bool
    relaxes: bool


class Edges:
    """Prices are ``w nu``. With inserted nodes, the readers' and the owners' halves differ."""

    def __init__(
        self, coordinator: Coordinator, start: ConsensusIterate, settings: EdgeSettings
    ) -> None:
        self.coordinator, self.settings, self.penalty = coordinator, settings, start.penalty
        layout = coordinator.layout
        self._reader, self._source = layout.edges()
        self._values = start.consensus[layout.variable]
        self._prices = np.array([start.prices[self._reader]] * 2)
        #: The values of the inserted nodes.
        self._middle = self._values[self._source]
        self._first_gaps = coordinator.copy_scale[self._reader]
        #: By copy, the price at which its subsystem's latest solution is optimal.
        self._paid, self._replies = start.prices.copy(), list(coordinator.latest.replies)
        self._failures = np.zeros(len(self._replies), int)
        self._unsolved = set(range(len(self._replies)))
        #: The largest scaled move of the last sweep.
        self._moved = 1.0
        #: The penalty on relaxed equations and bounds, and their worst violation when updated.
        self._relaxation, self._relaxed_violation = start.penalty, np.inf if settings.relaxes else 0
        weights = settings.weights[layout.variable[self._reader]]
        # The first time point has no weight, but must agree all the same.
        self._weights = np.where(weights > 0, weights, weights.min(initial=1, where=weights > 0))
        if not settings.as_published and len(weights):
            self._weights /= self._weights.mean()

    @property
    def mismatch(self) -> float:
        """The largest ``|r|``, in the units of the penalty."""
        return float(max(max_norm(self._gaps / self._scale), self._relaxed_violation))

    @property
    def imbalance(self) -> float:
        """The dual residual (278): the penalty times the change in what was read too early."""
        layout = self.coordinator.layout
        total = layout.total(self._paid)[layout.variable[self._reader]]
        return max_norm(total * self._scale / self._weights)

    @property
    def lagrangian(self) -> float:
        """Each edge counts once."""
        halves = self._halves() if self.settings.decoupled else self._halves()[:1]
        priced = (self._prices[: len(halves)] + self._stiffness * halves / 2) * halves
        return float(priced.sum() + sum(r.cost.value + r.relaxed_cost for r in self._replies))

    def sweep(self, blocks: Sequence[Sequence[int]], proximal: float = 0.0) -> None:
        """The blocks solve in turn, each against the newest values of the others."""
        before = self._values.copy()
        for block in blocks:
            self._solve(block, proximal)
        if self.settings.decoupled:
            mean = (self._values[self._reader] + self._values[self._source]) / 2
            self._middle = mean + np.subtract(*self._prices) / (2 * self._stiffness)
        self._moved = max_norm((self._values - before) / self.coordinator.copy_scale)
        self.coordinator.latest = Round(
            self._values.copy(), self._paid.copy(), self.penalty, self._replies.copy()
        )

    def settle(
        self,
        blocks: Callable[[], list[list[int]]],
        most: int,
        step: str,
        is_done: Callable[[], bool] | None = None,
    ) -> Sweeps:
        """Sweep with frozen multipliers. The last sweep is left for the caller to count."""
        before = np.inf
        for left in reversed(range(most)):
            self.sweep(blocks())
            now = self.lagrangian
            has_settled = before - now < _SETTLED * abs(now) if is_done is None else is_done()
            if has_settled or not left or self.coordinator.layout.size == 0:
                return
            yield from self.end_iteration(step, now, is_updated=False)
            before = now

    def update_multipliers(self, share: float = 1.0) -> None:
        """With the penalty that was just used."""
        self._prices += share * self._stiffness * self._halves()
        if self.settings.relaxes:
            aim = max(self._relaxed_violation / ENOUGH_FALL, self.coordinator.goal.tolerance)
            self._relaxed_violation = self.coordinator.update_relaxations()
            # Unlike a stiff edge, a stiff relaxation does not slow the sweeps.
            if self._relaxed_violation > aim:
                self._relaxation *= ENOUGH_FALL

    def end_iteration(self, step: str, lagrangian: float, is_updated: bool) -> Sweeps:
        """Count the last sweep as an iteration. ``is_updated`` is said of the multipliers."""
        coordinator, mismatch, gaps = self.coordinator, self.mismatch, np.abs(self._gaps)
        is_exact = (
            self._relaxed_violation <= coordinator.goal.tolerance and not self._failures.any()
        )
        details = {"mismatch": mismatch, "lagrangian": lagrangian}
        yield Iteration(coordinator.latest, step, is_exact, details)
        if coordinator.iterations < _FIRST_ITERATIONS:
            self._first_gaps = np.maximum(self._first_gaps, gaps)
        if np.any(gaps > _DIVERGED * self._first_gaps.max(initial=0)):
            yield Termination(Status.DIVERGED)
        if is_updated and mismatch < (self.settings.stop_below or 0):
            yield Termination(Status.APPROXIMATE)
        if is_updated and not self.settings.as_published:
            coordinator.rescale(coordinator.latest)

    @property
    def _gaps(self) -> Array:
        return self._values[self._reader] - self._values[self._source]

    @property
    def _scale(self) -> Array | float:
        return 1.0 if self.settings.as_published else self.coordinator.copy_scale[self._reader]

    @property
    def _stiffness(self) -> Array:
        return np.asarray(self.penalty * self._weights / self._scale**2)

    def _far_ends(self) -> tuple[Array, Array]:
        """What the readers, and what the owners, are pulled towards."""
        if self.settings.decoupled:
            return self._middle, self._middle
        return self._values[self._source], self._values[self._reader]

    def _halves(self) -> Array:
        """``r`` as the readers and as the owners see it."""
        of_reader, of_source = self._far_ends()
        return np.array(
            [self._values[self._reader] - of_reader, of_source - self._values[self._source]]
        )

    def _proximal_terms(self, proximal: float) -> tuple[Array, Array]:
        """By copy, the weight and the target of one square that stands for all its edges."""
        stiffness, size = self._stiffness, len(self._values)
        of_reader, of_source = self._far_ends()
        ends = np.append(self._reader, self._source)
        moments = np.append(
            stiffness * of_reader - self._prices[0], stiffness * of_source + self._prices[1]
        )
        weight = sum_by(np.tile(stiffness, 2), ends, size)
        target = (sum_by(moments, ends, size) / weight + proximal * self._values) / (1 + proximal)
        return weight * (1 + proximal), target

    def _solve(self, block: Sequence[int], proximal: float) -> None:
        coordinator, (weight, target) = self.coordinator, self._proximal_terms(proximal)
        # The first sweep keeps the start, to go back to.
        is_first, self._unsolved = self._unsolved.intersection(block), self._unsolved - set(block)
        replies = coordinator.ask(
            block,
            target,
            weight,
            distance=max(self._moved, min(self._relaxed_violation, 1)),
            relaxation=self.penalty if self.settings.as_published else self._relaxation,
            start=StartFrom.NEW_CHECKPOINT if is_first else StartFrom.LATEST,
        )
        for i, reply in replies.items():
            self._failures[i] = 0 if reply.status is Status.SOLVED else self._failures[i] + 1
            if self._failures[i] > (_MOST_FAILURES if coordinator.iterations else 0):
                raise SubproblemError(i, reply)
            if not self._failures[i]:
                own = coordinator.layout.slices[i]
                self._replies[i], self._values[own] = reply, reply.shared
                self._paid[own] = weight[own] * (reply.shared - target[own])
