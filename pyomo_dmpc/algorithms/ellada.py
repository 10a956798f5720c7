"""ELL, ELLA and ELLADA: Algorithms 7.1 to 7.3 of Tang's thesis.

The thesis writes the coupling as ``A x + B xbar + z = 0``. Here ``A x`` is the vector of
copies, ``xbar`` the consensus, ``B = -E``, and ``z`` the slack. All are scaled.
"""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from pyomo_dmpc.algorithms.anderson import Anderson
from pyomo_dmpc.algorithms.ellada_settings import Progress, Settings, settings_for
from pyomo_dmpc.algorithms.network import Iterate, Network, Round
from pyomo_dmpc.algorithms.tally import Ending
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.status import Status


@dataclass
class Ellada:
    variant: str
    acceleration: str
    preset: str

    @property
    def starts_up(self) -> bool:
        return self.preset == "default"

    @property
    def newton(self) -> bool:
        by_default = self.variant == "ellada" and self.preset == "default"
        return self.acceleration == "newton" or (self.acceleration == "auto" and by_default)

    def run(self, network: Network, iterate: Iterate, iterations: float) -> Iterate:
        """The outer layer: a method of multipliers that drives the slack to zero."""
        settings = settings_for(self.preset, self.variant, network)
        accelerated = self.acceleration != "none" and (
            self.acceleration != "auto" or self.variant == "ellada"
        )
        last = network.iterations + iterations
        outer, slack_before = 0, np.inf
        while network.iterations < last:
            outer += 1
            inner = _InnerLayer(network, settings, iterate, outer)
            inner.run(accelerated, last)
            slack = float(norm(inner.slack))
            if settings.satisfied(outer, inner.progress):
                raise Ending(Status.APPROXIMATE)
            multipliers = inner.multipliers + inner.beta * inner.slack
            multipliers = np.clip(
                multipliers, -settings.multiplier_bound, settings.multiplier_bound
            )
            # Once the copies agree, a stiffer penalty would only slow the rest down.
            agreed = network.tally.residuals[0] <= network.tally.tolerance
            growth = 1 if agreed or slack <= settings.shrinkage * slack_before else settings.growth
            scale = network.copy_scale
            iterate = Iterate(
                inner.consensus * network.scale, -multipliers / scale, iterate.penalty * growth
            )
            slack_before = slack
            if self.starts_up and network.rescale(network.latest):
                slack_before = np.inf
        return iterate


class _InnerLayer:
    """ADMM on the relaxed problem, as a fixed-point iteration on ``w = (consensus, slack)``.

    The inner multipliers are ``y = -multipliers - beta * slack`` throughout.
    """

    def __init__(self, network: Network, settings: Settings, iterate: Iterate, outer: int) -> None:
        self.network, self.settings, self.outer = network, settings, outer
        self.layout, self.scale = network.layout, network.copy_scale
        self.rho, self.beta = iterate.penalty, iterate.penalty / 2
        self.multipliers = -iterate.prices * self.scale
        self.point = np.append(iterate.consensus / network.scale, np.zeros(len(self.scale)))
        self.barrier = settings.barrier(outer)
        self.tolerance = settings.accuracy(outer, None)

    @property
    def consensus(self) -> Array:
        return self.point[: self.layout.size]

    @property
    def slack(self) -> Array:
        return self.point[self.layout.size :]

    def run(self, accelerated: bool, last: float) -> None:
        settings, network = self.settings, self.network
        anderson = Anderson(settings.memory, settings.regularisation, settings.independence)
        before: tuple[Array, Array] | None = None
        trial, accepted, first_descent, step = None, 0, 0.0, "plain"
        while True:
            start = self.point
            if trial is not None and before is not None:
                # The last proposal was refused, but its secant is still needed.
                anderson.learn(trial - before[0], trial - self._step(trial)[1] - before[1])
            answers, self.point = self._step(start)
            descent = self._conclude(answers, start, step)
            if settings.inner_done(self.outer, self.progress) or network.iterations >= last:
                return
            self.tolerance = settings.accuracy(self.outer, self.progress)
            if not accelerated:
                continue
            residual = start - self.point
            if before is None:
                before, first_descent = (start, residual), descent
                continue
            if trial is None:
                anderson.learn(start - before[0], residual - before[1])
            before = (start, residual)
            trial, step = start + anderson.move(residual), "plain"
            if self._is_safe(answers, start, trial, first_descent, accepted):
                self.point, trial, step = trial, None, "anderson"
                accepted += 1

    def _parts(self, point: Array) -> tuple[Array, Array, Array]:
        """``E consensus``, the slack and the inner multipliers."""
        slack = point[self.layout.size :]
        return point[self.layout.variable], slack, -self.multipliers - self.beta * slack

    def _step(self, point: Array) -> tuple[Round, Array]:
        """Lines 9 to 12 of Algorithm 7.1."""
        rho, beta = self.rho, self.beta
        consensus, slack, y = self._parts(point)
        answers = self.network.solve(
            (consensus - slack - y / rho) * self.scale,
            rho,
            barrier=self.barrier,
            tolerance=self.tolerance,
        )
        copies = answers.shared / self.scale
        mean = self.layout.mean(copies + slack + y / rho)
        slack = -(rho * (copies - mean[self.layout.variable]) + y + self.multipliers) / (rho + beta)
        return answers, np.append(mean, slack)

    def _lagrangian(self, answers: Round, point: Array) -> float:
        """Equation (7.14)."""
        consensus, slack, y = self._parts(point)
        gap = answers.shared / self.scale - consensus + slack
        penalties = self.rho / 2 * (gap @ gap) + self.beta / 2 * (slack @ slack)
        return float(answers.cost.value + y @ gap + self.multipliers @ slack + penalties)

    def _conclude(self, answers: Round, start: Array, step: str) -> float:
        """Measure (7.20), end the iteration, and return the descent that Lemma 7.1 promises."""
        moved, slid, _ = self._parts(self.point - start)
        consensus, slack, _ = self._parts(self.point)
        mismatch = answers.shared / self.scale - consensus
        self.progress = Progress(
            stationarity=self.rho * float(norm(slid - moved)),
            balance=self.rho * float(norm(self.layout.total(slid))),
            feasibility=float(norm(mismatch + slack)),
            mismatch=float(norm(mismatch)),
            slack=float(norm(slack)),
            beta=self.beta,
            accuracy=self.tolerance,
        )
        descent = float(self.beta * (moved @ moved) + self.beta / 2 * (slid @ slid))
        self.network.finish_iteration(
            answers,
            step,
            exact=self.barrier == 0,
            outer=self.outer,
            lagrangian=self._lagrangian(answers, self.point),
            promised_descent=descent,
            barrier=self.barrier,
        )
        return descent

    def _is_safe(
        self, answers: Round, start: Array, trial: Array, first_descent: float, accepted: int
    ) -> bool:
        """The safeguards (7.46) and (7.48)."""
        settings = self.settings
        rise = self._lagrangian(answers, trial) - self._lagrangian(answers, start)
        most_rise = first_descent * settings.rise_allowance / (accepted + 1) ** 2
        longest = first_descent / self.beta * settings.move_allowance / np.sqrt(accepted + 1)
        return bool(rise <= most_rise and norm(trial - start) ** 2 <= longest)
