"""Choose a Newton step of limited length, and prices that can be trusted with it."""

import numpy as np

from pyomo_dmpc.algorithms.bounded import minimise_within_bounds
from pyomo_dmpc.algorithms.interface import InterfaceModel, Step, Terms
from pyomo_dmpc.core.arrays import Array

# Relative to the largest force. Stiffer coupling would leave too few digits for the rest.
_STIFFEST = 3e7


def limited_step(model: InterfaceModel, prices: Array, force: float, radius: float) -> Step:
    """``force`` is the size of the prices and of the cost's slopes.

    Raises ``LinAlgError`` if no shift makes the model convex.
    """
    mismatch = model.mismatch
    stiffest = max(_STIFFEST * force, 100 * model.penalty)
    # A mismatch that cannot be closed changes the prices by beta times its size.
    beta = min(stiffest, 100 * force / (float(np.abs(mismatch).max()) + 1e-30))
    terms = Terms(prices, mismatch, beta, 0.0, np.sign(model.held))
    step = _convexified(model, terms, force)
    while terms.beta < stiffest and step.length <= radius and model.share_left(step) > 0.3:
        terms.beta = min(stiffest, 100 * terms.beta)
        step = _convexified(model, terms, force)
    too_long = step.length > 1.3 * radius
    step.blocked = not too_long and terms.beta >= stiffest and model.share_left(step) > 0.98
    if not too_long and np.abs(step.prices).max() < 2 * force:
        return step

    # A shift shortens the part that lowers the cost; the part that closes the mismatch is cut.
    terms.mismatch = np.zeros_like(mismatch)
    level = _convexified(model, terms, force)
    for _ in range(20 * too_long):
        if level.length <= radius:
            break
        curvature = abs(level.gain) / float(level.moves @ level.moves)
        wanted = (terms.shift + curvature) * 1.2 * level.length / radius - curvature
        terms.shift = max(2 * terms.shift, wanted, 1e-6 * force)
        level = _convexified(model, terms, force)
    terms.mismatch = mismatch
    for _ in range(4 * too_long):
        step = _convexified(model, terms, force)
        if step.length <= 1.5 * radius:
            break
        terms.mismatch = terms.mismatch * radius / step.length
    # Prices that mostly pay for closing the mismatch would grow on themselves, through the
    # curvature that they cause.
    if np.abs(step.prices - level.prices).max() > max(force, np.abs(level.prices).max()):
        step.prices = level.prices
    return step


def _convexified(model: InterfaceModel, terms: Terms, force: float) -> Step:
    for _ in range(30):
        try:
            return minimise_within_bounds(model, terms)
        except np.linalg.LinAlgError:
            terms.shift = max(5 * terms.shift, 1e-4 * force)
    raise np.linalg.LinAlgError
