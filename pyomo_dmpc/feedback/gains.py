"""H2-optimal state feedback with a given pattern, or with a price on each entry."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.feedback.h2 import ClosedLoop, Descent, WeightedPlant, best_on_pattern, descend
from pyomo_dmpc.modeling.data.matrices import definite, matrix_of, square
from pyomo_dmpc.modeling.options import positive

#: The cost's curvature in each entry of the gain, in the units that ``_ScaledH2Problem`` chooses.
_CURVATURE = 2.0
#: ADMM only has to find a pattern, on which the gain is optimised afterwards. So a loose relative
#: tolerance will do, and so will a few Newton steps in each round.
_ADMM_TOLERANCE, _STEPS_PER_ROUND = 1e-4, 2
#: Under a constant penalty the threshold may cycle. In so many rounds it grows about 14,000-fold.
_PENALTY_GROWTH, _ADMM_ROUNDS = 1.1, 100
#: The cost of dropping an entry is only an estimate, so this many of the cheapest are tried alone.
_SINGLE_TRIALS = 4
#: How many other LQR gains are tried as starts, and the decades by which their random weights
#: may differ from one. Each costs a whole solve, and a pattern may have no stabilising gain at all.
_RESTARTS, _WEIGHT_DECADES = 6, 2
#: A state whose standard deviation is below this share of the largest is not reached by the noise.
_UNEXCITED = 1e-9
#: Keeps the covariance of such states invertible. That of the others is one.
_LEAST_VARIANCE = 1e-10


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
        problem = _ScaledH2Problem(A, B, Q, R, W)
        shape = problem.lqr.F.shape
        allowed = np.ones(shape) if pattern is None else matrix_of(pattern, "pattern", *shape)
        found = best_on_pattern(problem.lqr, allowed != 0)
        if found is None:
            found = _from_other_weights(problem.lqr, allowed != 0)
    if found is None:
        raise ValueError(
            "No stabilising gain with this pattern was found: an unstable mode may need an input "
            "and a state of different subsystems. Allow more entries, or let sparse_gain choose."
        )
    return problem.result(found)


def sparse_gain(A: Any, B: Any, price: float, *, Q: Any = 1, R: Any = 1, W: Any = 1) -> Gain:
    """A gain that locally minimises ``J(F) + price * (number of nonzero entries)``.

    ``J``, ``Q``, ``R`` and ``W`` are those of ``structured_gain``. ADMM with a hard threshold finds
    a pattern, on which the gain is then optimised. Source: Tang's thesis, equation (2.9), after
    Lin, Fardad and Jovanovic, IEEE Transactions on Automatic Control 58 (2013) 2426.
    """
    price = positive(price, "price", or_zero=True)
    with threadpool_limits(1):
        problem = _ScaledH2Problem(A, B, Q, R, W)
        price /= problem.cost_unit
        starts = [Descent(problem.lqr, True), best_on_pattern(*_admm_pattern(problem.lqr, price))]
        found = [_pruned(start, price) for start in starts if start is not None]
    return problem.result(min(found, key=lambda descent: _priced_cost(descent.loop, price)))


class _ScaledH2Problem:
    """In its units, the LQR cost, the states' variances under LQR and the inputs' weights are 1."""

    def __init__(self, A: Any, B: Any, Q: Any, R: Any, W: Any) -> None:
        A = square(A, "A")
        n, B = len(A), matrix_of(B, "B", len(A))
        Q = definite(Q, n, "Q", or_singular=True)
        R = definite(R, B.shape[1], "R")
        W = definite(W, n, "W", or_singular=True)
        plant = WeightedPlant(A, B, Q, R, W)
        try:
            F = np.linalg.solve(R, B.T @ linalg.solve_continuous_are(A, B, Q, R))
        except (np.linalg.LinAlgError, ValueError):
            F = np.zeros(B.T.shape)
        if not (loop := ClosedLoop(plant, F)).is_stable:
            raise ValueError(
                "Not even a full gain is both stabilising and optimal: B cannot move an unstable "
                "mode of A, or Q does not see an integrator. Add inputs, or weights."
            )
        spread = np.sqrt(np.abs(np.diag(loop.covariance)))
        self.cost_unit = loop.cost or 1.0
        self._states = np.where(spread > _UNEXCITED * spread.max(), spread, spread.max() or 1.0)
        self._inputs = np.sqrt(self.cost_unit / np.diag(plant.R))
        plant = plant.in_units(self._states, self._inputs, self.cost_unit)
        self.lqr = ClosedLoop(plant, F * self._states / self._inputs[:, None])

    def result(self, found: Descent) -> Gain:
        """In the user's units."""
        loop, converged = found
        F = loop.F * self._inputs[:, None] / self._states
        return Gain(F, loop.cost * self.cost_unit, max(loop.cost - self.lqr.cost, 0), converged)


def _from_other_weights(lqr: ClosedLoop, pattern: Mask) -> Descent | None:
    """The way from another LQR gain may lead to a stabilising one, where this one's does not."""
    if not pattern.any():
        return None
    random, plant = np.random.default_rng(0), lqr.plant

    def random_weights() -> Array:
        return np.diag(10 ** random.uniform(-_WEIGHT_DECADES, _WEIGHT_DECADES, len(plant.A)))

    for _ in range(_RESTARTS):
        Q, W = random_weights(), random_weights()
        with suppress(ValueError):
            other = _ScaledH2Problem(plant.A, plant.B, Q, plant.R, W)
            if (found := best_on_pattern(other.lqr, pattern)) is not None:
                return best_on_pattern(ClosedLoop(plant, other.result(found).F), pattern)
    return None


def _priced_cost(loop: ClosedLoop, price: float) -> float:
    return loop.cost + price * np.count_nonzero(loop.F)


def _admm_pattern(loop: ClosedLoop, price: float) -> tuple[ClosedLoop, Mask]:
    """ADMM on ``F = G``, where ``F`` bears the H2 cost and the sparse ``G`` the price."""
    everywhere, dual, penalty = np.ones(loop.F.shape, bool), np.zeros(loop.F.shape), _CURVATURE
    for _ in range(_ADMM_ROUNDS):
        shifted = loop.F + dual / penalty
        pattern = np.abs(shifted) > np.sqrt(2 * price / penalty)
        sparse = shifted * pattern
        dual += penalty * (loop.F - sparse)
        if np.linalg.norm(loop.F - sparse) <= _ADMM_TOLERANCE * np.linalg.norm(loop.F):
            break
        penalty *= _PENALTY_GROWTH
        target = sparse - dual / penalty
        loop = descend(loop, everywhere, penalty, target, _STEPS_PER_ROUND).loop
    return loop, pattern


def _pruned(best: Descent, price: float) -> Descent:
    """Drop the entries that seem to be worth least, in ever smaller batches, while that pays."""
    largest_batch = best.loop.F.size
    while price and best.loop.F.any():
        loop, worth = best.loop, _cost_of_dropping(best.loop)
        order = np.argsort(worth, axis=None, kind="stable")[: np.count_nonzero(loop.F)]
        size = min(largest_batch, int(np.sum(worth < price)))
        batches = [order[: size // 2**halvings] for halvings in range(size.bit_length() - 1)]
        for batch in [*batches, *order[:_SINGLE_TRIALS, None]]:
            pattern = loop.F != 0
            pattern.flat[batch] = False
            trial = best_on_pattern(loop, pattern, gently=False)
            if trial is None and len(batch) == 1:
                trial = best_on_pattern(loop, pattern)
            if trial is not None and _priced_cost(trial.loop, price) < _priced_cost(loop, price):
                best, largest_batch = trial, 2 * len(batch)
                break
        else:
            break
    return best


def _cost_of_dropping(loop: ClosedLoop) -> Array:
    """The rise of the cost without each entry, to second order, if its row makes up for it."""
    worth = np.full(loop.F.shape, np.inf)
    for row, gains in zip(worth, loop.F, strict=True):
        used = np.flatnonzero(gains)
        covariance = loop.covariance[np.ix_(used, used)]
        inverse = np.linalg.inv(covariance + _LEAST_VARIANCE * np.eye(len(used)))
        row[used] = gains[used] ** 2 / np.diag(inverse)
    return worth
