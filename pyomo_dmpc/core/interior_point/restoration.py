"""The feasibility restoration phase of section 3.3."""

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.interior_point.barrier import BarrierProblem, Iterate, Trial
from pyomo_dmpc.core.interior_point.descent import BarrierDescent, StepResult
from pyomo_dmpc.core.interior_point.filter import improves
from pyomo_dmpc.core.interior_point.line_search import reference_of
from pyomo_dmpc.core.linalg.factors import KktMatrix
from pyomo_dmpc.core.linalg.kkt import KktSystem
from pyomo_dmpc.core.standard_form import Slopes, StandardForm


class ElasticForm(StandardForm):
    """Problem (30): ``min rho sum(p + n) + zeta/2 |D (x - x_R)|^2`` with ``c(v) - p + n = 0``.

    ``p`` and ``n`` are further slacks, so the problem has the block structure of the original.
    """

    def __init__(self, form: StandardForm, anchor: Array) -> None:
        super().__init__(form.nlp, form.scaling)
        self._original, rows = len(anchor), np.arange(self.m)
        self.slack_rows = np.concatenate([self.slack_rows, rows, rows])
        self.slack_signs = np.append(self.slack_signs, np.repeat([-1.0, 1.0], self.m))
        self.pinned = np.append(self.pinned, np.zeros(2 * self.m, bool))
        self._anchor = anchor[: self.n]
        self._weights = 1 / np.maximum(1, np.abs(self._anchor)) ** 2
        self._counted = self.team.counted(self.n)
        self._zeta = 0.0

    def adopt_barrier(self, mu: float) -> bool:
        self._zeta = np.sqrt(mu)
        return True

    def values(self, v: Array) -> tuple[float, Array]:
        proximity = (self._weights * self._counted) @ (v[: self.n] - self._anchor) ** 2
        cost = settings.RHO * v[self._original :].sum() + self._zeta / 2 * proximity
        return float(cost), super().values(v)[1]

    def slopes(self, v: Array) -> Slopes:
        cost = np.zeros(len(v))
        cost[: self.n] = self._zeta * self._weights * self._counted * (v[: self.n] - self._anchor)
        cost[self._original :] = settings.RHO
        return Slopes(cost, super().slopes(v).rows)

    def hessian(self, v: Array, y: Array, cost_weight: float = 1.0) -> Array:
        return super().hessian(v, y, 0.0)

    def matrix(self, hessian: Array, slopes: Slopes, stiffness: Array) -> KktMatrix:
        stiffness = stiffness.copy()
        stiffness[: self.n] += self._zeta * self._weights
        return super().matrix(hessian, slopes, stiffness)


class Restoration:
    """Lowers the violation from where ``regular`` is blocked, until its filter accepts a point.

    That point may have at most ``share_left`` of the violation.
    """

    def __init__(self, regular: BarrierDescent, kkt: KktSystem, share_left: float) -> None:
        self._regular, self._start, self._share_left = regular, regular.iterate, share_left
        self._reference = reference_of(regular.iterate, 0.0, regular.mu)
        regular.line_search.filter.add(self._reference)
        outer, point = regular.problem, regular.iterate.point
        form, elastic = ElasticForm(outer.form, point.v), np.zeros(2 * outer.form.m)
        problem = BarrierProblem(
            form, np.append(outer.lower, elastic), np.append(outer.upper, elastic + np.inf)
        )
        mu = max(regular.mu, regular.iterate.primal_error)
        form.adopt_barrier(mu)
        #: Which bounds of the restoration problem are the original's.
        self._inherited = problem.at < len(point.v)
        first = problem.trial(_with_elastic_slacks(point, mu))
        z = mu / first.distance
        z[self._inherited] = np.minimum(settings.RHO, regular.iterate.z)
        iterate = problem.iterate(first, np.zeros(form.m), z)
        self.descent = BarrierDescent(problem, kkt, iterate, mu, settings.RESTORATION_GOAL)
        #: The latest point, as the original problem sees it.
        self.point = point
        self._was_blocked = False

    def step(self) -> bool:
        """Say whether the phase can go on."""
        descent = self.descent
        result = descent.step()
        blocked = result is StepResult.BLOCKED
        if result is StepResult.NEGLIGIBLE or (blocked and self._was_blocked):
            return False
        self._was_blocked = blocked
        self.point = self._regular.problem.trial(descent.iterate.point.v[: len(self.point.v)])
        if blocked:
            # The restoration problem's own rows can always be met, by p and n alone.
            trial = descent.problem.trial(_with_elastic_slacks(self.point, descent.mu))
            central = descent.mu / trial.distance
            z = np.where(self._inherited, descent.iterate.z, central)
            descent.iterate = descent.problem.iterate(trial, descent.iterate.y, z)
        return True

    @property
    def has_converged(self) -> bool:
        return self.descent.iterate.error(0) <= self.descent.goal

    def restored(self) -> Iterate | None:
        """The iterate from which the regular method goes on, once there is one."""
        regular, point, start = self._regular, self.point, self._start
        problem, mu = regular.problem, regular.mu
        if not (
            point.is_finite
            and point.violation <= self._share_left * start.point.violation
            and regular.line_search.filter.allows(point, mu)
            and improves(self._reference, point, mu)
        ):
            return None
        # The whole phase counts as one primal step, which the bounds' multipliers follow.
        direction = problem.direction(start, np.append(point.v - start.point.v, start.y), mu)
        z = start.z + direction.dual_length * direction.dz
        if problem.team.max(z.max(initial=0))[0] > settings.LARGEST_FIRST_MULTIPLIER:
            z = np.ones(len(z))
        iterate = problem.iterate(point, np.zeros(len(start.y)), z)
        return iterate if np.isfinite(iterate.dual_error) else None


def _with_elastic_slacks(point: Trial, mu: float) -> Array:
    """The best ``p`` and ``n`` for this point: (33) and (34), in a form that does not cancel."""
    residual, centre = point.residual, mu / settings.RHO
    smaller = (centre + centre**2 / (np.hypot(residual, centre) + np.abs(residual))) / 2
    return np.concatenate(
        [point.v, smaller + np.maximum(residual, 0), smaller + np.maximum(-residual, 0)]
    )
