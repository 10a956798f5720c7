"""H2-optimal state feedback with a given pattern, or with a price on each entry."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.feedback.h2 import Loop, Plant, descend, on_pattern
from pyomo_dmpc.modeling.data.matrices import definite, matrix_of, square
from pyomo_dmpc.modeling.options import positive

#: The cost's curvature in each entry of the gain, in the units that ``_Problem`` chooses.
_CURVATURE = 2.0
_ADMM_ROUNDS, _SINGLES, _RESTARTS = 100, 4, 6


@dataclass
class Gain:
    """A stabilising feedback ``u = -F x``.

    Attributes
    ----------
    F : array, inputs by states
    cost : float
        The squared H2 norm ``J(F)``.
    loss : float
        Its rise over that of the full LQR gain, as a share. No pattern does better than zero.
    converged : bool
        Whether ``F`` is a stationary point for its pattern. There may be better ones.
    """

    F: Array
    cost: float
    loss: float
    converged: bool


def structured_gain(
    A: Any, B: Any, pattern: Any = None, *, Q: Any = 1, R: Any = 1, W: Any = 1
) -> Gain:
    """The gain of least H2 cost whose entries outside ``pattern`` are zero.

    For ``x' = Ax + Bu + d`` and ``u = -Fx``, the cost is ``J = trace(PW)``, where
    ``(A - BF)'P + P(A - BF) + Q + F'RF = 0``. Source: Tang's thesis, equation (2.10), after Lin,
    Fardad and Jovanovic, IEEE Transactions on Automatic Control 56 (2011) 2923.

    Parameters
    ----------
    pattern : array, inputs by states, optional
        True where an input may use a state, as from ``Linearization.pattern``. This is the
        opposite of the thesis's ``S``.
    Q, R, W : matrices, their diagonals, or numbers
        The weights of states and inputs, and the covariance of the white noise ``d``.
    """
    with threadpool_limits(1):
        problem = _Problem(A, B, Q, R, W)
        shape = problem.best.F.shape
        allowed = np.ones(shape) if pattern is None else matrix_of(pattern, "pattern", *shape)
        found = on_pattern(problem.best, allowed != 0) or _from_other_weights(
            problem.best, allowed != 0
        )
    if found is None:
        raise ValueError(
            "No stabilising gain with this pattern was found: an unstable mode may need an input "
            "and a state of different subsystems. Allow more entries, or let sparse_gain choose."
        )
    return problem.result(*found)


def sparse_gain(A: Any, B: Any, price: float, *, Q: Any = 1, R: Any = 1, W: Any = 1) -> Gain:
    """A gain that locally minimises ``J(F) + price * (number of nonzero entries)``.

    ``J``, ``Q``, ``R`` and ``W`` are those of ``structured_gain``. ADMM with a hard threshold finds
    a pattern, on which the gain is then optimised. Source: Tang's thesis, equation (2.9), after
    Lin, Fardad and Jovanovic, IEEE Transactions on Automatic Control 58 (2013) 2426.
    """
    price = positive(price, "price", or_zero=True)
    with threadpool_limits(1):
        problem = _Problem(A, B, Q, R, W)
        price /= problem.unit
        starts = [(problem.best, True), on_pattern(*_thresholded(problem.best, price))]
        found = [_pruned(start, price) for start in starts if start is not None]
    return problem.result(*min(found, key=lambda pair: _priced(pair[0], price)))


class _Problem:
    """In units in which the states have variance one under LQR, and the inputs weight one."""

    def __init__(self, A: Any, B: Any, Q: Any, R: Any, W: Any) -> None:
        A = square(A, "A")
        n, B = len(A), matrix_of(B, "B", len(A))
        weights = definite(Q, n, "Q", True), definite(R, B.shape[1], "R"), definite(W, n, "W", True)
        plant = Plant(A, B, *weights)
        try:
            F = np.linalg.solve(plant.R, B.T @ linalg.solve_continuous_are(A, B, *weights[:2]))
        except (np.linalg.LinAlgError, ValueError):
            F = np.zeros(B.T.shape)
        if not (loop := Loop(plant, F)).is_stable:
            raise ValueError(
                "Not even a full gain is both stabilising and optimal: B cannot move an unstable "
                "mode of A, or Q does not see an integrator. Add inputs, or weights."
            )
        spread = np.sqrt(np.abs(np.diag(loop.covariance)))
        self.unit = loop.cost or 1.0
        self._states = np.where(spread > 1e-9 * spread.max(), spread, spread.max() or 1.0)
        self._inputs = np.sqrt(self.unit / np.diag(plant.R))
        plant = plant.in_units(self._states, self._inputs, self.unit)
        self.best = Loop(plant, F * self._states / self._inputs[:, None])

    def result(self, loop: Loop, converged: bool) -> Gain:
        F = loop.F * self._inputs[:, None] / self._states
        return Gain(F, loop.cost * self.unit, max(loop.cost - self.best.cost, 0), converged)


def _from_other_weights(best: Loop, pattern: Mask) -> tuple[Loop, bool] | None:
    """The way from another LQR gain may lead to a stabilising one, where this one's does not."""
    random, n = np.random.default_rng(0), len(best.plant.A)
    for _ in range(_RESTARTS if pattern.any() else 0):
        Q, W = (np.diag(10 ** random.uniform(-2, 2, n)) for _ in "QW")
        with suppress(ValueError):
            other = _Problem(best.plant.A, best.plant.B, Q, best.plant.R, W)
            if found := on_pattern(other.best, pattern):
                return on_pattern(Loop(best.plant, other.result(*found).F), pattern)
    return None


def _priced(loop: Loop, price: float) -> float:
    return loop.cost + price * np.count_nonzero(loop.F)


def _thresholded(loop: Loop, price: float) -> tuple[Loop, Any]:
    """ADMM on ``F = G``. Its penalty rises, since the threshold may otherwise cycle."""
    everywhere, dual, penalty = np.ones(loop.F.shape, bool), np.zeros(loop.F.shape), _CURVATURE
    for _ in range(_ADMM_ROUNDS):
        shifted = loop.F + dual / penalty
        pattern = np.abs(shifted) > np.sqrt(2 * price / penalty)
        sparse = shifted * pattern
        dual += penalty * (loop.F - sparse)
        if np.linalg.norm(loop.F - sparse) <= 1e-4 * np.linalg.norm(loop.F):
            break
        penalty *= 1.1
        loop = descend(loop, everywhere, penalty, sparse - dual / penalty, steps=2)[0]
    return loop, pattern


def _pruned(best: tuple[Loop, bool], price: float) -> tuple[Loop, bool]:
    """Drop the entries that seem to be worth least, in ever smaller batches, while that pays."""
    most = best[0].F.size
    while price and best[0].F.any():
        loop, worth = best[0], _worth(best[0])
        order = np.argsort(worth, axis=None, kind="stable")[: np.count_nonzero(loop.F)]
        size = min(most, int(np.sum(worth < price)))
        batches = [order[: size >> halvings] for halvings in range(size.bit_length() - 1)]
        for batch in [*batches, *order[:_SINGLES, None]]:
            pattern = loop.F != 0
            pattern.flat[batch] = False
            trial = on_pattern(loop, pattern, gently=False)
            if trial is None and len(batch) == 1:
                trial = on_pattern(loop, pattern)
            if trial is not None and _priced(trial[0], price) < _priced(loop, price):
                best, most = trial, 2 * len(batch)
                break
        else:
            break
    return best


def _worth(loop: Loop) -> Array:
    """The rise of the cost without each entry, to second order, if its row makes up for it."""
    worth = np.full(loop.F.shape, np.inf)
    for row, gains in zip(worth, loop.F, strict=True):
        used = np.flatnonzero(gains)
        inverse = np.linalg.inv(loop.covariance[np.ix_(used, used)] + 1e-10 * np.eye(len(used)))
        row[used] = gains[used] ** 2 / np.diag(inverse)
    return worth
