"""A programme as a function of its moves alone: the other variables follow by simulation."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.nlp.instance import Instance, View
from pyomo_dmpc.nlp.program import Data, Program
from pyomo_dmpc.nlp.qp import solve_qp

#: In scaled terms: a violation that counts as none, and a slack that does.
_FEASIBLE, _ACTIVE = 1e-9, 1e-5
_NEWTON_STEPS, _HALVINGS = 30, 40
_ARMIJO = 0.01
#: How far a nonlinear model is trusted, in multiples of the moves' scales.
_RADIUS = 3.0


class Reduced:
    """The rows marked ``dynamics`` determine the variables that are no ``moves``.

    The *limits* are the bounds of all variables, followed by the other rows.
    """

    def __init__(self, program: Program, moves: Indices, dynamics: Mask) -> None:
        self.instance, self.moves = Instance(program), moves
        self.followers = np.setdiff1d(np.arange(len(program.variables)), moves)
        self.dynamics, self.sides = np.flatnonzero(dynamics), np.flatnonzero(~dynamics)

    def load(self, data: Data, warm: bool = True) -> View:
        view = self.instance.load(data, warm)
        lower = np.append(data.lower, data.row_lower[self.sides])
        upper = np.append(data.upper, data.row_upper[self.sides])
        self.limited = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        self.lower, self.upper = lower[self.limited], upper[self.limited]
        self.rescale(view)
        shift = np.random.default_rng(0).uniform(0.1, 1, len(view.x)) * view.scales
        other, no_rows = self.instance.at(view.x + shift), np.zeros(len(data.row_lower))
        same = view.jacobian == other.jacobian
        same[self.instance.functions.cost_entries] = True
        self.is_linear = bool(same.all())
        self.is_quadratic = np.array_equal(view.hessian(no_rows), other.hessian(no_rows))
        self._factors: Any = None
        return view

    def rescale(self, view: View) -> None:
        scaling = view.scaling(1e-3 * self.instance.history.widest, by_user=False)
        self.scales, self._row_scales = scaling.variables, scaling.rows
        self.limit_scales = np.append(self.scales, scaling.rows[self.sides])[self.limited]

    def simulate(self, x: Array) -> "Plan | None":
        """Newton's method from ``x``, whose moves are first put within their bounds."""
        data, followers, x = self.instance.data, self.followers, x.copy()
        x[self.moves] = np.clip(x, data.lower, data.upper)[self.moves]
        view = self.instance.at(x)
        with suppress(RuntimeError), np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                if view.unevaluable.any():
                    break
                step = np.zeros(len(x))
                step[followers] = self.solver(view)(view.excess[self.dynamics], "N")
                size = np.abs(step / (self.scales + np.abs(view.x))).max(initial=0)
                for halvings in range(10):
                    if not (
                        trial := self.instance.at(view.x - step / 2**halvings)
                    ).unevaluable.any():
                        break
                view = trial
                if (size < 1e-8 or self.is_linear) and not view.unevaluable.any():
                    return Plan(self, view)
        return None

    def feasible(self, x: Array, basis: Array, tries: int = 6) -> "Plan | None":
        """Simulate, and meet the limits by the least change of the moves along ``basis``."""
        plan = self.simulate(x)
        for _ in range(tries):
            if plan is None or plan.violation <= _FEASIBLE:
                return plan
            plan = plan.corrected(basis)
        return None

    def solver(self, view: View) -> Any:
        """Solves with the dynamics' Jacobian in the followers ("N"), or its transpose ("T")."""
        if self._factors is not None:
            return self._factors
        if len(self.followers) == 0:
            return lambda right, _: right
        rows = 1 / self._row_scales[self.dynamics]
        matrix = self.jacobian(view)[self.dynamics][:, self.followers] * rows[:, None]
        factors = splu(sparse.csc_array(matrix), relax=1)

        def solve(right: Array, form: str) -> Array:
            if form == "N":
                return np.asarray(factors.solve((right.T * rows).T))
            return np.asarray((factors.solve(right, "T").T * rows).T)

        self._factors = solve if self.is_linear else None
        return solve

    def jacobian(self, view: View) -> sparse.csr_array:
        pattern = self.instance.functions.jacobian_pattern
        return sparse.csc_array(
            (view.jacobian, pattern.rows, pattern.starts), pattern.shape
        ).tocsr()


class Plan:
    """A point at which the dynamics hold. A *basis* has columns of changes of the moves."""

    def __init__(self, plant: Reduced, view: View) -> None:
        self.plant, self.view, self.x = plant, view, view.x
        self.moves, self.cost = view.x[plant.moves], float(view.values[-1])
        values = np.append(view.x, view.values[plant.sides])[plant.limited]
        self._scales, self.scales = plant.limit_scales, plant.scales[plant.moves]
        self._below, self._above = (
            (end - values) / self._scales for end in (plant.lower, plant.upper)
        )
        self.excess = np.maximum(self._below, -self._above)
        self.violation = float(self.excess.max(initial=0))

    @cached_property
    def noise(self) -> float:
        """The rounding error of the cost."""
        return 1e-14 * float(abs(self.cost) + np.abs(self.view.cost_gradient) @ np.abs(self.x))

    @cached_property
    def gradient(self) -> Array:
        """Of the cost in the moves, by the discrete adjoint."""
        return self._pulled_back(self.view.cost_gradient)[0]

    @cached_property
    def multipliers(self) -> Array:
        """Of all rows. Those of the active limits come from least squares."""
        plant, forces = self.plant, np.zeros(len(self.x) + len(self.plant.sides))
        active = np.flatnonzero(self.excess > -_ACTIVE)
        if not np.isin(plant.limited[active], plant.moves).all():
            slopes = self.slopes(active) * self.scales[:, None]
            sides = [self._above[active] < _ACTIVE, self._below[active] > -_ACTIVE]
            columns = np.hstack([slopes * sides[0], -slopes * sides[1]])
            with suppress(RuntimeError):
                found = optimize.nnls(columns, -self.gradient * self.scales)[0]
                forces[plant.limited[active]] = (
                    np.subtract(*np.split(found, 2)) / self._scales[active]
                )
        y = np.zeros(len(plant.dynamics) + len(plant.sides))
        y[plant.sides] = forces[len(self.x) :]
        y[plant.dynamics] = self._pulled_back(self.view.gradient(y) + forces[: len(self.x)])[1]
        return y

    def slopes(self, limits: Indices) -> Array:
        """Moves by limits: the scaled gradients of those limits."""
        return self._pulled_back(self._limit_rows[limits].toarray().T)[0]

    def coupled(self, binding: Mask, owners: Indices) -> Mask:
        """The moves in those limits, active or ``binding``, that several owners act on."""
        is_own = np.isin(self.plant.limited, self.plant.moves)
        limits = np.flatnonzero((binding | (self.excess > -_ACTIVE)) & ~is_own)
        acts = np.abs(self.slopes(limits).T * self.scales) > 1e-9
        first = np.where(acts, owners, owners.max(initial=0)).min(axis=1, initial=len(owners))
        return np.asarray(acts[(acts & (owners != first[:, None])).any(axis=1)].any(axis=0))

    def best_step(
        self, basis: Array, newton: bool = True, gradient: Array | None = None, stiffness: float = 1
    ) -> tuple[Array, Mask]:
        """The change of all variables that minimises a quadratic model, and the limits that bind.

        Without ``newton`` the Hessian is the identity, which gives the gradient projection.
        """
        basis = basis / np.abs(basis / self.scales[:, None]).max(axis=0)
        effects = self.effects(basis)
        hessian = effects.T @ (self.hessian @ effects) if newton else basis.T @ basis
        slope = (self.gradient if gradient is None else gradient) @ basis
        is_equation = self.plant.lower == self.plant.upper
        ends = np.minimum(self._below, 0) * ~is_equation, np.maximum(self._above, 0) * ~is_equation
        found = solve_qp(stiffness * hessian, slope, self._limit_rows @ effects, *ends)
        if found is None:
            return np.zeros(len(self.x)), np.zeros(len(is_equation), bool)
        return effects @ found[0], found[1]

    def descended(self, basis: Array, newton: bool = True) -> tuple["Plan", Mask]:
        """That step, shortened until it is feasible and meets Armijo's rule."""
        plant, (step, binding) = self.plant, self.best_step(basis, newton)
        reach = np.abs(step[plant.moves] / self.scales).max(initial=0)
        if newton and reach > _RADIUS and not (plant.is_linear and plant.is_quadratic):
            step = step * _RADIUS / reach
        slope = min(self.gradient @ step[plant.moves], 0)
        for length in 0.5 ** np.arange(_HALVINGS if reach else 0):
            trial = plant.feasible(self.x + length * step, basis)
            if trial and trial.cost <= self.cost + _ARMIJO * length * slope + self.noise:
                return trial, binding
            if -length * slope < self.noise:
                break
        return self, binding

    def moved(self, change: Array, basis: Array) -> "Plan | None":
        return self.plant.feasible(self.x + self.effects(change[:, None])[:, 0], basis)

    def corrected(self, basis: Array) -> "Plan | None":
        basis = basis / np.abs(basis / self.scales[:, None]).max(axis=0)
        effects, size = self.effects(basis), basis.shape[1]
        rows = self._limit_rows @ effects
        found = solve_qp(np.eye(size), np.zeros(size), rows, self._below, self._above)
        for length in (1, 0.5, 0.1) if found is not None and found[0].any() else ():
            assert found is not None
            if plan := self.plant.simulate(self.x + length * effects @ found[0]):
                return plan
        return None

    def effects(self, basis: Array) -> Array:
        """How all variables change along each column."""
        effects = np.zeros((len(self.x), basis.shape[1]))
        effects[self.plant.moves] = basis
        effects[self.plant.followers] = -self._solve(self._driving @ basis, "N")
        return effects

    def _pulled_back(self, slopes: Array) -> tuple[Array, Array]:
        """From slopes in all variables: the total ones in the moves, and the costates."""
        costates = -self._solve(slopes[self.plant.followers], "T")
        return slopes[self.plant.moves] + self._driving.T @ costates, costates

    @cached_property
    def _solve(self) -> Any:
        return self.plant.solver(self.view)

    @cached_property
    def _jacobian(self) -> sparse.csr_array:
        return self.plant.jacobian(self.view)

    @cached_property
    def _driving(self) -> sparse.csr_array:
        return self._jacobian[self.plant.dynamics][:, self.plant.moves]

    @cached_property
    def _limit_rows(self) -> sparse.csr_array:
        rows = sparse.vstack(
            [sparse.eye_array(len(self.x)), self._jacobian[self.plant.sides]], "csr"
        )
        return sparse.csr_array(rows[self.plant.limited] * (1 / self._scales)[:, None])

    @cached_property
    def hessian(self) -> sparse.csr_array:
        """Of the Lagrangian, in all variables."""
        functions = self.plant.instance.functions
        y = np.zeros(functions.m) if self.plant.is_linear else self.multipliers
        entries, pattern = (
            np.nan_to_num(self.view.hessian(y), posinf=0, neginf=0),
            functions.hessian_pattern,
        )
        entries[functions.diagonal] /= 2
        upper = sparse.csc_array((entries, pattern.rows, pattern.starts), pattern.shape)
        return sparse.csr_array(upper + upper.T)
