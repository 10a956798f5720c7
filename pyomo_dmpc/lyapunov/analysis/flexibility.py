"""Lyapunov flexibility: chapter 10, with the inequalities turned the right way.

With ``a(x) = max over u of -grad V'f - V / tau`` and ``b = df/dw``, the Hamilton-Jacobi inequality
(10.5) reads ``gamma^2 >= tau |grad V'b|^2 / (4 a)``. ``Gamma(r)`` is the largest such ratio on
``V <= r``, and is infinite if ``a <= 0`` anywhere there. A level ``r`` *holds* disturbances with a
mean square up to ``r / Gamma(r)``.
"""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.optimize import brentq, minimize_scalar

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.lyapunov.analysis.examination import FARTHEST, NEAR, NEAREST, Examination
from pyomo_dmpc.lyapunov.analysis.rates import conclude, obstructed
from pyomo_dmpc.lyapunov.analysis.search import LocalSearch, WorstCaseProblem, WorstState
from pyomo_dmpc.lyapunov.level_set import LevelSet, level_around, level_within
from pyomo_dmpc.lyapunov.reports import Certificate
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.nlp.casadi_graph import column, depends, is_affine

_LEAST_STEP = 1.002
_ROUNDS = 12


def exposure(system: System) -> ca.SX:
    """``|grad V'b|^2``."""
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
    """``r / Gamma(r)``, from the worst states that are known. So it can only be too large."""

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
        return level * min(max(self.worst.value, 0), 1e300)


def boundary(exam: Examination) -> Certificate:
    limit = exam.boundary()
    if limit is None:
        raise ValueError(
            f"Model '{exam.system.plant.catalogue.model.name}' has no limit that its states can "
            "reach. Give them bounds or inequalities."
        )
    worst = limit.worst
    if worst.value and not (len(exam.system.limits) and worst.value == worst.bound):
        obstacle = exam.first_obstacle(LevelSet(exam.system, 0.998 * worst.value))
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
    level = 4 * (exam.floor or level_within(exam.system, NEAREST))
    for _ in range(_ROUNDS):
        level = _lowest_level(exam, capacity, uncertainty, level)
        if level == math.inf:
            return _not_flexible(exam, capacity, limit)
        exam.say(f"flexibility test: the search finds gamma^2 = {level / uncertainty:.7g}")
        safe, reached = level * (1 + 0.9 * exam.prover.tol), capacity.worst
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
            highest = 0.95 * obstacle.worst.value
            exam.notes.append(exam.explain(obstacle))
            continue
        hints = [] if capacity.worst.point is None else [capacity.worst.point]
        worst = exam.settle(search, "inverse gain", hints)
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


def _limit(exam: Examination, top: float | None) -> WorstState:
    found = None if top else exam.boundary()
    return found.worst if found else WorstState(top or math.inf, bound=top or math.inf)


def _lowest_level(
    exam: Examination, capacity: DisturbanceCapacity, uncertainty: float, level: float
) -> float:
    """``Gamma`` never falls, so no level below ``uncertainty Gamma(r)`` and above ``r`` can do."""
    near, farthest = (level_around(exam.system, radius) for radius in (NEAR / 5, FARTHEST))
    failing, forgiving = None, exam.floor is None
    while level < farthest:
        held = capacity(level)
        if held >= uncertainty and failing is not None:
            level = _crossing(capacity, uncertainty, failing, level) * (1 + 1e-7)
        if held >= uncertainty and (held := capacity(level, thorough=True)) >= uncertainty * (
            1 - 1e-6
        ):
            return level
        if held == 0 and not (forgiving and level < near):
            return math.inf
        # Next to a rounded centre nothing decays, but that soon lies in the hole.
        forgiving &= held == 0
        failing, level = level, level * (max(uncertainty / held, _LEAST_STEP) if held else 25)
    return math.inf


def _highest_level(
    exam: Examination, capacity: DisturbanceCapacity, uncertainty: float, level: float
) -> float:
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
        return float(brentq(lambda r: capacity(r) - uncertainty, lower, upper, xtol=1e-8 * lower))
    except ValueError:
        # Worse states were found meanwhile, so both ends now fail.
        return upper if capacity(upper) >= capacity(lower) else lower


def _best_level(
    exam: Examination, capacity: DisturbanceCapacity, highest: float
) -> tuple[float, float]:
    lowest = 4 * (exam.floor or level_within(exam.system, NEAREST))
    levels, held = [highest], [capacity(highest, thorough=True) if highest > lowest else 0.0]
    while levels[-1] / 4 > lowest and not held[-1] < 0.3 * max(held):
        levels.append(levels[-1] / 4)
        held.append(capacity(levels[-1]))
    level, best = levels[int(np.argmax(held))], max(held)
    if best > 0 and (level < highest or capacity(0.99 * highest) > best):
        ends = np.log([max(level / 4, lowest), min(4 * level, highest)])
        peak = minimize_scalar(
            lambda s: -capacity(math.exp(s)), bounds=ends, options={"xatol": 3e-3}
        )
        level = math.exp(peak.x) if -peak.fun > best else level
    return level, best and capacity(level, thorough=True)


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
