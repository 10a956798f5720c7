"""Ipopt on the user's own rows, from one start in several scales, until a point passes the check.

One of the ways is the executable's own: the user's units and options, and nothing else.
"""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.attempt import Goal
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.failures import Failures
from pyomo_dmpc.core.multistart import CONCLUSIVE, StartingPoint, solve
from pyomo_dmpc.core.optimality.check import check
from pyomo_dmpc.core.optimality.evidence import is_on_plateau
from pyomo_dmpc.core.optimality.residuals import measure
from pyomo_dmpc.core.problem import Point, without_guards
from pyomo_dmpc.core.scaling import Scaling, given_scales, own_sizes, scale
from pyomo_dmpc.core.start import after_failure, evaluable_start, is_guessed
from pyomo_dmpc.core.status import Status, step_limit
from pyomo_dmpc.nlp.compiled import NlpInstance
from pyomo_dmpc.nlp.simulated_start import simulated_start
from pyomo_dmpc.nlp.subsolvers.ipopt_call import (
    IpoptProblem,
    run_ipopt,
    wall_time,
    warm_start_options,
)
from pyomo_dmpc.nlp.subsolvers.task import SubsolverRun

#: Ipopt cannot go on after a pause, so its turn is twice that of our own interior point.
_TURN = 2 * settings.TURN
#: Those that every solve has: in the given scales, in the point's own, and as the executable.
_WAYS = 3
#: A run that follows a failed check aims this far below the tolerance of that check.
_SHARPER = 1e-5
#: By default MUMPS keeps the scaling of its first matrix. On a train of reactors it then takes
#: five times as long, and miscounts the inertia. With 8 it scales each matrix anew.
_IN_OUR_SCALES = {"nlp_scaling_method": "none", "mumps_scaling": 8}
_WITHOUT_RESTORATION = {"expect_infeasible_problem": "yes", "max_resto_iter": 0}
_TRAPPED = ("Infeasible_Problem_Detected", "Restoration_Failed")


@dataclass
class Executable:
    """What the Ipopt executable would be given."""

    start: Array
    scaling: Scaling
    options: Mapping[str, Any]
    #: Whether the user has set it up, so that its way comes before ours.
    comes_first: bool


@dataclass
class _Way:
    start: Point
    scaling: Scaling
    options: dict[str, Any] = field(default_factory=dict)
    iterations: float = np.inf
    #: Whether it is ours, and so relaxes the guards as Ipopt would in the user's units.
    is_scaled: bool = True
    #: Whether as many equations as variables may be taken to leave no freedom.
    may_be_square: bool = True


def second_opinion(
    instance: NlpInstance, x: Array, goal: Goal, deadline: float, is_suspect: bool = False
) -> Termination:
    """What the interior point finds, from the instance's start and from where Ipopt ended."""
    data, model = instance.data, instance.evaluator(step_limit(settings.SECOND_OPINION, deadline))
    point = Point.without_multipliers(data.start, len(data.row_lower))
    start = StartingPoint(point, data.factors, np.zeros(len(x), bool), simulated=x)
    return solve(model, replace(start, is_suspect=is_suspect), goal)


class UndividedIpopt:
    """One solve of a loaded instance. ``runs`` collects every call of Ipopt."""

    def __init__(
        self,
        instance: NlpInstance,
        executable: Executable,
        goal: Goal,
        max_iter: int,
        deadline: float,
    ) -> None:
        self._instance, self._executable, self._goal = instance, executable, goal
        self._max_iter, self._deadline = max_iter, deadline
        self._model = instance.evaluator(lambda: Status.TIME_LIMIT if self._is_late() else None)
        self._x = evaluable_start(self._model, instance.data.start)
        self.runs: list[SubsolverRun] = []

    @property
    def iterations(self) -> int:
        return sum(run.iterations for run in self.runs)

    @np.errstate(all="ignore")
    def solve(self, earlier: Point | None) -> Termination:
        """``earlier`` has the multipliers of a solution nearby."""
        failures = Failures(self._goal.tolerance, _WAYS)
        for way in self._ways(earlier):
            ended = self._run(way)
            if way.is_scaled and self._is_nearly_optimal(ended):
                sharper = self._run(self._sharpened(way))
                ended = sharper if sharper.status in CONCLUSIVE else ended
            if self._goal.gives_up_early and ended.status not in CONCLUSIVE:
                return Termination(Status.GAVE_UP)
            is_trapped = ended.status is Status.FAILED and ended.reason in _TRAPPED
            if ended.status in (Status.INACCURATE, Status.INFEASIBLE) or is_trapped:
                failures.note(ended)
                ended = self._run(self._after(ended))
            if ended.status in CONCLUSIVE:
                return failures.concluded_by(ended)
            # A short turn that merely runs out is no finding.
            if way.iterations >= _TURN or ended.status is not Status.FAILED:
                failures.add(ended, is_guessed(self._model, way.start.x))
        ended = failures.most_telling()
        is_stuck = ended.status in (Status.INFEASIBLE, Status.FAILED)
        is_claimed = any(run.status is Status.INFEASIBLE for run in self.runs)
        is_violated = ended.report.feasibility > self._goal.tolerance
        if is_stuck and is_claimed and is_violated and is_guessed(self._model, self._x):
            return self._second_opinion(ended)
        return ended

    def _second_opinion(self, ended: Termination) -> Termination:
        """Guesses can trap Ipopt in every way, so our own method must confirm the finding.

        If that gets out instead, Ipopt goes on from there. It starts in Ipopt's trap, so its word
        alone shows no infeasibility.
        """
        other = second_opinion(self._instance, ended.report.point.x, self._goal, self._deadline)
        if other.status is Status.INFEASIBLE:
            return ended
        if other.report.feasibility > self._goal.tolerance:
            return replace(ended, status=Status.TIME_LIMIT if self._is_late() else Status.FAILED)
        again = self._run(self._after(other))
        return replace(again, status=Status.FAILED) if again.status is Status.INFEASIBLE else again

    def _ways(self, earlier: Point | None) -> Iterator[_Way]:
        x, executable = self._x, self._executable
        start = Point.without_multipliers(executable.start, len(self._model.row_lower))
        as_executable = _Way(start, executable.scaling, is_scaled=False)
        if earlier is not None:
            way = self._scaled(x, self._given_scales(x), settings.WARM_ITERATIONS)
            way.start = Point(x, earlier.y, earlier.z)
            way.options |= warm_start_options(settings.WARM_BARRIER)
            yield way
        if executable.comes_first:
            yield as_executable
        guessed = is_guessed(self._model, x)
        yield self._scaled(
            x, self._given_scales(x), settings.TURN_FROM_GUESSES if guessed else _TURN
        )
        if guessed and not is_guessed(self._model, self.runs[-1].point.x):
            yield self._scaled(x, self._given_scales(x), _TURN)
        if guessed:
            guess = self._instance.compiled.load(self._instance.data, replace_defaults=True)
            x = simulated_start(guess, np.zeros(len(x), bool), self._deadline).x
            yield self._scaled(x, self._given_scales(x), _TURN)
        yield self._scaled(x, own_sizes(self._given_scales(x), x), _TURN)
        if not executable.comes_first:
            yield as_executable

    def _is_nearly_optimal(self, ended: Termination) -> bool:
        is_feasible = ended.report.feasibility <= self._goal.tolerance
        has_converged = ended.status is Status.INACCURATE and self.runs[-1].status is Status.SOLVED
        return has_converged and is_feasible and not ended.report.is_saddle

    def _sharpened(self, way: _Way) -> _Way:
        """Bounds that are only just active need a far smaller barrier to show as such."""
        goal = max(_SHARPER * self._goal.tolerance, settings.LAST_GOAL)
        options = way.options | warm_start_options(goal) | {"tol": goal, "bound_relax_factor": goal}
        start = self.runs[-1].point
        return replace(way, start=start, options=options, iterations=settings.WARM_ITERATIONS)

    def _after(self, ended: Termination) -> _Way:
        """From where a run ended, in the sizes that the variables have there."""
        way = self._scaled(*after_failure(self._model, ended.report, self._goal.tolerance), _TURN)
        if ended.status is Status.INACCURATE:
            way.options["tol"] = max(_SHARPER * self._goal.tolerance, settings.LAST_GOAL)
            way.may_be_square = not self._goal.priced
        return way

    def _given_scales(self, x: Array) -> Array:
        return given_scales(self._model, x, self._instance.data.factors)

    def _scaled(self, x: Array, sizes: Array, iterations: int) -> _Way:
        start = Point.without_multipliers(x, len(self._model.row_lower))
        scaling = scale(self._model, x, sizes, settings.LARGEST_SLOPE)
        return _Way(start, scaling, dict(_IN_OUR_SCALES), iterations)

    def _run(self, way: _Way) -> Termination:
        left = self._max_iter - self.iterations
        if not (way.is_scaled or self._executable.comes_first):
            # Our own ways must not cost it a solve that the executable would finish.
            left = self._max_iter
        options = {**self._executable.options, **way.options, **wall_time(self._deadline)}
        options["max_iter"] = int(min(way.iterations, left))
        if self._goal.gives_up_early:
            options |= _WITHOUT_RESTORATION
        problem = replace(IpoptProblem.of(self._instance), may_be_square=way.may_be_square)
        if way.is_scaled:
            problem.lower = without_guards(problem.lower, problem.upper)
        run = run_ipopt(problem, way.start, way.scaling, None, options)
        self.runs.append(run)
        if self._goal.gives_up_early and run.status is not Status.SOLVED and not self._is_late():
            return Termination(Status.GAVE_UP)
        ended = self._judged(run, way.start)
        if ended.status not in CONCLUSIVE and self._is_late():
            ended.status = Status.TIME_LIMIT
        elif ended.status not in CONCLUSIVE and self.iterations >= self._max_iter:
            ended.status = Status.ITERATION_LIMIT
        return ended

    def _judged(self, run: SubsolverRun, start: Point) -> Termination:
        """What Ipopt claims is only believed with evidence."""
        model, point, tolerance = self._model, run.point, self._goal.tolerance
        point.y *= self._goal.priced
        if run.status in (Status.SOLVED, Status.FAILED, Status.INFEASIBLE):
            report = check(model, point, tolerance)
        elif run.status is Status.ITERATION_LIMIT and self.iterations >= self._max_iter:
            report = check(model, point, tolerance, correct=False)
        else:
            report = measure(model, point)
            fell = report.feasibility <= tolerance and report.cost < model.values(start.x)[-1]
            status: Status = (
                Status.DIVERGED if run.status is Status.UNBOUNDED and not fell else run.status
            )
            is_paused = status is Status.ITERATION_LIMIT
            return Termination(Status.FAILED if is_paused else status, report, run.message)
        status = Status.FAILED
        if report.error <= tolerance:
            status = Status.SOLVED
        elif run.status is Status.INFEASIBLE and report.feasibility > tolerance:
            status = Status.FAILED if is_on_plateau(model, report.point.x) else Status.INFEASIBLE
        elif run.status is Status.SOLVED or report.feasibility <= tolerance:
            status = Status.INACCURATE
        return Termination(status, report, run.message)

    def _is_late(self) -> bool:
        return time.monotonic() > self._deadline
