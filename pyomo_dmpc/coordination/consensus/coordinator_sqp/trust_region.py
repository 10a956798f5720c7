"""Choose a Newton step of limited length, and prices that can be trusted with it."""

import numpy as np

from pyomo_dmpc.coordination.consensus.coordinator_sqp.bounded_qp import minimise_within_bounds
from pyomo_dmpc.coordination.consensus.coordinator_sqp.interface_model import (
    CouplingTerms,
    InterfaceModel,
    SqpStep,
)
from pyomo_dmpc.core.arrays import Array, max_norm

#: The largest beta, over the size of the prices. More would leave too few digits for the rest.
_STIFFEST = 3e7
#: The factor by which beta rises. A mismatch that cannot be closed changes the prices by beta times
#: its size, so the first beta lets them grow by this factor too.
_STIFFENING = 100
#: Keeps the first beta finite where the copies agree exactly.
_NO_MISMATCH = 1e-30
#: Beta rises while a step leaves more than the first share of the mismatch. If it leaves the second
#: even under the largest beta, the subsystems cannot agree.
_CLOSED_ENOUGH, _NOT_CLOSED = 0.3, 0.98
#: As in Moré and Sorensen's method (1983), the radius is only met roughly, since each try costs a
#: factorisation. A step may exceed it by the first factor before it is cut, and by the second
#: afterwards. A shift aims inside it by the third.
_TOO_LONG, _CUT_ENOUGH, _AIM_INSIDE = 1.3, 1.5, 1.2
_MOST_SHIFTS, _MOST_CUTS = 20, 4
#: Over the size of the prices: the least shift to shorten a step, and the first to convexify.
_LEAST_SHIFT, _FIRST_CONVEXIFYING_SHIFT = 1e-6, 1e-4
#: The latter grows by this factor, until it is twenty digits larger.
_SHIFT_GROWTH, _MOST_CONVEXIFYING_SHIFTS = 5, 30


def limited_step(
    model: InterfaceModel, prices: Array, price_scale: float, radius: float
) -> SqpStep:
    """``price_scale`` is the size of the prices and of the cost's slopes.

    Raises ``LinAlgError`` if no shift makes the model convex.
    """
    mismatch = model.mismatch
    stiffest = max(_STIFFEST * price_scale, _STIFFENING * model.penalty)
    beta = min(stiffest, _STIFFENING * price_scale / (max_norm(mismatch) + _NO_MISMATCH))
    terms = CouplingTerms(prices, mismatch, beta, 0.0, np.sign(model.bound_multipliers))
    step = _convexified(model, terms, price_scale)
    while (
        terms.beta < stiffest and step.length <= radius and model.share_left(step) > _CLOSED_ENOUGH
    ):
        terms.beta = min(stiffest, _STIFFENING * terms.beta)
        step = _convexified(model, terms, price_scale)
    is_too_long = step.length > _TOO_LONG * radius
    if not is_too_long:
        step.blocked = terms.beta >= stiffest and model.share_left(step) > _NOT_CLOSED
        if max_norm(step.prices) < 2 * price_scale:
            return step

    # As in Byrd and Omojokun's method, a shift shortens the tangential part, which lowers the cost,
    # and the normal part, which closes the mismatch, is cut.
    terms.mismatch = np.zeros_like(mismatch)
    tangential = _convexified(model, terms, price_scale)
    if is_too_long:
        tangential = _shortened(model, terms, tangential, price_scale, radius)
        terms.mismatch = mismatch
        step = _with_normal_part(model, terms, price_scale, radius)
    # Prices that mostly pay for closing the mismatch would grow on themselves, through the
    # curvature that they cause.
    if max_norm(step.prices - tangential.prices) > max(price_scale, max_norm(tangential.prices)):
        step.prices = tangential.prices
    return step


def _shortened(
    model: InterfaceModel, terms: CouplingTerms, step: SqpStep, price_scale: float, radius: float
) -> SqpStep:
    """Raise the shift, as if the step's length were inverse to shift plus curvature."""
    for _ in range(_MOST_SHIFTS):
        if step.length <= radius:
            break
        curvature = abs(step.gain) / float(step.moves @ step.moves)
        wanted = (terms.shift + curvature) * _AIM_INSIDE * step.length / radius - curvature
        terms.shift = max(2 * terms.shift, wanted, _LEAST_SHIFT * price_scale)
        step = _convexified(model, terms, price_scale)
    return step


def _with_normal_part(
    model: InterfaceModel, terms: CouplingTerms, price_scale: float, radius: float
) -> SqpStep:
    for _ in range(_MOST_CUTS):
        step = _convexified(model, terms, price_scale)
        if step.length <= _CUT_ENOUGH * radius:
            break
        terms.mismatch = terms.mismatch * radius / step.length
    return step


def _convexified(model: InterfaceModel, terms: CouplingTerms, price_scale: float) -> SqpStep:
    for _ in range(_MOST_CONVEXIFYING_SHIFTS):
        try:
            return minimise_within_bounds(model, terms)
        except np.linalg.LinAlgError:
            terms.shift = max(_SHIFT_GROWTH * terms.shift, _FIRST_CONVEXIFYING_SHIFT * price_scale)
    raise np.linalg.LinAlgError
