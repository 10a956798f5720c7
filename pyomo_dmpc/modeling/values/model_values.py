"""Read a problem's current numbers, and refuse those that no solver could use."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.base.suffix import SuffixFinder

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Mask, finite_or_zero, joined, max_by
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.value_access import Quantities, are_identical, read_parameters, read_values
from pyomo_dmpc.modeling.values.bounds import RowBounds, VariableBounds
from pyomo_dmpc.modeling.values.feeds import Feeds


@dataclass
class ModelValues:
    """Everything that may change between solves without a new compilation."""

    #: [variables, parameters, constants]. Free variables lie within their bounds.
    values: Array
    #: The variables as the Ipopt executable gets them: unclipped, and zero if they have no value.
    stated: Array
    free: Mask
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    feeds: Feeds
    #: The size below which a variable is as good as zero.
    least_size: float
    #: The user's ``scaling_factor`` of each variable, and of each constraint and then the
    #: objective. NaN where there is none.
    factors: Array
    row_factors: Array
    #: Whether many solves are to be expected: in a control loop, or once there is a second.
    is_repeated: bool = False


class ValueReader:
    """Reads one problem again and again, and works through only what may have changed."""

    def __init__(self, expressions: ExpressionTable) -> None:
        self.expressions = expressions
        self._bounds, self._row_bounds = (
            VariableBounds(expressions.variables),
            RowBounds(expressions),
        )
        #: What the scaling Suffixes held when their factors were last looked up.
        self._scaling: tuple[list[Any], Quantities] | None = None

    def read(self, suffixes: list[Any], start: Array | None = None) -> ModelValues:
        """``start`` stands for the values of the free variables, wherever it is not NaN."""
        expressions, variables = self.expressions, self.expressions.variables
        free, lower, upper = self._bounds.read()
        if start is None:
            start = read_values(variables)
        else:
            others = (~free | np.isnan(start)).nonzero()[0]
            start[others] = read_values([variables[i] for i in others.tolist()])
        values = joined(start, read_parameters(expressions.parameters), expressions.constants)
        _require_data(expressions, values, free)
        within = values[: len(variables)]
        _fill_gaps(within, expressions.trajectory)
        np.minimum(np.maximum(within, lower), upper, out=within)
        factors = self._scaling_factors(suffixes)
        return ModelValues(
            values,
            finite_or_zero(start),
            free,
            lower,
            upper,
            *self._row_bounds.read(),
            feeds=Feeds(expressions, within.copy(), free, lower, upper),
            least_size=_least_size(within, free, expressions.kind),
            factors=factors[: len(variables)],
            row_factors=factors[len(variables) :],
        )

    @cached_property
    def _scalable(self) -> list[Any]:
        problem = self.expressions.problem
        return [*self.expressions.variables, *problem.constraints, problem.objective]

    def _scaling_factors(self, suffixes: list[Any]) -> Array:
        ours = [suffix for suffix in suffixes if suffix.local_name == "scaling_factor"]
        contents = [part for suffix in ours for part in (suffix, *suffix, *suffix.values())]
        if len(contents) == len(ours):
            return np.full(len(self._scalable), np.nan)
        if self._scaling is None or not are_identical(contents, self._scaling[0]):
            finder = SuffixFinder("scaling_factor", context=self.expressions.problem.model)
            found = [None if c is None else finder.find(c) for c in self._scalable]
            self._scaling = contents, Quantities(found, np.nan)
        factors = self._scaling[1].read()
        if faulty := np.flatnonzero((factors == 0) | np.isinf(factors)).tolist():
            i = faulty[0]
            raise ValueError(
                f"The scaling_factor of '{self._scalable[i].name}' is {factors[i]:g}. "
                "Make it finite and not zero, or remove it."
            )
        return np.abs(factors)


def read_model_values(expressions: ExpressionTable) -> ModelValues:
    return ValueReader(expressions).read(expressions.problem.suffixes)


def _fill_gaps(start: Array, trajectory: Indices) -> None:
    """A variable with no value starts at the mean of its trajectory, or else at zero."""
    known = np.isfinite(start)
    if not known.all():
        totals = np.bincount(trajectory, np.where(known, start, 0))
        means = totals / np.maximum(np.bincount(trajectory, known), 1)
        start[~known] = means[trajectory[~known]]


def _least_size(start: Array, free: Mask, kind: Indices) -> float:
    """A species whose feed is a trace is real, however small its unit makes it and its rates."""
    is_solved_for = np.zeros(len(kind), bool)
    is_solved_for[kind[free]] = True
    fixed = (~free).nonzero()[0]
    fed = max_by(np.abs(start[fixed]), kind[fixed], len(kind))
    faintest = fed[is_solved_for & (fed >= settings.FAINTEST_FEED)].min(initial=np.inf)
    return float(min(settings.TRACE_OF_FEED * faintest, settings.ZERO_SIZE))


def _require_data(expressions: ExpressionTable, values: Array, free: Mask) -> None:
    unusable = ~np.isfinite(values)
    unusable[: len(free)] &= ~free
    if not unusable.any():
        return
    position = int(np.argmax(unusable))
    row = expressions.row_name(expressions.row_using(position))
    symbols = expressions.variables + expressions.parameters
    if position >= len(symbols):
        raise ValueError(
            f"'{row}' holds the constant {values[position]}. "
            "Correct the data that it was built from."
        )
    symbol = symbols[position]
    kind = "fixed variable" if position < len(free) else "Param"
    held = value(symbol, exception=False)
    state = "has no value" if held is None else f"is {'NaN' if held != held else held}"
    raise ValueError(
        f"The {kind} '{symbol.name}', used in '{row}', {state}. Give it a finite value."
    )
