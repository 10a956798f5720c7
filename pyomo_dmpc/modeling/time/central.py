"""The equation that central differences lack.

Pyomo writes them at inner points only, so each state has one value too many. Left free, that value
lets a plan move a state at will, and leaves a simulation undetermined.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Block, ConstraintList

from pyomo_dmpc.core.arrays import Indices, Mask
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.record import NO_UNIT
from pyomo_dmpc.modeling.time.rows import RowLayout
from pyomo_dmpc.modeling.time.series import Catalogue, Series

#: Pairs of a derivative and its state.
Rates = list[tuple[Series, Series]]


def open_rates(
    layout: RowLayout, catalogue: Catalogue, state_of: Indices, point: float, closing: Mask
) -> Rates:
    """Those that have an equation at ``point``, and none among the user's ``closing`` rows."""
    variables = layout.expressions.variables
    is_instant = layout.is_equation & (layout.earliest == point) & (layout.latest == point)
    chosen = np.flatnonzero(layout.used_by(is_instant) & (state_of >= 0))
    rates, states = (
        catalogue.distinct(variables[i] for i in own) for own in (chosen, state_of[chosen])
    )
    closed = set(catalogue.distinct(variables[i] for i in np.flatnonzero(layout.used_by(closing))))
    return [(rate, state) for rate, state in zip(rates, states, strict=True) if state not in closed]


def closing_block(rates: Rates, time: Any, end: float) -> Any:
    """A backward difference at ``end`` for each state.

    At the end of a horizon this makes a boundary value method, which is stable. The same equation
    at the start would make the leapfrog method, whose errors grow on a damped plant.
    """
    block, before = Block(concrete=True), time.prev(end)
    setattr(block, NO_UNIT, True)
    block.closing_disc_eq = ConstraintList()
    for rate, state in rates:
        block.closing_disc_eq.add(
            rate.at[end] == (state.at[end] - state.at[before]) / (end - before)
        )
    return block


def with_rows_of(expressions: ExpressionTable, block: Any) -> ExpressionTable:
    """The same expressions, with the rows of a block that is no part of the model."""
    problem, rows = expressions.problem, list(block.closing_disc_eq.values())
    constraints = problem.constraints + rows
    return ExpressionTable(replace(problem, constraints=constraints, without_additions=problem))
