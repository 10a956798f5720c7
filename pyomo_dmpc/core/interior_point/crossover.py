"""From a converged iterate to the solution itself, with the factors that are at hand.

The barrier keeps every variable a little off its optimum, which is a large relative error for one
whose optimum is near zero. So the active bounds are met exactly, and Newton steps without a barrier
follow. The last factors serve for all of them: their stiff springs hold the active bounds, and
their soft ones hardly count. No step costs a factorisation.
"""

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import joined, max_norm
from pyomo_dmpc.core.interior_point.barrier import BarrierProblem, Iterate
from pyomo_dmpc.core.linalg.kkt import KktSystem
from pyomo_dmpc.core.problem import Point


def cross_over(problem: BarrierProblem, kkt: KktSystem, iterate: Iterate) -> Point | None:
    """None if the steps do not converge, or end at a point that a bound or its force rules out.

    Only the active bounds and rows have multipliers that are not zero.
    """
    form, team, size = problem.form, problem.team, len(iterate.point.v)
    # Tapia's indicators: an active bound is one that a step towards no barrier would close.
    step = kkt.back_solve(-joined(iterate.gradient, iterate.point.residual))
    is_active = -problem.opening(step) > iterate.point.distance / 2
    side = -problem.spread(problem.sign * is_active)
    held = (side != 0) | form.pinned
    v = np.where(held, np.where(side > 0, form.upper, form.lower), iterate.point.v + step[:size])
    y, length = iterate.y + step[size:], 1.0
    while True:
        slopes, residual = form.slopes(v), form.values(v)[1]
        gradient = team.add_shared(slopes.cost + form.row_forces(slopes.rows, y))
        step = kkt.back_solve(-joined(np.where(held, 0, gradient), residual))
        move = np.where(held, 0, step[:size])
        before, (length,) = length, team.max(max_norm(move))
        if not length <= settings.CROSSOVER_GAIN * before:
            break
        v, y = v + move, y + step[size:]
        # At this rate, the next step would be lost in rounding.
        if (before < 1 and length**2 <= settings.EPSILON * before) or length == 0:
            length = 0.0
            break
    is_wrong = (v < form.lower) | (v > form.upper) | (side * gradient > 0)
    if not length <= settings.CROSSED_OVER or team.any(is_wrong):
        return None
    y[form.slack_rows[~held[form.n :]]] = 0
    z = np.where(held, -gradient, 0) * form.scaling.cost / form.units
    lands, nlp = side[: form.n], form.nlp
    x = np.where(lands > 0, nlp.upper, np.where(lands < 0, nlp.lower, form.x_of(v)))
    return Point(x, form.y_of(y), z[: form.n])
