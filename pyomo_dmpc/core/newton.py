"""Newton's method for as many equations as unknowns (Nocedal and Wright, section 11.1).

It is local: it finds the root near its guess, or gives up soon. Two other methods start from
afar. ``core/roots.py`` takes least-norm steps within bounds on a problem that agents share, and
``nlp/simulated_start.py`` solves a flowsheet block by block.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_dmpc.core.arrays import Array, Indices, Mask

#: A step that is refused at a few thousandths of its length will not be saved by more halving.
_MOST_HALVINGS = 12


@dataclass
class NewtonStep:
    """What a system answers at an iterate. For many systems, each field has a row for each."""

    #: ``-inv(J) r``. It is not finite where there is no step, and the system is then given up.
    direction: Array
    #: Whether the point after this step counts as the root.
    is_last: Mask | bool
    #: Judges a trial point. The step is halved while it is refused. By default it is taken whole.
    accepts: Callable[[Array], Mask | bool] = lambda trial: True


def newton_roots(
    step_at: Callable[[Array, Indices], NewtonStep | None], guesses: Array, most_steps: int
) -> tuple[Array, Mask]:
    """Solve independent systems of one size, a row for each. Returns the roots, and which exist.

    ``step_at`` gets the iterates of the systems that are still unsolved, and their numbers. It
    may return None to give them all up. A root that was not found is NaN.
    """
    roots, is_found = np.full(guesses.shape, np.nan), np.zeros(len(guesses), bool)
    x, unsolved = guesses, np.arange(len(guesses))
    with np.errstate(all="ignore"):
        for _ in range(most_steps):
            if len(unsolved) == 0 or (step := step_at(x, unsolved)) is None:
                break
            has_step = np.asarray(np.isfinite(step.direction).all(axis=1))
            x = _damped(x, step, has_step)
            is_done = has_step & step.is_last
            roots[unsolved[is_done]] = x[is_done]
            is_found[unsolved[is_done]] = True
            goes_on = has_step & ~is_done
            x, unsolved = x[goes_on], unsolved[goes_on]
    return roots, is_found


def newton_root(
    step_at: Callable[[Array], NewtonStep | None], guess: Array, most_steps: int
) -> Array | None:
    """``newton_roots`` for one system, on plain vectors. None if no root is found."""

    def as_one_row(x: Array, _: Indices) -> NewtonStep | None:
        if (step := step_at(x[0])) is None:
            return None
        return NewtonStep(step.direction[None], step.is_last, lambda rows: step.accepts(rows[0]))

    roots, is_found = newton_roots(as_one_row, guess[None], most_steps)
    return roots[0] if is_found[0] else None


def _damped(x: Array, step: NewtonStep, has_step: Mask) -> Array:
    share = np.ones((len(x), 1))
    for _ in range(_MOST_HALVINGS):
        is_refused = has_step & np.logical_not(step.accepts(x + share * step.direction))
        if not is_refused.any():
            break
        share[is_refused] /= 2
    return x + share * step.direction


class ScaledLU:
    """The sparse LU factors of a square Jacobian. Raises ``RuntimeError`` if it is singular.

    The rows are divided by their scales, so that their units do not choose the pivots. A
    right-hand side is a vector, or a matrix with a column for each.
    """

    def __init__(self, jacobian: sparse.sparray, row_scales: Array) -> None:
        self._weights = 1 / row_scales
        scaled = sparse.csc_array(jacobian, copy=True)
        scaled.data *= self._weights[scaled.indices]
        self._factors = splu(scaled, relax=1) if len(row_scales) else None

    def solve(self, right: Array) -> Array:
        if self._factors is None:
            return right
        return np.asarray(self._factors.solve((right.T * self._weights).T))

    def solve_transposed(self, right: Array) -> Array:
        if self._factors is None:
            return right
        return np.asarray((self._factors.solve(right, "T").T * self._weights).T)
