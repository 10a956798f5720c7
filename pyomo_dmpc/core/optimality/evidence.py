"""What it takes to call a programme infeasible or unbounded."""

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, finite_or_zero, max_by, max_norm, sum_by
from pyomo_dmpc.core.optimality.residuals import measure
from pyomo_dmpc.core.problem import Model, Point
from pyomo_dmpc.core.scaling import variable_scales


def has_feasible_ray(nlp: Model, x: Array, tolerance: float) -> bool:
    """Whether the huge variables of ``x`` can grow beyond all use, feasibly and at less cost."""
    (largest,) = nlp.team.max(max_norm(x))
    is_huge = np.abs(x) > np.sqrt(largest)
    far = np.where(is_huge, x * max(2.0, settings.DIVERGED / largest), x)
    if nlp.team.any((far < nlp.lower) & is_huge) or nlp.team.any((far > nlp.upper) & is_huge):
        return False
    here, there = (measure(nlp, Point.without_multipliers(p, len(nlp.row_lower))) for p in (x, far))
    # A cost that only approaches a limit from above falls by far less than half its size.
    is_far_cheaper = there.cost < here.cost - abs(here.cost) / 2
    return there.feasibility <= tolerance and is_far_cheaper


def is_on_plateau(nlp: Model, x: Array) -> bool:
    """Whether a restoration phase that ends at ``x`` has only run out of slope.

    That happens where large flows start at zero, and it shows no minimum of the violation. Either
    a row would need its variables to grow a thousandfold, or one of them sits on a hump of the
    violation, as ``F = 0`` does in ``F**2 == 1e14``.
    """
    # How far each row is outside its bounds, and for each nonzero of the Jacobian, its effect.
    values, pattern = nlp.values(x)[:-1], nlp.jacobian_pattern
    excess = np.append(finite_or_zero(values - np.clip(values, nlp.row_lower, nlp.row_upper)), 0)
    slopes = finite_or_zero(nlp.jacobian(x))
    terms = np.abs(slopes * x[pattern.columns])
    noise = settings.DEPENDENT_ROWS_DISAGREE * sum_by(terms, pattern.rows, len(excess))
    excess[np.abs(excess) <= noise] = 0
    violation, rise = np.abs(excess)[pattern.rows], slopes * excess[pattern.rows]

    one, other = nlp.hessian_pattern.rows, nlp.hessian_pattern.columns
    curvature = nlp.hessian(x, np.sign(excess))
    bending = sum_by(finite_or_zero(curvature) * (one == other), one, len(x))

    # The first case: moving all of a row's variables by their scales hardly helps it.
    scales = variable_scales(x, nlp.lower, nlp.upper)
    room = np.where(rise > 0, (x - nlp.lower)[pattern.columns], (nlp.upper - x)[pattern.columns])
    moves = np.clip(room, 0, scales[pattern.columns])
    reach = sum_by(np.abs(slopes) * moves, pattern.rows, len(excess))
    is_far = reach[pattern.rows] < settings.PLATEAU * violation
    # Neither a bound nor the row's curvature may stop the variable before the row is met.
    is_far &= room * np.abs(slopes) > violation
    is_far &= slopes**2 > 2 * bending[pattern.columns] * violation

    # The second case: no violated row feels the variable, but their curvature in it is negative.
    has_say = (terms > settings.PLATEAU * violation) & (violation > 0)
    is_idle = sum_by(has_say.astype(float), pattern.columns, len(x)) == 0
    # Its bounds must let the variable go down the hump far enough to matter.
    widest = np.maximum(np.abs(nlp.lower), np.abs(nlp.upper)) * (nlp.lower < nlp.upper)
    worst = max_by(violation, pattern.columns, len(x))
    is_hump = (one == other) & is_idle[one] & (-curvature * widest[one] ** 2 > worst[one])
    # On linear rows, every minimum of the violation is a global one.
    is_far &= nlp.team.any(~nlp.linear_rows)
    return nlp.team.any(is_far.any() or is_hump.any())
