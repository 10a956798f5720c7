"""The rows and costs that a controller adds to a model while it solves."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from pyomo_dmpc.control.terms.lost_in_the_loop import last_moves, plan_warnings
from pyomo_dmpc.control.terms.move_terms import MoveTerms
from pyomo_dmpc.control.terms.move_times import MoveTimes
from pyomo_dmpc.control.terms.soft_bounds import SoftBoundTerms
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.excerpt import HorizonExcerpt
from pyomo_dmpc.modeling.record import NO_UNIT
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import overridden
from pyomo_dmpc.nlp.compiled import EvaluatedPoint


@dataclass(frozen=True)
class ControlTerms:
    """These options of a ``Controller``, as they were given."""

    move_penalty: Any
    rate_limit: Any
    soft_bounds: Any
    control_horizon: Any
    move_blocking: Any


class Additions:
    """Everything is built once, so the solver compiles once. Only Params change afterwards."""

    def __init__(self, horizon: Horizon, given: ControlTerms, tilted: bool, decay: Any) -> None:
        self._horizon = horizon
        for message in plan_warnings(horizon):
            horizon.warn_once(message)
        self._block = block = pyo.Block(concrete=True)
        setattr(block, NO_UNIT, True)
        times = MoveTimes(horizon, given.control_horizon, given.move_blocking)
        self.moves = MoveTerms(horizon, block, times, given.move_penalty, given.rate_limit)
        self._soft = SoftBoundTerms(horizon, block, given.soft_bounds, lambda: self._cost_size)
        #: The ``SoftBound`` of each softly bounded variable or Expression.
        self.soft: dict[Series, Any] = {bound.series: bound for bound in self._soft.bounds}
        terms = self.moves.costs + self._soft.costs + (self._add_tilt() if tilted else [])
        own = horizon.expressions.problem.objective
        #: The model's components that the block's own stand in for.
        self._replaced = self.moves.replaced + ([own] if terms and own is not None else [])
        if terms:
            sign = horizon.expressions.problem.sign
            block.cost = pyo.Objective(
                expr=(0 if own is None else own) + sign * pyo.quicksum(terms),
                sense=pyo.minimize if sign == 1 else pyo.maximize,
            )
        if decay is not None:
            decay.add_to(block)
        self.is_empty = not (terms or decay or self.moves.has_rows)

    def limits(self, previous: Array, step: int) -> tuple[Array, Array]:
        """The range of the next move. A slow input stays, unless this is one of its samples.

        Where that or a rate limit conflicts with a bound, the bound wins.
        """
        lower, upper = self._horizon.input_bounds()
        reach = self.moves.first_reach(step)
        return np.clip(previous - reach, lower, upper), np.clip(previous + reach, lower, upper)

    def tilt(self, targets: Array) -> None:
        """Cancel the objective's slope at ``targets``, which are by position in the horizon."""
        cost, values = self._cost, self._cost.read()
        known = np.flatnonzero(~np.isnan(targets[cost.origin]))
        values[known] = targets[cost.origin[known]]
        evaluated, variables = self._cost_at(values), self._cost_instance.program.variables
        slopes = np.where(np.isin(variables, known), -evaluated.cost_gradient, 0)
        for parameter, slope in zip(self._block.slope.values(), slopes.tolist(), strict=True):
            parameter._value = slope

    @contextmanager
    def attached(self, previous: Array, start: Array, step: int) -> Iterator[None]:
        """Pose the control problem in the model, and afterwards take it out again."""
        horizon, block, model = self._horizon, self._block, self._horizon.model
        applied = [(first, float(previous[i])) for i, first in last_moves(horizon).items()]
        with horizon.as_controlled(), overridden(applied):
            try:
                if not self.is_empty:
                    self.moves.refresh(previous, step)
                    self._soft.refresh(start)
                    model.add_component(unique_component_name(model, "dmpc_control"), block)
                for component in self._replaced:
                    component.deactivate()
                yield
            finally:
                for component in self._replaced:
                    component.activate()
                if block.parent_block() is not None:
                    model.del_component(block)

    @cached_property
    def _cost_size(self) -> float:
        return self._cost_at(self._cost.read()).cost.natural

    def _add_tilt(self) -> list[Any]:
        if self._cost_at(self._cost.read()).cost.stiffest == 0:
            raise ValueError(
                f"setpoints= moves the minimum of the objective of '{self._horizon.model.name}', "
                "but that is missing or linear. Give it squared deviations of the outputs."
            )
        variables = self._cost_instance.program.variables
        self._block.slope = slope = pyo.Param(range(len(variables)), initialize=0.0, mutable=True)
        return [slope[i] * self._cost.expressions.variables[j] for i, j in enumerate(variables)]

    @cached_property
    def _cost(self) -> HorizonExcerpt:
        expressions = self._horizon.expressions
        rows = np.arange(expressions.n_constraints, expressions.n_rows)
        return HorizonExcerpt(self._horizon, rows, self._horizon.free())

    @cached_property
    def _cost_instance(self) -> Any:
        return self._cost.compile(constraints=False, cost=True)

    def _cost_at(self, values: Array) -> EvaluatedPoint:
        return self._cost.load(self._cost_instance, values, bounded=False)
