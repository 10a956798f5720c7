"""Plans: simulations that keep their limits, and the steps that lead from one to a cheaper one.

The *limits* are the bounds of all variables, and then the rows that are no dynamics. A *basis* has
columns of changes of the moves.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, sparse

from pyomo_dmpc.coordination.cooperative.dense_qp import solve_qp
from pyomo_dmpc.core.arrays import Array, Indices, Mask, max_norm
from pyomo_dmpc.dynamics.discretized.single_shooting import ShootingProblem, Simulation
from pyomo_dmpc.nlp.compiled import EvaluatedPoint

#: In scaled terms: a violation or a slope that counts as none, and a slack that does.
_NEGLIGIBLE, _ACTIVE = 1e-9, 1e-5
#: The rounding error of a sum of many terms, as a share of their magnitudes.
_ROUNDING = 1e-14
#: A usual share of the promised fall in Armijo's rule, and halvings down to 1e-12.
_ARMIJO, _HALVINGS = 0.01, 40
#: How far a nonlinear model is trusted, in multiples of the moves' scales.
_RADIUS = 3.0
#: Corrections of a violation converge like Newton's method, so a few suffice after a step.
_CORRECTIONS = 6
#: The shares of a correction that are tried, in case the whole cannot be simulated.
_CORRECTION_LENGTHS = (1, 0.5, 0.1)


class PlanningProblem(ShootingProblem):
    def __init__(self, start: EvaluatedPoint, moves: Indices, is_dynamics: Mask) -> None:
        super().__init__(start, moves, is_dynamics)
        data = start.instance.data
        lower = np.append(data.lower, data.row_lower[self.other_rows])
        upper = np.append(data.upper, data.row_upper[self.other_rows])
        #: The limits that are finite, by their positions among [variables, other rows].
        self.limited = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        self.lower, self.upper = lower[self.limited], upper[self.limited]

    def plan_from(self, x: Array) -> "Plan | None":
        """The simulation with the moves of ``x``, whether or not it keeps its limits."""
        point = self.simulate(x)
        return None if point is None else Plan(self, point)

    def feasible_plan(self, x: Array, basis: Array, tries: int = _CORRECTIONS) -> "Plan | None":
        """Simulate, and meet the limits by the least change of the moves along ``basis``."""
        plan = self.plan_from(x)
        for _ in range(tries):
            if plan is None or plan.violation <= _NEGLIGIBLE:
                return plan
            plan = plan.corrected(basis)
        return None


class Plan(Simulation):
    def __init__(self, problem: PlanningProblem, point: EvaluatedPoint) -> None:
        super().__init__(problem, point)
        self.problem, self.scales = problem, problem.scales[problem.moves]
        rows, limited = problem.other_rows, problem.limited
        values = np.append(point.x, point.values[rows])[limited]
        self._limit_scales = np.append(problem.scales, problem.row_scales[rows])[limited]
        #: The scaled changes that would take each limit to its lower and its upper end.
        self._below = (problem.lower - values) / self._limit_scales
        self._above = (problem.upper - values) / self._limit_scales
        #: By limit, the scaled violation. It is negative where there is slack.
        self.excess = np.maximum(self._below, -self._above)
        self.violation = float(self.excess.max(initial=0))

    @cached_property
    def noise(self) -> float:
        """The rounding error of the cost."""
        return _ROUNDING * float(abs(self.cost) + np.abs(self.point.cost_gradient) @ np.abs(self.x))

    @cached_property
    def multipliers(self) -> Array:
        """Of all rows. Those of the active limits come from least squares."""
        problem, n = self.problem, len(self.x)
        forces = np.zeros(n + len(problem.other_rows))
        active = np.flatnonzero(self.excess > -_ACTIVE)
        if not np.isin(problem.limited[active], problem.moves).all():
            slopes = self._limit_slopes(active) * self.scales[:, None]
            at_upper, at_lower = self._above[active] < _ACTIVE, self._below[active] > -_ACTIVE
            columns = np.hstack([slopes * at_upper, -slopes * at_lower])
            with suppress(RuntimeError):
                of_upper, of_lower = np.split(
                    optimize.nnls(columns, -self.gradient * self.scales)[0], 2
                )
                forces[problem.limited[active]] = (of_upper - of_lower) / self._limit_scales[active]
        y = np.zeros(len(problem.dynamics) + len(problem.other_rows))
        y[problem.other_rows] = forces[n:]
        y[problem.dynamics] = self.adjoint(self.point.gradient(y) + forces[:n])[1]
        return y

    def coupled_moves(self, binding: Mask, owners: Indices) -> Mask:
        """The moves in those limits, active or ``binding``, that several owners act on."""
        is_own_bound = np.isin(self.problem.limited, self.problem.moves)
        limits = np.flatnonzero((binding | (self.excess > -_ACTIVE)) & ~is_own_bound)
        acts = np.abs(self._limit_slopes(limits).T * self.scales) > _NEGLIGIBLE
        first_owner = np.where(acts, owners, owners.max(initial=0)).min(axis=1, initial=len(owners))
        has_another_owner = (acts & (owners != first_owner[:, None])).any(axis=1)
        return np.asarray(acts[has_another_owner].any(axis=0))

    def best_step(
        self, basis: Array, newton: bool = True, gradient: Array | None = None, stiffness: float = 1
    ) -> tuple[Array, Mask]:
        """The change of all variables that minimises a quadratic model, and the limits that bind.

        Without ``newton`` the Hessian is the identity, which gives the gradient projection.
        """
        basis = self._scaled(basis)
        effects = self.effects(basis)
        hessian = effects.T @ (self._lagrangian_hessian @ effects) if newton else basis.T @ basis
        slope = (self.gradient if gradient is None else gradient) @ basis
        is_range = self.problem.lower != self.problem.upper
        lower, upper = np.minimum(self._below, 0) * is_range, np.maximum(self._above, 0) * is_range
        found = solve_qp(stiffness * hessian, slope, self._limit_rows @ effects, lower, upper)
        if found is None:
            return np.zeros(len(self.x)), np.zeros(len(is_range), bool)
        return effects @ found[0], found[1]

    def descended(self, basis: Array, newton: bool = True) -> tuple["Plan", Mask]:
        """That step, shortened until it is feasible and meets Armijo's rule."""
        problem, (step, binding) = self.problem, self.best_step(basis, newton)
        reach = max_norm(step[problem.moves] / self.scales)
        if newton and reach > _RADIUS and not (problem.is_linear and problem.is_quadratic):
            step = step * _RADIUS / reach
        slope = min(self.gradient @ step[problem.moves], 0)
        for length in 0.5 ** np.arange(_HALVINGS if reach else 0):
            trial = problem.feasible_plan(self.x + length * step, basis)
            if trial and trial.cost <= self.cost + _ARMIJO * length * slope + self.noise:
                return trial, binding
            if -length * slope < self.noise:
                break
        return self, binding

    def moved(self, change: Array, basis: Array) -> "Plan | None":
        """With other moves, corrected along ``basis`` if they violate a limit."""
        return self.problem.feasible_plan(self.x + self.effects(change[:, None])[:, 0], basis)

    def corrected(self, basis: Array) -> "Plan | None":
        """After the shortest change that meets the linearised limits."""
        effects, size = self.effects(self._scaled(basis)), basis.shape[1]
        rows = self._limit_rows @ effects
        found = solve_qp(np.eye(size), np.zeros(size), rows, self._below, self._above)
        if found is None or not found[0].any():
            return None
        for length in _CORRECTION_LENGTHS:
            if plan := self.problem.plan_from(self.x + length * effects @ found[0]):
                return plan
        return None

    def _scaled(self, basis: Array) -> Array:
        return np.asarray(basis / np.abs(basis / self.scales[:, None]).max(axis=0))

    def _limit_slopes(self, limits: Indices) -> Array:
        """Moves by limits: the scaled gradients of those limits."""
        return self.adjoint(self._limit_rows[limits].toarray().T)[0]

    @cached_property
    def _limit_rows(self) -> sparse.csr_array:
        identity, problem = sparse.eye_array(len(self.x)), self.problem
        rows = sparse.vstack([identity, self.jacobian[problem.other_rows]], "csr")[problem.limited]
        return sparse.csr_array(rows * (1 / self._limit_scales)[:, None])

    @cached_property
    def _lagrangian_hessian(self) -> sparse.csr_array:
        no_curvature = np.zeros(self.problem.instance.functions.m)
        return self.hessian(no_curvature if self.problem.is_linear else self.multipliers)


@dataclass
class Proposal:
    """One subsystem's change of the moves, and the plant's cost if it alone had its way."""

    change: Array
    cost: float
    binding: Mask


def basis_of(blocks: Indices) -> Array:
    """Moves with the same number change together, and those with -1 not at all."""
    return np.asarray(blocks[:, None] == np.unique(blocks[blocks >= 0]), float)
