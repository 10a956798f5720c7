"""Split a horizon into slabs of time."""

from typing import Any

import numpy as np
from pyomo.dae import ContinuousSet
from scipy import sparse

from pyomo_dmpc.modeling.collocation import held_inputs
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.time.horizon import time_set
from pyomo_dmpc.modeling.time.shift import timeline
from pyomo_dmpc.modeling.trajectories import Trajectories
from pyomo_dmpc.partition.split import NOWHERE, Split, complete


def time_axes(expressions: ExpressionTable) -> list[Any]:
    """One ContinuousSet, or the plain sets that stand for time."""
    model, axes = expressions.problem.model, expressions.trajectories.axes
    if not axes:
        raise ValueError(
            f"Model '{model.name}' has no time. Index its variables by a ContinuousSet, or by an "
            "ordered set named 'time'; or choose another method."
        )
    if len(axes) == 1 or not isinstance(axes[0], ContinuousSet):
        return axes
    if inputs := [member for held, _ in held_inputs(model) for member in held.values()]:
        return [time_set(model, inputs, "input")]
    named = [axis for axis in axes if axis.local_name.lower().strip("_") in ("t", "time")]
    if len(named) != 1:
        raise ValueError(
            f"Model '{model.name}' has {len(axes)} ContinuousSets. Name the one of time 'time'."
        )
    return named


def split_by_time(
    expressions: ExpressionTable,
    incidence: sparse.csr_array,
    count: int | None,
    finest: bool = False,
) -> Split:
    """``count`` slabs of whole finite elements, or one for each element if ``finest`` is set.

    The default count is the square root of the number of elements, which balances the size of a
    slab against their number.
    """
    axes = time_axes(expressions)
    time = max(axes, key=len)
    is_continuous = isinstance(time, ContinuousSet)
    edges = np.array(time.get_finite_elements() if is_continuous else sorted(time), float)
    elements = len(edges) - 1
    if finest:
        count = elements
    elif not count:
        count = min(elements, max(2, round(elements**0.5)))
    if count > elements:
        raise ValueError(
            f"n_subsystems={count}, but '{time.name}' has only {elements} finite elements. "
            "Ask for fewer."
        )
    cuts = edges[np.linspace(0, elements, count + 1).round().astype(int)]
    times = (
        expressions.times
        if axes is expressions.trajectories.axes
        else timeline(expressions.variables, Trajectories(axes))[1]
    )
    rows, columns = expressions.incidence(np.ones(len(times), bool)).nonzero()
    # A forward difference belongs to the element that it starts, and all else to the one it ends.
    scheme = time.get_discretization_info().get("scheme", "") if is_continuous else "FORWARD"
    forward = scheme.startswith("FORWARD")
    moment = np.full(expressions.n_rows, np.nan)
    earliest_or_latest = np.fmin if forward else np.fmax
    earliest_or_latest.at(moment, rows, times[columns])
    slab = np.searchsorted(cuts[1:-1], moment, "right" if forward else "left")
    row_part = np.where(np.isnan(moment), NOWHERE, slab)
    # A variable belongs to the earliest slab that needs it.
    owner = np.full(len(times), count)
    rows, columns = incidence.nonzero()
    np.minimum.at(owner, columns, np.where(row_part == NOWHERE, count, row_part)[rows])
    names = [f"slab{number + 1}" for number in range(count)]
    return complete(Split(names, row_part, np.where(owner == count, NOWHERE, owner)), incidence)
