"""Minimise the interface model within the bounds that the subsystems reported.

Near a solution the active bounds hardly change, and one or two factorisations settle them.
Where active-set steps do not, an interior-point method does.
"""

import numpy as np

from pyomo_dmpc.coordination.consensus.coordinator_sqp.interface_model import (
    CouplingTerms,
    FactorisedModel,
    InterfaceModel,
    SqpStep,
)
from pyomo_dmpc.core.arrays import Array, sum_by

#: Near a solution two suffice. An interior-point method takes about this many times more.
_ACTIVE_SET_STEPS, _INTERIOR_STEPS = 6, 40
#: In scales: a crossing of a bound that counts as none, and a distance that no step covers.
_LEEWAY, _OUT_OF_REACH = 1e-9, 1e3
#: A spring that stands for a bound is this much stiffer than the coupling, and gives way by no more
#: than the inverse of the second number under the bound's multiplier.
_STIFFER, _UNYIELDING = 1e2, 1e5
#: In scales, how far the first point is pushed off its bounds, as in Ipopt. The multipliers start
#: with products of that share of the forces, which count as at least a share of the penalty.
_PUSH, _LEAST_FORCE = 1e-2, 1e-6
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
    side, changes = terms.side, len(terms.side)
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
        # Steps that change ever more bounds are not converging.
        changes, before = int(np.sum(updated != side)), changes
        if changes > before:
            break
        side = updated
    return _interior_point(model, terms, step)


def _rigid(model: InterfaceModel, terms: CouplingTerms) -> float:
    """A bound must give way less than the coupling, and hardly under its own multiplier."""
    return float(max(_STIFFER * terms.beta, _UNYIELDING * np.abs(model.bound_multipliers).max()))


def _interior_point(model: InterfaceModel, terms: CouplingTerms, step: SqpStep) -> SqpStep:
    """Mehrotra's predictor-corrector method on ``sign * u[at] + slack = room``.

    In each step a bound gives way by ``softness`` times its multiplier's change. That limits the
    weights and keeps the solution. Merely capping them would keep the gap from closing.
    """
    room = np.append(model.above, model.below) + _LEEWAY
    finite = np.flatnonzero(room < _OUT_OF_REACH)
    size = len(model.bound_multipliers)
    at, sign, room = finite % size, np.where(finite < size, 1.0, -1.0), room[finite]
    force = np.abs(model.force).max() + np.abs(terms.prices).max() + _LEAST_FORCE * model.penalty
    slack = np.maximum(room, _PUSH)
    multiplier, remaining = _PUSH * force / slack, 1.0
    # At a bound that is only just active, a subsystem leaves the step by sqrt(gap / penalty).
    harmless = (
        model.penalty * max(_HARMLESS_SHARE * np.abs(model.mismatch).max(), _HARMLESS_MOVE) ** 2
    )
    softness = 1 / _STIFFER / _rigid(model, terms)
    for _ in range(_INTERIOR_STEPS):
        give = softness * multiplier
        weight = multiplier / (slack + give)
        system = FactorisedModel(model, terms, sum_by(weight, at, size))
        gap = float(slack @ multiplier) / len(at)
        product = np.zeros(len(at))
        for corrector in (False, True):
            preload = product / (slack + give) + weight * (slack + give - room)
            step = system.minimise(sum_by(sign * preload, at, size), step)
            opened, lacking = room - sign * step.moves[at] - slack, product - slack * multiplier
            changes = (
                (slack * opened + softness * lacking) / (slack + give),
                (lacking - multiplier * opened) / (slack + give),
            )
            length = min(_longest(slack, changes[0]), _longest(multiplier, changes[1]))
            if not corrector:
                reached = (slack + length * changes[0]) @ (multiplier + length * changes[1])
                product = gap * (reached / len(at) / gap) ** 3 - length * changes[0] * changes[1]
        slack, multiplier = slack + length * changes[0], multiplier + length * changes[1]
        remaining *= 1 - length
        closed = gap < min(_CLOSED_GAP * force * max(step.length, _SHORTEST_STEP), harmless)
        if closed and remaining < _CLOSED_INFEASIBILITY and length > 0.5:
            break
    terms.side = np.sign(np.bincount(at, sign * (multiplier > _STIFFER * force * slack), size))
    return step


def _longest(value: Array, change: Array) -> float:
    return float(_TO_BOUNDARY / np.max(-change / value, initial=_TO_BOUNDARY))
