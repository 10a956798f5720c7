"""One sample's plan: with its limits as they are, or else with elastic ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from time import monotonic
from typing import Any

import numpy as np

from pyomo_dmpc.control.planning.elastic import ElasticProblem
from pyomo_dmpc.control.planning.initial_limits import InitialPointLimits
from pyomo_dmpc.control.planning.solving import Solving
from pyomo_dmpc.control.planning.state_limits import LimitFinder, StateLimits
from pyomo_dmpc.control.terms.additions import Additions
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.status import Shortcut
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.plugins.results import StepResults

#: Under a deadline, this many times the last elastic solve is kept back for the next one.
_RESERVE = 2.0


@dataclass
class PlanRequest:
    """The model holds the states and the data."""

    start: Array
    previous: Array
    sample: int
    #: In seconds of ``time.monotonic``.
    ends_at: float
    #: Whether this is the solve that compiles, and refuses bad input.
    is_first: bool
    #: Whether it comes ahead of the measurement, and so leaves the model and the results alone.
    is_ahead: bool = False


@dataclass
class Planned:
    solved: StepResults
    #: The names of the limits that gave way.
    relaxed: list[str] = field(default_factory=list)


class Planner:
    """``new_solving`` takes a solver, whether it works in real time, and its options."""

    def __init__(self, solving: Solving, new_solving: Callable[..., Solving]) -> None:
        self.hard, self._new_solving = solving, new_solving
        #: The one whose results are those of the latest step.
        self.latest = solving
        self._elastic: ElasticProblem | None = None
        self._elastic_seconds = math.inf
        #: Whether the last plan was elastic. The next one most likely is too.
        self._is_relaxed = False
        #: Whether the latest solve with hard limits found no plan.
        self._has_failed = False

    def set_up(self, horizon: Horizon, additions: Additions, priorities: Any) -> None:
        self._horizon, self._additions = horizon, additions
        self._initial_limits = InitialPointLimits(horizon)
        self._finder = LimitFinder(horizon, self._initial_limits, priorities)
        self._limits, self._elastic = StateLimits(self._finder), None
        self._is_relaxed = False
        self.hard.set_up(horizon)

    @property
    def solvings(self) -> list[Solving]:
        return [self.hard, *([] if self._elastic is None else [self._elastic_solving])]

    @property
    def is_optimal(self) -> bool:
        """A plan whose limits gave way is no optimum of the problem as it was posed."""
        return self.latest.optimal and not self._is_relaxed

    @property
    def looks_for_edits(self) -> bool:
        """Whether the next solve would notice an edit of the model by itself."""
        return self.hard.is_ours and not self._is_relaxed

    @property
    def suspects_edits(self) -> bool:
        return self.hard.has_recompiled or self._has_failed

    def restart(self) -> None:
        self._is_relaxed = False
        self._initial_limits.forget()
        for solving in self.solvings:
            solving.restart()

    def move_on(self) -> None:
        for solving in self.solvings:
            solving.move_on()

    def plan(self, request: PlanRequest) -> Planned:
        added = self._additions.attached(request.previous, request.start, request.sample)
        with added, self._initial_limits.waived(request.start, of_states=not self.hard.is_ours):
            if self._is_relaxed and not request.is_ahead:
                planned = self._plan_elastic(request)
                has_time = monotonic() < request.ends_at
                if planned.solved.is_usable or not has_time:
                    return planned
                self._is_relaxed = False
                return Planned(self._solve_hard(request, request.ends_at))
            return self._plan_hard(request)

    def _plan_hard(self, request: PlanRequest) -> Planned:
        """Proving that there is no solution takes long, so the solve gives up early if it can."""
        has_alternative = not self._limits.is_empty and not request.is_first
        gives_up = has_alternative and self.hard.can_give_up
        ends_at = request.ends_at
        if has_alternative and self.hard.is_ours and ends_at < math.inf:
            ends_at -= min((ends_at - monotonic()) / 2, _RESERVE * self._elastic_seconds)
        solved = self._solve_hard(
            request, ends_at, Shortcut.GIVE_UP_EARLY if gives_up else Shortcut.NONE
        )
        if solved.is_usable and request.is_first:
            self._compile_elastic(request, solved.plan)
        if solved.is_usable or request.is_ahead or not self._has_limits():
            return Planned(solved)
        if monotonic() >= request.ends_at:
            self._is_relaxed = self.hard.is_ours
            return Planned(solved)
        planned = self._plan_elastic(request)
        if planned.solved.is_usable or monotonic() >= request.ends_at:
            return planned
        self._is_relaxed, self.latest = False, self.hard
        return Planned(self._solve_hard(request, request.ends_at) if gives_up else solved)

    def _solve_hard(
        self, request: PlanRequest, ends_at: float, shortcut: Shortcut = Shortcut.NONE
    ) -> StepResults:
        solved = self._solve(self.hard, request, request.start, ends_at, shortcut)
        self._has_failed = not solved.is_usable
        return solved

    def _plan_elastic(self, request: PlanRequest) -> Planned:
        self._is_relaxed, solving, began = True, self._elastic_solving, monotonic()
        elastic = self._current_elastic()
        with elastic.attached(request.start):
            solved = self._solve_elastic(request, request.start)
            if not solved.is_usable:
                return Planned(solved)
            self._elastic_seconds = monotonic() - began
            solved, slacks = self._least_violating(request, elastic, solved)
        relaxed = elastic.violated_names(slacks)
        self._is_relaxed = bool(relaxed)
        if relaxed or solving.optimal:
            return Planned(solved, relaxed)
        # The limits can be met after all. From this plan, the solver soon has a checked optimum.
        self.hard.forget_multipliers()
        checked = self._solve_hard(replace(request, start=solved.plan.copy()), request.ends_at)
        if not checked.is_usable:
            self.latest, solved.is_loaded = solving, False
        return Planned(checked if checked.is_usable else solved)

    def _least_violating(
        self, request: PlanRequest, elastic: ElasticProblem, solved: StepResults
    ) -> tuple[StepResults, Array]:
        """Rank by rank, look for a plan that violates less. When time runs out, the best stays."""
        solving, best = self._elastic_solving, solved
        slacks = solving.largest(elastic.slacks)
        for rank in elastic.limits.ranks:
            if elastic.violation(rank, slacks) and monotonic() < request.ends_at:
                elastic.seek_least_violation(rank, slacks)
                with solving.results_kept():
                    trial, best.is_loaded = self._solve_elastic(request, best.plan.copy()), False
                found = solving.largest(elastic.slacks)
                if trial.is_usable and elastic.is_better(rank, found, than=slacks):
                    best, slacks = trial, found
        if best is not solved:
            elastic.seek_least_cost(slacks)
            cheapest, best.is_loaded = self._solve_elastic(request, best.plan.copy()), False
            if cheapest.is_usable:
                return cheapest, solving.largest(elastic.slacks)
        return best, slacks

    def _solve_elastic(self, request: PlanRequest, start: Array) -> StepResults:
        """The active limits change much from one such solve to the next, so multipliers mislead."""
        solving = self._elastic_solving
        solving.forget_multipliers()
        return self._solve(solving, request, start, request.ends_at, Shortcut.SKIP_CHECK)

    def _compile_elastic(self, request: PlanRequest, plan: Array) -> None:
        """An upset is the worst time to compile. A solve without any time does just that."""
        if self.hard.is_ours and not self._limits.is_empty:
            with self._current_elastic().attached(plan):
                self._elastic_solving.solve(self._horizon, plan.copy(), 0.0, False, True)

    def _solve(
        self,
        solving: Solving,
        request: PlanRequest,
        start: Array,
        ends_at: float,
        shortcut: Shortcut = Shortcut.NONE,
    ) -> StepResults:
        self.latest = self.latest if request.is_ahead else solving
        seconds = None if ends_at == np.inf else ends_at - monotonic()
        first, ahead = request.is_first, request.is_ahead
        return solving.solve(self._horizon, start, seconds, first, ahead, shortcut=shortcut)

    def _has_limits(self) -> bool:
        if not self._limits.is_current():
            self._limits, self._elastic = StateLimits(self._finder), None
        return not self._limits.is_empty

    def _current_elastic(self) -> ElasticProblem:
        self._has_limits()
        if self._elastic is None:
            self._elastic = ElasticProblem(self._horizon, self._limits, self._additions._cost_size)
        return self._elastic

    @cached_property
    def _elastic_solving(self) -> Solving:
        solver, options = self.hard.stand_in()
        return self._new_solving(solver, False, options)
