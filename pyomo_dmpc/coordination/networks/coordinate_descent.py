"""The augmented Lagrangian method, with block coordinate descent inside: Aguiar's Algorithm 8."""

from collections.abc import Iterator

import numpy as np

from pyomo_dmpc.coordination.networks.edges import ENOUGH_FALL, Edges, EdgeSettings, Sweeps
from pyomo_dmpc.coordination.networks.method import EdgeMethod
from pyomo_dmpc.coordination.options import LagrangianOptions

#: Between updates of the multipliers: the published limits at first and later, and ours.
_FIRST_SWEEPS, _MOST_SWEEPS, _FEW_SWEEPS = 100, 30, 4
#: The published factor on the penalty, and its cap over its first value. A lone subsystem has no
#: sweeps to slow down, so only rounding limits its penalty.
_GROWTH, _LARGEST_RISE, _LARGEST_RISE_ALONE = 2.0, 1e4, 1e12
#: Ours update the multipliers as soon as the dual residual is within this factor of the primal.
_BALANCED = 10


class CoordinateDescent(EdgeMethod):
    def __init__(self, settings: EdgeSettings, options: LagrangianOptions) -> None:
        super().__init__(settings)
        self._order, self._growth = options.order, options.growth or _GROWTH
        self._random = np.random.default_rng(options.seed)

    def sweeps(self, edges: Edges, last: float) -> Sweeps:
        coordinator, as_published = edges.coordinator, self.settings.as_published
        cap = edges.penalty * (_LARGEST_RISE if coordinator.layout.size else _LARGEST_RISE_ALONE)
        most, before = _FIRST_SWEEPS if as_published else _FEW_SWEEPS, np.inf

        def is_balanced() -> bool:
            primal, dual, _ = coordinator.residuals(coordinator.latest)
            return dual <= _BALANCED * primal

        while coordinator.iterations < last:
            first = coordinator.iterations
            yield from edges.settle(
                self._blocks, most, "descent", None if as_published else is_balanced
            )
            lagrangian = edges.lagrangian
            edges.update_multipliers()
            yield from edges.end_iteration("multipliers", lagrangian, is_updated=True)
            sweeps, most = coordinator.iterations - first, min(most, _MOST_SWEEPS)
            # A stiff penalty slows the sweeps, so ours rises only while they keep up.
            if as_published or (sweeps == 1 and edges.mismatch > before / ENOUGH_FALL):
                edges.penalty = min(edges.penalty * self._growth, cap)
            elif sweeps == most:
                edges.penalty /= self._growth
            before = edges.mismatch

    def _blocks(self) -> list[list[int]]:
        """In the order of the next sweep."""
        blocks = self.settings.blocks
        if self._order == "sample":
            return [blocks[i] for i in self._random.permutation(len(blocks))]
        if self._order == "choices":
            return [blocks[i] for i in self._draws(len(blocks))]
        return blocks

    def _draws(self, count: int) -> Iterator[int]:
        """With replacement. Ending before all have had a turn would pass for convergence."""
        waiting, previous = set(range(count)), -1
        while waiting:
            if (drawn := int(self._random.integers(count))) != previous:
                yield drawn
            waiting, previous = waiting - {drawn}, drawn
