"""The roots of a small system of CasADi equations, at many points at once."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.core.newton import NewtonStep, newton_roots
from pyomo_dmpc.nlp.casadi_graph import numeric

#: The limit on the damped steps. It is generous, because there is no fallback.
_NEWTON_STEPS = 60
#: The last step has ``|step| <= relative * |z| + absolute``. The error is then about its square.
_LAST_STEP_RELATIVE, _LAST_STEP_ABSOLUTE = 1e-9, 1e-13


def root_finder(residuals: ca.SX, unknowns: ca.SX, given: ca.SX) -> Callable[[Array, Array], Array]:
    """(guesses, given values) -> roots, a row for each point. NaN where there is none nearby."""
    size = unknowns.numel()
    if size == 0:
        return lambda _, known: np.zeros((len(np.atleast_2d(known)), 0))
    values = numeric(residuals, unknowns, given)
    jacobians = numeric(ca.jacobian(residuals, unknowns).T, unknowns, given)

    def step_at(z: Array, known: Array) -> NewtonStep:
        inverses = _inverses(jacobians(z, known).reshape(-1, size, size))

        def correction(at: Array) -> Array:
            return -np.einsum("kij,kj->ki", inverses, values(at, known))

        direction = correction(z)
        negligible = _LAST_STEP_RELATIVE * np.abs(z) + _LAST_STEP_ABSOLUTE
        is_last = np.all(np.abs(direction) <= negligible, axis=1)
        length = np.linalg.norm(direction, axis=1)

        def is_closer(trial: Array) -> Mask:
            """The natural monotonicity test. The units of the equations do not affect it."""
            return is_last | (np.linalg.norm(correction(trial), axis=1) < length)

        return NewtonStep(direction, is_last, is_closer)

    def find(guess: Array, known: Array) -> Array:
        known = np.atleast_2d(known)

        def steps(z: Array, unsolved: Indices) -> NewtonStep:
            return step_at(z, known[unsolved])

        guesses = np.array(np.broadcast_to(guess, (len(known), size)), float)
        return newton_roots(steps, guesses, _NEWTON_STEPS)[0]

    return find


def _inverses(matrices: Array) -> Array:
    """NaN in the place of a matrix that is singular or not finite."""
    is_regular = np.isfinite(matrices.sum(axis=(1, 2)))
    is_regular[is_regular] = np.linalg.det(matrices[is_regular]) != 0
    inverses = np.full(matrices.shape, np.nan)
    inverses[is_regular] = np.linalg.inv(matrices[is_regular])
    return inverses
