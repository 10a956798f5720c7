"""Newton's method on many small systems at once."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.nlp.casadi_graph import numeric

_STEPS = 60
_HALVINGS = 12


def root_finder(residuals: ca.SX, unknowns: ca.SX, given: ca.SX) -> Callable[[Array, Array], Array]:
    """(guesses, given values) -> roots, a row for each point. NaN where there is none nearby."""
    size = unknowns.numel()
    if size == 0:
        return lambda _, known: np.zeros((len(np.atleast_2d(known)), 0))
    values = numeric(residuals, unknowns, given)
    slopes = numeric(ca.jacobian(residuals, unknowns).T, unknowns, given)

    def find(guess: Array, known: Array) -> Array:
        known = np.atleast_2d(known)
        roots = np.array(np.broadcast_to(guess, (len(known), size)), float)
        found, open_ = np.zeros(len(known), bool), np.arange(len(known))
        for _ in range(_STEPS):
            z, p = roots[open_], known[open_]
            residual, jacobian = values(z, p), slopes(z, p).reshape(-1, size, size)
            usable = np.isfinite(residual.sum(axis=1) + jacobian.sum(axis=(1, 2)))
            usable[usable] = np.linalg.det(jacobian[usable]) != 0
            open_, z, p, inverse = (
                open_[usable],
                z[usable],
                p[usable],
                np.linalg.inv(jacobian[usable]),
            )
            step = np.einsum("kij,kj->ki", inverse, residual[usable])
            done = np.all(np.abs(step) <= 1e-9 * np.abs(z) + 1e-13, axis=1)
            share, length = np.ones(len(z)), np.linalg.norm(step, axis=1)
            for _ in range(_HALVINGS):
                after = np.einsum("kij,kj->ki", inverse, values(z - share[:, None] * step, p))
                worse = ~done & ~(np.linalg.norm(after, axis=1) < length)
                if not worse.any():
                    break
                share[worse] /= 2
            roots[open_] = z - share[:, None] * step
            found[open_[done]], open_ = True, open_[~done]
            if not len(open_):
                break
        roots[~found] = np.nan
        return roots

    return find
