"""Minimise the interface model within the bounds that the subsystems reported.

Near a solution the active bounds hardly change, and one or two factorisations settle them.
Where active-set steps do not, an interior-point method does.
"""

import numpy as np

from pyomo_dmpc.coordination.consensus.coordinator_sqp.interface_model import (
    CouplingTerms,
    FactorisedModel,
    InterfaceModel,
    InteriorIterate,
    SqpStep,
)
from pyomo_dmpc.core.arrays import Array, max_norm, sum_by

#: Near a solution two suffice. An interior-point method takes about this many times more.
_ACTIVE_SET_STEPS, _INTERIOR_STEPS = 6, 40
#: Active-set steps that change more bounds than this in each subsystem must halve their number.
_FEW_CHANGES = 5
#: In scales: a crossing of a bound that counts as none, and a distance that no step covers.
_LEEWAY, _OUT_OF_REACH = 1e-9, 1e3
#: A spring that stands for a bound is this much stiffer than the coupling, and gives way by no more
#: than the inverse of the second number under the bound's multiplier.
_STIFFER, _UNYIELDING = 1e2, 1e5
#: The first point is pushed off its bounds by this share of the step's expected length. Its gap is
#: the second share of that step's work, in which the forces are at least a share of the penalty.
_PUSH, _FIRST_GAP, _LEAST_FORCE = 0.1, 1e-3, 1e-6
#: Until the gap is this share of the work, an iterate is far enough from the bounds to serve a
#: similar QP as its start (J. Gondzio, Mathematical Programming 83, 1998).
_REUSABLE_GAP = 1e-5
#: The steps end once the gap is this share of the step's work, or of that of the shortest step
#: that counts, and the infeasibility has fallen to the third share.
_CLOSED_GAP, _SHORTEST_STEP, _CLOSED_INFEASIBILITY = 1e-7, 1e-6, 1e-6
#: A move is harmless below this share of the mismatch, or below rounding.
_HARMLESS_SHARE, _HARMLESS_MOVE = 1e-2, 1e-10
#: The usual share of the way to the boundary in Mehrotra's method.
_TO_BOUNDARY = 0.995


def minimise_within_bounds(model: InterfaceModel, terms: CouplingTerms) -> SqpStep:
    """Raises ``LinAlgError`` if the model is not convex where it matters."""
    stiffness = _rigid(model, terms)
    # The step is expected to be as long as the shortest of these, and no longer than a scale.
    side, changes, expected = terms.side, 2 * len(terms.side), 1.0
    for _ in range(_ACTIVE_SET_STEPS):
        springs = stiffness * np.abs(side)
        bound = np.where(side > 0, model.above, np.where(side < 0, -model.below, 0))
        preload = np.where(side * model.bound_multipliers > 0, model.bound_multipliers, 0)
        system, slope = FactorisedModel(model, terms, springs), preload - springs * bound
        step = system.minimise(slope, system.minimise(slope))
        force = preload + springs * (step.moves - bound)
        crossed = 1.0 * (step.moves > model.above + _LEEWAY) - (step.moves < -model.below - _LEEWAY)
        updated = np.where(side == 0, crossed, side * (side * force > 0))
        if np.array_equal(updated, side):
            terms.side = side
            return step
        expected = min(expected, step.length)
        changes, before = int(np.sum(updated != side)), changes
        if changes > min(before, max(before / 2, _FEW_CHANGES * len(model.parts))):
            break
        side = updated
    method, earlier = _MehrotraMethod(model, terms), terms.interior
    if earlier is not None and earlier.shift == terms.shift:
        step, has_converged = method.run(earlier, _INTERIOR_STEPS // 2)
        if has_converged:
            return step
    return method.run(method.cold_start(step, expected), _INTERIOR_STEPS)[0]


def _rigid(model: InterfaceModel, terms: CouplingTerms) -> float:
    """A bound must give way less than the coupling, and hardly under its own multiplier."""
    return float(max(_STIFFER * terms.beta, _UNYIELDING * np.abs(model.bound_multipliers).max()))


class _MehrotraMethod:
    """Mehrotra's predictor-corrector method on ``sign * u[at] + slack = room``.

    In each step a bound gives way by ``softness`` times its multiplier's change. That limits the
    weights and keeps the solution. Merely capping them would keep the gap from closing.
    """

    def __init__(self, model: InterfaceModel, terms: CouplingTerms) -> None:
        self._model, self._terms, self._size = model, terms, len(model.force)
        room = np.append(model.above, model.below) + _LEEWAY
        finite = np.flatnonzero(room < _OUT_OF_REACH)
        self._at, self._room = finite % self._size, room[finite]
        self._sign = np.where(finite < self._size, 1.0, -1.0)
        self._force = max_norm(model.force) + max_norm(terms.prices) + _LEAST_FORCE * model.penalty
        self._softness = 1 / _STIFFER / _rigid(model, terms)

    def cold_start(self, step: SqpStep, expected_length: float) -> InteriorIterate:
        length = max(expected_length, _SHORTEST_STEP)
        slack = np.maximum(self._room, _PUSH * length)
        multiplier = _FIRST_GAP * self._force * length / slack
        return InteriorIterate(step, slack, multiplier, self._terms.shift)

    def run(self, iterate: InteriorIterate, most_steps: int) -> tuple[SqpStep, bool]:
        """The step, and whether it has converged. Leaves hints for the next QP in the terms."""
        model, terms = self._model, self._terms
        # At a bound that is only just active, a subsystem leaves the step by sqrt(gap / penalty).
        harmless_move = max(_HARMLESS_SHARE * max_norm(model.mismatch), _HARMLESS_MOVE)
        remaining, has_converged = 1.0, False
        for _ in range(most_steps):
            gap = iterate.gap
            iterate, length = self._advance(iterate)
            work = self._force * max(iterate.step.length, _SHORTEST_STEP)
            if iterate.gap > _REUSABLE_GAP * work:
                terms.interior = iterate
            remaining *= 1 - length
            closed = gap < min(_CLOSED_GAP * work, model.penalty * harmless_move**2)
            if has_converged := closed and remaining < _CLOSED_INFEASIBILITY and length > 0.5:
                break
        is_active = iterate.multiplier > _STIFFER * self._force * iterate.slack
        terms.side = np.sign(sum_by(self._sign * is_active, self._at, self._size))
        return iterate.step, has_converged

    def _advance(self, iterate: InteriorIterate) -> tuple[InteriorIterate, float]:
        """The next iterate, and the share of Newton's step that leads there."""
        at, sign, room, softness = self._at, self._sign, self._room, self._softness
        step, slack, multiplier, gap = iterate.step, iterate.slack, iterate.multiplier, iterate.gap
        softened = slack + softness * multiplier
        weight, product = multiplier / softened, np.zeros(len(at))
        system = FactorisedModel(self._model, self._terms, sum_by(weight, at, self._size))
        for is_corrector in (False, True):
            preload = product / softened + weight * (softened - room)
            step = system.minimise(sum_by(sign * preload, at, self._size), step)
            opened, lacking = room - sign * step.moves[at] - slack, product - slack * multiplier
            of_slack = (slack * opened + softness * lacking) / softened
            of_multiplier = (lacking - multiplier * opened) / softened
            length = min(_longest(slack, of_slack), _longest(multiplier, of_multiplier))
            reached = InteriorIterate(
                step, slack + length * of_slack, multiplier + length * of_multiplier, iterate.shift
            )
            if not is_corrector:
                product = gap * (reached.gap / gap) ** 3 - length * of_slack * of_multiplier
        return reached, length


def _longest(value: Array, change: Array) -> float:
    return float(_TO_BOUNDARY / np.max(-change / value, initial=_TO_BOUNDARY))
