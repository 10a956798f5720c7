"""Newton's method with whole steps, for the traps of the restoration phase.

In a recycle with a small purge, the violation has long flat valleys and local minima. A method
that must lower it in each step ends there, whereas whole Newton steps jump across.
"""

from dataclasses import replace

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.linalg.kkt import KktSystem
from pyomo_dmpc.core.optimality.check import row_errors
from pyomo_dmpc.core.optimality.local_model import LocalModel
from pyomo_dmpc.core.problem import Model


def feasible_point(nlp: Model, x: Array) -> Array | None:
    """One that shortest Newton steps reach from ``x``, or None."""
    kkt, team, no_multipliers = KktSystem(nlp), nlp.team, np.zeros(len(nlp.row_lower))
    kkt.take_more_care()
    x = np.clip(x, nlp.lower, nlp.upper)
    for _ in range(settings.MOST_WHOLE_STEPS):
        model = LocalModel(nlp, x, no_multipliers)
        if not model.is_evaluable or team.proceed():
            break
        if not team.any(row_errors(model, np.zeros(len(model.v))) > settings.RESTORATION_GOAL):
            return x
        if (move := _shortest_step(model, kkt)) is None:
            break
        step = model.form.x_of(move)
        x = x + np.clip(
            step, settings.TAU_MIN * (nlp.lower - x), settings.TAU_MIN * (nlp.upper - x)
        )
    return None


def _shortest_step(model: LocalModel, kkt: KktSystem) -> Array | None:
    """A variable is the stiffer the nearer it is to a bound, as in affine scaling."""
    form = model.form
    inside = np.clip(model.v, form.lower, form.upper) - model.v
    room = np.minimum(model.v + inside - form.lower, form.upper - model.v - inside)
    stiffness = 1 / np.clip(room, settings.BOUND_PUSH**2, 1) ** 2
    matrix = form.matrix(np.zeros(len(model.hessian)), model.slopes, stiffness)
    right = -np.append(np.zeros(len(inside)), model.residual_after(inside))
    for shift in (0.0, settings.DELTA_C):
        if not kkt.factorise(replace(matrix, compliance=matrix.compliance + shift)).singular:
            return kkt.solve(right).step[: len(inside)]
    return None
