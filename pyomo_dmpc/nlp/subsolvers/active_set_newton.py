"""Newton's method on a subproblem's KKT conditions, with a guess of the active bounds.

After each step, a bound that was crossed joins the guess, and one whose multiplier has the wrong
sign leaves it (M. Hintermüller, K. Ito and K. Kunisch, SIAM Journal on Optimization 13, 2002).
That only converges from nearby, but then in few steps, and it ends exactly on the bounds.
"""

from contextlib import suppress

import numpy as np

from pyomo_dmpc.core.arrays import Array, joined, max_norm
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.nlp.compiled import EvaluatedPoint, ProximalTerm
from pyomo_dmpc.nlp.penalty_kkt import (
    TOUCHING,
    FixedPivotFactors,
    PenaltyKktMatrix,
    PivotedFactors,
)
from pyomo_dmpc.nlp.subsolvers.task import SubsolverTask

#: From a solver's answer, Newton's method needs two or three, and one more for each wrong bound.
_POLISHING_STEPS = 8
#: In scaled terms. A longer step would be a new solve, which is the subsolver's job.
_LONGEST_POLISH = 1e-2
#: From the last round's solution. So many cost about a third of a warm run of Ipopt.
_NEARBY_STEPS = 12
#: In scales. No step of the coordinator is longer, so this one has left the neighbourhood.
_LONGEST_STEP = 10
#: In scales, a bound that is crossed by less is crossed by rounding.
_CROSSED = 1e-12


def polish(task: SubsolverTask, x: Array) -> Point:
    """Recover multipliers, and the last digits, from another solver's primal solution.

    Solvers differ in whether they report duals, in their signs and in their accuracy.
    """
    instance, data = task.start.instance, task.start.instance.data
    newton = _ActiveSetNewton(task, instance.at(np.clip(x, data.lower, data.upper)), None)
    best, least = newton.solution, np.inf
    with suppress(RuntimeError):
        for number in range(_POLISHING_STEPS):
            move = newton.direction(PivotedFactors)
            # The first system lacks the rows' curvature, so only its multipliers are trusted.
            move *= (number > 0) / max(1, newton.length(move) / _LONGEST_POLISH)
            error = max(newton.advance(move))
            if error < least:
                best, least = newton.solution, error
            if number > 0 and error < task.tolerance:
                break
    return best


def solve_nearby(task: SubsolverTask, row_tolerance: float) -> Point | None:
    """A local minimum near the start, if whole steps find one and meet no concavity."""
    newton = _ActiveSetNewton(task, task.start, task.earlier)
    with suppress(RuntimeError):
        for _ in range(_NEARBY_STEPS):
            move = newton.direction(FixedPivotFactors)
            if not newton.length(move) < _LONGEST_STEP:
                return None
            dual_error, violation = newton.advance(move)
            if dual_error < task.tolerance and violation < row_tolerance:
                return newton.solution
    return None


class _ActiveSetNewton:
    """Variables and rows are treated alike, in one vector. A breakdown raises ``RuntimeError``."""

    def __init__(self, task: SubsolverTask, point: EvaluatedPoint, earlier: Point | None) -> None:
        self._task, self._point, self._n = task, point, len(point.x)
        self._proximal = task.proximal or ProximalTerm(np.zeros(self._n), point.x)
        self._scaling = scaling = point.scaling(task.smallest_scales, by_user=False)
        self._sizes = joined(scaling.variables, scaling.rows)
        self._penalty = max(task.cost_scale, max_norm(self._proximal.weight * scaling.variables**2))
        data = point.instance.data
        self._lower = joined(data.lower, data.row_lower)
        self._upper = joined(data.upper, data.row_upper)
        self._y, self._z = np.zeros(len(scaling.rows)), np.zeros(self._n)
        above = (self._upper - self._values) / self._sizes
        below = (self._values - self._lower) / self._sizes
        if earlier is None:
            at_upper, at_lower = above < TOUCHING, below < TOUCHING
        else:
            self._y, self._z = earlier.y, earlier.z
            multipliers = self._scaled_multipliers
            at_upper, at_lower = multipliers > above, -multipliers > below
        #: The active bounds: 1 for an upper one, -1 for a lower one or an equation.
        self._side = np.where(at_lower | (self._lower == self._upper), -1, 1 * at_upper)

    @property
    def solution(self) -> Point:
        return Point(self._point.x, self._y, self._z)

    def length(self, move: Array) -> float:
        return max_norm(move / self._scaling.variables)

    def direction(self, factors: type[PivotedFactors | FixedPivotFactors]) -> Array:
        """Newton's step in the variables. The rows' multipliers take theirs at once."""
        n, is_held = self._n, self._side != 0
        self._y = np.where(is_held[n:], self._y, 0)
        stiffness = np.where(is_held, np.inf, 0)
        stiffness[:n] += self._proximal.weight
        matrix = PenaltyKktMatrix(self._point, self._y, stiffness, self._scaling, self._penalty)
        right = self._to_active_bounds()
        right[:n] = matrix.stiffness * right[:n] - self._gradient()
        step = factors(matrix).solve(right)
        self._y = np.where(is_held[n:], self._y + step[n:], 0)
        return step[:n]

    def advance(self, move: Array) -> tuple[float, float]:
        """Move, and update the guess. Returns the scaled dual error and violation there."""
        n, side, sizes, task = self._n, self._side, self._sizes, self._task
        lower, upper, unclipped = self._lower, self._upper, self._point.x + move
        self._point = point = self._point.instance.at(np.clip(unclipped, lower[:n], upper[:n]))
        if point.unevaluable.any():
            raise RuntimeError("The model cannot be evaluated after the step.")
        gradient = self._gradient()
        self._z = np.where(side[:n] == 0, 0, -gradient)
        stationarity = max_norm((gradient + self._z) * sizes[:n]) / task.cost_scale
        wrong = np.where(lower == upper, 0, np.maximum(-side * self._scaled_multipliers, 0))
        violation = max(
            max_norm(point.excess / sizes[n:]), max_norm(self._to_active_bounds() / sizes)
        )
        values = joined(unclipped, point.values[:-1])
        crossed = 1 * (values - upper > _CROSSED * sizes) - (lower - values > _CROSSED * sizes)
        self._side = np.where(side == 0, crossed, side * (wrong <= task.tolerance))
        return max_norm(np.append(wrong, stationarity)), violation

    @property
    def _values(self) -> Array:
        return joined(self._point.x, self._point.values[:-1])

    @property
    def _scaled_multipliers(self) -> Array:
        return joined(self._z, self._y) * self._sizes / self._task.cost_scale

    def _to_active_bounds(self) -> Array:
        bounds = np.where(self._side > 0, self._upper, self._lower)
        return np.where(self._side == 0, 0, bounds - self._values)

    def _gradient(self) -> Array:
        pull = self._proximal.weight * (self._point.x - self._proximal.target)
        return self._point.gradient(self._y) + pull
