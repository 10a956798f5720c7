"""Minimise the interface model within the bounds that the subsystems reported.

Near a solution the active bounds hardly change, and one or two factorisations settle them.
Where active-set steps do not, an interior-point method does.
"""

import numpy as np

from pyomo_dmpc.algorithms.interface import Factorised, InterfaceModel, Step, Terms
from pyomo_dmpc.core.arrays import Array

_ACTIVE_SET_STEPS = 6
_INTERIOR_STEPS = 40
_LEEWAY = 1e-9


def minimise_within_bounds(model: InterfaceModel, terms: Terms) -> Step:
    """Raises ``LinAlgError`` if the model is not convex where it matters."""
    stiffness = _rigid(model, terms)
    side, changes = terms.side, len(terms.side)
    for _ in range(_ACTIVE_SET_STEPS):
        springs = stiffness * np.abs(side)
        bound = np.where(side > 0, model.above, np.where(side < 0, -model.below, 0))
        preload = np.where(side * model.held > 0, model.held, 0)
        step = Factorised(model, terms, springs).minimise(preload - springs * bound)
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
    return _interior_point(model, terms)


def _rigid(model: InterfaceModel, terms: Terms) -> float:
    """A bound must give way less than the coupling, and hardly under its own multiplier."""
    return float(max(1e2 * terms.beta, 1e5 * np.abs(model.held).max()))


def _interior_point(model: InterfaceModel, terms: Terms) -> Step:
    """Mehrotra's predictor-corrector method on ``sign * u[at] + slack = room``.

    In each step a bound gives way by ``softness`` times its multiplier's change. That limits the
    weights and keeps the solution. Merely capping them would keep the gap from closing.
    """
    room = np.append(model.above, model.below) + _LEEWAY
    finite = np.flatnonzero(room < 1e3)
    size = len(model.held)
    at, sign, room = finite % size, np.where(finite < size, 1.0, -1.0), room[finite]
    force = np.abs(model.force).max() + np.abs(terms.prices).max() + 1e-6 * model.penalty
    slack = np.maximum(room, 1e-2)
    multiplier, remaining = 1e-2 * force / slack, 1.0
    # At a bound that is only just active, a subsystem leaves the step by sqrt(gap / penalty).
    harmless = model.penalty * max(1e-2 * np.abs(model.mismatch).max(), 1e-10) ** 2
    softness = 1e-2 / _rigid(model, terms)
    for _ in range(_INTERIOR_STEPS):
        give = softness * multiplier
        weight = multiplier / (slack + give)
        system = Factorised(model, terms, np.bincount(at, weight, size).astype(float))
        gap = float(slack @ multiplier) / len(at)
        product = np.zeros(len(at))
        for corrector in (False, True):
            preload = product / (slack + give) + weight * (slack + give - room)
            step = system.minimise(np.bincount(at, sign * preload, size).astype(float))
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
        closed = gap < min(1e-7 * force * max(step.length, 1e-6), harmless)
        if closed and remaining < 1e-6 and length > 0.5:
            break
    terms.side = np.sign(np.bincount(at, sign * (multiplier > 1e2 * force * slack), size))
    return step


def _longest(value: Array, change: Array) -> float:
    return float(0.995 / np.max(-change / value, initial=0.995))
