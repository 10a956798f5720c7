"""Some rows of a horizon, compiled on their own."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Objective
from pyomo.core.expr.numeric_expr import NegationExpression, SumExpression
from pyomo.core.expr.relational_expr import EqualityExpression

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.value_access import read_parameters, read_values
from pyomo_dmpc.modeling.values.bounds import row_bounds, variable_bounds
from pyomo_dmpc.modeling.values.model_values import read_model_values
from pyomo_dmpc.nlp.compiled import CompiledNlp, EvaluatedPoint
from pyomo_dmpc.nlp.program import cut_programs


class HorizonExcerpt:
    """Some rows of a horizon. ``rows`` may include terms of the cost.

    ``unknown`` is over the horizon's variables. Right-hand sides move into the equations, so one
    array of *values* holds every number: the variables, then the Params, then the constants. A
    *snapshot* has one value for each trajectory of the horizon.
    """

    def __init__(self, horizon: Horizon, rows: Indices, unknown: Mask) -> None:
        whole, count = horizon.expressions, horizon.expressions.n_constraints
        self.horizon, self.rows = horizon, rows[rows < count]
        objective = None
        if terms := [whole.cost_terms[row - count] for row in rows[rows >= count]]:
            objective = Objective(expr=SumExpression(terms), name=whole.problem.objective.name)
            objective.construct()
        constraints = [whole.problem.constraints[row] for row in self.rows]
        problem = replace(whole.problem, constraints=constraints, stated=[], objective=objective)
        problem.relations = [_homogeneous(horizon, row) for row in self.rows]
        self.expressions = expressions = ExpressionTable(problem)
        #: For each variable, its position in the horizon.
        self.origin = np.array([whole.position[id(v)] for v in expressions.variables], np.intp)
        self.trajectory, self.times = horizon.trajectory[self.origin], horizon.times[self.origin]
        self.unknown = unknown[self.origin]
        self._numbers = read_model_values(expressions)

    def read(self) -> Array:
        """The model's current numbers. A variable that has none keeps its first guess."""
        expressions, first = self.expressions, self._numbers.values
        parameters = read_parameters(expressions.parameters)
        values = np.concatenate(
            [read_values(expressions.variables), parameters, expressions.constants]
        )
        return np.where(np.isnan(values), first, values)

    def where(self, components: Iterable[Any]) -> Indices:
        """The positions of those of the variables and Params that the rows use."""
        found = (self.expressions.position.get(id(component)) for component in components)
        return np.array([position for position in found if position is not None], np.intp)

    def spread(self, values: Array, snapshot: Array, chosen: Mask) -> None:
        """Give the chosen variables the values that ``snapshot`` has for their trajectories."""
        positions = np.flatnonzero(chosen & ~np.isnan(snapshot[self.trajectory]))
        values[positions] = snapshot[self.trajectory[positions]]

    def snapshot(self, values: Array, *points: float) -> Array:
        """Each trajectory's value at the first of ``points`` at which the rows use it, or NaN."""
        snapshot = np.full(self.horizon.trajectory.max() + 1, np.nan)
        for chosen in [np.isnan(self.times), *(self.times == t for t in reversed(points))]:
            snapshot[self.trajectory[chosen]] = values[np.flatnonzero(chosen)]
        return snapshot

    def compile(
        self, constraints: Mask | bool, cost: bool, unknown: Mask | None = None
    ) -> CompiledNlp:
        """A programme of all, none or the marked constraints, with or without the cost."""
        part = np.full(self.expressions.n_rows, 0 if cost else -1)
        part[: self.expressions.n_constraints] = np.where(constraints, 0, -1)
        unknown = self.unknown if unknown is None else unknown
        return CompiledNlp(cut_programs(self.expressions, unknown, part, 1)[0])

    def load(
        self, instance: CompiledNlp, values: Array, bounded: bool, warm: bool = True
    ) -> EvaluatedPoint:
        """The programme at ``values``. ``bounded`` adds the variables' bounds.

        Unless it is ``warm``, values that are mere defaults are replaced by those of the feeds.
        """
        numbers = replace(self._numbers, values=values)
        numbers.lower = np.full(len(self.unknown), -np.inf)
        numbers.upper = np.full(len(self.unknown), np.inf)
        if bounded:
            numbers.lower, numbers.upper = variable_bounds(self.expressions.variables, self.unknown)
            numbers.row_lower, numbers.row_upper = row_bounds(self.expressions)
        data = instance.program.data(numbers)
        data.start = np.clip(data.start, data.lower, data.upper)
        return instance.load(data, replace_defaults=not warm)


def rows_using(horizon: Horizon, variables: Mask) -> Mask:
    """The rows in which any of these variables occurs."""
    return np.diff(horizon.expressions.incidence(variables).indptr) > 0


def _homogeneous(horizon: Horizon, row: int) -> Any:
    """An equation as ``body - bound == 0``. An inequality stays as it is."""
    expressions = horizon.expressions
    if not horizon.is_equation[row]:
        return expressions.problem.relations[row]
    body = SumExpression([expressions.body(row), NegationExpression((expressions.bounds[0][row],))])
    return EqualityExpression((body, 0))
