"""The weight that each variable or row has in an integral over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.dae import ContinuousSet

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.collocation import quadrature_weights
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.time.shift import timeline
from pyomo_dmpc.modeling.trajectories import Trajectories


def time_weights(expressions: ExpressionTable, components: Sequence[Any] | None = None) -> Array:
    """The quadrature weight of each component, by default of each variable.

    One that has no time gets 1, and one at a point that the quadrature skips gets 0.
    """
    components = expressions.variables if components is None else components
    weights = np.ones(len(components))
    for axis in expressions.trajectories.axes:
        if isinstance(axis, ContinuousSet) and axis.get_discretization_info():
            of_point = quadrature_weights(axis)
            _, times = timeline(components, Trajectories([axis]))
            weights *= [1 if np.isnan(t) else of_point.get(t, 0) for t in times.tolist()]
    return weights
