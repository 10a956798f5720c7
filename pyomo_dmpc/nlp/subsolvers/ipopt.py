"""The default subsolver: Newton's method near the solution, and else Ipopt in several ways."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.scaling import Scaling
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.nlp.compiled import EvaluatedPoint, ProximalTerm
from pyomo_dmpc.nlp.subsolvers.active_set_newton import solve_nearby
from pyomo_dmpc.nlp.subsolvers.ipopt_call import (
    IpoptProblem,
    run_ipopt,
    wall_time,
    warm_start_options,
)
from pyomo_dmpc.nlp.subsolvers.task import SubsolverRun, SubsolverTask

_DEFINITE = (Status.INFEASIBLE, Status.UNBOUNDED, Status.EVALUATION_ERROR)
#: Within this scaled distance of the solution, plain Newton steps mostly make Ipopt unnecessary.
_NEARBY = 1.0
#: A first attempt that fails may have done so by the presolve, so later ones go without.
_PRESOLVED_ATTEMPTS = 2
#: The KKT check judges each row by its own terms, which may be this far below its scale.
_ROWS_FINER = 1e3
#: Ipopt's acceptable level lies this far above its tolerance, and ends a run after so many
#: iterations in place of 15. The next round improves on such a point anyway.
_ACCEPTABLE, _ACCEPTABLE_ITERATIONS = 100, 3
#: In scaled terms, what rounding lets Ipopt reach: in rows, acceptably in all, acceptably in rows.
_FINEST_ROWS, _FINEST_ACCEPTABLE, _FINEST_ACCEPTABLE_ROWS = 1e-11, 1e-7, 1e-8
#: Tolerances below this one follow a failed check, which a relaxed bound alone may have caused.
_AFTER_FAILED_CHECK = 1e-9
#: The first barrier of a warm start, by how far off the solution is: about that distance squared.
_FAR, _FAR_BARRIER = 1e-2, 1e-4
_NEAR, _NEAR_BARRIER = 1e-5, 1e-7
#: A bound that is only just active stays sqrt(mu / penalty) away from its variable. Near the end,
#: complementarity must therefore fall to this share of the tolerance, or to rounding.
_LAST_COMPLEMENTARITY, _FINEST_COMPLEMENTARITY = 1e-4, 1e-14
#: A tenth of Ipopt's defaults, since a scaled subproblem starts nearer its solution than most.
_COLD_BARRIER, _COLD_PUSH = 1e-2, 1e-3
#: Each cold attempt gets one of so many shares of the iterations, if a share is at least this long.
_SHARES, _LEAST_SHARE = 4, 100


@dataclass
class _IpoptSetUp:
    start: EvaluatedPoint
    scaling: Scaling
    options: dict[str, Any]


@dataclass
class IpoptSubsolver:
    """``options`` are Ipopt's own, and override ours. With any of them, Ipopt does every solve."""

    options: Mapping[str, Any] = field(default_factory=dict)

    def solve(self, task: SubsolverTask) -> list[SubsolverRun]:
        """Every attempt made. The last is the one that counts."""
        y, z = np.zeros(len(task.start.values) - 1), np.zeros(len(task.start.x))
        if len(z) == 0:
            return [SubsolverRun(Status.SOLVED, Point(task.start.x, y, z), "no free variable")]
        if task.earlier is not None:
            y, z = task.earlier.y, task.earlier.z
        if task.distance < _NEARBY and not (task.barrier or self.options):
            found = solve_nearby(task, _row_tolerance(task.tolerance))
            if found is not None:
                return [SubsolverRun(Status.SOLVED, found, "Newton's method converged")]
        runs: list[SubsolverRun] = []
        for attempt in _attempts(task):
            left = task.max_iter - sum(run.iterations for run in runs)
            options = attempt.options | {
                "max_iter": min(attempt.options.get("max_iter", left), left)
            }
            options |= wall_time(task.deadline) | dict(self.options)
            start, presolves = Point(attempt.start.x, y, z), len(runs) < _PRESOLVED_ATTEMPTS
            runs.append(run := _run(task, start, attempt.scaling, options, presolves))
            if run.status in (Status.SOLVED, Status.TIME_LIMIT) or run.iterations >= left:
                return runs
        # No attempt worked. A definite finding says more than a later one's running out of steps.
        return sorted(runs, key=lambda run: run.status in _DEFINITE)


def _run(
    task: SubsolverTask, start: Point, scaling: Scaling, options: Mapping[str, Any], presolves: bool
) -> SubsolverRun:
    instance, proximal, protected = task.start.instance, task.proximal, task.protected
    if presolves and protected is not None and protected.any() and not protected.all():
        reduced = instance.presolved(start.x, protected)
        kept, problem = reduced.kept, IpoptProblem.of(instance, reduced)
        scaling = Scaling(scaling.variables[kept], scaling.rows[reduced.rows], scaling.cost)
        proximal = proximal and ProximalTerm(proximal.weight[kept], proximal.target[kept])
        run = run_ipopt(problem, reduced.apply(start), scaling, proximal, options)
        run.point = reduced.recover(run.point)
    else:
        run = run_ipopt(IpoptProblem.of(instance), start, scaling, proximal, options)
    run.point.x = np.clip(run.point.x, instance.data.lower, instance.data.upper)
    return run


def _attempts(task: SubsolverTask) -> Iterator[_IpoptSetUp]:
    """Options are rounded to powers of ten, because each new set costs a new Ipopt instance."""
    start, tolerance, cost_scale = task.start, _decade_below(task.tolerance), task.cost_scale
    common, barrier = _accuracy_options(tolerance), 0.0
    if task.barrier > 0:
        barrier = common["mu_target"] = _decade_below(task.barrier / cost_scale)
        cost_scale = task.barrier / barrier
    scaling = start.scaling(task.smallest_scales)
    if task.earlier is not None:
        warm = _warm_options(task.distance, tolerance, barrier)
        yield _IpoptSetUp(start, replace(scaling, cost=cost_scale), common | warm)

    is_shared_out = task.max_iter >= _SHARES * _LEAST_SHARE
    share = {"max_iter": task.max_iter // _SHARES if is_shared_out else task.max_iter}
    cold = common | share | {"mu_init": max(barrier, _COLD_BARRIER), "bound_push": _COLD_PUSH}
    if not barrier:
        steepest = task.largest_force(scaling) / settings.LARGEST_SLOPE
        cost_scale = max(cost_scale, start.cost.typical, steepest)
    yield _IpoptSetUp(start, replace(scaling, cost=cost_scale), cold)
    if task.guess is not None and task.guess is not start:
        start = task.guess
        yield _IpoptSetUp(
            start, replace(start.scaling(task.smallest_scales), cost=cost_scale), cold
        )
    if not barrier:
        yield _IpoptSetUp(start, scaling.none(), share)
    scaling = replace(task.start.scaling(task.smallest_scales, by_user=False), cost=cost_scale)
    adaptive = {"mu_strategy": "adaptive", "nlp_scaling_method": "gradient-based"}
    yield _IpoptSetUp(task.start, scaling, common | adaptive)


def _accuracy_options(tolerance: float) -> dict[str, Any]:
    relaxation = min(tolerance, settings.BOUND_RELAXATION)
    if tolerance < _AFTER_FAILED_CHECK:
        relaxation = tolerance / _ROWS_FINER
    return {
        "tol": tolerance,
        "constr_viol_tol": _row_tolerance(tolerance),
        "compl_inf_tol": _ACCEPTABLE * tolerance,
        "acceptable_tol": max(_ACCEPTABLE * tolerance, _FINEST_ACCEPTABLE),
        "acceptable_iter": _ACCEPTABLE_ITERATIONS,
        "acceptable_constr_viol_tol": max(tolerance, _FINEST_ACCEPTABLE_ROWS),
        "nlp_scaling_method": "none",
        # A variable that only a barrier moves ends 1 / kappa_d scales from its one bound.
        "kappa_d": 1.0,
        "bound_relax_factor": relaxation,
    }


def _row_tolerance(tolerance: float) -> float:
    return max(tolerance / _ROWS_FINER, _FINEST_ROWS)


def _warm_options(distance: float, tolerance: float, barrier: float) -> dict[str, Any]:
    first_barrier = _FAR_BARRIER if distance > _FAR else _NEAR_BARRIER if distance > _NEAR else 0
    options = warm_start_options(first_barrier) | {"max_iter": settings.WARM_ITERATIONS}
    # Ipopt's own last barrier is a tenth of its tolerance.
    options["mu_init"] = barrier or max(first_barrier, tolerance / settings.KAPPA_EPSILON)
    if distance <= _FAR and not barrier:
        complementarity = max(_LAST_COMPLEMENTARITY * tolerance, _FINEST_COMPLEMENTARITY)
        options["compl_inf_tol"] = complementarity
        options["acceptable_compl_inf_tol"] = settings.KAPPA_EPSILON * complementarity
    return options


def _decade_below(number: float) -> float:
    # The nudge keeps a power of ten from being rounded down to the next.
    return float(10.0 ** math.floor(math.log10(number) + 1e-9))
