"""ADMM on edges: Aguiar's Algorithms 9 to 11."""

import numpy as np

from pyomo_dmpc.coordination.consensus.coordinator import Coordinator
from pyomo_dmpc.coordination.networks.edges import Edges, EdgeSettings, Sweeps
from pyomo_dmpc.coordination.networks.method import EdgeMethod
from pyomo_dmpc.coordination.options import AdmmOptions

#: The published factors by which the penalty rises, and by which (282) lowers it.
_GROWTH, _RELIEF = 3.0, 1.2
#: The thesis prints no gamma. For (281) this is that of Aguiar's library, and for (282) the usual
#: ratio of residual balancing (Boyd et al., 2011, section 3.4.1).
_ENOUGH_FALL, _IMBALANCE = 0.5, 10.0
#: The published limit on the sweeps under the first multipliers.
_STARTUP_SWEEPS = 100
#: A stiffer penalty, over its first value, would leave half of the cost's digits to rounding.
_LARGEST_RISE = 1e8
#: Our rule looks at so many iterations, and keeps the dual residual within these multiples of the
#: primal one.
_WINDOW, _BALANCED = 10, (2, 20)


class EdgeAdmm(EdgeMethod):
    """One sweep, then one step of the multipliers.

    Bipartite-Jacobi is proximal Jacobi with half the penalty, as completing the square shows.
    """

    def __init__(self, settings: EdgeSettings, options: AdmmOptions) -> None:
        super().__init__(settings)
        self._scheme, self._needs_startup = options.scheme, options.startup
        self._rule = options.penalty_rule or (
            "constant" if settings.as_published else "primal_dual"
        )
        self._growth, self._damping = options.growth or _GROWTH, options.damping or 1.0
        is_proximal = options.scheme in ("proximal_jacobi", "bipartite_jacobi")
        self._proximal = options.proximal or float(is_proximal)

    def sweeps(self, edges: Edges, last: float) -> Sweeps:
        blocks, before, cap = self.settings.blocks, np.inf, edges.penalty * _LARGEST_RISE
        if self._scheme == "bipartite_jacobi" and edges.coordinator.iterations == 0:
            edges.penalty /= 2
        if self._needs_startup:
            yield from edges.settle(lambda: blocks, _STARTUP_SWEEPS, "start-up")
            yield from edges.end_iteration("start-up", edges.lagrangian, is_updated=False)
            self._needs_startup = False
        while edges.coordinator.iterations < last:
            edges.sweep(blocks, self._proximal)
            lagrangian = edges.lagrangian
            edges.update_multipliers(self._damping)
            yield from edges.end_iteration(self._scheme, lagrangian, is_updated=True)
            edges.penalty = min(edges.penalty * self._penalty_factor(edges, before), cap)
            before = edges.mismatch

    def _penalty_factor(self, edges: Edges, mismatch_before: float) -> float:
        """Rules (128), (281) and (282)."""
        if self._rule != "primal_dual":
            is_slow = self._rule == "primal" and edges.mismatch > _ENOUGH_FALL * mismatch_before
            return self._growth if is_slow or self._rule == "increase" else 1.0
        if not self.settings.as_published:
            return self._growth ** _rebalancing(edges.coordinator)
        if edges.mismatch > _IMBALANCE * edges.imbalance:
            return self._growth
        return 1 / _RELIEF if edges.imbalance > _IMBALANCE * edges.mismatch else 1.0


def _rebalancing(coordinator: Coordinator) -> int:
    """Whether to raise (1) or lower (-1) the penalty. Residuals oscillate, so peaks count."""
    if coordinator.iterations % _WINDOW:
        return 0
    recent = coordinator.log.history[-_WINDOW:]
    primal = max(row["primal_residual"] for row in recent)
    dual = max(row["dual_residual"] for row in recent)
    return int(dual < _BALANCED[0] * primal) - int(dual > _BALANCED[1] * primal)
