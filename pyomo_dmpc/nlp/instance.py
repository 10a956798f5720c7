"""A compiled programme with its numbers, and what can be read off it at a point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_dmpc.exchange.messages import (
    ROUGH,
    Array,
    CostSize,
    Indices,
    Mask,
    Reply,
    Residuals,
    Status,
)
from pyomo_dmpc.nlp.functions import compile_program
from pyomo_dmpc.nlp.program import Data, Program
from pyomo_dmpc.nlp.scaling import History, Scaler, Scaling


@dataclass
class Point:
    """Variables and multipliers in the user's units, for ``L = f + y'c + z'x``."""

    x: Array
    y: Array
    z: Array

    def shifted(self, successors: Indices | None) -> "Point":
        if successors is None:
            return self
        z, y = np.split(np.append(self.z, self.y)[successors], [len(self.z)])
        return Point(self.x, y, z)


@dataclass
class Pull:
    """The term ``sum(weight * (x - target)**2) / 2``, added to the cost."""

    weight: Array
    target: Array


class Instance:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.functions = compile_program(program)
        self.scaler = Scaler(self.functions.jacobian_pattern, program)

    def load(self, data: Data, warm: bool) -> "View":
        """Take new numbers, and return a start at which the model can be evaluated if possible."""
        self.data = data
        self.history = History(*np.zeros((2, self.functions.n)))
        for external in self.functions.externals:
            external.error = None
        view = self.at(data.start)
        if not warm and view.worst_violation[0] > ROUGH:
            view = self.at(data.like_feeds)
        if view.unevaluable.any():
            view = self._nudged(view)
        self.remember(view)
        return view

    def remember(self, view: "View") -> None:
        self.history.widest = np.maximum(self.history.widest, view.scales)

    def at(self, x: Array) -> "View":
        return View(self, x)

    def _nudged(self, view: "View") -> "View":
        """Move the variables of unevaluable rows off their bounds and off zero."""
        lower, upper, pattern = self.data.lower, self.data.upper, self.functions.jacobian_pattern
        suspects = np.zeros(len(lower), bool)
        suspects[pattern.columns[view.unevaluable[pattern.rows]]] = True
        width = np.minimum(upper - lower, view.scales)
        inward = (view.x == lower).astype(float) - (view.x == upper)
        # Unequal moves, since differences of variables are common denominators.
        spread = np.linspace(1, 0.5, len(lower))
        move = np.where(inward == 0, 0.4 * (view.x == 0), 1e-2 * inward) * width * spread
        moved = self.at(np.clip(view.x + suspects * move, lower, upper))
        return moved if moved.unevaluable.sum() < view.unevaluable.sum() else view

    def describe(self, message: str) -> str:
        """A solver's message, with any exception that an external function raised."""
        raised = [e for e in self.functions.externals if e.error is not None]
        return "; ".join([message, *(f"'{e.name}' raised {e.error!r}" for e in raised)])


class View:
    """The programme at one point. Each quantity is computed when first asked for."""

    def __init__(self, instance: Instance, x: Array) -> None:
        self.instance, self.x = instance, x
        self._functions, self._data, self._scaler = (
            instance.functions,
            instance.data,
            instance.scaler,
        )
        (self.values,) = self._functions.values(x, self._data.parameters)
        (self.jacobian,) = self._functions.jacobian(x, self._data.parameters)

    def hessian(self, y: Array, cost_weight: float = 1.0) -> Array:
        return self._functions.hessian(self.x, self._data.parameters, np.append(y, cost_weight))[0]

    def gradient(self, y: Array) -> Array:
        """Of ``f + y'c``."""
        return self._column_sums(self.jacobian, np.append(y, 1))

    @property
    def cost_gradient(self) -> Array:
        entries, gradient = self._functions.cost_entries, np.zeros(len(self.x))
        gradient[self._functions.jacobian_pattern.columns[entries]] = self.jacobian[entries]
        return gradient

    @cached_property
    def slopes(self) -> Array:
        return self._scaler.slopes(self.jacobian)

    @cached_property
    def unevaluable(self) -> Mask:
        """For the rows and then the cost: whether the value or a derivative is not finite."""
        found = ~np.isfinite(self.values)
        found[self._functions.jacobian_pattern.rows[~np.isfinite(self.jacobian)]] = True
        return found

    @cached_property
    def excess(self) -> Array:
        """How far each row is above its upper bound, or (negative) below its lower bound."""
        rows = self.values[:-1]
        with np.errstate(invalid="ignore"):
            return rows - np.clip(rows, self._data.row_lower, self._data.row_upper)

    @property
    def scales(self) -> Array:
        return self._scales[0]

    @cached_property
    def _scales(self) -> tuple[Array, Mask]:
        # A violation shows how far variables must move, unless it is only a solver's tolerance.
        violations = np.abs(self.excess)
        violations = np.where(np.isfinite(violations) & (violations > 1e-4), violations, 0)
        history = self.instance.history
        return self._scaler.variable_scales(self.x, self.slopes, violations, self._data, history)

    def scaling(self, at_least: Array | float = 0.0, by_user: bool = True) -> Scaling:
        scales = np.maximum(self.scales, at_least)
        scaling = self._scaler.for_solver(scales, self.slopes, self._data if by_user else None)
        # An inequality at its own minimum, as a level set at its centre, has no slope to go by.
        rows = self.values[:-1]
        with np.errstate(invalid="ignore"):
            room = np.minimum(rows - self._data.row_lower, self._data.row_upper - rows)
        scaling.rows = np.where(np.isfinite(room), np.maximum(scaling.rows, room), scaling.rows)
        return scaling

    @cached_property
    def _cost_terms(self) -> tuple[Array, Array]:
        """The cost's slope and curvature in each variable, per its scale."""
        diagonal = self.hessian(np.zeros(self._functions.m))[self._functions.diagonal]
        slope, curvature = (
            np.abs(self.cost_gradient) * self.scales,
            np.abs(diagonal) * self.scales**2,
        )
        return np.where(np.isfinite(slope), slope, 0), np.where(
            np.isfinite(curvature), curvature, 0
        )

    @cached_property
    def cost(self) -> CostSize:
        slope, curvature = self._cost_terms
        room = np.where(
            self.cost_gradient > 0, self.x - self._data.lower, self._data.upper - self.x
        )
        # A steep penalty on a slack that is at zero says nothing about the rest of the cost.
        usable = slope * (room > 1e-6 * self.scales)
        slopes, curvatures = map(self._scaler.over_trajectory, (slope, curvature))
        return CostSize(
            value=float(self.values[-1]),
            slope=float(usable.max(initial=0)),
            gentlest=float(slopes.min(initial=np.inf, where=slopes > 0)),
            stiffest=float(curvatures.max(initial=0)),
            softest=float(curvatures.min(initial=np.inf, where=curvatures > 0)),
        )

    @cached_property
    def worst_violation(self) -> tuple[float, int]:
        """The largest violation relative to its row's terms, and that row.

        A point that cannot be evaluated has an infinite one, perhaps in the cost's row.
        """
        if self.unevaluable.any():
            return np.inf, int(np.argmax(self.unevaluable))
        return self._worst(self._row_sizes)

    @cached_property
    def _row_sizes(self) -> Array:
        scaler, magnitude = self._scaler, np.abs(self.x)
        nearby = scaler.magnitudes(self.x, self._data)
        # Scales are partly guesses, so they may excuse only a tiny absolute violation.
        guessed = np.minimum(scaler.row_sizes(self.slopes, self.scales), 100)
        sizes = np.maximum(
            scaler.row_sizes(self.slopes, np.maximum(magnitude, 1e-2 * nearby)), 1e-2 * guessed
        )
        return np.where(sizes > 0, sizes, 1e-2)

    def _worst(self, sizes: Array) -> tuple[float, int]:
        relative = np.abs(self.excess) / sizes
        return (float(relative.max()), int(np.argmax(relative))) if len(sizes) else (0.0, -1)

    def _telling_violation(self) -> tuple[float, int]:
        """A violation that is small beside a row's terms may still buy much of a variable in the
        cost, as at a purity of 99.9999 %. No multiplier shows that while the row is not enforced.
        """
        if self.unevaluable.any():
            return self.worst_violation
        terms = self._scaler.least_priced_terms(
            self.slopes, self._scaler.magnitudes(self.x, self._data)
        )
        return self._worst(np.clip(1e3 * terms, 1e-3 * self._row_sizes, self._row_sizes))

    def reply(self, status: Status, shared: Indices) -> Reply:
        """What the coordinator learns of this point."""
        scale, unscaled = self.scaling().variables[shared], self._scales[1][shared]
        return Reply(status, self.x[shared], scale, unscaled, self.cost, *self.worst_violation)

    def residuals(self, y: Array) -> Residuals:
        data, rows = self._data, self.values[:-1]
        bound = np.where(y > 0, data.row_upper, data.row_lower)
        y = np.where(np.isfinite(bound), y, 0)
        slack = np.abs(np.where(y == 0, 0, rows - self.excess - np.where(y == 0, 0, bound)))
        # A barrier leaves a trace on every row. The test holds for any multipliers, so drop those.
        y = np.where(slack > 1e-2 * self._scaler.row_sizes(self.slopes, self.scales), 0, y)
        pattern, curvature = self._functions.hessian_pattern, np.abs(self.hessian(y))
        curvature[~np.isfinite(curvature)] = 0
        magnitude = np.abs(self.x)
        bending = np.bincount(pattern.rows, curvature * magnitude[pattern.columns], len(self.x))
        bending += np.bincount(pattern.columns, curvature * magnitude[pattern.rows], len(self.x))
        terms = self._column_sums(np.abs(self.jacobian), np.append(np.abs(y), 1))
        scales = self.scales
        return Residuals(
            self.x,
            y,
            self.cost,
            *self._telling_violation(),
            gradient=self.gradient(y),
            cancellation=1e-2 * terms + 1e-3 * bending,
            own_cost=self._scaler.over_trajectory(np.maximum(*self._cost_terms)),
            scales=scales,
            reach=np.clip(np.maximum(self.instance.history.widest, 1), scales, 1e4 * scales),
            violation_cost=float(y @ self.excess),
            slack_cost=float(np.abs(y) @ slack),
        )

    def _column_sums(self, jacobian: Array, weights: Array) -> Array:
        pattern = self._functions.jacobian_pattern
        with np.errstate(invalid="ignore"):
            terms = jacobian * weights[pattern.rows]
        if not np.isfinite(terms.sum()):
            terms[weights[pattern.rows] == 0] = 0
        return np.bincount(pattern.columns, terms, len(self.x)).astype(float)
