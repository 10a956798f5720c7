"""Decay rates and domains of attraction: chapter 8 of Tang's thesis."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from pyomo_dmpc.core.status import Status
from pyomo_dmpc.lyapunov.analysis.examination import (
    BEYOND_FAILURE,
    OFF_CENTER_RADIUS,
    SHORT_OF_OBSTACLE,
    Examination,
    Obstacle,
)
from pyomo_dmpc.lyapunov.analysis.obstacles import NO_INPUT, lack_of_inputs
from pyomo_dmpc.lyapunov.analysis.search import LocalSearch, WorstCaseProblem, WorstState
from pyomo_dmpc.lyapunov.level_set import (
    HOLE_SHARE,
    LevelSet,
    level_enclosing_ball,
    level_inside_ball,
)
from pyomo_dmpc.lyapunov.reports import Certificate

#: The radius that is certified when no state at any distance is found to fail.
_DEFAULT_REACH = 10
#: The user is told if the rate inside the hole is lower by this share.
_NOTABLE_DROP = 0.05
#: An obstacle that has no proven bound may begin much nearer, so the set shrinks to this share.
_WELL_SHORT_OF_OBSTACLE = 0.8
#: A domain that ends within this multiple of the hole's level is no domain.
_AT_THE_HOLE = 1.01


def decay_rate(
    exam: Examination, level: float, alpha: float, floor: float | None = None
) -> Certificate:
    """``min over floor <= V <= level, max over u, of -(dV/dt) / V^alpha``: equation (8.9)."""
    system = exam.system
    region = exam.region(level) if floor is None else LevelSet(system, level, floor)
    if obstacle := exam.first_obstacle(region):
        return obstructed(exam, obstacle, region)
    problem = WorstCaseProblem(exam.inner_problem, ca.SX(0), system.V**alpha)
    search = LocalSearch(problem, region)
    worst = exam.search_and_prove(search, "decay rate")
    is_unlimited = worst.value == math.inf and worst.bound >= search.huge
    if not is_unlimited:
        exam.check_gap(worst.value, worst.bound, search.size(worst.value))
    if worst.value == math.inf:
        exam.notes.append("The inputs have no bounds, and can achieve any rate.")
    elif worst.value <= 0:
        exam.notes.append("So V cannot be made to fall everywhere in the set.")
    if floor is None and math.isfinite(worst.value):
        hole = LocalSearch(problem, LevelSet(system, region.floor)).estimate(thorough=False)
        if hole.value < worst.value - _NOTABLE_DROP * search.size(worst.value):
            exam.notes.append(f"Inside the ball, the rate falls to {hole.value:.4g} or less.")
    headline = f"The decay rate on V <= {level:.6g} is {worst.value:.6g}"
    return conclude(exam, headline, worst, region)


def domain(exam: Examination, rate: float, alpha: float, top: float | None) -> Certificate:
    """The least ``V`` at which no admissible input gives ``-dV/dt > rate V^alpha``: (8.12)."""
    system = exam.system
    problem = WorstCaseProblem(exam.inner_problem, -rate * system.V**alpha)
    limit = exam.boundary()
    why_it_ends = f"The search ends at level={top:g}." if top else None
    if limit is not None and limit.worst.value < (top or math.inf):
        top, why_it_ends = limit.worst.value, f"It ends at {limit.cause}."
    else:
        limit = None
    if top == 0:
        return _no_domain(exam, rate, limit.worst if limit else WorstState(), why_it_ends or "")
    first_failure = exam.scan([problem, *lack_of_inputs(exam.inner_problem)], top)
    if top is None and first_failure == math.inf:
        top = level_enclosing_ball(system, _DEFAULT_REACH)
        why_it_ends = (
            "No state was found to fail at any distance. Give level= to certify a larger set."
        )
    level = min(BEYOND_FAILURE * first_failure, top or math.inf)
    floor = min(HOLE_SHARE * level, level_inside_ball(system, OFF_CENTER_RADIUS))
    region = exam.region(level, floor)
    edge = limit.worst if limit and level == top else WorstState(level, bound=level)
    while obstacle := exam.first_obstacle(region):
        edge, why_it_ends = obstacle.worst, exam.explain(obstacle)
        if SHORT_OF_OBSTACLE * edge.value <= region.floor:
            return _no_domain(exam, rate, edge, why_it_ends)
        share = SHORT_OF_OBSTACLE if edge.bound > 0 else _WELL_SHORT_OF_OBSTACLE
        region = LevelSet(system, share * edge.value, region.floor)
        edge = replace(edge, value=region.level, bound=region.level)
    worst = exam.search_and_prove(LocalSearch(problem, region), "domain")
    if worst.value <= _AT_THE_HOLE * region.floor:
        advice = "The rate fails right at the excluded ball. Ask for a lower rate=, or change V."
        return _no_domain(exam, rate, worst, advice)
    if worst.value == math.inf:
        worst = replace(edge, bound=min(worst.bound, edge.bound))
        exam.notes += [why_it_ends] if why_it_ends else []
    exam.check_gap(worst.value, worst.bound)
    headline = f"V decays at the rate {rate:g} on V <= {worst.value:.6g}"
    return conclude(exam, headline, worst, LevelSet(system, worst.value, region.floor))


def phases(exam: Examination, levels: list[float], rates: list[float], alpha: float) -> Certificate:
    """Nested sets, each with its own rate: equation (8.13). Without rates, it finds them."""
    if not rates:
        levels = sorted(set(levels))
        floors = [None, *levels[:-1]]
        parts = [
            decay_rate(exam, top, alpha, floor) for top, floor in zip(levels, floors, strict=True)
        ]
    else:
        rates = sorted(set(rates), reverse=True)
        parts = [domain(exam, rate, alpha, max(levels, default=None)) for rate in rates]
    values = np.array([part.value for part in parts])
    bounds = None if any(p.bound is None for p in parts) else np.array([p.bound for p in parts])
    safe = (values if bounds is None else bounds).tolist()
    pairs = zip(safe, rates, strict=True) if rates else zip(levels, safe, strict=True)
    failed = next((part for part in parts if part._status is not Status.SOLVED), parts[-1])
    return replace(
        failed,
        value=values,
        bound=bounds,
        ball=parts[0].ball,
        phases=[(level, rate) for level, rate in pairs if level > 0],
        message="\n".join(part.message for part in parts),
    )


def obstructed(exam: Examination, obstacle: Obstacle, region: LevelSet) -> Certificate:
    assert obstacle.worst.point is not None
    return Certificate(
        value=-math.inf if obstacle.cause == NO_INPUT else math.nan,
        worst_state=exam.system.named_state(obstacle.worst.point),
        level=region.level,
        ball=region.ball,
        message=f"Nothing holds on V <= {region.level:.6g}. {exam.explain(obstacle)} "
        "Take a smaller set, or relax the model.",
        _status=Status.INFEASIBLE,
        _system=exam.system,
    )


def conclude(
    exam: Examination, headline: str, worst: WorstState, region: LevelSet | None
) -> Certificate:
    """``worst`` holds the value and the bound that the user sees."""
    system = exam.system
    bound = None if exam.unsound or math.isnan(worst.bound) else worst.bound
    if exam.doubts and bound is not None and math.isinf(bound):
        bound = None
    if region is not None and system.frame.P is None:
        headline += ", in the piece of that set around the centre"
    status, report = Status.SOLVED, f"{headline}: certified, with the bound {bound or 0:.6g}."
    if exam.doubts:
        out_of_time = exam.prover.is_global and exam.prover.seconds_left <= 0
        status = Status.TIME_LIMIT if out_of_time else Status.APPROXIMATE
        report = f"{headline}. This is an estimate, not a certificate: {'; '.join(exam.doubts)}."
        report += f" The proven bound is {bound:.6g}." if bound else ""
    notes, exam.notes = exam.notes, []
    if region is not None:
        notes.insert(0, f"Nothing is claimed within {region.ball:.3g} scales of the centre.")
    decision = worst.decision if worst.decision is not None and worst.decision.size else None
    return Certificate(
        value=worst.value,
        bound=bound,
        certified=not exam.doubts,
        worst_state=None if worst.point is None else system.named_state(worst.point),
        worst_input=None if decision is None else system.named_inputs(decision),
        level=None if region is None else region.level,
        ball=None if region is None else region.ball,
        message=" ".join([report, *notes, *filter(None, [system.unsteady_message])]),
        _status=status,
        _system=system,
    )


def _no_domain(exam: Examination, rate: float, worst: WorstState, cause: str) -> Certificate:
    system = exam.system
    return Certificate(
        value=0.0,
        bound=0.0,
        worst_state=None if worst.point is None else system.named_state(worst.point),
        message=f"No domain has the rate {rate:g}. {cause} {system.unsteady_message or ''}".strip(),
        _status=Status.INFEASIBLE,
        _system=system,
    )
