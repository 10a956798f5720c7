"""Take out of the multipliers what cancels between dependent rows.

There a solver's multipliers can grow without limit. Their rounding would then hide the gradient
of the cost, and any feasible point would pass the check.
"""

from dataclasses import replace

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Mask, max_norm
from pyomo_dmpc.core.linalg.kkt import KktSystem
from pyomo_dmpc.core.optimality.local_model import LocalModel


def deflated_multipliers(model: LocalModel, kkt: KktSystem, held: Mask) -> Array | None:
    """Far smaller multipliers that balance the free variables as well, if there are any."""
    form, team, size = model.form, model.team, len(model.v)
    (before,) = team.max(max_norm(model.y * model.row_terms))
    if before <= settings.INFLATED:
        return None
    if not kkt.pivots:
        kkt.take_more_care()
    # With no Hessian and equal shifts, the KKT system gives damped least-squares multipliers.
    shift = settings.DEPENDENT_SLOPE
    matrix = form.matrix(np.zeros(len(model.hessian)), model.slopes, np.full(size, shift))
    if kkt.factorise(replace(matrix, compliance=np.full(form.m, shift), held=held)).singular:
        return None
    cost_gradient = model.gradient(np.zeros(form.m))
    y = kkt.solve(-np.append(cost_gradient, np.zeros(form.m))).step[size:]
    hidden = settings.ROUNDING_MARGIN * model.force_rounding + np.abs(model.gradient(model.y))
    after, left, left_before = team.max(
        max_norm(y * model.row_terms),
        max_norm(model.gradient(y) * model.sizes * ~held),
        max_norm(hidden * model.sizes * ~held),
    )
    is_as_good = left <= left_before + settings.SOLVED_COMPONENTWISE
    is_far_smaller = after < before / settings.INFLATED**0.5
    return y if is_as_good and is_far_smaller else None
