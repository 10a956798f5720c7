"""What cooperative MPC and interaction prediction share: the plant, and a feasible first plan."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pyomo_dmpc.agents.host import Answer, Message
from pyomo_dmpc.coordination.cooperative.plans import Plan, PlanningProblem
from pyomo_dmpc.coordination.cooperative.players import Players
from pyomo_dmpc.coordination.cooperative.roles import Roles
from pyomo_dmpc.coordination.diagnosis import explain_failure
from pyomo_dmpc.coordination.distributed import DistributedSession
from pyomo_dmpc.coordination.inputs import input_names
from pyomo_dmpc.coordination.options import PlanningOptions
from pyomo_dmpc.coordination.session import Outcome, SolveCall
from pyomo_dmpc.coordination.subproblems import subsolver_of
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.core.attempt import Goal
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.iteration_log import IterationLog
from pyomo_dmpc.core.optimality.check import check_if_close
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import Shortcut, Status
from pyomo_dmpc.modeling.time.weights import time_weights
from pyomo_dmpc.modeling.values.model_values import ModelValues
from pyomo_dmpc.nlp.compiled import CompiledNlp, EvaluatedPoint, ProximalTerm
from pyomo_dmpc.nlp.simulated_start import simulated_start
from pyomo_dmpc.nlp.subsolvers.task import SubsolverTask
from pyomo_dmpc.nlp.subsolvers.undivided import second_opinion

Options = TypeVar("Options", bound=PlanningOptions, covariant=True)

#: A start may be far from its limits, so it gets more corrections than a step does.
_FIRST_CORRECTIONS = 20
#: The subsolver is to find a feasible point near the given moves, and not the optimum. So they are
#: held with the first multiple of the cost's scale, and the cost counts in the second.
_HOLDING, _COST_SCALE = 1e3, 1e2
#: Its tolerance is what a plan may violate its limits by.
_FEASIBLE = 1e-9


class NoFeasiblePlan(Exception):
    def __init__(self, status: Status, message: str) -> None:
        self.status, self.message = status, message


class PlanningSession(DistributedSession[Options]):
    """The coordinator holds the whole plant, and the subsystems split its inputs."""

    # Each player works on the whole plant, so processes pay sooner.
    processes_pay_from = 10_000

    def __init__(self, problem: WholeProblem, numbers: ModelValues, options: Options) -> None:
        super().__init__(problem, numbers, options)
        self._input_names = input_names(options.inputs)
        self.whole = CompiledNlp(problem.program_of(numbers.free))
        self.roles = Roles.find(self.expressions, numbers, options.inputs, self.whole)
        self._model = self.roles.model_of(self.whole.program)
        #: The moves' positions in the undivided problem, their subsystems and their time weights.
        self.moves: Indices = self.whole.program.variables[self._model.moves]
        self.owners: Indices = self.split.owner[self.moves]
        self.weights = np.bincount(self.roles.leader, time_weights(self.expressions))[self.moves]

    @abstractmethod
    def play(self, call: SolveCall[Options]) -> Termination: ...

    def suits(self, numbers: ModelValues, options: PlanningOptions) -> bool:
        return input_names(options.inputs) == self._input_names

    def parts(self) -> tuple[Callable[[Mapping[int, Any]], Any], Sequence[Any]]:
        return Players, list(map(self.roles.model_of, self.programs))

    def coordinate(self, call: SolveCall[Options]) -> Outcome:
        try:
            ended = self.play(call)
        except NoFeasiblePlan as error:
            return self.outcome(Termination(error.status), error.message, call.log)
        if call.loop is not None and ended.status in (Status.ITERATION_LIMIT, Status.INACCURATE):
            # A controller can apply any iterate.
            ended.status, iterations = Status.UNSETTLED, len(call.log.history)
            message = f"The plan is feasible after {iterations} iterations, but no optimum."
        elif ended.status is Status.UNBOUNDED:
            message = explain_failure("The model", ended.status, "", "the cost keeps falling")
        else:
            message = self.explain(ended, call)
        return self.outcome(ended, message, call.log)

    def ask_players(
        self,
        tasks: Mapping[int, Any],
        message: Callable[[Mapping[int, Any]], Message[dict[int, Answer]]],
        log: IterationLog,
    ) -> dict[int, Answer]:
        """One round. Each worker gets the ``message`` of its own players' tasks."""
        shares = [{i: tasks[i] for i in group if i in tasks} for group in self.placement.groups]
        with log.round():
            answers = self.placement.ask_workers([message(share) for share in shares])
        return {i: answer for share in answers for i, answer in share.items()}

    def plant(self, numbers: ModelValues, replace_defaults: bool = False) -> PlanningProblem:
        start = self.whole.load(self.whole.program.data(numbers), replace_defaults)
        return PlanningProblem(start, self._model.moves, self._model.is_dynamics)

    def first_plan(self, plant: PlanningProblem, basis: Array, call: SolveCall[Options]) -> Plan:
        """A feasible plan near the model's values. The subsolver helps if they are far from one."""
        start = plant.start
        is_move = np.isin(np.arange(len(start.x)), plant.moves)
        plan = plant.feasible_plan(start.x, basis, _FIRST_CORRECTIONS)
        if plan is None:
            plant.rescale(start := simulated_start(start, is_move, call.log.deadline))
            plan = plant.feasible_plan(start.x, basis, _FIRST_CORRECTIONS)
        if plan is None:
            plant.rescale(start := self._feasible_point(start, is_move, call))
            plan = plant.feasible_plan(start.x, basis, _FIRST_CORRECTIONS)
        if plan is None:
            raise ValueError(
                f"The inputs of model '{self.expressions.problem.model.name}' do not determine its "
                "other variables well enough to simulate it, as with a high index or a long "
                "unstable horizon. List other inputs=, or use dmpc.ellada, which needs no "
                "simulation."
            )
        plant.instance.remember_scales(plan.point)
        plant.rescale(plan.point)
        return Plan(plant, plan.point)

    def checked(
        self, plan: Plan, numbers: ModelValues, in_full_below: float, tolerance: float
    ) -> KktReport:
        """The KKT check, which stops at the residuals unless they are below ``in_full_below``."""
        point = Point(plan.x, plan.multipliers * self.problem.priced, np.zeros(len(plan.x)))
        model = self.whole.evaluator(self.whole.program.values(numbers))
        report = check_if_close(model, point, in_full_below, tolerance)
        if report.error > tolerance:
            # A simulation, unlike a subsolver, can cross bounds.
            report.point.x, report.cost = plan.x, plan.cost
            report.feasibility = max(report.feasibility, plan.violation)
        return self.problem.merged_report([self.whole.program], [report])

    def with_plan(self, numbers: ModelValues, x: Array) -> ModelValues:
        values = numbers.values.copy()
        values[self.whole.program.variables] = x
        return replace(numbers, values=values)

    def _feasible_point(
        self, start: EvaluatedPoint, is_move: Mask, call: SolveCall[Options]
    ) -> EvaluatedPoint:
        cost, deadline = start.cost.typical, call.log.deadline
        holding = ProximalTerm(_HOLDING * cost * is_move / start.scales**2, start.x)
        task = SubsolverTask(start, None, _COST_SCALE * cost, _FEASIBLE, holding, deadline=deadline)
        if gives_up_early := call.shortcut is Shortcut.GIVE_UP_EARLY:
            task.max_iter = settings.WARM_ITERATIONS
        run = subsolver_of(call.options).solve(task)[-1]
        reached = start.instance.at(run.point.x)
        if run.status is Status.SOLVED:
            return reached
        status = Status.GAVE_UP if gives_up_early else self._confirmed(run.status, reached, call)
        row = self.problem.row_name(self.whole.program, reached.worst_violation[1])
        raise NoFeasiblePlan(status, explain_failure("The model", status, row, run.message))

    def _confirmed(self, claim: Status, point: EvaluatedPoint, call: SolveCall[Options]) -> Status:
        """A subsolver's claim only stands if the interior point finds evidence for it."""
        if claim not in (Status.INFEASIBLE, Status.UNBOUNDED):
            return Status.FAILED if claim is Status.ITERATION_LIMIT else claim
        goal, is_suspect = Goal(call.options.tol, self.problem.priced), claim is Status.INFEASIBLE
        found = second_opinion(point.instance, point.x, goal, call.log.deadline, is_suspect)
        if found.status is claim:
            return claim
        return Status.TIME_LIMIT if call.log.seconds_left < 0 else Status.FAILED
