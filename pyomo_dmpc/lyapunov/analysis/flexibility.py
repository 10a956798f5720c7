"""Lyapunov flexibility: chapter 10 of Tang's thesis (2020).

With ``a(x) = max over u of -grad V'f - V / tau`` and ``b = df/dw``, the Hamilton-Jacobi inequality
(10.5) reads ``gamma^2 >= tau |grad V'b|^2 / (4 a)``. ``Gamma(r)`` is the largest such ratio on
``V <= r``, and is infinite if ``a <= 0`` anywhere there. A level ``r`` *holds* disturbances with a
mean square up to ``r / Gamma(r)``.

The thesis prints the inequalities of (10.6), (10.8) and (10.9) reversed. They are corrected here.
"""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.optimize import brentq, minimize_scalar

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.lyapunov.analysis.examination import FARTHEST, NEAR, NEAREST, SHORT_OF, Examination
from pyomo_dmpc.lyapunov.analysis.rates import conclude, obstructed
from pyomo_dmpc.lyapunov.analysis.search import LocalSearch, WorstCaseProblem, WorstState
from pyomo_dmpc.lyapunov.level_set import LevelSet, level_around, level_within
from pyomo_dmpc.lyapunov.reports import Certificate
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.nlp.casadi_graph import column, depends, is_affine

#: A proof that finds a worse state sends the search back. It gives up after this many rounds.
_ROUNDS = 12
#: The lowest level that is tried, over that of the hole: twice a quadratic's radius.
_ABOVE_HOLE = 4
#: The test is proven this share of ``tol`` above the level found. At that level itself the margin
#: is zero, which no solver can prove.
_PROOF_SHARE = 0.9
#: The search upwards multiplies the level by at least this, so that it cannot stall.
_LEAST_STEP = 1.002
#: Its step from a level that holds nothing, and so gives no hint: five times a quadratic's radius.
_BLIND_STEP = 25
#: Up to this radius, a level that holds nothing is put down to a rounded centre.
_FORGIVEN = NEAR / 5
#: Relative sizes, each well above the one before: the error of a crossing, the step past it onto
#: the side that holds, and what a thorough search may then find to be missing.
_CROSSING_ERROR, _PAST_CROSSING, _SHORTFALL = 1e-8, 1e-7, 1e-6
#: The index tries levels that fall by this ratio, until one holds less than this share of the best.
_INDEX_STEP, _PAST_PEAK = 4, 0.3
#: A level at this share of the highest shows whether the capacity still rises there.
_JUST_BELOW = 0.99
#: The error in the logarithm of the best level. It can be coarse, because a peak is flat.
_PEAK_ERROR = 3e-3
#: After an obstacle, the index is sought below this share of its level.
_BELOW_OBSTACLE = 0.95
#: Stands in for an infinite ratio, since the root finder needs finite values.
_HUGE = 1e300


def exposure(system: System) -> ca.SX:
    """``|grad V'b|^2``: how strongly the disturbances can raise ``V``."""
    plant = system.plant
    if not len(plant.w):
        raise ValueError(
            "A flexibility analysis needs disturbances. List their Params or fixed variables in "
            "the Lyapunov function's disturbances=."
        )
    slopes = ca.jacobian(system.disturbed_rates, system.w)
    limits = [
        r for r in plant.inequalities + plant.equalities if depends(r.expression, plant.w.symbols)
    ]
    moved = column([plant.x.symbols, plant.u.symbols, plant.z.symbols])
    cause = next(
        (f"{row.name} depends on one" for row in limits if depends(row.expression, moved)), None
    )
    if not is_affine(system.disturbed_rates, system.w) or depends(plant.residuals, plant.w.symbols):
        cause = "they enter the equations nonlinearly"
    elif depends(ca.vec(slopes), system.decision):
        cause = "one multiplies an input"
    elif not slopes.nnz():
        cause = "they have no effect on the states"
    if cause:
        raise ValueError(
            f"The disturbances must enter as x' = f(x, u) + b(x) w, but {cause}. Declare an "
            "additive term of a balance as the disturbance."
        )
    return ca.sumsqr(ca.mtimes(slopes.T, system.gradient))


class DisturbanceCapacity:
    """``r / Gamma(r)`` by a local search, which may miss the worst state and so overestimate it."""

    def __init__(self, exam: Examination, time_constant: float) -> None:
        self._exam, system = exam, exam.system
        offset = -system.V / time_constant
        self._gain = WorstCaseProblem(exam.inner, offset, time_constant / 4 * exposure(system))
        self._rate = WorstCaseProblem(exam.inner, offset, system.V)
        self._hints: list[tuple[float, Array]] = []
        self.worst = WorstState()

    def search(self, level: float) -> LocalSearch:
        return LocalSearch(self._gain, self._exam.region(level))

    def note(self, level: float, worst: WorstState) -> None:
        """Keep the two latest worst states as starts for the searches at other levels."""
        if worst.point is not None:
            self._hints = [(level, worst.point), *self._hints[:1]]

    def __call__(self, level: float, thorough: bool = False) -> float:
        search = self.search(level)
        hints = [point * math.sqrt(level / before) for before, point in self._hints]
        self.worst = search.estimate(hints, thorough)
        if thorough and self.worst.value > 0:
            # Where the disturbance has no effect either, the ratio hides a failing rate.
            slowest = LocalSearch(self._rate, search.region).estimate(hints)
            self.worst = slowest if slowest.value <= 0 else self.worst
        self.note(level, self.worst)
        return level * min(max(self.worst.value, 0), _HUGE)


def boundary(exam: Examination) -> Certificate:
    limit = exam.boundary()
    if limit is None:
        raise ValueError(
            f"Model '{exam.system.plant.catalogue.model.name}' has no limit that its states can "
            "reach. Give them bounds or inequalities."
        )
    worst = limit.worst
    if worst.value and not (len(exam.system.limits) and worst.value == worst.bound):
        obstacle = exam.first_obstacle(LevelSet(exam.system, SHORT_OF * worst.value))
        exam.notes += [exam.explain(obstacle)] if obstacle else []
    exam.require_gap(worst.value, worst.bound, worst.value)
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
    capacity, limit = DisturbanceCapacity(exam, time_constant), _limit(exam, top)
    level = _first_level(exam)
    for _ in range(_ROUNDS):
        level = _lowest_level(exam, capacity, uncertainty, level)
        if level == math.inf:
            return _not_flexible(exam, capacity, limit)
        exam.say(f"flexibility test: the search finds gamma^2 = {level / uncertainty:.7g}")
        safe, reached = level * (1 + _PROOF_SHARE * exam.prover.tol), capacity.worst
        search = capacity.search(safe)
        if obstacle := exam.first_obstacle(search.region):
            return replace(
                obstructed(exam, obstacle, search.region), value=math.inf, flexible=False
            )
        hints = [] if reached.point is None else [reached.point]
        worst = exam.prove(search, search.estimate(hints), enough=uncertainty / safe)
        if worst.value >= uncertainty / safe:
            break
        capacity.note(safe, worst)
        level = safe
    else:
        return _not_flexible(exam, capacity, limit)
    bound = safe / uncertainty if worst.bound >= uncertainty / safe else math.inf
    value = level / uncertainty
    exam.require_gap(value, bound, value)
    flexible = safe * correction <= (limit.value if exam.doubts else limit.bound)
    window = (value, _highest_level(exam, capacity, uncertainty, safe) / uncertainty)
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
    capacity, limit = DisturbanceCapacity(exam, time_constant), _limit(exam, top)
    exam.require_gap(limit.value, limit.bound, limit.value)
    allowed = (limit.value if exam.doubts else limit.bound) / correction
    highest = min(allowed, level_around(exam.system, FARTHEST))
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
        capacity.note(level, worst)
    else:
        exam.doubt("the search kept finding worse states")
        worst = capacity.worst
    worst = replace(worst, value=level * max(worst.value, 0), bound=level * max(worst.bound, 0))
    exam.require_gap(worst.value, worst.bound, worst.value)
    headline = f"The flexibility index is {worst.value:.6g}, at the level {level:.6g}"
    return replace(conclude(exam, headline, worst, search.region), boundary=limit.value)


def _first_level(exam: Examination) -> float:
    return _ABOVE_HOLE * (exam.floor or level_within(exam.system, NEAREST))


def _limit(exam: Examination, top: float | None) -> WorstState:
    """The highest level that is allowed: the user's, or else the one within the model's limits."""
    found = None if top else exam.boundary()
    return found.worst if found else WorstState(top or math.inf, bound=top or math.inf)


def _lowest_level(
    exam: Examination, capacity: DisturbanceCapacity, uncertainty: float, level: float
) -> float:
    """The least level from ``level`` on that holds the disturbances, or infinity.

    ``Gamma`` never falls. So if ``r`` fails, the search can skip to ``uncertainty Gamma(r)``.
    """
    near, farthest = (level_around(exam.system, radius) for radius in (_FORGIVEN, FARTHEST))
    failing, forgiving = None, exam.floor is None
    while level < farthest:
        held = capacity(level)
        if held >= uncertainty:
            if failing is not None:
                level = _crossing(capacity, uncertainty, failing, level) * (1 + _PAST_CROSSING)
            held = capacity(level, thorough=True)
            if held >= uncertainty * (1 - _SHORTFALL):
                return level
        if held == 0 and not (forgiving and level < near):
            return math.inf
        # Next to a rounded centre V cannot fall. At higher levels, those states lie in the hole.
        forgiving &= held == 0
        failing = level
        level *= max(uncertainty / held, _LEAST_STEP) if held else _BLIND_STEP
    return math.inf


def _highest_level(
    exam: Examination, capacity: DisturbanceCapacity, uncertainty: float, level: float
) -> float:
    """Where the levels above ``level`` cease to hold the disturbances, as the inputs saturate."""
    while level < level_around(exam.system, FARTHEST):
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
    """The level up to ``highest`` that holds the largest disturbances, and what it holds."""
    lowest = _first_level(exam)
    levels, held = [highest], [capacity(highest, thorough=True) if highest > lowest else 0.0]
    while levels[-1] / _INDEX_STEP > lowest and not held[-1] < _PAST_PEAK * max(held):
        levels.append(levels[-1] / _INDEX_STEP)
        held.append(capacity(levels[-1]))
    level, best = levels[int(np.argmax(held))], max(held)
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
        + (system.unsteady or ""),
        _status=Status.INFEASIBLE,
        _system=system,
    )
