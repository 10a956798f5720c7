"""What the sessions of cooperative MPC and interaction prediction share."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from pyomo_dmpc.algorithms.network import UNBOUNDED_GROWTH
from pyomo_dmpc.algorithms.tally import Ending, Tally
from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.core.attempt import Goal
from pyomo_dmpc.core.optimality.check import check_if_close
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.horizon import as_list
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.modeling.weights import time_weights
from pyomo_dmpc.nlp.instance import Instance, Pull, View
from pyomo_dmpc.nlp.program import Program
from pyomo_dmpc.nlp.reduced import Plan, Reduced
from pyomo_dmpc.nlp.simulated_start import simulated_start
from pyomo_dmpc.nlp.strategy import Task
from pyomo_dmpc.nlp.undivided import second_opinion
from pyomo_dmpc.plugins.diagnosis import explain_failure
from pyomo_dmpc.plugins.distributed import DistributedSession, subsolver_of
from pyomo_dmpc.plugins.roles import Roles
from pyomo_dmpc.plugins.session import Outcome

#: Iterations that lower neither the cost nor the KKT error, before the run ends.
_PATIENCE = 10


class NoStart(Ending):
    def __init__(self, status: Status, message: str) -> None:
        super().__init__(status)
        self.message = message


class PlanningSession(DistributedSession):
    """The coordinator holds the whole plant, and the subsystems split its inputs."""

    processes_pay_from = 10_000

    def __init__(self, algebra: Algebra, numbers: Numbers) -> None:
        super().__init__(algebra, numbers, None)
        self.whole = Instance(self.program_of(numbers.free, np.ones(algebra.n_rows, bool)))
        self._asked: Any = ()

    def solve(self, numbers: Numbers, config: Any, deadline: float) -> Outcome:
        asked = None if config.inputs is None else [str(key) for key in as_list(config.inputs)]
        if asked != self._asked:
            self.close()
            self.roles = Roles.find(self.algebra, numbers, config.inputs, self.whole)
            self.plant = Reduced(*self.roles.part(self.whole.program))
            #: The moves' positions in the undivided problem, and their subsystems.
            self.moves: Indices = self.whole.program.variables[self.plant.moves]
            self.owners: Indices = self.split.owner[self.moves]
            self._weights = np.bincount(self.roles.leader, time_weights(self.algebra))[self.moves]
            self.programs = self.players()
            self._asked = asked
        return super().solve(numbers, config, deadline)

    def players(self) -> list[Program]:
        raise NotImplementedError

    def parts(self) -> list[tuple[Program, Indices, Mask]]:
        return [self.roles.part(program) for program in self.programs]

    def coordinate(self, numbers: Numbers, config: Any, tally: Tally) -> Outcome:
        try:
            self.play(numbers, config, tally)
        except NoStart as ending:
            return self.outcome(ending.status, ending.message, None, tally)
        except Ending as ending:
            status, verdict = ending.status, ending.verdict
            if self.loop is not None and status in (Status.ITERATION_LIMIT, Status.INACCURATE):
                # A controller can apply any iterate.
                status = Status.UNSETTLED
                message = (
                    f"The plan is feasible after {len(tally.history)} iterations, but no optimum."
                )
            elif status is Status.UNBOUNDED:
                message = explain_failure("The model", status, "", "the cost keeps falling")
            else:
                message = self.explainer.explain(ending, tally, config)
            return self.outcome(status, message, verdict, tally)

    def play(self, numbers: Numbers, config: Any, tally: Tally) -> NoReturn:
        raise NotImplementedError

    def call(
        self, tally: Tally, method: str, tasks: Mapping[int, Any], *more: Any
    ) -> dict[int, Any]:
        shares = [{i: tasks[i] for i in group if i in tasks} for group in self.placement.groups]
        with tally.round():
            answers = self.placement.call_groups(f"players.{method}", [(s, *more) for s in shares])
        return {i: answer for share in answers for i, answer in share.items()}

    def start(self, view: View, basis: Array, config: Any, tally: Tally) -> Plan:
        """A feasible plan near the model's values. The subsolver helps if they are far from one."""
        plant, held = self.plant, np.isin(np.arange(len(view.x)), self.plant.moves)
        plan = plant.feasible(view.x, basis, tries=20)
        if plan is None:
            plant.rescale(view := simulated_start(view, held, tally.deadline))
            plan = plant.feasible(view.x, basis, tries=20)
        if plan is None:
            cost = view.cost.typical
            pull = Pull(1e3 * cost * held / view.scales**2, view.x)
            task = Task(view, None, 1e2 * cost, 1e-9, pull, deadline=tally.deadline)
            attempt = subsolver_of(config).solve(task)[-1]
            plant.rescale(view := plant.instance.at(attempt.point.x))
            if attempt.status is not Status.SOLVED:
                status = self._confirmed(attempt.status, view.x, tally)
                row = self.row_name(self.whole.program, view.worst_violation[1])
                raise NoStart(status, explain_failure("The model", status, row, attempt.message))
            plan = plant.feasible(view.x, basis, tries=20)
        if plan is None:
            raise ValueError(
                f"The inputs of model '{self.algebra.problem.model.name}' do not determine its "
                "other variables well enough to simulate it, as with a high index or a long "
                "unstable horizon. List other inputs=, or use dmpc.ellada, which needs no "
                "simulation."
            )
        plant.instance.remember(plan.view)
        plant.rescale(plan.view)
        return Plan(plant, plan.view)

    def _confirmed(self, claim: Status, x: Array, tally: Tally) -> Status:
        """A subsolver's claim only stands if the interior point finds evidence for it."""
        if claim not in (Status.INFEASIBLE, Status.UNBOUNDED):
            return Status.FAILED if claim is Status.ITERATION_LIMIT else claim
        goal, is_suspect = Goal(tally.tolerance, self.priced), claim is Status.INFEASIBLE
        found = second_opinion(self.plant.instance, x, goal, tally.deadline, is_suspect).status
        return claim if found is claim else Status.TIME_LIMIT if tally.is_over else Status.FAILED

    def verdict(
        self, plan: Plan, numbers: Numbers, tolerance: float, is_last: bool = False
    ) -> KktReport:
        point = Point(plan.x, plan.multipliers * self.priced, np.zeros(len(plan.x)))
        model = self.whole.model_of(self.whole.program.data(numbers))
        report = check_if_close(model, point, np.inf if is_last else tolerance, tolerance)
        if report.error > tolerance:
            # A simulation, unlike a subsolver, can cross bounds.
            report.point.x, report.cost = plan.x, plan.cost
            report.feasibility = max(report.feasibility, plan.violation)
        return self.in_whole(self.whole.program, report)

    def descend(
        self,
        plan: Plan,
        advance: Callable[[Any], tuple[Any, str, float]],
        numbers: Numbers,
        config: Any,
        tally: Tally,
    ) -> NoReturn:
        """Iterate until the run ends. ``advance`` gives the next plan, its step and its penalty."""
        verdict, first = self.verdict(plan, numbers, config.tol), np.maximum(plan.scales, 1)
        patience = _PATIENCE + (getattr(config, "exchange_every", None) or 0)
        best, waited, change = np.inf, 0, np.inf
        while verdict.error > config.tol:
            try:
                tally.enforce_limits()
            except Ending as ending:
                raise Ending(ending.status, verdict) from None
            if change < (config.stop_below or 0):
                raise Ending(Status.APPROXIMATE, verdict)
            if waited > patience or len(self.moves) == 0:
                verdict = self.verdict(plan, numbers, config.tol, is_last=True)
                passes = verdict.error <= config.tol
                raise Ending(Status.SOLVED if passes else Status.INACCURATE, verdict)
            if np.any(np.abs(plan.moves) > UNBOUNDED_GROWTH * first):
                raise Ending(Status.UNBOUNDED)
            self.plant.rescale(plan.view)
            better, step, penalty = advance(plan)
            verdict = self.verdict(better, numbers, config.tol)
            change = float(np.sqrt(self._weights @ (better.moves - plan.moves) ** 2))
            residuals = better.violation, verdict.stationarity
            tally.record(better.cost, residuals, penalty, step, change=change)
            stuck = plan.cost - better.cost <= 10 * plan.noise and verdict.error > 0.99 * best
            plan, best, waited = better, min(best, verdict.error), (waited + 1) * stuck
        raise Ending(Status.SOLVED, verdict)

    def with_plan(self, numbers: Numbers, x: Array) -> Numbers:
        values = numbers.values.copy()
        values[self.whole.program.variables] = x
        return replace(numbers, values=values)
