"""The augmented Lagrangian method, with block coordinate descent inside: Aguiar's Algorithm 8."""

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_dmpc.algorithms.edges import EdgeMethod, Edges, EdgeSettings

_SETTLED = 1e-4
#: Between updates: the published limits at first and later, and ours.
_FIRST_SWEEPS, _MOST_SWEEPS, _FEW_SWEEPS = 100, 30, 4
#: The published cap on the penalty of edges, over its first value.
_LARGEST_RISE = 1e4


class CoordinateDescent(EdgeMethod):
    def __init__(self, settings: EdgeSettings, order: str, seed: int, growth: float) -> None:
        super().__init__(settings)
        self._order, self._random, self._growth = order, np.random.default_rng(seed), growth

    def iterate(self, edges: Edges, last: float) -> None:
        network, paper = edges.network, self.settings.paper
        cap = edges.penalty * (_LARGEST_RISE if network.layout.size else 1e12)
        most, before = _FIRST_SWEEPS if paper else _FEW_SWEEPS, np.inf
        while network.iterations < last:
            first = network.iterations
            settle(edges, self._sweep, most, None if paper else _is_balanced, "descent")
            lagrangian = edges.lagrangian
            edges.update()
            edges.finish("multipliers", True, lagrangian)
            sweeps, most = network.iterations - first, min(most, _MOST_SWEEPS)
            # A stiff penalty slows the sweeps, so ours rises only while they keep up.
            if paper or (sweeps == 1 and edges.mismatch > before / 4):
                edges.penalty = min(edges.penalty * self._growth, cap)
            elif sweeps == most:
                edges.penalty /= self._growth
            before = edges.mismatch

    def _sweep(self) -> list[list[int]]:
        blocks = self.settings.blocks
        if self._order == "sample":
            return [blocks[i] for i in self._random.permutation(len(blocks))]
        return (
            blocks if self._order == "cyclic" else [blocks[i] for i in self._until_all(len(blocks))]
        )

    def _until_all(self, count: int) -> Iterator[int]:
        """Draws with replacement. Ending before all have had a turn would pass for convergence."""
        waiting, previous = set(range(count)), -1
        while waiting:
            if (drawn := int(self._random.integers(count))) != previous:
                yield drawn
            waiting, previous = waiting - {drawn}, drawn


def settle(
    edges: Edges,
    blocks: Callable[[], list[list[int]]],
    most: int,
    is_done: Callable[[Edges], bool] | None,
    step: str,
) -> None:
    """Sweep with frozen multipliers. The last sweep is left for the caller to count."""
    before = np.inf
    for left in reversed(range(most)):
        edges.sweep(blocks())
        now = edges.lagrangian
        done = before - now < _SETTLED * abs(now) if is_done is None else is_done(edges)
        if done or not left or edges.network.layout.size == 0:
            return
        edges.finish(step, False, now)
        before = now


def _is_balanced(edges: Edges) -> bool:
    primal, dual, _ = edges.network.measure(edges.network.latest)
    return dual <= 10 * primal
