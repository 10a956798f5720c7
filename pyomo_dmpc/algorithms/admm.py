"""Consensus ADMM, as a fixed-point iteration on ``w = E z + y / rho``.

With ``P`` the averaging of copies, the subsystems aim at ``(2P - I) w`` and return ``s``.
The plain step adds ``s - P w`` to ``w``.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_dmpc.algorithms.anderson import Anderson
from pyomo_dmpc.algorithms.network import Iterate, Network, Round
from pyomo_dmpc.core.arrays import Array

_ITERATIONS_PER_PENALTY = 25


@dataclass
class Admm:
    acceleration: str
    starts_up = True

    @property
    def newton(self) -> bool:
        return self.acceleration in ("auto", "newton")

    def run(self, network: Network, iterate: Iterate, iterations: float) -> Iterate:
        last = network.iterations + iterations
        while network.iterations < last:
            iterate = self._at_one_penalty(network, iterate, last)
        return iterate

    def _at_one_penalty(self, network: Network, iterate: Iterate, last: float) -> Iterate:
        layout, scale, penalty = network.layout, network.copy_scale, iterate.penalty
        anderson = Anderson(memory=40, regularisation=1e-3, independence=1e-3)
        point = iterate.consensus[layout.variable] / scale + iterate.prices * scale / penalty
        base: tuple[Array, Array] | None = None
        step, count = "plain", 0
        while True:
            dual = layout.mismatch(point)
            answers = network.solve((point - 2 * dual) * scale, penalty)
            network.finish_iteration(answers, step)
            residual = point - dual - answers.shared / scale
            count += 1
            factor = _rebalancing(network, answers) if count % _ITERATIONS_PER_PENALTY == 0 else 1
            if network.rescale(answers) or factor != 1 or network.iterations >= last:
                point = point - residual
                prices = layout.mismatch(point) * penalty / scale
                return Iterate(layout.mean(point * scale), prices, penalty * factor)
            if self.acceleration == "none" or base is None:
                base, point = (point, residual), point - residual
                continue
            anderson.learn(point - base[0], residual - base[1])
            # A plain step never lengthens the residual of a convex problem.
            if step == "anderson" and np.linalg.norm(residual) > 2 * np.linalg.norm(base[1]):
                point, step = base[0] - base[1], "plain"
            else:
                base, point, step = (point, residual), point + anderson.move(residual), "anderson"


def _rebalancing(network: Network, answers: Round) -> float:
    """The factor on the penalty that would even out the primal and dual residuals."""
    layout, scale = network.layout, network.copy_scale
    primal = np.linalg.norm(layout.mismatch(answers.shared) / scale)
    dual = np.linalg.norm(layout.mean(answers.prices * scale)[layout.variable]) / answers.penalty
    factor = float(np.sqrt(np.clip((primal + 1e-300) / (dual + 1e-300), 1e-4, 1e4)))
    return 1.0 if 1 / 2 < factor < 2 else factor
