"""Consensus ADMM, as a fixed-point iteration on ``w = E z + y / rho``.

With ``P`` the averaging of copies, the subsystems aim at ``(2P - I) w`` and return ``s``.
The plain step adds ``s - P w`` to ``w``.
"""

import numpy as np

from pyomo_dmpc.coordination.anderson import Anderson
from pyomo_dmpc.coordination.averaging import Averaging
from pyomo_dmpc.coordination.consensus.coordinator import ConsensusIterate, Coordinator, Round
from pyomo_dmpc.coordination.consensus.method import ConsensusMethod, Iteration, Iterations
from pyomo_dmpc.coordination.consensus.session import ConsensusSession
from pyomo_dmpc.coordination.options import AdmmOptions
from pyomo_dmpc.core.arrays import TINY, Array
from pyomo_dmpc.modeling.values.model_values import ModelValues

#: A new penalty restarts the acceleration, which needs about so many iterations to pay.
_ITERATIONS_PER_PENALTY = 25
#: As in OSQP (Stellato et al., 2020), the penalty changes by the root of the residuals' ratio, and
#: only if that factor is clearly off 1. The ratio is capped, because a residual may be zero.
_LEAST_CHANGE, _LARGEST_RATIO = 2, 1e4
#: A plain step never lengthens the residual of a convex problem. An accelerated one is taken back
#: if it does so by more than this factor.
_LARGEST_GROWTH = 2


class AdmmSession(ConsensusSession[AdmmOptions]):
    def suits(self, numbers: ModelValues, options: AdmmOptions) -> bool:
        return options.scheme in ("consensus", "averaging")

    def method(self, options: AdmmOptions) -> ConsensusMethod:
        return Averaging() if options.scheme == "averaging" else ConsensusAdmm(options.acceleration)


class ConsensusAdmm(ConsensusMethod):
    def __init__(self, acceleration: str) -> None:
        self._is_plain = acceleration == "none"
        self.takes_newton_steps = acceleration in ("auto", "newton")

    def iterate(self, coordinator: Coordinator, start: ConsensusIterate, last: float) -> Iterations:
        while coordinator.iterations < last:
            start = yield from self._at_one_penalty(coordinator, start, last)
        return start

    def _at_one_penalty(
        self, coordinator: Coordinator, start: ConsensusIterate, last: float
    ) -> Iterations:
        layout, scale, penalty = coordinator.layout, coordinator.copy_scale, start.penalty
        point = start.consensus[layout.variable] / scale + start.prices * scale / penalty
        anderson, step, count = Anderson(), "plain", 0
        #: The last accepted point, and its residual.
        base: tuple[Array, Array] | None = None
        while True:
            dual = layout.mismatch(point)
            answers = coordinator.solve((point - 2 * dual) * scale, penalty)
            yield Iteration(answers, step)
            residual, count = point - dual - answers.shared / scale, count + 1
            is_due = count % _ITERATIONS_PER_PENALTY == 0
            factor = _rebalancing(coordinator, answers) if is_due else 1
            if coordinator.rescale(answers) or factor != 1 or coordinator.iterations >= last:
                point = point - residual
                prices = layout.mismatch(point) * penalty / scale
                return ConsensusIterate(layout.mean(point * scale), prices, penalty * factor)
            if self._is_plain or base is None:
                base, point = (point, residual), point - residual
                continue
            anderson.learn(point - base[0], residual - base[1])
            has_grown = np.linalg.norm(residual) > _LARGEST_GROWTH * np.linalg.norm(base[1])
            if step == "anderson" and has_grown:
                point, step = base[0] - base[1], "plain"
            else:
                base, point, step = (point, residual), point + anderson.move(residual), "anderson"


def _rebalancing(coordinator: Coordinator, answers: Round) -> float:
    """The factor on the penalty that would even out the primal and dual residuals."""
    layout, scale = coordinator.layout, coordinator.copy_scale
    primal = np.linalg.norm(layout.mismatch(answers.shared) / scale)
    dual = np.linalg.norm(layout.mean(answers.prices * scale)[layout.variable]) / answers.penalty
    ratio = np.clip((primal + TINY) / (dual + TINY), 1 / _LARGEST_RATIO, _LARGEST_RATIO)
    factor = float(np.sqrt(ratio))
    return 1.0 if 1 / _LEAST_CHANGE < factor < _LEAST_CHANGE else factor
