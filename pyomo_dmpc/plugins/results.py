"""Hand an outcome to the user: values, duals, and Pyomo's results objects."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader, SolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core import Objective
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolverStatus
from pyomo.opt import TerminationCondition as LegacyCondition

from pyomo_dmpc.coordination.control_loop import ControlLoop
from pyomo_dmpc.coordination.coupling_duals import coupling_duals
from pyomo_dmpc.coordination.options import NlpOptions
from pyomo_dmpc.coordination.session import Outcome, SolveCall
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core.arrays import Array, joined
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.components import active_components
from pyomo_dmpc.modeling.value_access import read_values, write_values
from pyomo_dmpc.modeling.values.model_values import ModelValues

logger = logging.getLogger("pyomo.dmpc")

CONDITION = {
    Status.SOLVED: TerminationCondition.convergenceCriteriaSatisfied,
    Status.APPROXIMATE: TerminationCondition.unknown,
    Status.INACCURATE: TerminationCondition.unknown,
    Status.REAL_TIME: TerminationCondition.unknown,
    Status.GAVE_UP: TerminationCondition.unknown,
    Status.BASELINE: TerminationCondition.unknown,
    Status.UNSETTLED: TerminationCondition.iterationLimit,
    Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.STOPPED: TerminationCondition.interrupted,
    Status.INFEASIBLE: TerminationCondition.locallyInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.EVALUATION_ERROR: TerminationCondition.error,
    Status.DIVERGED: TerminationCondition.error,
    Status.FAILED: TerminationCondition.error,
}
#: The endings of methods that promise no optimum, and did what they promise.
_FINISHED = (Status.REAL_TIME, Status.BASELINE, Status.UNSETTLED)
# The last point of any other run would be a worse start than the user's own values.
_WORTH_LOADING = (
    Status.SOLVED,
    Status.APPROXIMATE,
    Status.INACCURATE,
    *_FINISHED,
    Status.ITERATION_LIMIT,
    Status.TIME_LIMIT,
    Status.STOPPED,
)


@dataclass
class Report:
    """``results.dmpc``.

    Attributes
    ----------
    iterations : int
    rounds : int
        Every exchange with the subsystems, for start-up and trial steps too. A KKT check of ADMM
        or ELLADA counts as one, though between workers it takes dozens of short messages.
    primal_residual, dual_residual : float
        The relative mismatch between copies, and the relative imbalance of their prices.
    kkt_error : float
        Of the undivided problem. The result is optimal only if this is at most ``tol``.
    steps : dict
        How many iterations took each kind of step, by the names in ``history["step"]``, and
        under ``"correction"`` how many Newton corrections the KKT check applied.
    history : pandas.DataFrame
        A row for each iteration.
    timing : dict
        Seconds: ``read``, ``compile``, ``solve`` (of which ``subsystems``) and ``total``.
    """

    iterations: int
    rounds: int
    primal_residual: float
    dual_residual: float
    kkt_error: float
    timing: dict[str, float]
    steps: dict[str, int]
    _records: list[dict[str, Any]] = field(repr=False)
    _message: str = field(repr=False)
    _finished: bool = field(repr=False)
    _failures: int = field(repr=False)

    def _repr_html_(self) -> str:
        from pyomo_dmpc.report.markup import element, table

        titles = ["iterations", "rounds", "KKT error", "seconds"]
        row = [self.iterations, self.rounds, self.kkt_error, round(self.timing["total"], 3)]
        return element("p", self._message) + table(titles, [row])

    @cached_property
    def history(self) -> Any:
        import pandas as pd

        return pd.DataFrame(self._records)


class Loader(SolutionLoader):
    """Inside, ``L = sign * f + y'c``. Pyomo's dual is ``-sign * y``."""

    def __init__(self, whole: WholeProblem, numbers: ModelValues, solution: Point) -> None:
        self._whole, self._numbers, self._solution = whole, numbers, solution
        self._problem = whole.expressions.problem
        self._pyomo_model, self._objective = self._problem.model, self._problem.objective

    def get_number_of_solutions(self) -> int:
        return 1

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        variables, values = self._values()
        if vars_to_load is not None:
            variables = list(vars_to_load)
            values = np.array(list(self.get_vars(variables).values()))
        StaleFlagManager.mark_all_as_stale()
        write_values(variables, values)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        variables, values = self._values()
        return _chosen(ComponentMap(zip(variables, values.tolist(), strict=True)), vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Any:
        multipliers = (-self._problem.sign * self._solution.y).tolist()
        duals = dict(zip(self._problem.constraints, multipliers, strict=True))
        duals |= coupling_duals(self._whole, self._solution, self._numbers)
        return duals if cons_to_load is None else {row: duals[row] for row in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        costs = -self._problem.sign * self._solution.z[self._whole.solved]
        found = ComponentMap(zip(self._whole.solved_variables, costs.tolist(), strict=True))
        found.update((copy.variable, 0.0) for copy in self._problem.copies)
        return _chosen(found, vars_to_load)

    def _values(self) -> tuple[list[Any], Any]:
        whole, copies = self._whole, self._problem.copies
        values = self._solution.x
        copied, others = values[whole.followed], (whole.followed < 0).nonzero()[0]
        copied[others] = read_values([copies[i].original for i in others.tolist()])
        return whole.solved_variables + whole.copies, joined(values[whole.solved], copied)


def _chosen(found: Any, variables: Sequence[Any] | None) -> Any:
    return found if variables is None else ComponentMap((v, found[v]) for v in variables)


@dataclass
class StepResults:
    """Stands for Pyomo's results, which take as long to build as a small plant takes to solve."""

    #: Whether the plan may be applied, as that of a real-time step may without being optimal.
    is_usable: bool
    #: The last point if it is worth having, or else the start.
    plan: Array
    #: Whether the model's variables hold it.
    is_loaded: bool
    build: Callable[[], Any]

    @cached_property
    def results(self) -> Any:
        return self.build()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.results, name)


@dataclass
class Delivery:
    """An outcome on its way to whoever asked for it."""

    name: str
    problem: WholeProblem
    call: SolveCall[NlpOptions]
    outcome: Outcome
    config: SolverConfig
    timing: dict[str, float]
    started_at: datetime

    def to_user(self) -> Any:
        """Build the results, and load the solution if the options ask for it."""
        self._announce(self.outcome.status in _FINISHED)
        results = self._results()
        if self.call.options.load_solutions and self._offered is not None:
            results.solution_loader.load_solution()
        return results

    def to_loop(self, loop: ControlLoop, suffixes: list[Any]) -> StepResults:
        # A controller that was given a weaker stopping test applies what passes it.
        status, whole = self.outcome.status, self.problem
        is_finished = status in _FINISHED or status is Status.APPROXIMATE
        self._announce(is_finished or loop.is_preparing or status is Status.GAVE_UP)
        if (report := self._offered) is None:
            return StepResults(False, loop.start, False, self._results)
        if is_loaded := self.call.options.load_solutions and not loop.is_preparing:
            loader = Loader(whole, self.call.numbers, report.point)
            loader.load_vars()
            if any(suffix.import_enabled() for suffix in suffixes):
                loader.load_import_suffixes()
        plan = loop.plan_with(whole.expressions, whole.solved, report.point.x)
        return StepResults(status is Status.SOLVED or is_finished, plan, is_loaded, self._results)

    @cached_property
    def _offered(self) -> KktReport | None:
        """The last point, if it is worth loading."""
        report, is_wanted = self.outcome.report, self.call.options.keep_last_point
        if not (report.has_point and (self.outcome.status in _WORTH_LOADING or is_wanted)):
            return None
        return report if np.isfinite(report.point.x).all() else None

    def _announce(self, is_expected: bool) -> None:
        outcome = self.outcome
        if outcome.status is not Status.SOLVED:
            if self.call.options.raise_exception_on_nonoptimal_result:
                raise NoOptimalSolutionError(f"{self.name} found no optimum. {outcome.message}")
            if not is_expected:
                logger.warning("%s found no optimum. %s", self.name, outcome.message)
        for stream in self.call.options.tee:
            print(outcome.message, file=stream)

    def _results(self) -> Any:
        outcome, report, problem = self.outcome, self._offered, self.problem.expressions.problem
        results = Results()
        results.solver_name, results.solver_config = self.name, self.config
        results.termination_condition = CONDITION[outcome.status]
        results.timing_info.start_timestamp = self.started_at
        results.timing_info.wall_time = self.timing.get("total", 0.0)
        results.extra_info.message = outcome.message
        results.extra_info.dmpc = Report(
            outcome.iterations,
            outcome.rounds,
            outcome.primal_residual,
            outcome.dual_residual,
            outcome.report.error,
            self.timing,
            outcome.steps,
            outcome.history,
            outcome.message,
            outcome.status in _FINISHED and report is not None,
            outcome.failures,
        )
        if report is None:
            results.solution_loader = NoSolutionSolutionLoader(problem.model, outcome.message)
            return results
        results.solution_loader = Loader(self.problem, self.call.numbers, report.point)
        results.incumbent_objective = problem.sign * report.cost
        feasible = report.feasibility <= self.call.options.tol
        results.solution_status = SolutionStatus.feasible if feasible else SolutionStatus.infeasible
        if outcome.status is Status.SOLVED:
            results.solution_status = SolutionStatus.optimal
        return results


def as_legacy(results: Any, model: Any) -> Any:
    """The ``SolverResults`` that ``pyomo.environ.SolverFactory`` users expect."""
    if isinstance(results, StepResults):
        return replace(results, build=lambda: as_legacy(results.results, model))
    # Pyomo would walk through all blocks twice, only to find the objective.
    if isinstance(loader := results.solution_loader, Loader):
        objectives = [] if loader._objective is None else [loader._objective]
    else:
        groups = active_components(model)[Objective]
        objectives = [o for group in groups for o in group.values() if o.active]
    stand_in = SimpleNamespace(component_data_objects=lambda *_, **__: objectives[:1])
    legacy, solution = LegacySolverWrapper._map_results(None, stand_in, results)
    if not results.solver_config.load_solutions:
        LegacySolverWrapper._solution_handler(None, False, model, results, legacy, solution)
    solver = legacy.solver
    solver.name = results.solver_name
    solver.message = solver.termination_message = results.extra_info.message
    solver.wallclock_time = results.timing_info.wall_time
    if results.termination_condition is TerminationCondition.unknown:
        solver.status, solver.termination_condition = SolverStatus.warning, LegacyCondition.other
    elif solver.termination_condition == LegacyCondition.resourceInterrupt:
        solver.termination_condition = LegacyCondition.userInterrupt
    # As an ordinary attribute it would be declared, and break results.write().
    legacy.__dict__["dmpc"] = results.extra_info.dmpc
    return legacy
