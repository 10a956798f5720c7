"""A programme as a function of its moves alone: the other variables follow by simulation."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_dmpc.core.arrays import Array, Indices, Mask, finite_or_zero, max_norm
from pyomo_dmpc.core.newton import NewtonStep, ScaledLU, newton_root
from pyomo_dmpc.nlp.compiled import EvaluatedPoint

#: The limit on Newton's steps. It needs a few from a nearby plan, and otherwise hardly converges.
_NEWTON_STEPS = 30
#: After a step of this relative size, the error is about its square: machine precision.
_LAST_STEP = 1e-8
#: A scale falls to no less than this share of the largest that its variable has had.
_LEAST_SHARE_OF_SCALE = 1e-3


class ShootingProblem:
    """The rows marked ``is_dynamics`` determine the *followers*: all variables but the moves."""

    def __init__(self, start: EvaluatedPoint, moves: Indices, is_dynamics: Mask) -> None:
        self.start, self.instance, self.moves = start, start.instance, moves
        self.followers = np.setdiff1d(np.arange(len(start.x)), moves)
        self.dynamics, self.other_rows = np.flatnonzero(is_dynamics), np.flatnonzero(~is_dynamics)
        self.scales, self.row_scales = self._scales_at(start)
        # Derivatives that are the same at a random point are the same everywhere.
        shift = np.random.default_rng(0).uniform(0.1, 1, len(start.x)) * start.scales
        other, no_rows = self.instance.at(start.x + shift), np.zeros(len(is_dynamics))
        is_same = start.jacobian == other.jacobian
        is_same[self.instance.functions.cost_entries] = True
        self.is_linear = bool(is_same.all())
        self.is_quadratic = np.array_equal(start.hessian(no_rows), other.hessian(no_rows))
        self._constant_factors: ScaledLU | None = None

    def rescale(self, point: EvaluatedPoint) -> None:
        self.scales, self.row_scales = self._scales_at(point)

    def simulate(self, x: Array) -> EvaluatedPoint | None:
        """Newton's method from ``x``, whose moves are first put within their bounds."""
        data, x = self.instance.data, x.copy()
        x[self.moves] = np.clip(x, data.lower, data.upper)[self.moves]
        latest = self.instance.at(x)

        def evaluated(at: Array) -> EvaluatedPoint:
            """The point that ends a step starts the next, and is evaluated only once."""
            nonlocal latest
            if not np.array_equal(at, latest.x):
                latest = self.instance.at(at)
            return latest

        def is_evaluable(at: Array) -> bool:
            return not evaluated(at).unevaluable.any()

        def step_at(at: Array) -> NewtonStep | None:
            if not is_evaluable(at):
                return None
            point, direction = evaluated(at), np.zeros(len(at))
            try:
                direction[self.followers] = -self.factors(point).solve(point.excess[self.dynamics])
            except RuntimeError:
                return None
            size = max_norm(direction / (self.scales + np.abs(at)))
            return NewtonStep(direction, size < _LAST_STEP or self.is_linear, is_evaluable)

        root = newton_root(step_at, x, _NEWTON_STEPS)
        return evaluated(root) if root is not None and is_evaluable(root) else None

    def factors(self, point: EvaluatedPoint) -> ScaledLU:
        """Of the dynamics' Jacobian in the followers. Raises ``RuntimeError`` if singular."""
        if self._constant_factors is not None:
            return self._constant_factors
        jacobian = jacobian_at(point)[self.dynamics][:, self.followers]
        factors = ScaledLU(jacobian, self.row_scales[self.dynamics])
        if self.is_linear:
            self._constant_factors = factors
        return factors

    def _scales_at(self, point: EvaluatedPoint) -> tuple[Array, Array]:
        scaling = point.scaling(_LEAST_SHARE_OF_SCALE * self.instance.history.widest, by_user=False)
        return scaling.variables, scaling.rows


class Simulation:
    """A point at which the dynamics hold, with its derivatives in the moves."""

    def __init__(self, problem: ShootingProblem, point: EvaluatedPoint) -> None:
        self._problem, self.point, self.x = problem, point, point.x
        self.moves, self.cost = point.x[problem.moves], float(point.values[-1])

    @cached_property
    def gradient(self) -> Array:
        """Of the cost in the moves, by the discrete adjoint."""
        gradient, _ = self.adjoint(self.point.cost_gradient)
        return gradient

    def effects(self, directions: Array) -> Array:
        """``dx/d(moves) @ directions``, for all variables ``x``."""
        effects = np.zeros((len(self.x), directions.shape[1]))
        effects[self._problem.moves] = directions
        effects[self._problem.followers] = -self._factors.solve(self._driving @ directions)
        return effects

    def adjoint(self, gradient: Array) -> tuple[Array, Array]:
        """The adjoint: from a gradient in all variables, that in the moves, and the costates."""
        costates = -self._factors.solve_transposed(gradient[self._problem.followers])
        return gradient[self._problem.moves] + self._driving.T @ costates, costates

    def hessian(self, y: Array) -> sparse.csr_array:
        """Of ``f + y'c``, in all variables."""
        functions = self._problem.instance.functions
        entries, pattern = finite_or_zero(self.point.hessian(y)), functions.hessian_pattern
        entries[functions.diagonal] /= 2
        upper = sparse.csc_array((entries, pattern.rows, pattern.starts), pattern.shape)
        return sparse.csr_array(upper + upper.T)

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        return jacobian_at(self.point)

    @cached_property
    def _factors(self) -> ScaledLU:
        return self._problem.factors(self.point)

    @cached_property
    def _driving(self) -> sparse.csr_array:
        """The Jacobian of the dynamics in the moves."""
        return self.jacobian[self._problem.dynamics][:, self._problem.moves]


def jacobian_at(point: EvaluatedPoint) -> sparse.csr_array:
    pattern = point.instance.functions.jacobian_pattern
    return sparse.csc_array((point.jacobian, pattern.rows, pattern.starts), pattern.shape).tocsr()
