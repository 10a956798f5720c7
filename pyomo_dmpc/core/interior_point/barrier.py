"""The barrier problem (3): its points, and how far they are from solving it."""

from dataclasses import dataclass

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, joined, max_norm, sum_by
from pyomo_dmpc.core.standard_form import Slopes, StandardForm


@dataclass
class Trial:
    """A primal point. The numbers are those of the whole team."""

    v: Array
    distance: Array
    residual: Array
    cost: float
    #: The 1-norm of the residual, theta.
    violation: float
    #: What the barrier adds to the cost, over mu.
    barrier_term: float

    def merit(self, mu: float) -> float:
        """The barrier cost, phi."""
        return self.cost + mu * self.barrier_term

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.cost + self.violation + self.barrier_term))


@dataclass
class Iterate:
    """A primal-dual point. ``z`` has a positive multiplier for each bound."""

    point: Trial
    y: Array
    z: Array
    slopes: Slopes
    #: Of ``f + y'c``.
    gradient: Array
    primal_error: float
    dual_error: float
    #: The extremes of distance times multiplier, and the divisor s_c of (5).
    least_product: float
    greatest_product: float
    product_scale: float
    largest_variable: float

    def error(self, mu: float) -> float:
        """Equation (5)."""
        products = max(self.greatest_product - mu, mu - self.least_product, 0.0)
        return float(np.max([self.primal_error, self.dual_error, products / self.product_scale]))


@dataclass
class Direction:
    dv: Array
    dy: Array
    dz: Array
    #: The longest steps that the fraction-to-the-boundary rule (15) allows.
    primal_length: float
    dual_length: float
    #: Of the barrier cost.
    slope: float
    #: The largest move, relative to 1 + |v|.
    size: float


class BarrierProblem:
    """``lower`` and ``upper`` are the form's bounds, relaxed so that they have an interior."""

    def __init__(self, form: StandardForm, lower: Array, upper: Array) -> None:
        self.form, self.team, self.lower, self.upper = form, form.team, lower, upper
        below, above = (np.isfinite(bound) & ~form.pinned for bound in (lower, upper))
        #: For each bound: the entry of v that it limits, and 1 for a lower or -1 for an upper one.
        self.at = joined(below.nonzero()[0], above.nonzero()[0])
        self.sign = np.repeat([1.0, -1.0], [np.count_nonzero(below), np.count_nonzero(above)])
        self._bound = np.where(self.sign > 0, lower[self.at], upper[self.at])
        # Section 3.5: a distance that rounding has taken to zero counts as a tiny one.
        self._tiny = settings.EPSILON * np.maximum(np.abs(self._bound), settings.EPSILON)
        self._damping = settings.KAPPA_D * (below != above)[self.at]
        self._counted_variables = self.team.counted(len(lower))
        self._counted = self._counted_variables[self.at].astype(float)
        rows, bounds = self.team.sum(form.m, self._counted.sum())
        self.rows, self.bounds = int(rows), int(bounds)

    def pushed_inside(self, v: Array, push: float) -> Array:
        """Section 3.6."""
        most = push * (self.upper - self.lower)
        with np.errstate(invalid="ignore"):
            least = self.lower + np.minimum(push * np.maximum(1, np.abs(self.lower)), most)
            greatest = self.upper - np.minimum(push * np.maximum(1, np.abs(self.upper)), most)
        return np.where(self.form.pinned, self.form.lower, np.fmin(np.fmax(v, least), greatest))

    def spread(self, of_bounds: Array) -> Array:
        """Add up numbers of the bounds by their variables."""
        return sum_by(of_bounds, self.at, len(self.lower))

    def trial(self, v: Array) -> Trial:
        cost, residual = self.form.values(v)
        distance = np.maximum(self.sign * (v[self.at] - self._bound), self._tiny)
        barrier = self._counted @ (self._damping * distance - np.log(distance))
        return Trial(v, distance, residual, *self.team.sum(cost, np.abs(residual).sum(), barrier))

    def iterate(self, point: Trial, y: Array, z: Array, slopes: Slopes | None = None) -> Iterate:
        form = self.form
        slopes = slopes or form.slopes(point.v)
        gradient = slopes.cost + form.row_forces(slopes.rows, y)
        gradient[form.pinned] = 0
        products = point.distance * z
        dual, (y_total, z_total), (primal, least, greatest, largest) = self.team.complete(
            gradient,
            -self.spread(self.sign * z),
            sums=(np.abs(y).sum(), self._counted @ z),
            maxima=(
                max_norm(point.residual),
                -products.min(initial=np.inf),
                products.max(initial=0),
                max_norm(form.x_of(point.v)),
            ),
        )
        dual_scale = max(1, (y_total + z_total) / max(self.rows + self.bounds, 1) / settings.S_MAX)
        product_scale = max(1, z_total / max(self.bounds, 1) / settings.S_MAX)
        errors = primal, dual / dual_scale, -least, greatest, product_scale
        return Iterate(point, y, z, slopes, gradient, *errors, largest)

    def total_error(self, iterate: Iterate, mu: float) -> float:
        """The 1-norm of the primal-dual equations (4)."""
        dual = np.abs(iterate.gradient - self.spread(self.sign * iterate.z))
        products = self._counted @ np.abs(iterate.point.distance * iterate.z - mu)
        return iterate.point.violation + self.team.sum(dual @ self._counted_variables + products)[0]

    def opening(self, dv: Array) -> Array:
        """How far a move takes the variables away from each bound."""
        return self.sign * dv[self.at]

    def mean_products(self, *products: Array) -> list[float]:
        """Over the bounds of the whole team."""
        return self.team.sum(*(self._counted @ product / self.bounds for product in products))

    def barrier_gradient(self, point: Trial, mu: float, overshoot: Array | float = 0.0) -> Array:
        """With the linear damping of section 3.7.

        ``overshoot`` is the second-order term that each bound's product is expected to gain.
        """
        return self.spread(self.sign * (mu * self._damping - (mu - overshoot) / point.distance))

    def direction(
        self, iterate: Iterate, step: Array, mu: float, overshoot: Array | float = 0.0
    ) -> Direction:
        """Complete a solution of (11) by (12)."""
        point, z = iterate.point, iterate.z
        dv, dy = step[: len(point.v)], step[len(point.v) :]
        opening = self.opening(dv)
        dz = (mu - overshoot - z * opening) / point.distance - z
        of_barrier = self._counted @ (mu * (self._damping - 1 / point.distance) * opening)
        (slope,), (closing, falling, size) = self.team.reduce(
            sums=(finite_dot(iterate.slopes.cost, dv) + of_barrier,),
            maxima=(
                -(opening / point.distance).min(initial=0),
                -(dz / z).min(initial=0),
                max_norm(dv / (1 + np.abs(point.v))),
            ),
        )
        tau = max(settings.TAU_MIN, 1 - mu)
        return Direction(dv, dy, dz, tau / max(closing, tau), tau / max(falling, tau), slope, size)

    def moved(
        self, start: Iterate, direction: Direction, trial: Trial, length: float, mu: float
    ) -> Iterate:
        """The iterate at an accepted trial point, with the safeguard (16) on its multipliers."""
        central = mu / trial.distance
        z = start.z + direction.dual_length * direction.dz
        z = np.clip(z, central / settings.KAPPA_SIGMA, central * settings.KAPPA_SIGMA)
        return self.iterate(trial, start.y + length * direction.dy, z)


def finite_dot(slopes: Array, moves: Array) -> float:
    """A variable that does not move adds nothing, even where its slope is infinite."""
    return float(np.where(moves == 0, 0.0, slopes) @ moves)
