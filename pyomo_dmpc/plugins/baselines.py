"""The sessions of ``dmpc.decentralized`` and ``dmpc.noncooperative``."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dmpc.algorithms.best_responses import BestResponses
from pyomo_dmpc.algorithms.tally import Ending, Tally
from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.exchange.messages import Reply, Request
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.horizon import as_list
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.modeling.structure import square_system
from pyomo_dmpc.nlp.instance import Instance
from pyomo_dmpc.nlp.program import Program
from pyomo_dmpc.nlp.simulated_start import simulated_start
from pyomo_dmpc.plugins.distributed import DistributedSession, subsolver_of
from pyomo_dmpc.plugins.roles import declared_inputs, likely_inputs
from pyomo_dmpc.plugins.session import Outcome


class Selfish(DistributedSession):
    """Each subsystem minimises its own cost. What the others decide is data to it."""

    def __init__(self, algebra: Algebra, numbers: Numbers) -> None:
        super().__init__(algebra, numbers, None)
        self._owner = np.where(numbers.free, self.split.owner, -1)
        self._whole = Instance(self.program_of(numbers.free, np.ones(algebra.n_rows, bool)))
        self._warm = False

    def parts(self) -> list[tuple[Program, Indices, Mask]]:
        """Every variable counts as shared, so that a reply holds the whole solution."""
        sizes = [len(program.variables) for program in self.programs]
        return [
            (p, np.arange(n), np.ones(n, bool)) for p, n in zip(self.programs, sizes, strict=True)
        ]

    def restart(self) -> None:
        self._warm = False

    def _consistent(self, numbers: Numbers) -> Array:
        """The model's values, or a simulation if they are rough."""
        values, program = numbers.values.copy(), self._whole.program
        view = self._whole.load(program.data(numbers), warm=False)
        values[program.variables] = simulated_start(view, np.zeros(len(view.x), bool)).x
        return values

    def _respond(
        self,
        views: list[Numbers],
        config: Any,
        tally: Tally,
        distance: float = 1.0,
        caution: float = 0.0,
        relaxation: float = 0.0,
    ) -> list[Reply]:
        """One round: each subsystem solves with its own view of the numbers.

        ``caution`` weighs the squared distance from the start, relative to the cost.
        """
        if time.monotonic() > tally.deadline:
            raise Ending(Status.TIME_LIMIT)
        subsolver, seconds = subsolver_of(config), tally.deadline - time.monotonic()
        warm, self._warm, loads = self._warm, False, {}
        for i, (program, view) in enumerate(zip(self.programs, views, strict=True)):
            data = program.data(view)
            data.like_feeds = data.start
            data.successors = None if tally.rounds else self.successors(i)
            loads[i] = (data, subsolver, seconds, warm)
        with tally.round():
            requests = {}
            for i, start in self.placement.call("load", loads).items():
                typical, tolerance = start.cost.typical, min(config.tol / 1e3, 1e-8)
                weight, no_scale = caution * typical / start.scale**2, np.zeros(len(start.scale))
                requests[i] = (
                    Request(start.shared, weight, no_scale, typical, tolerance, distance=distance),
                )
                requests[i][0].relaxation = relaxation
            if relaxation and warm:
                self.placement.call("update", dict.fromkeys(requests, ()))
            replies: list[Reply] = list(self.placement.call("solve", requests).values())
        for i, reply in enumerate(replies):
            if reply.status is not Status.SOLVED:
                ending = Ending(
                    Status.FAILED if reply.status is Status.ITERATION_LIMIT else reply.status
                )
                ending.failure = None if reply.status is Status.TIME_LIMIT else (i, reply)
                raise ending
        self._warm = True
        return replies

    def _verdict(self, numbers: Numbers, values: Array) -> KktReport:
        view = self._whole.load(self._whole.program.data(replace(numbers, values=values)), True)
        return self.unchecked(values, float(view.values[-1]))

    def coordinate(self, numbers: Numbers, config: Any, tally: Tally) -> Outcome:
        if not config.warmstart:
            self.restart()
        try:
            return self._play(numbers, config, tally)
        except Ending as ending:
            message = self.explainer.explain(ending, tally, config)
            return self.outcome(ending.status, message, None, tally)

    def _play(self, numbers: Numbers, config: Any, tally: Tally) -> Outcome:
        raise NotImplementedError


class DecentralizedSession(Selfish):
    def __init__(self, algebra: Algebra, numbers: Numbers) -> None:
        super().__init__(algebra, numbers)
        self.programs = [
            self.program_of(self._owner == i, self.split.row_part == i)
            for i in range(len(self.names))
        ]
        self._nominal: Array | None = None

    def restart(self) -> None:
        super().restart()
        self._nominal = None

    def _play(self, numbers: Numbers, config: Any, tally: Tally) -> Outcome:
        values = numbers.values.copy()
        if self._nominal is None:
            values = self._consistent(numbers)
            self._nominal = values.copy()
        views = []
        for i in range(len(self.programs)):
            foreign = np.flatnonzero(numbers.free & (self._owner != i))
            views.append(replace(numbers, values=values.copy()))
            views[i].values[foreign] = self._nominal[foreign]
        for program, reply in zip(self.programs, self._respond(views, config, tally), strict=True):
            values[program.variables] = reply.shared
        verdict = self._verdict(numbers, values)
        tally.record(verdict.cost, (np.nan, np.nan), 0.0, "alone")
        message = (
            "Each subsystem minimised its own cost, with the others' variables held at their "
            "first values. The result is no optimum, and the streams between them do not agree."
        )
        return self.outcome(Status.BASELINE, message, verdict, tally)


class NoncooperativeSession(Selfish):
    def __init__(self, algebra: Algebra, numbers: Numbers) -> None:
        super().__init__(algebra, numbers)
        self._asked: Any = None

    def solve(self, numbers: Numbers, config: Any, deadline: float) -> Outcome:
        asked = [str(key) for key in as_list(config.inputs or [])]
        if asked != self._asked:
            inputs = self._find_inputs(numbers, config.inputs)
            self.programs = [self._view_of(i, numbers, inputs) for i in range(len(self.names))]
            self._asked, self._successors, self._warm = asked, {}, False
            self.close()
        return super().solve(numbers, config, deadline)

    def _find_inputs(self, numbers: Numbers, given: Any) -> Mask:
        declared = declared_inputs(self.algebra, given or None)
        return (declared if declared.any() else likely_inputs(numbers, self._whole)) & numbers.free

    def _view_of(self, part: int, numbers: Numbers, inputs: Mask) -> Program:
        """Its own rows and cost, and the equations by which the others react to it."""
        algebra, own_rows = self.algebra, self.split.row_part == part
        own = self._owner == part
        is_equation = numbers.row_lower == numbers.row_upper
        foreign = np.flatnonzero(is_equation & ~own_rows[: algebra.n_constraints])
        rows, reacting = square_system(algebra, foreign, numbers.free & ~own & ~inputs)
        own_rows[rows] = True
        return self.program_of(own | reacting, own_rows)

    def _play(self, numbers: Numbers, config: Any, tally: Tally) -> Outcome:
        values = numbers.values.copy() if self._warm else self._consistent(numbers)
        # The others' bounds are not a subsystem's concern.
        unbounded = [self._owner != i for i in range(len(self.programs))]
        views = [
            replace(
                numbers,
                values=values,
                lower=np.where(foreign, -np.inf, numbers.lower),
                upper=np.where(foreign, np.inf, numbers.upper),
            )
            for foreign in unbounded
        ]
        stepper, change = BestResponses(config.damping), 1.0
        for _ in range(config.max_iter):
            wanted, scale = values.copy(), np.ones(len(values))
            try:
                replies = self._respond(views, config, tally, change, stepper.caution)
            except Ending as ending:
                shorter = stepper.retreat() if ending.failure else None
                if shorter is None:
                    raise
                values[:] = shorter
                continue
            for i, (program, reply) in enumerate(zip(self.programs, replies, strict=True)):
                own = self._owner[program.variables] == i
                wanted[program.variables[own]] = reply.shared[own]
                scale[program.variables[own]] = reply.scale[own]
            change = float(np.abs((wanted - values) / scale).max(initial=0))
            ends = change <= config.tol or len(tally.history) + 1 == config.max_iter
            values[:] = stepper.next(values, wanted, scale, extrapolate=not ends)
            verdict = self._verdict(numbers, values)
            tally.record(verdict.cost, (change, np.nan), 0.0, "best response")
            if change <= config.tol:
                message = (
                    f"Reached a Nash point after {tally.rounds} rounds: no subsystem gains by "
                    "moving alone. It need not be an optimum of the plant."
                )
                return self.outcome(Status.BASELINE, message, verdict, tally)
            if tally.stopped:
                return self.outcome(Status.STOPPED, "The callback stopped the run.", verdict, tally)
        message = (
            f"The best responses still changed by {change:.1e} after max_iter="
            f"{config.max_iter} rounds. The result is neither a Nash point nor an optimum."
        )
        return self.outcome(Status.UNSETTLED, message, self._verdict(numbers, values), tally)
