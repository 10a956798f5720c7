"""Structural faults of a model, found before anything is solved."""

import logging
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import distinct
from pyomo_dmpc.modeling.expressions.structure import over_determined
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.value_access import number_of
from pyomo_dmpc.modeling.values.model_values import ModelValues

logger = logging.getLogger("pyomo.dmpc")


def check_structure(
    expressions: ExpressionTable, numbers: ModelValues, incidence: sparse.csr_array
) -> None:
    constraints = incidence[: expressions.n_constraints]
    is_equation = (numbers.row_lower == numbers.row_upper) & (np.diff(constraints.indptr) > 0)
    equations = np.flatnonzero(is_equation)
    n_variables = len(distinct(incidence.indices))
    if len(equations) > n_variables:
        surplus = equations[over_determined(constraints[equations])]
        names = listed(expressions.problem.constraints[i] for i in surplus)
        raise ValueError(
            f"The model has {len(equations)} equations but only {n_variables} free variables. "
            f"These are over-determined: {names}."
            " Deactivate the surplus ones, or unfix variables in them."
        )
    fixed = [expressions.variables[i] for i in np.flatnonzero(~numbers.free)]
    outside = [variable for variable in fixed if _is_outside_bounds(variable)]
    if outside:
        logger.warning(
            "These variables are fixed outside their bounds, and are used as they are: %s.",
            listed(outside),
        )
    fixed_at_ends = _fixed_at_both_ends(expressions, numbers)
    if fixed_at_ends:
        logger.warning(
            "%s fixed at the first and last time points only. If it should be fixed throughout, "
            "fix it after discretisation: the points added since are free.",
            f"{listed(fixed_at_ends)} {'is' if len(fixed_at_ends) == 1 else 'are'}",
        )


def _is_outside_bounds(variable: Any) -> bool:
    lower, upper = (number_of(bound) for bound in (variable.lower, variable.upper))
    number = variable.value
    # A value from an earlier solve may lie outside by as much as Ipopt relaxes bounds.
    margin = settings.BOUND_RELAXATION * max(1, abs(number))
    return (lower is not None and number < lower - margin) or (
        upper is not None and number > upper + margin
    )


def _fixed_at_both_ends(expressions: ExpressionTable, numbers: ModelValues) -> list[Any]:
    """The trajectories that seem to have been fixed before they were discretised."""
    trajectory = expressions.trajectory
    n_fixed, n_free = np.bincount(trajectory, ~numbers.free), np.bincount(trajectory, numbers.free)
    is_suspect, axes = (n_fixed <= 2) & (n_free > 0), expressions.trajectories.axes
    if len(axes) == 1:
        # This clears every state with an initial condition, without listing its points.
        is_suspect[trajectory[numbers.free & (expressions.times == max(axes[0]))]] = False
    found = []
    fixed = np.flatnonzero(~numbers.free & is_suspect[trajectory])
    for position in fixed[np.unique(trajectory[fixed], return_index=True)[1]]:
        points = expressions.trajectories.series(expressions.variables[position])
        held = [point for point, variable in points.items() if variable.fixed]
        # For a differential variable, these are an initial and a terminal condition.
        if getattr(expressions.variables[position].parent_component(), "_derivative", None):
            continue
        if len(points) > 2 and sorted(held) == [min(points), max(points)]:
            found.append(points[min(points)])
    return found
