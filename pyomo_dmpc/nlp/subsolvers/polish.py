"""Recover multipliers, and the last digits, from another solver's primal solution.

Solvers differ in whether they report duals, in their signs and in their accuracy. A few
Newton steps on the KKT conditions of the active set make all that irrelevant.
"""

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.nlp.compiled import EvaluatedPoint, ProximalTerm
from pyomo_dmpc.nlp.penalty_kkt import TOUCHING, PenaltyKktSystem
from pyomo_dmpc.nlp.subsolvers.task import SubsolverTask

#: From a solver's answer, Newton's method needs two or three, and one more for each wrong bound.
_STEPS = 8
#: In scales, a bound that is crossed by less is crossed by rounding.
_CROSSED = 1e-12
#: In scaled terms. A longer step would be a new solve, which is the subsolver's job.
_LONGEST_STEP = 1e-2


def polish(task: SubsolverTask, x: Array) -> Point:
    instance, data = task.start.instance, task.start.instance.data
    n = len(x)
    proximal = task.proximal or ProximalTerm(np.zeros(n), x)
    point = instance.at(np.clip(x, data.lower, data.upper))
    scaling = point.scaling(task.smallest_scales, by_user=False)
    # Variables and rows are treated alike, in one vector.
    sizes = np.concatenate([scaling.variables, scaling.rows])
    lower = np.concatenate([data.lower, data.row_lower])
    upper = np.concatenate([data.upper, data.row_upper])
    values = _stacked(point)
    side: Indices = (upper - values < TOUCHING * sizes).astype(np.intp)
    side[values - lower < TOUCHING * sizes] = -1
    side[lower == upper] = -1

    penalty = max(task.cost_scale, float(np.max(proximal.weight * scaling.variables**2)))
    y = np.zeros(len(scaling.rows))
    best, least = Point(point.x, y, np.zeros(n)), np.inf
    for number in range(_STEPS):
        held = np.where(side == 0, 0, np.inf)
        offset = np.where(side == 0, 0, np.where(side > 0, upper, lower) - _stacked(point))
        y = np.where(side[n:] == 0, 0, y)
        gradient = point.gradient(y) + proximal.weight * (point.x - proximal.target)
        try:
            system = PenaltyKktSystem(point, y, held[:n] + proximal.weight, held[n:], penalty)
        except RuntimeError:
            break
        step = system.solve(
            np.concatenate([system.stiffness * (side[:n] != 0) * offset[:n] - gradient, offset[n:]])
        )
        y = np.where(side[n:] == 0, 0, y + step[n:])
        # The first system lacks the rows' curvature, so only its multipliers are trusted.
        move = step[:n] if number > 0 else np.zeros(n)
        unclipped = point.x + move / max(1, np.abs(move / sizes[:n]).max() / _LONGEST_STEP)
        point = instance.at(np.clip(unclipped, data.lower, data.upper))
        if point.unevaluable.any():
            break
        gradient = point.gradient(y) + proximal.weight * (point.x - proximal.target)
        z = np.where(side[:n] == 0, 0, -gradient)
        multipliers = np.concatenate([z, y]) * sizes / task.cost_scale
        wrong = np.where(lower == upper, 0, np.maximum(-side * multipliers, 0))
        stationarity = np.abs((gradient + z) * sizes[:n]).max() / task.cost_scale
        error = max(stationarity, wrong.max(), np.abs(point.excess / sizes[n:]).max(initial=0))
        if error < least:
            best, least = Point(point.x, y, z), error
        if number > 0 and error < task.tolerance:
            break
        values = np.concatenate([unclipped, point.values[:-1]])
        side[wrong > task.tolerance] = 0
        side[(side == 0) & (values - upper > _CROSSED * sizes)] = 1
        side[(side == 0) & (lower - values > _CROSSED * sizes)] = -1
    return best


def _stacked(point: EvaluatedPoint) -> Array:
    return np.concatenate([point.x, point.values[:-1]])
