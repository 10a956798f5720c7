"""Recover multipliers, and the last digits, from another solver's primal solution.

Solvers differ in whether they report duals, in their signs and in their accuracy. A few
Newton steps on the KKT conditions of the active set make all that irrelevant.
"""

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.nlp.instance import Pull, View
from pyomo_dmpc.nlp.kkt import TOUCHING, KktSystem
from pyomo_dmpc.nlp.strategy import Task

_STEPS = 8
# In scaled terms. A longer step would be a new solve, which is the subsolver's job.
_LONGEST_STEP = 1e-2


def polish(task: Task, x: Array) -> Point:
    instance, data = task.view.instance, task.view.instance.data
    n = len(x)
    pull = task.pull or Pull(np.zeros(n), x)
    view = instance.at(np.clip(x, data.lower, data.upper))
    scaling = view.scaling(task.smallest_scales, by_user=False)
    # Variables and rows are treated alike, in one vector.
    sizes = np.concatenate([scaling.variables, scaling.rows])
    lower = np.concatenate([data.lower, data.row_lower])
    upper = np.concatenate([data.upper, data.row_upper])
    values = _stacked(view)
    side: Indices = (upper - values < TOUCHING * sizes).astype(np.intp)
    side[values - lower < TOUCHING * sizes] = -1
    side[lower == upper] = -1

    penalty = max(task.cost_scale, float(np.max(pull.weight * scaling.variables**2)))
    y = np.zeros(len(scaling.rows))
    best, least = Point(view.x, y, np.zeros(n)), np.inf
    for number in range(_STEPS):
        held = np.where(side == 0, 0, np.inf)
        offset = np.where(side == 0, 0, np.where(side > 0, upper, lower) - _stacked(view))
        y = np.where(side[n:] == 0, 0, y)
        gradient = view.gradient(y) + pull.weight * (view.x - pull.target)
        try:
            system = KktSystem(view, y, held[:n] + pull.weight, held[n:], penalty)
        except RuntimeError:
            break
        step = system.solve(
            np.concatenate([system.stiffness * (side[:n] != 0) * offset[:n] - gradient, offset[n:]])
        )
        y = np.where(side[n:] == 0, 0, y + step[n:])
        # The first system lacks the rows' curvature, so only its multipliers are trusted.
        move = step[:n] if number > 0 else np.zeros(n)
        unclipped = view.x + move / max(1, np.abs(move / sizes[:n]).max() / _LONGEST_STEP)
        view = instance.at(np.clip(unclipped, data.lower, data.upper))
        if view.unevaluable.any():
            break
        gradient = view.gradient(y) + pull.weight * (view.x - pull.target)
        z = np.where(side[:n] == 0, 0, -gradient)
        multipliers = np.concatenate([z, y]) * sizes / task.cost_scale
        wrong = np.where(lower == upper, 0, np.maximum(-side * multipliers, 0))
        stationarity = np.abs((gradient + z) * sizes[:n]).max() / task.cost_scale
        error = max(stationarity, wrong.max(), np.abs(view.excess / sizes[n:]).max(initial=0))
        if error < least:
            best, least = Point(view.x, y, z), error
        if number > 0 and error < task.tolerance:
            break
        values = np.concatenate([unclipped, view.values[:-1]])
        side[wrong > task.tolerance] = 0
        side[(side == 0) & (values - upper > 1e-12 * sizes)] = 1
        side[(side == 0) & (lower - values > 1e-12 * sizes)] = -1
    return best


def _stacked(view: View) -> Array:
    return np.concatenate([view.x, view.values[:-1]])
