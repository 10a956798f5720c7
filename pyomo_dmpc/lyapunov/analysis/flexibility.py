"""Lyapunov flexibility: how large may the disturbances be before ``V`` leaves the limits?

Source: chapter 10 of W. Tang, *Methods of Distributed and Nonlinear Process Control* (2020). That
thesis prints the inequalities of (10.6), (10.8) and (10.9) reversed. They are corrected here.

With ``a(x) = max over u of -grad V'f - V / tau`` and ``b = df/dw``, the Hamilton-Jacobi inequality
(10.5) asks for the *gain* ``gamma^2 >= tau |grad V'b|^2 / (4 a)``. ``Gamma(r)`` is the largest such
ratio on ``V <= r``, and is infinite if ``a <= 0`` anywhere there. The *capacity* of the level ``r``
is ``r / Gamma(r)``: disturbances up to that mean square leave the mean of ``V`` below ``r``.

``uncertainty`` is the mean square to withstand. ``correction`` is the factor by which ``V`` rises
higher under a real controller than under the best one. Each set leaves out a *hole* around the
centre (see ``level_set.py``), and must contain no ``Obstacle``, such as a division by zero.
"""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.optimize import brentq, minimize_scalar

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.lyapunov.analysis.examination import (
    GREATEST_RADIUS,
    LEAST_RADIUS,
    OFF_CENTER_RADIUS,
    SHORT_OF_OBSTACLE,
    Examination,
)
from pyomo_dmpc.lyapunov.analysis.rates import conclude, obstructed
from pyomo_dmpc.lyapunov.analysis.search import LocalSearch, WorstCaseProblem, WorstState
from pyomo_dmpc.lyapunov.level_set import LevelSet, level_enclosing_ball, level_inside_ball
from pyomo_dmpc.lyapunov.reports import Certificate
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.nlp.casadi_graph import column, depends, is_affine

#: A proof that finds a worse state sends the search back. It gives up after this many rounds.
_ROUNDS = 12
#: The lowest level that is tried is this multiple of the hole's: twice a quadratic's radius.
_ABOVE_HOLE = 4
#: The test is proven at ``level * (1 + share * tol)``. At the level itself the margin is zero,
#: which no solver can prove.
_PROOF_SHARE = 0.9
#: The search upwards multiplies the level by at least this, so that it cannot stall.
_LEAST_STEP = 1.002
#: Its factor after a capacity of zero, which gives no hint: five times a quadratic's radius.
_BLIND_STEP = 25
#: It goes on after a capacity of zero only within this radius. One blind step from there reaches
#: ``OFF_CENTER_RADIUS``.
_BLIND_RADIUS = OFF_CENTER_RADIUS / 5
#: The relative error of the level at which ``capacity = uncertainty``.
_CROSSING_ERROR = 1e-8
#: That level is raised by this share, which exceeds its error, to be on the side that passes.
_PAST_CROSSING = 1e-7
#: A thorough search then accepts ``capacity >= (1 - shortfall) * uncertainty``.
_SHORTFALL = 1e-6
#: The index tries the levels ``highest / step^k``.
_INDEX_STEP = 4
#: It stops at one whose capacity is below this share of the best so far.
_PAST_PEAK = 0.3
#: A level at this share of the highest shows whether the capacity still rises there.
_JUST_BELOW = 0.99
#: The error in the logarithm of the best level. It can be coarse, because a peak is flat.
_PEAK_ERROR = 3e-3
#: If the best set contains an obstacle, the index is sought below this share of the latter's level.
_BELOW_OBSTACLE = 0.95
#: Stands in for an infinite inverse gain, since the root finder needs finite values.
_HUGE = 1e300


def exposure(system: System) -> ca.SX:
    """``|grad V'b|^2``: how strongly the disturbances can raise ``V``."""
    plant = system.plant
    if not len(plant.w):
        raise ValueError(
            "A flexibility analysis needs disturbances. List their Params or fixed variables in "
            "the Lyapunov function's disturbances=."
        )
    b = ca.jacobian(system.disturbed_rates, system.w)
    limits = [
        r for r in plant.inequalities + plant.equalities if depends(r.expression, plant.w.symbols)
    ]
    moved = column([plant.x.symbols, plant.u.symbols, plant.z.symbols])
    cause = next(
        (f"{row.name} depends on one" for row in limits if depends(row.expression, moved)), None
    )
    if not is_affine(system.disturbed_rates, system.w) or depends(plant.residuals, plant.w.symbols):
        cause = "they enter the equations nonlinearly"
    elif depends(ca.vec(b), system.decision):
        cause = "one multiplies an input"
    elif not b.nnz():
        cause = "they have no effect on the states"
    if cause:
        raise ValueError(
            f"The disturbances must enter as x' = f(x, u) + b(x) w, but {cause}. Declare an "
            "additive term of a balance as the disturbance."
        )
    return ca.sumsqr(ca.mtimes(b.T, system.gradient))


class DisturbanceCapacity:
    """``r / Gamma(r)`` by a local search, which may miss the worst state and so overestimate it."""

    def __init__(self, exam: Examination, time_constant: float) -> None:
        self._exam, system = exam, exam.system
        offset = -system.V / time_constant
        weight = time_constant / 4 * exposure(system)
        #: ``min 4 a / (tau |grad V'b|^2)``, which is ``1 / Gamma``.
        self._inverse_gain = WorstCaseProblem(exam.inner_problem, offset, weight)
        #: ``min a / V``.
        self._spare_rate = WorstCaseProblem(exam.inner_problem, offset, system.V)
        self._hints: list[tuple[float, Array]] = []
        #: The worst state of the latest call.
        self.worst = WorstState()

    def search(self, level: float) -> LocalSearch:
        return LocalSearch(self._inverse_gain, self._exam.region(level))

    def remember(self, level: float, worst: WorstState) -> None:
        """Keep the two latest worst states as starts for the searches at other levels."""
        if worst.point is not None:
            self._hints = [(level, worst.point), *self._hints[:1]]

    def __call__(self, level: float, thorough: bool = False) -> float:
        search = self.search(level)
        hints = [point * math.sqrt(level / before) for before, point in self._hints]
        self.worst = search.estimate(hints, thorough)
        if thorough and self.worst.value > 0:
            # The inverse gain is undefined where grad V'b = 0, so its search can miss a state
            # with a <= 0 there. The search of a / V finds it.
            slowest = LocalSearch(self._spare_rate, search.region).estimate(hints)
            self.worst = slowest if slowest.value <= 0 else self.worst
        self.remember(level, self.worst)
        return level * min(max(self.worst.value, 0), _HUGE)


def boundary(exam: Examination) -> Certificate:
    """The highest level whose set lies within the limits on the states."""
    limit = exam.boundary()
    if limit is None:
        raise ValueError(
            f"Model '{exam.system.plant.catalogue.model.name}' has no limit that its states can "
            "reach. Give them bounds or inequalities."
        )
    worst = limit.worst
    is_exact = worst.value == worst.bound
    if not is_exact:
        # The level comes from a search, which skips the states at which the model is undefined.
        obstacle = exam.first_obstacle(LevelSet(exam.system, SHORT_OF_OBSTACLE * worst.value))
        if obstacle:
            exam.notes.append(exam.explain(obstacle))
    exam.check_gap(worst.value, worst.bound)
    headline = f"The largest set within the limits is V <= {worst.value:.6g}, at {limit.cause}"
    return replace(conclude(exam, headline, worst, None), level=worst.value, boundary=worst.value)


def flexibility_test(
    exam: Examination,
    uncertainty: float,
    time_constant: float,
    correction: float,
    top: float | None,
) -> Certificate:
    """The least ``gamma^2`` with ``Gamma(gamma^2 uncertainty) <= gamma^2``."""
    capacity, limit = DisturbanceCapacity(exam, time_constant), _level_limit(exam, top)
    level = _first_level(exam)
    for _ in range(_ROUNDS):
        level = _lowest_level(exam, capacity, uncertainty, level)
        if level == math.inf:
            return _not_flexible(exam, capacity, limit)
        exam.say(f"flexibility test: the search finds gamma^2 = {level / uncertainty:.7g}")
        tested, reached = level * (1 + _PROOF_SHARE * exam.prover.tol), capacity.worst
        search = capacity.search(tested)
        if obstacle := exam.first_obstacle(search.region):
            return replace(
                obstructed(exam, obstacle, search.region), value=math.inf, flexible=False
            )
        hints = [] if reached.point is None else [reached.point]
        needed_inverse_gain = uncertainty / tested
        worst = exam.prove(search, search.estimate(hints), enough=needed_inverse_gain)
        if worst.value >= needed_inverse_gain:
            break
        capacity.remember(tested, worst)
        level = tested
    else:
        return _not_flexible(exam, capacity, limit)
    bound = tested / uncertainty if worst.bound >= needed_inverse_gain else math.inf
    value = level / uncertainty
    exam.check_gap(value, bound)
    flexible = tested * correction <= _trusted_level(exam, limit)
    window = (value, _highest_level(exam, capacity, uncertainty, tested) / uncertainty)
    headline = (
        f"The plant is {'' if flexible else 'not '}flexible: V stays below {level:.6g}, and may "
        f"reach {limit.value / correction:.6g}. The gain gamma^2 is {value:.6g}"
    )
    result = conclude(exam, headline, replace(reached, value=value, bound=bound), search.region)
    return replace(result, level=level, boundary=limit.value, flexible=flexible, window=window)


def flexibility_index(
    exam: Examination, time_constant: float, correction: float, top: float | None
) -> Certificate:
    """The greatest ``r / Gamma(r)`` for ``r <= boundary / correction``."""
    capacity, limit = DisturbanceCapacity(exam, time_constant), _level_limit(exam, top)
    exam.check_gap(limit.value, limit.bound)
    allowed = _trusted_level(exam, limit) / correction
    highest = min(allowed, level_enclosing_ball(exam.system, GREATEST_RADIUS))
    for _ in range(_ROUNDS):
        level, estimate = _best_level(exam, capacity, highest)
        if estimate <= 0:
            return replace(_not_flexible(exam, capacity, limit), value=0.0, bound=0.0)
        search = capacity.search(level)
        if obstacle := exam.first_obstacle(search.region):
            highest = _BELOW_OBSTACLE * obstacle.worst.value
            exam.notes.append(exam.explain(obstacle))
            continue
        hints = [] if capacity.worst.point is None else [capacity.worst.point]
        worst = exam.search_and_prove(search, "inverse gain", hints)
        if level * worst.value >= estimate * (1 - exam.prover.tol):
            break
        capacity.remember(level, worst)
    else:
        exam.doubt("the search kept finding worse states")
        worst = capacity.worst
    worst = replace(worst, value=level * max(worst.value, 0), bound=level * max(worst.bound, 0))
    exam.check_gap(worst.value, worst.bound)
    headline = f"The flexibility index is {worst.value:.6g}, at the level {level:.6g}"
    return replace(conclude(exam, headline, worst, search.region), boundary=limit.value)


def _first_level(exam: Examination) -> float:
    return _ABOVE_HOLE * (exam.user_floor or level_inside_ball(exam.system, LEAST_RADIUS))


def _level_limit(exam: Examination, top: float | None) -> WorstState:
    """The highest level that is allowed: the user's, or else the one within the model's limits."""
    found = None if top else exam.boundary()
    return found.worst if found else WorstState(top or math.inf, bound=top or math.inf)


def _trusted_level(exam: Examination, limit: WorstState) -> float:
    """A certificate needs the proven level. An estimate may have no proof, and uses that found."""
    return limit.value if exam.doubts else limit.bound


def _lowest_level(
    exam: Examination, capacity: DisturbanceCapacity, uncertainty: float, level: float
) -> float:
    """The least level from ``level`` on whose capacity reaches ``uncertainty``, or infinity.

    ``Gamma`` never falls. So if ``r`` fails, the search can skip to ``uncertainty Gamma(r)``.
    """
    farthest, failing = level_enclosing_ball(exam.system, GREATEST_RADIUS), None
    # A capacity of zero stays zero at higher levels, with one exception. If the centre is slightly
    # off the steady state, V cannot fall close to it. The default hole grows with the level, and
    # comes to cover those states.
    may_be_off_center = exam.user_floor is None
    blind_limit = level_enclosing_ball(exam.system, _BLIND_RADIUS)
    while level < farthest:
        found = capacity(level)
        if found >= uncertainty:
            if failing is not None:
                level = _crossing(capacity, uncertainty, failing, level) * (1 + _PAST_CROSSING)
            found = capacity(level, thorough=True)
            if found >= uncertainty * (1 - _SHORTFALL):
                return level
        if found == 0 and not (may_be_off_center and level < blind_limit):
            return math.inf
        may_be_off_center &= found == 0
        failing = level
        level *= max(uncertainty / found, _LEAST_STEP) if found else _BLIND_STEP
    return math.inf


def _highest_level(
    exam: Examination, capacity: DisturbanceCapacity, uncertainty: float, level: float
) -> float:
    """Where, above ``level``, saturating inputs bring the capacity below ``uncertainty``."""
    while level < level_enclosing_ball(exam.system, GREATEST_RADIUS):
        if capacity(2 * level) < uncertainty:
            capacity(2 * level, thorough=True)
            return _crossing(capacity, uncertainty, level, 2 * level)
        level *= 2
    return math.inf


def _crossing(
    capacity: DisturbanceCapacity, uncertainty: float, lower: float, upper: float
) -> float:
    try:
        return float(
            brentq(lambda r: capacity(r) - uncertainty, lower, upper, xtol=_CROSSING_ERROR * lower)
        )
    except ValueError:
        # Worse states were found meanwhile, so both ends now fail.
        return upper if capacity(upper) >= capacity(lower) else lower


def _best_level(
    exam: Examination, capacity: DisturbanceCapacity, highest: float
) -> tuple[float, float]:
    """The level up to ``highest`` with the largest capacity, and that capacity."""
    lowest = _first_level(exam)
    levels, capacities = [highest], [capacity(highest, thorough=True) if highest > lowest else 0.0]
    while levels[-1] / _INDEX_STEP > lowest and not capacities[-1] < _PAST_PEAK * max(capacities):
        levels.append(levels[-1] / _INDEX_STEP)
        capacities.append(capacity(levels[-1]))
    level, best = levels[int(np.argmax(capacities))], max(capacities)
    if best > 0 and (level < highest or capacity(_JUST_BELOW * highest) > best):
        ends = np.log([max(level / _INDEX_STEP, lowest), min(_INDEX_STEP * level, highest)])
        peak = minimize_scalar(
            lambda s: -capacity(math.exp(s)), bounds=ends, options={"xatol": _PEAK_ERROR}
        )
        level = math.exp(peak.x) if -peak.fun > best else level
    return level, capacity(level, thorough=True) if best else 0.0


def _not_flexible(
    exam: Examination, capacity: DisturbanceCapacity, limit: WorstState
) -> Certificate:
    system, point = exam.system, capacity.worst.point
    return Certificate(
        value=math.inf,
        worst_state=None if point is None else system.named_state(point),
        boundary=limit.value,
        flexible=False,
        message="The plant is not flexible: no level set holds the disturbances. Lower "
        "uncertainty=, raise time_constant=, widen the inputs' limits, or change V. "
        + (system.unsteady_message or ""),
        _status=Status.INFEASIBLE,
        _system=system,
    )
