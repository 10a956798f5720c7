"""A compiled programme, its instances with numbers, and what can be read off one at a point."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array, Mask, finite_or_zero
from pyomo_dmpc.core.presolve.reduction import Presolved, presolve
from pyomo_dmpc.core.scaling import Scaling
from pyomo_dmpc.core.start import evaluable_start, relative_violations, rough_rows
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.core.team import Team
from pyomo_dmpc.nlp.cost_size import CostSize
from pyomo_dmpc.nlp.evaluator import NlpEvaluator
from pyomo_dmpc.nlp.functions import compile_program
from pyomo_dmpc.nlp.local_scales import ScaleEstimator, ScaleHistory
from pyomo_dmpc.nlp.program import Program, ProgramValues, SubproblemValues

#: A row that holds to this share of its terms has been solved by somebody.
_MET = 1e-6

#: Units with the same equations but other coefficients need a reduction each, with its own Ipopt
#: of several MB. So many are kept for sharing.
_KINDS_OF_UNIT = 8
#: A smaller violation is what a solver has left, and says nothing of how far variables must move.
_SOLVER_TOLERANCE = 1e-4
#: In scales, the distance within which a bound blocks a slope of the cost.
_BLOCKED = 1e-6
#: In judging a row, a variable near zero counts as this share of its trajectory's magnitude or of
#: its scale. Scales are partly guesses, so a row's size by them is capped.
_LEAST_SHARE, _LARGEST_GUESSED_ROW = 1e-2, 100


@dataclass
class ProximalTerm:
    """The term ``sum(weight * (x - target)**2) / 2``, added to the cost."""

    weight: Array
    target: Array


class CompiledNlp:
    """The functions of a programme. They stay while its numbers change."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.functions = compile_program(program)
        self.scale_estimator = ScaleEstimator(self.functions, program)
        #: What the core derives from the structure, such as symbolic factorisations.
        self.derived: dict[Any, Any] = {}

    def load(self, data: SubproblemValues, replace_defaults: bool = False) -> "EvaluatedPoint":
        """The start of an instance with these numbers, moved if it cannot be evaluated.

        With ``replace_defaults``, the defaults in a rough start give way to the feeds' values.
        """
        self.functions.forget_errors()
        instance = NlpInstance(self, data)
        x = instance.start_like_feeds() if replace_defaults else data.start
        start = instance.at(evaluable_start(instance.evaluator(), x))
        instance.remember_scales(start)
        return start

    def evaluator(
        self, data: ProgramValues, limit: Callable[[], Status | None] = lambda: None
    ) -> NlpEvaluator:
        """The programme as the core takes it. ``limit`` tells which limit is reached, if any."""
        team = Team.alone(limit)
        return NlpEvaluator(self.functions, data, self.program.variables, team, self.derived)


class NlpInstance:
    """A compiled programme with the numbers of one solve."""

    def __init__(self, compiled: CompiledNlp, data: SubproblemValues) -> None:
        self.compiled, self.data = compiled, data
        self.program, self.functions = compiled.program, compiled.functions
        self.history = ScaleHistory(*np.zeros((2, self.functions.n)))
        self._presolved: Presolved | None = None

    def at(self, x: Array) -> "EvaluatedPoint":
        return EvaluatedPoint(self, x)

    def evaluator(self, limit: Callable[[], Status | None] = lambda: None) -> NlpEvaluator:
        return self.compiled.evaluator(self.data, limit)

    def presolved(self, x: Array, protected: Mask) -> Presolved:
        """Identical units share their reduction."""
        if self._presolved is None:
            model = self.evaluator()
            shared = self.functions.derived.setdefault(presolve, deque(maxlen=_KINDS_OF_UNIT))
            model.labels = np.arange(len(x))
            self._presolved = presolve(model, x, protected, shared)
            if model.derived[presolve] not in shared:
                shared.append(model.derived[presolve])
        return self._presolved

    def remember_scales(self, evaluated: "EvaluatedPoint") -> None:
        self.history.widest = np.maximum(self.history.widest, evaluated.scales)

    @np.errstate(all="ignore")
    def start_like_feeds(self) -> Array:
        """Defaults hardly ever meet a nonlinear row, so the values in one that is met stay."""
        model, start, guess = self.evaluator(), self.data.start, self.data.like_feeds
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


class EvaluatedPoint:
    """The programme at one point. Each quantity is computed when first asked for."""

    def __init__(self, instance: NlpInstance, x: Array) -> None:
        self.instance, self.x = instance, x
        self._functions, self._data = instance.functions, instance.data
        self._estimator = instance.compiled.scale_estimator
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
        return self._estimator.slopes(self.jacobian)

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
        # A violation shows how far the variables must move.
        violations = np.abs(self.excess)
        violations = np.where(violations > _SOLVER_TOLERANCE, finite_or_zero(violations), 0)
        history = self.instance.history
        return self._estimator.variable_scales(self.x, self.slopes, violations, self._data, history)

    def scaling(self, at_least: Array | float = 0.0, by_user: bool = True) -> Scaling:
        scales = np.maximum(self.scales, at_least)
        scaling = self._estimator.for_solver(scales, self.slopes, self._data if by_user else None)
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
        slope = np.abs(self.cost_gradient) * self.scales
        return finite_or_zero(slope), finite_or_zero(np.abs(diagonal) * self.scales**2)

    @cached_property
    def cost(self) -> CostSize:
        slope, curvature = self._cost_terms
        room = np.where(
            self.cost_gradient > 0, self.x - self._data.lower, self._data.upper - self.x
        )
        # A steep penalty on a slack that is at zero says nothing about the rest of the cost.
        usable = slope * (room > _BLOCKED * self.scales)
        slopes, curvatures = map(self._estimator.over_trajectory, (slope, curvature))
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
        relative = np.abs(self.excess) / self._row_sizes()
        return (float(relative.max()), int(np.argmax(relative))) if len(relative) else (0.0, -1)

    def _row_sizes(self) -> Array:
        estimator, slopes = self._estimator, self.slopes
        nearby = estimator.magnitudes(self.x, self._data)
        by_values = estimator.row_sizes(slopes, np.maximum(np.abs(self.x), _LEAST_SHARE * nearby))
        by_scales = np.minimum(estimator.row_sizes(slopes, self.scales), _LARGEST_GUESSED_ROW)
        sizes = np.maximum(by_values, _LEAST_SHARE * by_scales)
        return np.where(sizes > 0, sizes, _LEAST_SHARE)

    @property
    def unscaled(self) -> Mask:
        """The variables of which nothing is known, so that their scale is a mere default."""
        return self._scales[1]

    def _column_sums(self, jacobian: Array, weights: Array) -> Array:
        pattern = self._functions.jacobian_pattern
        with np.errstate(invalid="ignore"):
            terms = jacobian * weights[pattern.rows]
        if not np.isfinite(terms.sum()):
            terms[weights[pattern.rows] == 0] = 0
        return np.bincount(pattern.columns, terms, len(self.x)).astype(float)
