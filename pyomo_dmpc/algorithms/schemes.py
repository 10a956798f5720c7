"""ADMM on edges: Aguiar's Algorithms 9 to 11. And Tang's averaging of constraint groups."""

from typing import NoReturn

import numpy as np

from pyomo_dmpc.algorithms.descent import settle
from pyomo_dmpc.algorithms.edges import EdgeMethod, Edges, EdgeSettings
from pyomo_dmpc.algorithms.network import Iterate, Network
from pyomo_dmpc.algorithms.tally import Ending
from pyomo_dmpc.core.status import Status

_ENOUGH_FALL, _IMBALANCE, _RELIEF = 0.5, 10.0, 1.2
_STARTUP_SWEEPS, _LARGEST_RISE, _WINDOW = 100, 1e8, 10


class EdgeAdmm(EdgeMethod):
    """One sweep, then one step of the multipliers.

    Bipartite-Jacobi is proximal Jacobi with half the penalty, as completing the square shows.
    """

    def __init__(
        self,
        settings: EdgeSettings,
        scheme: str,
        rule: str,
        growth: float,
        startup: bool,
        proximal: float,
        damping: float,
    ) -> None:
        super().__init__(settings)
        self._scheme, self._rule, self._growth, self._startup = scheme, rule, growth, startup
        self._proximal, self._damping = proximal, damping

    def iterate(self, edges: Edges, last: float) -> None:
        blocks, before, cap = self.settings.blocks, np.inf, edges.penalty * _LARGEST_RISE
        if self._scheme == "bipartite_jacobi" and edges.network.iterations == 0:
            edges.penalty /= 2
        if self._startup:
            settle(edges, lambda: blocks, _STARTUP_SWEEPS, None, "start-up")
            edges.finish("start-up", False, edges.lagrangian)
            self._startup = False
        while edges.network.iterations < last:
            edges.sweep(blocks, self._proximal)
            lagrangian = edges.lagrangian
            edges.update(self._damping)
            edges.finish(self._scheme, True, lagrangian)
            edges.penalty = min(edges.penalty * self._factor(edges, before), cap)
            before = edges.mismatch

    def _factor(self, edges: Edges, before: float) -> float:
        """Rules (128), (281) and (282)."""
        if self._rule != "primal_dual":
            slow = self._rule == "primal" and edges.mismatch > _ENOUGH_FALL * before
            return self._growth if slow or self._rule == "increase" else 1.0
        if not self.settings.paper:
            return self._growth ** _rebalancing(edges.network)
        primal, dual = edges.mismatch, edges.imbalance
        return (
            self._growth
            if primal > _IMBALANCE * dual
            else 1 / _RELIEF ** (dual > _IMBALANCE * primal)
        )


def _rebalancing(network: Network) -> int:
    """Whether to raise (1) or lower (-1) the penalty. Residuals oscillate, so peaks count."""
    if network.iterations % _WINDOW:
        return 0
    recent = network.tally.history[-_WINDOW:]
    primal, dual = (max(r[f"{kind}_residual"] for r in recent) for kind in ("primal", "dual"))
    return int(dual < 2 * primal) - int(dual > 20 * primal)


class Averaging:
    """Each subsystem optimises all the variables in its rows, and shared ones are averaged.

    Nothing prices a mismatch, so it stays. A faint pull only picks among equally good solutions.
    """

    newton, starts_up = False, True

    def run(self, network: Network, iterate: Iterate, iterations: float) -> NoReturn:
        layout, consensus = network.layout, iterate.consensus
        for _ in range(min(network.tally.max_iter, 3)):
            answers = network.solve(consensus[layout.variable], 1e-6 * network.first.cost.typical)
            consensus = layout.mean(answers.shared)
            network.tally.record(answers.cost.value, network.measure(answers)[:2], 0.0, "averaging")
        raise Ending(Status.BASELINE)
