"""One subsystem during one solve: it minimises its own cost, pulled towards the others."""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_dmpc.agents.messages import (
    LoadSubproblem,
    LocalSensitivity,
    LocalSolution,
    SolveSubproblem,
    StartFrom,
)
from pyomo_dmpc.agents.sensitivity import LinearisedKkt
from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.core.problem import Point, without_guards
from pyomo_dmpc.core.start import rough_rows
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.nlp.compiled import CompiledNlp, EvaluatedPoint, ProximalTerm
from pyomo_dmpc.nlp.simulated_start import simulated_start
from pyomo_dmpc.nlp.subsolvers.task import SubsolverTask

#: A subsystem's own guess of a scale that is this far above the coordinator's is dropped.
_MISJUDGED_SCALE = 1e3
#: A start-up only has to be rough, so a simulation with this relative violation needs no solve.
_SIMULATED = 1e-5
#: The least scale of the cost, over the penalty. Below it, the tolerance asks for digits that
#: rounding in the proximal term has taken.
_LEAST_COST_SCALE = 1e-5


class Subproblem:
    """``shared`` gives the positions of the shared variables among the programme's.

    The multipliers of the ``earlier`` solve, if there is one, are those that this one starts from.
    """

    def __init__(
        self,
        compiled: CompiledNlp,
        shared: Indices,
        load: LoadSubproblem,
        earlier: "Subproblem | None",
    ) -> None:
        self._shared, self._subsolver = shared, load.subsolver
        self._deadline = time.monotonic() + load.seconds_left
        data = replace(load.data, lower=without_guards(load.data.lower, load.data.upper))
        self._latest = compiled.load(data, load.replace_defaults)
        self._instance = self._latest.instance
        solution = None if earlier is None else earlier._solution
        self._solution: Point | None = solution and solution.shifted(data.successors)
        self._checkpoint = (self._latest, self._solution)
        self._linearised: LinearisedKkt | None = None
        self.start = self._described(self._latest, Status.SOLVED)
        if not load.warm:
            self.start.rough_rows = int(rough_rows(self._instance.evaluator(), self.x).sum())

    @property
    def x(self) -> Array:
        return self._latest.x

    def solve(self, request: SolveSubproblem) -> LocalSolution:
        """A failure leaves the subsystem at its start."""
        if request.start is StartFrom.NEW_CHECKPOINT:
            self._checkpoint = (self._latest, self._solution)
        elif request.start is StartFrom.CHECKPOINT:
            self._latest, self._solution = self._checkpoint
        if request.inlets is None:
            self._adopt_scales(request.scale)
            task = self._task(request)
        else:
            task = self._start_up_task(request, request.inlets)
        is_start_up = request.inlets is not None
        if len(self.x) == 0 or (is_start_up and task.start.worst_violation[0] < _SIMULATED):
            self._latest = task.start
            return self._described(self._latest, Status.SOLVED)

        *failed, last = self._subsolver.solve(task)
        reached = self._instance.at(last.point.x if np.isfinite(last.point.x).all() else self.x)
        is_undefined = last.status is Status.SOLVED and reached.unevaluable.any()
        answer = self._described(reached, Status.EVALUATION_ERROR if is_undefined else last.status)
        answer.failures = len(failed) + (answer.status is not Status.SOLVED)
        if answer.status is not Status.SOLVED:
            answer.message = self._instance.functions.with_errors(last.message)
            answer.raised = last.raised
            return answer
        self._latest, self._solution = reached, None if is_start_up else last.point
        self._instance.remember_scales(reached)
        self._linearise(last.point, request, answer)
        return answer

    def sensitivity(self) -> LocalSensitivity | None:
        with suppress(RuntimeError):
            return None if self._linearised is None else self._linearised.sensitivity()
        return None

    def point(self, consensus: Array) -> Point:
        x = self.x.copy()
        x[self._shared] = consensus
        return Point(x, self.multipliers, np.zeros(len(x)))

    @property
    def multipliers(self) -> Array:
        return np.zeros(self._instance.functions.m) if self._solution is None else self._solution.y

    def _described(self, point: EvaluatedPoint, status: Status) -> LocalSolution:
        shared = self._shared
        scale, unscaled = point.scaling().variables[shared], point.unscaled[shared]
        violation, row = point.worst_violation
        return LocalSolution(status, point.x[shared], scale, unscaled, point.cost, violation, row)

    def _adopt_scales(self, scale: Array) -> None:
        history = self._instance.history
        new = self._shared[history.agreed[self._shared] == 0]
        history.agreed[self._shared] = scale
        history.widest[new] *= history.widest[new] <= _MISJUDGED_SCALE * history.agreed[new]
        history.widest = np.maximum(history.widest, history.agreed)
        if self._solution is None:
            # A point keeps the scales that it has once computed.
            self._latest = self._instance.at(self.x)

    def _linearise(self, solution: Point, request: SolveSubproblem, answer: LocalSolution) -> None:
        """Add to ``answer`` what the request asks of the KKT matrix."""
        self._linearised = None
        if len(self._shared) == 0 or not (request.with_sensitivity or request.prices is not None):
            return
        self._linearised = LinearisedKkt(self._latest, solution, self._shared, request)
        if request.prices is not None:
            with suppress(RuntimeError):
                answer.prices = self._linearised.nearest_prices(request.prices)
                self._solution = Point(solution.x, self._linearised.y, solution.z)
        if request.with_sensitivity:
            answer.sensitivity = self.sensitivity()

    def _task(self, request: SolveSubproblem, start: EvaluatedPoint | None = None) -> SubsolverTask:
        start, shared = start or self._latest, self._shared
        weight, target = request.anchor / start.scales**2, start.x.copy()
        weight[shared], target[shared] = request.weight, request.target
        smallest_scales = np.zeros(len(target))
        smallest_scales[shared] = request.scale
        return SubsolverTask(
            start=start,
            earlier=self._solution,
            cost_scale=max(request.cost_scale, _LEAST_COST_SCALE * request.penalty),
            tolerance=request.tolerance,
            proximal=ProximalTerm(weight, target),
            barrier=request.barrier,
            protected=np.isin(np.arange(len(target)), shared),
            smallest_scales=smallest_scales,
            distance=request.distance,
            deadline=self._deadline,
        )

    def _start_up_task(self, request: SolveSubproblem, is_inlet: Mask) -> SubsolverTask:
        """Follow the inlets, from a simulation if the start is rough."""
        data, inlets, outlets = self._instance.data, self._shared[is_inlet], self._shared[~is_inlet]
        x, held = self.x.copy(), np.zeros(len(self.x), bool)
        x[inlets], held[inlets] = request.target[is_inlet], True
        guess = self._instance.at(np.clip(x, data.lower, data.upper))
        start = simulated_start(guess, held, self._deadline)
        task = replace(self._task(request, start), guess=guess, smallest_scales=0.0)
        # What the subsystem produces is as free as its inside: the old guess of it means nothing.
        assert task.proximal is not None
        task.proximal.weight[outlets] = request.anchor / start.scales[outlets] ** 2
        task.proximal.target[outlets] = start.x[outlets]
        return task
