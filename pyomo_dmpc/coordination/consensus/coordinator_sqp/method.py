"""Sequential quadratic programming in the shared variables, with a trust region.

Each round is that of ADMM: the subsystems minimise their augmented Lagrangians. But the next
consensus and prices come from a quadratic model of all subsystems together. A round that does not
lower the augmented Lagrangian is taken back. It resembles ALADIN (B. Houska, J. Frasch and
M. Diehl, SIAM Journal on Optimization 26, 2016), but no subsystem shows its inner variables.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_dmpc.agents.messages import StartFrom
from pyomo_dmpc.coordination.consensus.coordinator import ConsensusIterate, Coordinator, Round
from pyomo_dmpc.coordination.consensus.coordinator_sqp.interface_model import (
    InterfaceModel,
    SqpStep,
)
from pyomo_dmpc.coordination.consensus.coordinator_sqp.trust_region import limited_step
from pyomo_dmpc.coordination.consensus.method import Iteration, Iterations
from pyomo_dmpc.coordination.subproblems import SubproblemError
from pyomo_dmpc.core.arrays import Array, max_norm
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.status import Status

#: The first penalty, over the size of the cost. The first prices are zero, so a softer one would
#: let each subsystem run off alone.
FIRST_STIFFNESS = 1e3
#: A penalty this far above the prices leaves them to rounding.
_PENALTY_HIDES_PRICES = 1e8
#: Later, the penalty over the largest price. Less lets the subsystems wander from the step. It is
#: also the factor by which the penalty is raised for one that does.
_PENALTY_PER_PRICE = 30
#: In one iteration the penalty falls and rises by at most these factors.
_LARGEST_FALL, _LARGEST_RISE = 10, 100
#: A step takes dozens of dense factorisations of this order, which is a minute at this size.
_WIDEST_INTERFACE = 2500

#: The trust region, in multiples of each coordinate's scale.
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 10.0
#: The usual rules of a trust region (Nocedal and Wright, Algorithm 4.1). A step is accepted if it
#: achieves the first share of the predicted fall. From the second share on, the region grows.
_ACCEPTABLE, _GOOD = 1e-3, 0.5
_SHRINKING, _GROWTH = 0.3, 3
#: By then the region is a thousandth of its size, so the model itself is at fault.
_MOST_REJECTIONS = 6

#: The share of the cost that the subproblems' tolerance leaves uncertain.
_NOISE = 1e-8
#: In the merit function, no copy's price counts as less than this share of the largest.
_LEAST_PRICE = 1e-3
#: If need be, its weights rise until closing the mismatch outweighs a rise in cost so many times.
_DESCENT_MARGIN = 2
#: A gain shows a concave spot if it is so many times the predicted fall, plus so many the noise.
_WINDFALL, _WINDFALL_NOISE = 3, 100

#: Steps circle if, this close to the end, so many of them leave the error above that share.
_CLOSE, _CIRCLING_AFTER, _PROGRESS = 1e-3, (3, 8), 0.9
#: Once the copies agree, circling is answered by a penalty per price that is softer by this factor.
_SOFTENING = 5
#: A mismatch is clearly above or below the tolerance if it differs by this factor.
_CLEARLY = 10
#: Iterations in which the model finds no way to agree, before the coupling counts as infeasible.
_MOST_BLOCKED_STEPS = 4

#: Like ``Iterations``, but returns whether a step was accepted.
_Trials = Generator[Iteration | Termination, None, bool]


def newton_steps(coordinator: Coordinator, start: ConsensusIterate) -> Iterations:
    """They only return if they stall, and then with the last accepted point."""
    widest = max(own.stop - own.start for own in coordinator.layout.slices)
    if widest > _WIDEST_INTERFACE:
        cause = f"a subsystem shares {widest} variables, too many for the coordinator's steps"
        yield Termination(Status.FAILED, reason=cause)
    answers = _plain_round(coordinator, start)
    yield Iteration(answers, "plain")
    price = max(answers.cost.natural, max_norm(answers.prices * coordinator.copy_scale))
    if start.penalty > _PENALTY_HIDES_PRICES * price:
        # The penalty was sized for a steep term at the start, such as a slack's, which has gone.
        answers = _plain_round(coordinator, replace(start, penalty=FIRST_STIFFNESS * price))
        yield Iteration(answers, "plain")
    sqp, least_error, waited = _TrustRegionSqp(coordinator, answers, start.prices), np.inf, 0
    while (yield from sqp.advance()):
        error = max(coordinator.residuals(sqp.answers))
        if error < _PROGRESS * least_error:
            least_error, waited = error, 0
        elif (waited := waited + 1) in _CIRCLING_AFTER and error < _CLOSE:
            sqp.stop_circling()
    consensus = coordinator.layout.mean(sqp.answers.shared)
    return ConsensusIterate(consensus, sqp.prices, sqp.answers.penalty)


def _plain_round(coordinator: Coordinator, start: ConsensusIterate) -> Round:
    offset = start.prices * coordinator.copy_scale**2 / start.penalty
    target = start.consensus[coordinator.layout.variable] - offset
    return coordinator.solve(target, start.penalty, with_sensitivity=True, prices=start.prices)


@dataclass
class _Merit:
    """The augmented Lagrangian at the step's prices, with a penalty weight for each copy."""

    prices: Array
    weights: Array
    #: The uniform weight without which the step would be no descent, or 0.
    needed_weight: float = 0.0

    @classmethod
    def for_step(
        cls, step: SqpStep, before: Array, after: Array, price_scale: float, noise: float
    ) -> "_Merit":
        """Each copy's mismatch counts by its own price, but enough for the step to be a descent."""
        gain, closed = step.gain + step.prices @ (before - after), before**2 - after**2
        weights = _PENALTY_PER_PRICE * np.maximum(np.abs(step.prices), _LEAST_PRICE * price_scale)
        needed = 0.0
        if gain < -noise and closed.sum() > 0:
            needed = -2 * _DESCENT_MARGIN * gain / closed.sum()
        if weights @ closed < needed * closed.sum():
            weights = np.full(len(weights), max(needed, weights.min()))
        return cls(step.prices, weights, needed)

    def fall(self, cost_saved: float, before: Array, after: Array) -> float:
        closed = self.weights @ (before**2 - after**2) / 2
        return float(cost_saved + self.prices @ (before - after) + closed)


class _TrustRegionSqp:
    """``answers`` and ``prices`` are those of the last accepted round."""

    def __init__(self, coordinator: Coordinator, answers: Round, prices: Array) -> None:
        self._coordinator, self.answers, self.prices = coordinator, answers, prices
        self._tolerance = coordinator.goal.tolerance
        self._radius, self._least_penalty, self._blocked_steps = _FIRST_RADIUS, 0.0, 0
        self._penalty_per_price: float = _PENALTY_PER_PRICE
        #: Whether the run has gone on after a step that should have ended it.
        self._lingers = False

    def advance(self) -> _Trials:
        """Try shorter and shorter steps from the accepted round."""
        coordinator, replies = self._coordinator, self.answers.replies
        if not self._lingers and any(len(r.shared) and not r.sensitivity for r in replies):
            self._lingers, self.answers = True, coordinator.with_sensitivities(self.answers)
        try:
            model = InterfaceModel(coordinator, self.answers)
            coordinator.rescale(self.answers)
            price_scale = self._price_scale(self.prices * model.scale)
            for rejections in range(_MOST_REJECTIONS):
                step = limited_step(model, self.prices * model.scale, price_scale, self._radius)
                start = StartFrom.CHECKPOINT if rejections else StartFrom.NEW_CHECKPOINT
                if (yield from self._try(model, step, start)):
                    if self._stays_blocked(model, step):
                        yield Termination(Status.INFEASIBLE)
                    return True
                self._radius = _SHRINKING * min(step.length, self._radius)
        except np.linalg.LinAlgError:
            pass
        return False

    def stop_circling(self) -> None:
        """With more active bounds than freedom, a soft penalty lets the steps circle the optimum.

        Once the copies agree, a stiff one only turns the noise in their mismatch into prices.
        """
        penalty = self.answers.penalty
        if self._coordinator.residuals(self.answers).primal > self._tolerance / _CLEARLY:
            self._least_penalty = _PENALTY_PER_PRICE * penalty
        else:
            self._least_penalty = min(self._least_penalty, penalty / _LARGEST_FALL)
            self._penalty_per_price /= _SOFTENING

    def _price_scale(self, scaled_prices: Array) -> float:
        return max(max_norm(scaled_prices), self.answers.cost.typical)

    def _try(self, model: InterfaceModel, step: SqpStep, start: StartFrom) -> _Trials:
        coordinator, layout, cost = self._coordinator, model.layout, self.answers.cost.value
        prices, planned = step.prices / model.scale, model.shared + step.moves[model.copies]
        price_scale = self._price_scale(prices * coordinator.copy_scale)
        noise = _NOISE * max(abs(cost), price_scale)
        before, expected = model.mismatch, layout.mismatch(planned)
        merit = _Merit.for_step(step, before, expected, price_scale, noise)
        predicted = merit.fall(step.gain, before, expected)

        penalty = self._next_penalty(price_scale, merit.needed_weight)
        target = planned * model.scale - prices * coordinator.copy_scale**2 / penalty
        # Newton's error is about the square of the step. After a short one the run should end.
        goes_on = step.length**2 > self._tolerance or self._lingers
        try:
            trial = coordinator.solve(
                target, penalty, prices=prices, with_sensitivity=goes_on, start=start
            )
        except SubproblemError:
            return False
        saved, after = cost - trial.cost.value, layout.mismatch(trial.shared / model.scale)
        actual = merit.fall(saved, before, after)
        # A subsystem that leaves the step and gains by it has a concave spot, such as a phase
        # boundary. Only a higher penalty holds it there, now and later.
        promised = step.gain + step.prices @ (before - expected)
        windfall = saved + step.prices @ (before - after) - promised
        paid = penalty / 2 * np.sum((trial.shared / model.scale - planned) ** 2)
        if windfall > max(_WINDFALL * abs(predicted) + _WINDFALL_NOISE * noise, paid / 2):
            self._least_penalty = _PENALTY_PER_PRICE * penalty

        is_accepted = actual >= _ACCEPTABLE * predicted - noise
        yield Iteration(trial, "newton" if is_accepted else "rejected")
        if is_accepted:
            self.answers, self.prices = trial, prices
            if actual > _GOOD * predicted - noise:
                self._radius = min(max(self._radius, _GROWTH * step.length), _LARGEST_RADIUS)
        return is_accepted

    def _next_penalty(self, price_scale: float, needed: float) -> float:
        last = self.answers.penalty
        least = max(last / _LARGEST_FALL, self._least_penalty, min(needed, _LARGEST_RISE * last))
        return max(self._penalty_per_price * price_scale, least)

    def _stays_blocked(self, model: InterfaceModel, step: SqpStep) -> bool:
        is_blocked = step.blocked and max_norm(model.mismatch) > _CLEARLY * self._tolerance
        self._blocked_steps = self._blocked_steps + 1 if is_blocked else 0
        return self._blocked_steps >= _MOST_BLOCKED_STEPS
