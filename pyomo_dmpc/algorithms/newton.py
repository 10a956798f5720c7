"""Newton acceleration of ADMM and ELLADA.

Each round is the methods' own: the subsystems minimise their augmented Lagrangians. But the
next consensus and prices come from a quadratic model of all subsystems together, within a
trust region. A round that does not lower the augmented Lagrangian is taken back.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_dmpc.algorithms.interface import InterfaceModel, Step
from pyomo_dmpc.algorithms.network import Iterate, Network, Round, SubproblemFailure
from pyomo_dmpc.algorithms.tally import Ending
from pyomo_dmpc.algorithms.trust_region import limited_step
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.exchange.messages import Start

#: The penalty over the largest price. Less lets the subsystems wander from the step.
_PENALTY_PER_FORCE = 30
#: In multiples of each coordinate's scale.
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 10.0
_MOST_REJECTIONS = 6
_DROWNING = 1e8
_CIRCLING_AFTER, _CLOSE = (3, 8), 1e-3
#: Iterations in which the model finds no way to agree, before the coupling counts as infeasible.
_HOPELESS = 4
#: A step takes dozens of dense factorisations of this order, which is a minute at this size.
_WIDEST_INTERFACE = 2500


def accelerate(network: Network, iterate: Iterate) -> Iterate:
    """Take Newton steps until the run ends. If they stall, return the last accepted point."""
    widest = max(own.stop - own.start for own in network.layout.slices)
    if widest > _WIDEST_INTERFACE:
        cause = f"a subsystem shares {widest} variables, too many for the coordinator's steps"
        raise Ending(Status.FAILED, cause=cause)
    network.expect_progress()
    answers = _plain_round(network, iterate)
    cost = answers.cost
    force = max(cost.natural, np.abs(answers.prices * network.copy_scale).max())
    if iterate.penalty > _DROWNING * force:
        # A steep term at the start, such as a slack's, has gone, and left the prices to rounding.
        answers = _plain_round(network, replace(iterate, penalty=1e3 * force))
    newton = _Newton(network, answers, iterate.prices)
    best, waited = np.inf, 0
    while newton.advance():
        error = max(network.measure(newton.answers))
        best, waited = (error, 0) if error < 0.9 * best else (best, waited + 1)
        if waited in _CIRCLING_AFTER and error < _CLOSE:
            newton.stop_circling()
    return Iterate(
        network.layout.mean(newton.answers.shared), newton.prices, newton.answers.penalty
    )


def _plain_round(network: Network, iterate: Iterate) -> Round:
    pull = iterate.prices * network.copy_scale**2 / iterate.penalty
    target = iterate.consensus[network.layout.variable] - pull
    answers = network.solve(target, iterate.penalty, with_response=True, prices=iterate.prices)
    network.finish_iteration(answers, "plain")
    return answers


@dataclass
class _Merit:
    """The augmented Lagrangian at the step's prices, with a penalty weight for each copy."""

    prices: Array
    weights: Array

    def fall(self, cost_saved: float, before: Array, after: Array) -> float:
        closed = self.weights @ (before**2 - after**2) / 2
        return float(cost_saved + self.prices @ (before - after) + closed)


class _Newton:
    def __init__(self, network: Network, answers: Round, prices: Array) -> None:
        self.network, self.answers, self.prices = network, answers, prices
        self._radius, self._least_penalty, self._hopeless = _FIRST_RADIUS, 0.0, 0
        self._per_force: float = _PENALTY_PER_FORCE
        #: Whether the run has gone on after a step that should have ended it.
        self._lingers = False

    def advance(self) -> bool:
        """Try shorter and shorter steps from the accepted round, and say whether one held."""
        network = self.network
        if not self._lingers and any(
            len(r.shared) and not r.response for r in self.answers.replies
        ):
            self._lingers, self.answers = True, network.with_responses(self.answers)
        try:
            model = InterfaceModel(network.layout, self.answers, network.copy_scale, network.tally)
            network.rescale(self.answers)
            force = self._force(self.prices * model.scale)
            for rejections in range(_MOST_REJECTIONS):
                step = limited_step(model, self.prices * model.scale, force, self._radius)
                if self._try(model, step, Start.CHECKPOINT if rejections else Start.KEEP):
                    self._watch_coupling(model, step)
                    return True
                self._radius = 0.3 * min(step.length, self._radius)
        except np.linalg.LinAlgError:
            pass
        return False

    def stop_circling(self) -> None:
        """With more active bounds than freedom, a soft pull lets the steps circle the optimum.

        Once the copies agree, a stiff one only turns the noise in their mismatch into prices.
        """
        network, penalty = self.network, self.answers.penalty
        if network.measure(self.answers)[0] > network.tally.tolerance / 10:
            self._least_penalty = 30 * penalty
        else:
            self._least_penalty = min(self._least_penalty, penalty / 10)
            self._per_force /= 5

    def _force(self, scaled_prices: Array) -> float:
        return max(float(np.abs(scaled_prices).max()), self.answers.cost.typical)

    def _try(self, model: InterfaceModel, step: Step, start: Start) -> bool:
        network, layout, cost = self.network, self.network.layout, self.answers.cost.value
        prices, planned = step.prices / model.scale, model.shared + step.moves[model.copies]
        force = self._force(prices * network.copy_scale)
        noise = 1e-8 * max(abs(cost), force)
        before, expected = model.mismatch, layout.mismatch(planned)

        # Each copy's mismatch counts by its own price, but enough for the step to be a descent.
        merit = _Merit(step.prices, np.zeros(len(prices)))
        gain, closed = merit.fall(step.gain, before, expected), before**2 - expected**2
        merit.weights = _PENALTY_PER_FORCE * np.maximum(np.abs(step.prices), 1e-3 * force)
        needed = -4 * gain / closed.sum() if gain < -noise and closed.sum() > 0 else 0.0
        if merit.weights @ closed < needed * closed.sum():
            merit.weights = np.full(len(prices), max(needed, merit.weights.min()))
        predicted = merit.fall(step.gain, before, expected)

        last = self.answers.penalty
        penalty = max(
            self._per_force * force, last / 10, self._least_penalty, min(needed, 100 * last)
        )
        target = planned * model.scale - prices * network.copy_scale**2 / penalty
        # Newton's error is about the square of the step. After a short one the run should end.
        needed_again = step.length**2 > network.tally.tolerance
        try:
            trial = network.solve(
                target,
                penalty,
                prices=prices,
                with_response=needed_again or self._lingers,
                start=start,
            )
        except SubproblemFailure:
            return False
        saved, after = cost - trial.cost.value, layout.mismatch(trial.shared / model.scale)
        actual = merit.fall(saved, before, after)
        # A subsystem that leaves the step and gains by it has a concave spot, such as a phase
        # boundary. Only a higher penalty holds it there, now and later.
        windfall = saved + step.prices @ (before - after) - gain
        strayed = np.sum((trial.shared / model.scale - planned) ** 2)
        if windfall > max(3 * abs(predicted) + 100 * noise, penalty * strayed / 4):
            self._least_penalty = 30 * penalty

        accepted = actual >= 1e-3 * predicted - noise
        network.finish_iteration(trial, "newton" if accepted else "rejected")
        if accepted:
            self.answers, self.prices = trial, prices
            if actual > predicted / 2 - noise:
                self._radius = min(max(self._radius, 3 * step.length), _LARGEST_RADIUS)
        return accepted

    def _watch_coupling(self, model: InterfaceModel, step: Step) -> None:
        stuck = step.blocked and np.abs(model.mismatch).max() > 10 * self.network.tally.tolerance
        self._hopeless = self._hopeless + 1 if stuck else 0
        if self._hopeless >= _HOPELESS:
            raise Ending(Status.INFEASIBLE)
