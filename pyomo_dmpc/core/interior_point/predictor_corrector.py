"""Mehrotra's predictor-corrector steps, which choose the barrier anew in each iteration.

They about halve the iterations on a problem that is nearly convex, but nothing makes them converge
on any other. So they are only taken for as long as all goes well.

Source: J. Nocedal, A. Wächter and R. A. Waltz, SIAM Journal on Optimization 19, 2009, section 3.
"""

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.interior_point.descent import BarrierDescent


def predict_and_correct(descent: BarrierDescent) -> bool:
    """Take one such step, unless it would be nonconvex, short or unacceptable. Say whether."""
    problem, iterate, system = descent.problem, descent.iterate, descent.system
    predictor = system.predictor(iterate, descent.mu)
    if predictor is None or system.hessian_shift:
        return False
    # The further a step towards no barrier gets, the lower is the next barrier.
    distance, opening = iterate.point.distance, problem.opening(predictor.dv)
    now, reached = problem.mean_products(
        distance * iterate.z,
        (distance + predictor.primal_length * opening)
        * (iterate.z + predictor.dual_length * predictor.dz),
    )
    mu = max(now * min(1.0, reached / now) ** 3, settings.LEAST_PREDICTED_BARRIER * descent.goal)
    corrector = system.corrector(iterate, mu, overshoot=opening * predictor.dz)
    if not corrector.primal_length >= settings.SHORTEST_PREDICTED_STEP:
        return False
    step = descent.line_search.longest(iterate, corrector, mu)
    if step is not None:
        descent.iterate, descent.length, descent.mu = step.iterate, step.length, mu
    return step is not None
