"""One subsystem, as its coordinator sees it."""

import time
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.core.problem import Point, without_guards
from pyomo_dmpc.core.start import rough_rows
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.exchange.messages import Reply, Request, Response, Start
from pyomo_dmpc.nlp.instance import Instance, Pull
from pyomo_dmpc.nlp.ipopt import SubsolverRun
from pyomo_dmpc.nlp.program import Data, Program
from pyomo_dmpc.nlp.response import Linearised
from pyomo_dmpc.nlp.simulated_start import simulated_start
from pyomo_dmpc.nlp.strategy import Task


class Subsolver(Protocol):
    def solve(self, task: Task) -> list[SubsolverRun]:
        """Every attempt made. The last is the one that counts."""


class Subproblem:
    """``shared`` gives the positions of the shared variables among the programme's."""

    def __init__(self, program: Program, shared: Indices) -> None:
        self._instance = Instance(program)
        self._shared = shared
        self._solution: Point | None = None
        self._linearised: Linearised | None = None

    def load(
        self, data: Data, subsolver: Subsolver, seconds: float, warm: bool, guessed: bool = False
    ) -> Reply:
        """Take new numbers, and describe the start.

        If ``warm``, the multipliers stay. If ``guessed``, defaults give way to the feeds' values.
        """
        self._subsolver, self._deadline = subsolver, time.monotonic() + seconds
        self._view = self._instance.load(
            replace(data, lower=without_guards(data.lower, data.upper)), not guessed
        )
        self._solution = (
            self._solution.shifted(data.successors) if warm and self._solution else None
        )
        self._checkpoint = (self._view, self._solution)
        reply = self._view.reply(Status.SOLVED, self._shared)
        reply.rough_rows = (
            0 if warm else int(rough_rows(self._instance.model(), self._view.x).sum())
        )
        return reply

    def solve(self, request: Request) -> Reply:
        """A failure leaves the subsystem at its start."""
        if request.start is Start.KEEP:
            self._checkpoint = (self._view, self._solution)
        elif request.start is Start.CHECKPOINT:
            self._view, self._solution = self._checkpoint
        if request.inlets is None:
            history = self._instance.history
            first = self._shared[history.agreed[self._shared] == 0]
            history.agreed[self._shared] = request.scale
            history.widest[first] *= history.widest[first] <= 1e3 * history.agreed[first]
            history.widest = np.maximum(history.widest, history.agreed)
            self._view = self._instance.at(self._view.x) if self._solution is None else self._view
        task = self._task(request)
        simulating = request.inlets is not None
        if len(task.view.x) == 0 or (simulating and task.view.worst_violation[0] < 1e-5):
            self._view = task.view
            return self._view.reply(Status.SOLVED, self._shared)
        *failed, last = self._subsolver.solve(task)
        view = self._instance.at(last.point.x if np.isfinite(last.point.x).all() else self._view.x)
        status = last.status
        if status is Status.SOLVED and view.unevaluable.any():
            status = Status.EVALUATION_ERROR
        reply = view.reply(status, self._shared)
        reply.failures = len(failed) + (status is not Status.SOLVED)
        if status is not Status.SOLVED:
            reply.message = self._instance.functions.with_errors(last.message)
            reply.raised = last.raised
            return reply
        self._view, self._solution = view, None if simulating else last.point
        self._instance.remember(view)
        self._linearised = None
        if len(self._shared) and (request.with_response or request.prices is not None):
            self._linearised = Linearised(view, last.point, self._shared, request)
        if self._linearised is not None and request.prices is not None:
            with suppress(RuntimeError):
                reply.prices = self._linearised.settle(request.prices)
                self._solution = Point(last.point.x, self._linearised.y, last.point.z)
        if request.with_response:
            reply.response = self.respond()
        return reply

    def respond(self) -> Response | None:
        """At the latest solution. Without one, the coordinator takes steps that need none."""
        with suppress(RuntimeError):
            return None if self._linearised is None else self._linearised.response()
        return None

    def solution(self, consensus: Array) -> Point:
        """The latest one, with the shared variables at their agreed values."""
        x = self._view.x.copy()
        x[self._shared] = consensus
        return Point(x, self.multipliers, np.zeros(len(x)))

    @property
    def x(self) -> Array:
        return self._view.x

    @property
    def multipliers(self) -> Array:
        return np.zeros(self._instance.functions.m) if self._solution is None else self._solution.y

    def _task(self, request: Request) -> Task:
        view, guess, shared = self._view, None, self._shared
        if request.inlets is not None:
            x, held, data = view.x.copy(), np.zeros(len(view.x), bool), self._instance.data
            x[shared[request.inlets]] = request.target[request.inlets]
            held[shared[request.inlets]] = True
            guess = self._instance.at(np.clip(x, data.lower, data.upper))
            view = simulated_start(guess, held, self._deadline)
        weight, target = request.anchor / view.scales**2, view.x.copy()
        weight[shared], target[shared] = request.weight, request.target
        if request.inlets is not None:
            # What the subsystem produces is as free as its inside; the old guess means nothing.
            outlets = shared[~request.inlets]
            weight[outlets], target[outlets] = (
                request.anchor / view.scales[outlets] ** 2,
                view.x[outlets],
            )
        smallest = np.zeros(len(target))
        smallest[shared] = request.scale if request.inlets is None else 0
        return Task(
            view=view,
            earlier=self._solution,
            guess=guess,
            # Rounding in the pull sets a limit to the accuracy that can be asked for.
            cost_scale=max(request.cost_scale, 1e-5 * request.penalty),
            tolerance=request.tolerance,
            pull=Pull(weight, target),
            barrier=request.barrier,
            protected=np.isin(np.arange(len(target)), shared),
            smallest_scales=smallest,
            distance=request.distance,
            deadline=self._deadline,
        )
