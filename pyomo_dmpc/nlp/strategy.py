"""Solve a programme with Ipopt: warm if possible, and in other ways if that fails."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.scaling import Scaling
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.nlp.instance import Pull, View
from pyomo_dmpc.nlp.ipopt import (
    IpoptProblem,
    SubsolverRun,
    run_ipopt,
    wall_time,
    warm_start_options,
)

_DEFINITE = (Status.INFEASIBLE, Status.UNBOUNDED, Status.EVALUATION_ERROR)


@dataclass
class Task:
    """One solve. The tolerance applies to the scaled problem."""

    view: View
    #: The multipliers of an earlier solution near ``view``, if there is one.
    earlier: Point | None
    cost_scale: float
    tolerance: float
    pull: Pull | None = None
    #: The start as it was given, if ``view`` is an improvement on it.
    guess: View | None = None
    barrier: float = 0.0
    #: The variables that a presolve must keep. Without them, there is none.
    protected: Mask | None = None
    smallest_scales: Array | float = 0.0
    #: How far the solution is expected to be from ``view``, in scaled variables.
    distance: float = 1.0
    max_iter: int = 1000
    #: In seconds of ``time.monotonic``.
    deadline: float = math.inf

    def largest_force(self, scaling: Scaling) -> float:
        """The pull's steepest slope at the start, in cost per scale."""
        if self.pull is None:
            return 0.0
        force = self.pull.weight * (self.view.x - self.pull.target) * scaling.variables
        return float(np.abs(force).max(initial=0))


def decade_below(number: float) -> float:
    return float(10.0 ** math.floor(math.log10(number) + 1e-9))


@dataclass
class Ipopt:
    """The default subsolver. ``options`` are Ipopt's own, and override ours."""

    options: Mapping[str, Any] = field(default_factory=dict)

    def solve(self, task: Task) -> list[SubsolverRun]:
        """Every attempt made. The last is the one that counts."""
        y, z = np.zeros(len(task.view.values) - 1), np.zeros(len(task.view.x))
        if len(z) == 0:
            return [SubsolverRun(Status.SOLVED, Point(task.view.x, y, z), "no free variable")]
        if task.earlier is not None:
            y, z = task.earlier.y, task.earlier.z
        attempts: list[SubsolverRun] = []
        for view, scaling, cost_scale, options in _ways(task):
            left = task.max_iter - sum(attempt.iterations for attempt in attempts)
            options["max_iter"] = min(options.get("max_iter", left), left)
            options |= wall_time(task.deadline) | dict(self.options)
            scaling = replace(scaling, cost=cost_scale)
            attempt = _run(task, Point(view.x, y, z), scaling, options, presolves=len(attempts) < 2)
            attempts.append(attempt)
            if attempt.status in (Status.SOLVED, Status.TIME_LIMIT) or attempt.iterations >= left:
                return attempts
        # No way worked. A definite finding says more than a later way's running out of steps.
        return sorted(attempts, key=lambda attempt: attempt.status in _DEFINITE)


def _run(
    task: Task, start: Point, scaling: Scaling, options: Mapping[str, Any], presolves: bool
) -> SubsolverRun:
    instance, pull = task.view.instance, task.pull
    if (
        presolves
        and task.protected is not None
        and task.protected.any()
        and not task.protected.all()
    ):
        reduced = instance.presolved(start.x, task.protected)
        kept = reduced.kept
        scaling = Scaling(scaling.variables[kept], scaling.rows[reduced.rows], scaling.cost)
        pull = pull and Pull(pull.weight[kept], pull.target[kept])
        run = run_ipopt(
            IpoptProblem.of(instance, reduced), reduced.apply(start), scaling, pull, options
        )
        run.point = reduced.recover(run.point)
    else:
        run = run_ipopt(IpoptProblem.of(instance), start, scaling, pull, options)
    run.point.x = np.clip(run.point.x, instance.data.lower, instance.data.upper)
    return run


def _ways(task: Task) -> Iterator[tuple[View, Scaling, float, dict[str, Any]]]:
    """The start, the scales and the options of each attempt."""
    # Options are rounded, because each new set of them costs a new Ipopt instance.
    view, tolerance, cost_scale = task.view, decade_below(task.tolerance), task.cost_scale
    common: dict[str, Any] = {
        "tol": tolerance,
        "constr_viol_tol": max(tolerance / 1e3, 1e-11),
        "compl_inf_tol": tolerance * 100,
        "acceptable_tol": max(100 * tolerance, 1e-7),
        "acceptable_iter": 3,
        "acceptable_constr_viol_tol": max(tolerance, 1e-8),
        "nlp_scaling_method": "none",
        # A variable that only a barrier moves ends 1 / kappa_d scales from its one bound.
        "kappa_d": 1.0,
        # A solve that follows a failed check may have failed by this relaxation alone.
        "bound_relax_factor": min(tolerance, 1e-8) if tolerance >= 1e-9 else tolerance / 1e3,
    }
    barrier = 0.0
    if task.barrier > 0:
        barrier = common["mu_target"] = decade_below(task.barrier / cost_scale)
        cost_scale = task.barrier / barrier
    scaling = view.scaling(task.smallest_scales)
    if task.earlier is not None:
        first_barrier = 1e-4 if task.distance > 1e-2 else 1e-7 if task.distance > 1e-5 else 0
        warm = warm_start_options(first_barrier) | {"max_iter": settings.WARM_ITERATIONS}
        warm["mu_init"] = barrier or max(first_barrier, tolerance / 10)
        if task.distance <= 1e-2 and not barrier:
            # A bound that is only just active stays sqrt(mu / penalty) away from its variable.
            warm["compl_inf_tol"] = max(1e-4 * tolerance, 1e-14)
            warm["acceptable_compl_inf_tol"] = 10 * warm["compl_inf_tol"]
        yield view, scaling, cost_scale, common | warm

    # Some of the iterations stay in reserve for the ways that follow.
    share = {"max_iter": task.max_iter // 4 if task.max_iter >= 400 else task.max_iter}
    cold = common | share | {"mu_init": max(barrier, 1e-2), "bound_push": 1e-3}
    if not barrier:
        cost_scale = max(cost_scale, view.cost.typical, task.largest_force(scaling) / 100)
    yield view, scaling, cost_scale, cold
    if task.guess is not None and task.guess is not view:
        view = task.guess
        yield view, view.scaling(task.smallest_scales), cost_scale, dict(cold)
    if not barrier:
        yield view, scaling.none(), 1.0, dict(share)
    adaptive = {"mu_strategy": "adaptive", "nlp_scaling_method": "gradient-based"}
    yield task.view, task.view.scaling(task.smallest_scales, False), cost_scale, common | adaptive
