"""The session of ``dmpc.admm`` with ``scheme="variable_blocks"``."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dmpc.algorithms.tally import Ending, Tally
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.optimality.check import check_if_close
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.modeling.weights import time_weights
from pyomo_dmpc.plugins.baselines import Selfish
from pyomo_dmpc.plugins.edges import PAPER_STOP
from pyomo_dmpc.plugins.session import Outcome


class VariableBlocksSession(Selfish):
    """Tang's (6.6): no copies. The rows that span subsystems are priced in each of them.

    All solve from the same iterate, so a share ``damping`` of each step is taken.
    """

    def __init__(self, algebra: Algebra, numbers: Numbers) -> None:
        super().__init__(algebra, numbers)
        owned = [self._owner == i for i in range(len(self.names))]
        touched = [self.incidence @ own > 0 for own in owned]
        self.programs = [self.program_of(*pair) for pair in zip(owned, touched, strict=True)]
        spans = np.sum(touched, axis=0)[: algebra.n_constraints] > 1
        weights = time_weights(algebra, algebra.problem.constraints)
        self._weights = spans * np.where(weights > 0, weights, weights[weights > 0].min(initial=1))
        self._preset = None

    def solve(self, numbers: Numbers, config: Any, deadline: float) -> Outcome:
        if config.preset != self._preset:
            self.close()
            self.restart()
            weights, program = self._weights.copy(), self._whole.program
            if config.preset != "paper" and weights.any():
                # Every subsystem must scale a row alike, or their multipliers would drift apart.
                view = self._whole.load(
                    program.data(replace(numbers, values=self._consistent(numbers))), True
                )
                weights[program.constraints] /= (
                    weights[weights > 0].mean() * view.scaling().rows ** 2
                )
            self.relax(np.zeros(len(self.free)), weights, paper=True)
            self._preset = config.preset
        return super().solve(numbers, config, deadline)

    def _play(self, numbers: Numbers, config: Any, tally: Tally) -> Outcome:
        paper, share = config.preset == "paper", config.damping or 0.5
        values = numbers.values.copy() if self._warm or paper else self._consistent(numbers)
        verdict, change = self._judged(numbers, values, None, config.tol), 1.0
        cost = self._whole.load(
            self._whole.program.data(replace(numbers, values=values)), True
        ).cost
        penalty = config.rho or (1.0 if paper else cost.natural)
        views, everyone = (
            [replace(numbers, values=values)] * len(self.programs),
            range(len(self.programs)),
        )
        try:
            while verdict.error > config.tol:
                tally.enforce_limits()
                replies = self._respond(views, config, tally, change, relaxation=penalty)
                with tally.round():
                    parts = self.placement.call(
                        "solution", {i: (replies[i].shared,) for i in everyone}
                    )
                y, change = np.zeros(self.algebra.n_constraints), 0.0
                for program, reply, part in zip(
                    self.programs, replies, parts.values(), strict=True
                ):
                    step = reply.shared - values[program.variables]
                    change = max(change, np.abs(step / reply.scale).max(initial=0))
                    values[program.variables] += share * step
                    y[program.constraints] = part.y * self.priced
                verdict = self._judged(numbers, values, y, config.tol)
                residuals = verdict.feasibility, verdict.stationarity
                tally.record(verdict.cost, residuals, penalty, "variable_blocks", change=change)
                if max(change, verdict.feasibility) < (
                    config.stop_below or paper * PAPER_STOP / 100
                ):
                    raise Ending(
                        Status.APPROXIMATE if verdict.error > config.tol else Status.SOLVED
                    )
            raise Ending(Status.SOLVED)
        except Ending as ending:
            ending.verdict = None if ending.failure else verdict
            return self.outcome(
                ending.status, self.explainer.explain(ending, tally, config), ending.verdict, tally
            )

    def _judged(
        self, numbers: Numbers, values: Array, y: Array | None, tolerance: float
    ) -> KktReport:
        program = self._whole.program
        point = Point.without_multipliers(values[program.variables], len(program.constraints))
        if y is not None:
            point.y = y[program.constraints]
        model = self._whole.model_of(program.data(numbers))
        return self.in_whole(program, check_if_close(model, point, tolerance, tolerance))
