"""The rows and costs that a controller adds to a model while it solves."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.dynamics.discretized.excerpt import HorizonExcerpt
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import pairs, positive
from pyomo_dmpc.modeling.record import NO_UNIT
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import write_values
from pyomo_dmpc.nlp.compiled import EvaluatedPoint

#: A linear penalty is exact once it exceeds the limit's multiplier, which is of the order of the
#: cost's slopes. This is the margin.
_EXACT_PENALTY = 100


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
        self._block = block = pyo.Block(concrete=True)
        setattr(block, NO_UNIT, True)
        block.held = pyo.ConstraintList()
        for first, second in horizon.missing_ties():
            block.held.add(first == second)
        self._rates = self._per_input(given.rate_limit, "rate_limit", np.inf)
        #: The lower and the upper limit of each softly bounded variable.
        self.soft: dict[Series, tuple[float | None, float | None]] = {}
        terms = self._add_moves(self._per_input(given.move_penalty, "move_penalty", 0.0))
        terms += self._add_soft_bounds(given.soft_bounds)
        terms += self._add_tilt() if tilted else []
        self._objective = horizon.expressions.problem.objective if terms else None
        if terms:
            sign, own = horizon.expressions.problem.sign, self._objective
            block.cost = pyo.Objective(
                expr=(0 if own is None else own) + sign * pyo.quicksum(terms),
                sense=pyo.minimize if sign == 1 else pyo.maximize,
            )
        if decay is not None:
            decay.add_to(block)
        self.is_empty = not (terms or decay or len(block.held) or len(block.rate))

    def limits(self, previous: Array, step: int) -> tuple[Array, Array]:
        """The range of the next move. Where a rate limit and a bound conflict, the bound wins."""
        lower, upper = self._horizon.input_bounds()
        return (
            np.clip(previous - self._rates, lower, upper),
            np.clip(previous + self._rates, lower, upper),
        )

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
        with horizon.as_controlled():
            try:
                if not self.is_empty:
                    self._refresh(previous, start)
                    model.add_component(unique_component_name(model, "dmpc_control"), block)
                if self._objective is not None:
                    self._objective.deactivate()
                yield
            finally:
                if self._objective is not None:
                    self._objective.activate()
                if block.parent_block() is not None:
                    model.del_component(block)

    def _refresh(self, previous: Array, start: Array) -> None:
        """Set the last moves, and give each slack the value that the plan ``start`` needs."""
        lower, upper = self._horizon.input_bounds()
        within_reach = np.clip(previous, lower - self._rates, upper + self._rates)
        for parameter, move in zip(
            self._block.previous.values(), within_reach.tolist(), strict=True
        ):
            parameter._value = move
        slacks, positions, least, most = self._slacks
        levels = np.nan_to_num(start[positions])
        write_values(slacks, np.fmax(np.fmax(least - levels, levels - most), 0))

    @cached_property
    def _slacks(self) -> tuple[list[Any], Indices, Array, Array]:
        """With each one's variable in the horizon, and its two limits or NaN."""
        soft, position = list(self.soft.items()), self._horizon.expressions.position
        slacks = self._block.slack
        positions = np.array([position[id(soft[i][0].at[t])] for i, t in slacks], np.intp)
        limits = np.array([soft[i][1] for i, _ in slacks], float).reshape(-1, 2)
        return list(slacks.values()), positions, limits[:, 0], limits[:, 1]

    def _per_input(self, given: Any, option: str, default: float) -> Array:
        inputs = self._horizon.inputs
        if isinstance(given, int | float | np.number):
            return np.full(len(inputs), positive(given, option, or_zero=True))
        numbers = np.full(len(inputs), default)
        for key, number in pairs(given, option):
            for series in self._horizon.catalogue.all(key):
                if series not in inputs:
                    raise ValueError(
                        f"{option} names '{series.name}', which is no input. "
                        f"The inputs are {listed(inputs)}."
                    )
                what = f"The {option} of '{series.name}'"
                numbers[inputs.index(series)] = positive(number, what, or_zero=True)
        return numbers

    def _add_moves(self, weights: Array) -> list[Any]:
        horizon, block, terms = self._horizon, self._block, []
        indices = range(len(horizon.inputs))
        block.previous = pyo.Param(indices, initialize=0.0, mutable=True)
        block.rate = pyo.Constraint(indices, horizon.time)
        # The last point may be in no row, and is not the first of its interval.
        points = [interval[0 if horizon.forward else -1] for interval in horizon.intervals]
        for i in np.flatnonzero((weights > 0) | (self._rates < np.inf)).tolist():
            levels = [block.previous[i], *(horizon.inputs[i].at[t] for t in points)]
            weight, rate = float(weights[i]), float(self._rates[i])
            for t, (before, after) in zip(points, pairwise(levels), strict=True):
                if weight > 0:
                    terms.append(weight * (after - before) ** 2)
                if rate < np.inf:
                    block.rate[i, t] = (-rate, after - before, rate)
        return terms

    def _add_soft_bounds(self, given: Any) -> list[Any]:
        horizon, block, weights = self._horizon, self._block, {}
        for key, limits in pairs(given, "soft_bounds"):
            for series in horizon.output(key, "soft_bounds"):
                self.soft[series], weight = _read_limits(series, limits)
                weights[series] = weight or self._exact_weight(series)
        indices, terms = range(len(weights)), []
        block.slack = pyo.Var(indices, horizon.time, bounds=(0, None), dense=False)
        block.above, block.below = (pyo.Constraint(indices, horizon.time) for _ in range(2))
        for i, (series, (lower, upper)) in enumerate(self.soft.items()):
            for t, variable in series.at.items():
                if t > horizon.start and id(variable) in horizon.expressions.position:
                    terms.append(weights[series] * block.slack[i, t])
                    if lower is not None:
                        block.above[i, t] = variable + block.slack[i, t] >= lower
                    if upper is not None:
                        block.below[i, t] = variable - block.slack[i, t] <= upper
        return terms

    def _exact_weight(self, series: Series) -> float:
        """Far above the cost's own slopes, so that a limit gives way only when it must."""
        sizes = [*self.soft[series], *(member.value for member in series.at.values())]
        size = max(abs(number or 0.0) for number in sizes) or 1.0
        return _EXACT_PENALTY * self._cost_at(self._cost.read()).cost.natural / size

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


def _read_limits(series: Series, given: Any) -> tuple[tuple[Any, Any], float | None]:
    try:
        lower, upper, *weight = (None if number is None else float(number) for number in given)
        usable = len(weight) <= 1 and (-np.inf if lower is None else lower) <= (
            np.inf if upper is None else upper
        )
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise ValueError(
            f"The soft_bounds of '{series.name}' are {given!r}. Give (lower, upper) or "
            "(lower, upper, weight), in this order, with None for no limit."
        )
    limits = (None if lower == -np.inf else lower, None if upper == np.inf else upper)
    return limits, positive(weight[0], f"The weight of '{series.name}'") if weight else None
