"""A compiled programme with its numbers, and what can be read off it at a point."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.core.presolve.reduction import Presolved, presolve
from pyomo_dmpc.core.scaling import Scaling
from pyomo_dmpc.core.start import evaluable_start, relative_violations, rough_rows
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.core.team import Team
from pyomo_dmpc.exchange.messages import CostSize, Reply
from pyomo_dmpc.nlp.compiled import CompiledNlp
from pyomo_dmpc.nlp.functions import compile_program
from pyomo_dmpc.nlp.program import Data, Program
from pyomo_dmpc.nlp.scaling import History, Scaler

#: A row that holds to this share of its terms has been solved by somebody.
_MET = 1e-6

#: Units with the same equations but other coefficients need a reduction each, with its own Ipopt
#: of several MB. So many are kept for sharing.
_KINDS_OF_UNIT = 8


@dataclass
class Pull:
    """The term ``sum(weight * (x - target)**2) / 2``, added to the cost."""

    weight: Array
    target: Array


class Instance:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.functions = compile_program(program)
        self.scaler = Scaler(self.functions, program)
        self._derived: dict[Any, Any] = {}
        self._presolved: Presolved | None = None

    def load(self, data: Data, warm: bool) -> "View":
        """Take new numbers, and return a start at which the model can be evaluated if possible.

        If not ``warm``, a rough start has its untouched defaults replaced.
        """
        self.data, self._presolved = data, None
        self.history = History(*np.zeros((2, self.functions.n)))
        self.functions.forget_errors()
        x = data.start if warm else self._like_feeds()
        view = self.at(evaluable_start(self.model(), x))
        self.remember(view)
        return view

    def model(self, limit: Callable[[], Status | None] = lambda: None) -> CompiledNlp:
        """The loaded programme as the core takes it. ``limit`` tells which one is reached."""
        return self.model_of(self.data, limit)

    def model_of(
        self, data: Data, limit: Callable[[], Status | None] = lambda: None
    ) -> CompiledNlp:
        team = Team.alone(limit)
        return CompiledNlp(self.functions, data, self.program.variables, team, self._derived)

    def presolved(self, x: Array, protected: Mask) -> Presolved:
        """The loaded programme, reduced. Identical units share their reduction."""
        if self._presolved is None:
            model = self.model()
            shared = self.functions.derived.setdefault(presolve, deque(maxlen=_KINDS_OF_UNIT))
            model.labels = np.arange(len(x))
            self._presolved = presolve(model, x, protected, shared)
            if self._derived[presolve] not in shared:
                shared.append(self._derived[presolve])
        return self._presolved

    def remember(self, view: "View") -> None:
        self.history.widest = np.maximum(self.history.widest, view.scales)

    def at(self, x: Array) -> "View":
        return View(self, x)

    @np.errstate(all="ignore")
    def _like_feeds(self) -> Array:
        """Defaults hardly ever meet a nonlinear row, so the values in one that is met stay."""
        model, start, guess = self.model(), self.data.start, self.data.like_feeds
        if not rough_rows(model, start).any():
            return start
        is_met, stays_met = (
            relative_violations(model, x, np.abs(x)) <= _MET for x in (start, guess)
        )
        pattern, guess = model.jacobian_pattern, guess.copy()
        broken = np.append(is_met & ~stays_met & ~model.linear_rows, False)
        simulated = pattern.columns[broken[pattern.rows]]
        guess[simulated] = start[simulated]
        return guess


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

    def reply(self, status: Status, shared: Indices) -> Reply:
        """What the coordinator learns of this point."""
        scale, unscaled = self.scaling().variables[shared], self._scales[1][shared]
        return Reply(status, self.x[shared], scale, unscaled, self.cost, *self.worst_violation)

    def _column_sums(self, jacobian: Array, weights: Array) -> Array:
        pattern = self._functions.jacobian_pattern
        with np.errstate(invalid="ignore"):
            terms = jacobian * weights[pattern.rows]
        if not np.isfinite(terms.sum()):
            terms[weights[pattern.rows] == 0] = 0
        return np.bincount(pattern.columns, terms, len(self.x)).astype(float)
