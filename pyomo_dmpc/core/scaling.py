"""The one scale: variables by their values, and rows and cost by their slopes.

It serves the interior point, ``dmpc.ipopt`` and the optimality check. Subproblems also need sizes
for variables that are zero, which ``nlp/local_scales.py`` finds.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, finite_or_zero, max_by, max_norm, sum_by
from pyomo_dmpc.core.problem import Nlp


@dataclass
class Scaling:
    """Solvers see ``x / variables``, ``c / rows`` and ``f / cost``."""

    variables: Array
    rows: Array
    cost: float = 1.0

    def none(self) -> "Scaling":
        return Scaling(np.ones_like(self.variables), np.ones_like(self.rows))


def variable_scales(x: Array, lower: Array, upper: Array) -> Array:
    """Each variable's magnitude, but at least 1 unless its bounds keep it below that.

    A value near zero says nothing about how far a variable may move, so it never lowers a scale.
    """
    widest = np.maximum(np.abs(lower), np.abs(upper))
    return np.maximum(np.abs(x), np.where(widest > 0, np.minimum(widest, 1), 1))


def powers_of_two(scales: Array) -> Array:
    """Rounded down to such scales, a point is scaled and unscaled without any rounding."""
    return np.asarray(np.ldexp(0.5, np.frexp(scales)[1]))


def given_scales(nlp: Nlp, x: Array, factors: Array) -> Array:
    """The same, but the user's ``scaling_factor`` comes first where it is not NaN."""
    given = np.maximum(1 / factors, np.abs(x) / settings.LARGEST_SCALED_VALUE)
    return np.where(np.isnan(factors), variable_scales(x, nlp.lower, nlp.upper), given)


def own_sizes(scales: Array, x: Array, negligible: float | None = None) -> Array:
    """For a point whose small values are meant, as in a simulation with trace species."""
    least = settings.NEGLIGIBLE_START * scales if negligible is None else negligible
    return np.where(np.abs(x) > least, np.abs(x), scales)


def scale(nlp: Nlp, x: Array, variables: Array, steepest: float) -> Scaling:
    """Bring the largest slope of each row, and of the cost, between 1 and ``steepest``.

    A slope near zero does not blow a row up: its distance from its bounds counts as well. For
    the cost, its curvature does.
    """
    rows, cost = _largest_slopes(nlp, x, variables)
    values, pattern = nlp.values(x)[:-1], nlp.hessian_pattern
    distance = np.minimum(np.abs(values - nlp.row_lower), np.abs(values - nlp.row_upper))
    curvature = finite_or_zero(nlp.hessian(x, np.append(np.zeros(len(rows)), 1.0)))
    curvature *= variables[pattern.rows] * variables[pattern.columns]
    on_diagonal = pattern.rows == pattern.columns
    diagonal = nlp.team.add_shared(sum_by(curvature * on_diagonal, pattern.rows, len(x)))
    (bending,) = nlp.team.max(max(max_norm(diagonal), max_norm(curvature[~on_diagonal])))
    slopes = np.append(rows, cost)
    sizes = np.maximum(slopes, np.append(finite_or_zero(distance), bending))
    sizes = np.where(sizes > settings.EPSILON * settings.ZERO_SIZE, sizes, 1.0)
    sizes = np.maximum(slopes / steepest, np.minimum(sizes, 1))
    return Scaling(variables, sizes[:-1], float(sizes[-1]))


def ipopt_scale(nlp: Nlp, x: Array) -> Scaling:
    """Ipopt's default: the user's own units, with only steep rows and a steep cost scaled down.

    Like Ipopt, it scales no row if the slope of one is not a number.
    """
    variables, in_rows = np.ones(len(x)), nlp.jacobian_pattern.rows < len(nlp.row_lower)
    rows, cost = _largest_slopes(nlp, x, variables)
    slopes = np.append(rows * (not nlp.team.any(~np.isfinite(nlp.jacobian(x)[in_rows]))), cost)
    sizes = np.clip(slopes / settings.LARGEST_SLOPE, 1, settings.LARGEST_ROW_SCALE)
    return Scaling(variables, sizes[:-1], float(sizes[-1]))


def _largest_slopes(nlp: Nlp, x: Array, variables: Array) -> tuple[Array, float]:
    """Of each row and of the cost, per scale of a variable."""
    pattern, m = nlp.jacobian_pattern, len(nlp.row_lower)
    slopes = finite_or_zero(nlp.jacobian(x)) * variables[pattern.columns]
    of_cost = sum_by(slopes * (pattern.rows == m), pattern.columns, len(x))
    (cost,) = nlp.team.max(max_norm(nlp.team.add_shared(of_cost)))
    return max_by(np.abs(slopes), pattern.rows, m + 1)[:m], cost
