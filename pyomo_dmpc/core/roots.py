"""Newton's method with whole steps, for the traps of the restoration phase.

In a recycle with a small purge, the violation has long flat valleys and local minima. A method
that must lower it in each step ends there, whereas whole Newton steps jump across.
"""

from dataclasses import replace

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.linalg.kkt import KktSystem
from pyomo_dmpc.core.optimality.local_model import LocalModel
from pyomo_dmpc.core.optimality.residuals import row_errors
from pyomo_dmpc.core.problem import Model


def feasible_point(nlp: Model, x: Array) -> Array | None:
    """One that shortest Newton steps reach from ``x``, or None."""
    kkt, team, no_multipliers = KktSystem(nlp), nlp.team, np.zeros(len(nlp.row_lower))
    while kkt.take_more_care():
        pass
    x = np.clip(x, nlp.lower, nlp.upper)
    for _ in range(settings.MOST_WHOLE_STEPS):
        model = LocalModel(nlp, x, no_multipliers)
        if not model.is_evaluable or team.proceed():
            break
        if not team.any(row_errors(model) > settings.RESTORATION_GOAL):
            return x
        if (move := _shortest_step(model, kkt)) is None:
            break
        step = model.form.x_of(move)
        before, x = (
            x,
            x
            + np.clip(step, settings.TAU_MIN * (nlp.lower - x), settings.TAU_MIN * (nlp.upper - x)),
        )
        if not team.any(np.abs(x - before) > settings.RESTORATION_GOAL * np.abs(x)):
            break
    return None


def _shortest_step(model: LocalModel, kkt: KktSystem) -> Array | None:
    """The variables that a bound would stop at once are held, and the others take over."""
    form, size = model.form, len(model.v)
    v, step = np.clip(model.v, form.lower, form.upper), None
    matrix = form.matrix(
        np.zeros(len(model.hessian)), model.slopes, np.full(size, settings.LEAST_SLOPE)
    )
    right = -np.append(np.zeros(size), model.residual_after(v - model.v))
    for _ in range(settings.MOST_ACTIVE_SETS):
        shifted = replace(matrix, compliance=np.full(form.m, settings.DELTA_C))
        if kkt.factorise(matrix).singular and kkt.factorise(shifted).singular:
            break
        step = kkt.solve(right).step[:size]
        room = np.where(step < 0, v - form.lower, form.upper - v)
        is_stopped = room < settings.BOUND_PUSH * np.abs(step)
        if not model.team.any(is_stopped):
            break
        # The first to be stopped may be the only reason that the others move.
        urge = np.where(is_stopped, np.abs(step), 0)
        (strongest,) = model.team.max(urge.max(initial=0))
        matrix = replace(matrix, held=matrix.held | (urge > strongest / 2))
    return step
