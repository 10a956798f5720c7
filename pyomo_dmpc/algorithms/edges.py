"""Subsystems that agree over edges, with no consensus variable.

An edge joins a copy to its original, ``r = copy - original``, and adds ``w (nu r + mu r^2 / 2)`` to
the cost, where ``w`` is the quadrature weight. Source: M. A. S. de Aguiar, *Distributed Optimal
Control of DAE Systems*, PhD thesis, UFSC and NTNU, 2022, chapter 3.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import networkx as nx
import numpy as np

from pyomo_dmpc.algorithms.layout import Layout
from pyomo_dmpc.algorithms.network import Iterate, Network, Round, SubproblemFailure
from pyomo_dmpc.algorithms.tally import Ending
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.exchange.messages import Start

#: A subsystem that fails keeps its last solution, but only this many times in a row.
_MOST_FAILURES = 2
#: With ``acceleration="auto"``, Newton steps take over unless so many sweeps cut the error so much.
_PATIENCE, _PROGRESS = 15, 10
#: A mismatch this many times the first one, and its variable's first size, means divergence.
_DIVERGED = 1e3
#: A relative mismatch at which the start is a better place for Newton steps.
_ASTRAY = 0.1


class _Diverged(Ending):
    """Newton steps may still mend that."""


@dataclass
class EdgeSettings:
    #: Of each shared variable.
    weights: Array
    #: Whether penalties are in the model's own units, as published, and not in scaled ones.
    paper: bool
    acceleration: str
    rho: float | None
    stop_below: float | None
    #: Subsystems that solve at the same time, in the order of a sweep.
    blocks: list[list[int]]
    #: Whether a zero-cost node sits on each edge.
    decoupled: bool
    relaxes: bool = False


class EdgeMethod:
    """What ``driver.Method`` asks of the methods on edges."""

    def __init__(self, settings: EdgeSettings) -> None:
        self.settings, self.newton = settings, settings.acceleration == "newton"
        self.starts_up, self.relaxes = not (settings.paper or settings.relaxes), settings.relaxes
        self._is_first = not self.newton

    def run(self, network: Network, iterate: Iterate, iterations: float) -> Iterate:
        settings, cost = self.settings, network.latest.cost
        if self._is_first:
            natural = 1.0 if settings.paper else cost.natural
            iterate.penalty, self._is_first = settings.rho or natural, False
        edges = Edges(network, iterate, settings)
        if settings.acceleration == "auto" and self.starts_up and not self.newton:
            return self._until_slow(edges, iterate, 1e3 * cost.natural)
        self.iterate(edges, network.iterations + iterations)
        return replace(network.iterate_at(network.latest), penalty=edges.penalty)

    def _until_slow(self, edges: "Edges", start: Iterate, stiff: float) -> Iterate:
        """The point from which Newton steps should go on."""
        network, before, self.newton = edges.network, np.inf, True
        scales = network.scale, network.cost_scale, network.latest
        with suppress(SubproblemFailure, _Diverged):
            while True:
                self.iterate(edges, network.iterations + _PATIENCE)
                primal, *others = network.measure(network.latest)
                error = max(primal, *others)
                if primal > _ASTRAY:
                    break
                if error > before / _PROGRESS:
                    return replace(network.iterate_at(network.latest), penalty=stiff)
                before = error
        network.scale, network.cost_scale, network.latest = scales
        network.solve(start.consensus[network.layout.variable], stiff, start=Start.CHECKPOINT)
        return replace(start, penalty=stiff)

    def iterate(self, edges: "Edges", last: float) -> None:
        """Until the network has counted ``last`` iterations."""
        raise NotImplementedError


class Edges:
    """Prices are ``w nu``. With inserted nodes, the readers' and the owners' halves differ."""

    def __init__(self, network: Network, iterate: Iterate, settings: EdgeSettings) -> None:
        self.network, self.settings, self.penalty = network, settings, iterate.penalty
        layout = network.layout
        self._reader, self._source = ends_of(layout)
        self._values = iterate.consensus[layout.variable]
        self._prices = np.array([iterate.prices[self._reader]] * 2)
        self._middle, self._sizes = self._values[self._source], network.copy_scale[self._reader]
        self._paid, self._replies = iterate.prices.copy(), list(network.latest.replies)
        self._failures, self._moved = np.zeros(len(self._replies), int), 1.0
        self._unsolved, self._relaxation = set(range(len(self._replies))), iterate.penalty
        #: The largest violation of a relaxed equation or bound, at the last update.
        self.relaxed = np.inf if settings.relaxes else 0.0
        weights = settings.weights[layout.variable[self._reader]]
        # The first time point has no weight, but must agree all the same.
        self._weights = np.where(weights > 0, weights, weights.min(initial=1, where=weights > 0))
        if not settings.paper and len(weights):
            self._weights /= self._weights.mean()

    @property
    def mismatch(self) -> float:
        """The largest ``|r|``, in the units of the penalty."""
        gaps = self._values[self._reader] - self._values[self._source]
        return float(max(np.abs(gaps / self._scale).max(initial=0), self.relaxed))

    @property
    def imbalance(self) -> float:
        """The dual residual (278): the penalty times the change in what was read too early."""
        layout = self.network.layout
        total = layout.total(self._paid)[layout.variable[self._reader]]
        return float(np.abs(total * self._scale / self._weights).max(initial=0))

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
        self._moved = float(
            np.abs((self._values - before) / self.network.copy_scale).max(initial=0)
        )
        self.network.latest = Round(
            self._values.copy(), self._paid.copy(), self.penalty, self._replies.copy()
        )

    def update(self, share: float = 1.0) -> None:
        """The multipliers' step, with the penalty that was just used."""
        self._prices += share * self._stiffness * self._halves()
        if self.settings.relaxes:
            before, self.relaxed = self.relaxed, self.network.update_relaxations()
            # Unlike a stiff edge, a stiff relaxation does not slow the sweeps.
            self._relaxation *= (
                4 if self.relaxed > max(before / 4, self.network.tally.tolerance) else 1
            )

    def finish(self, step: str, updated: bool, lagrangian: float) -> None:
        """Count the sweep as an iteration, and raise Ending if the run is over."""
        network, settings = self.network, self.settings
        close = self.relaxed <= network.tally.tolerance and not self._failures.any()
        mismatch = self.mismatch
        network.finish_iteration(
            network.latest, step, exact=close, mismatch=mismatch, lagrangian=lagrangian
        )
        gaps = np.abs(self._values[self._reader] - self._values[self._source])
        self._sizes = np.maximum(self._sizes, gaps) if network.iterations < 3 else self._sizes
        if np.any(gaps > _DIVERGED * self._sizes.max(initial=0)):
            raise _Diverged(Status.DIVERGED)
        if updated and mismatch < (settings.stop_below or 0):
            raise Ending(Status.APPROXIMATE)
        if updated and not settings.paper:
            network.rescale(network.latest)

    @property
    def _scale(self) -> Array | float:
        return 1.0 if self.settings.paper else self.network.copy_scale[self._reader]

    @property
    def _stiffness(self) -> Array:
        return np.asarray(self.penalty * self._weights / self._scale**2)

    def _seen(self) -> tuple[Array, Array]:
        """What the readers, and what the owners, are pulled towards."""
        if self.settings.decoupled:
            return self._middle, self._middle
        return self._values[self._source], self._values[self._reader]

    def _halves(self) -> Array:
        by_reader, by_source = self._seen()
        return np.array(
            [self._values[self._reader] - by_reader, by_source - self._values[self._source]]
        )

    def _solve(self, block: Sequence[int], proximal: float) -> None:
        network, stiffness, size = self.network, self._stiffness, len(self._values)
        ends, seen = np.append(self._reader, self._source), self._seen()
        moments = np.append(
            stiffness * seen[0] - self._prices[0], stiffness * seen[1] + self._prices[1]
        )
        weight = np.bincount(ends, np.tile(stiffness, 2), size).astype(float)
        target = (np.bincount(ends, moments, size) / weight + proximal * self._values) / (
            1 + proximal
        )
        weight = weight * (1 + proximal)
        distance = max(self._moved, min(self.relaxed, 1))
        # The first sweep keeps the start, to go back to.
        start = Start.KEEP if self._unsolved.intersection(block) else Start.LATEST
        self._unsolved -= set(block)
        relaxation = self.penalty if self.settings.paper else self._relaxation
        settings = {"distance": distance, "relaxation": relaxation, "start": start}
        for i, reply in network.ask(block, target, weight, **settings).items():
            self._failures[i] = 0 if reply.status is Status.SOLVED else self._failures[i] + 1
            if self._failures[i] > (_MOST_FAILURES if network.iterations else 0):
                raise SubproblemFailure(i, reply)
            if not self._failures[i]:
                own = network.layout.slices[i]
                self._replies[i], self._values[own] = reply, reply.shared
                self._paid[own] = weight[own] * (reply.shared - target[own])


def ends_of(layout: Layout) -> tuple[Any, Any]:
    """For each edge, the reader's copy and the owner's."""
    readers, source = np.flatnonzero(~layout.owned), np.zeros(layout.size, np.intp)
    source[layout.variable[layout.owned]] = np.flatnonzero(layout.owned)
    return readers, source[layout.variable[readers]]


def neighbours(layout: Layout) -> nx.Graph:
    graph = nx.empty_graph(len(layout.slices))
    graph.add_edges_from(np.unique(layout.holder[np.array(ends_of(layout))], axis=1).T.tolist())
    return graph


def coloured(graph: nx.Graph) -> list[list[int]]:
    """Blocks without neighbours inside. This strategy needs only two for a bipartite graph."""
    colour, blocks = nx.greedy_color(graph, "saturation_largest_first"), dict[int, list[int]]()
    for part in graph:
        blocks.setdefault(colour[part], []).append(part)
    return list(blocks.values())
