"""Hand an outcome to the user: values, duals, and Pyomo's results objects."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader, SolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolverStatus
from pyomo.opt import TerminationCondition as LegacyCondition

from pyomo_dmpc.core.optimality.check import KktReport
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.numbers import Numbers
from pyomo_dmpc.modeling.values import read_values, write_values
from pyomo_dmpc.plugins.session import Outcome, Session

logger = logging.getLogger("pyomo.dmpc")

CONDITION = {
    Status.SOLVED: TerminationCondition.convergenceCriteriaSatisfied,
    Status.APPROXIMATE: TerminationCondition.unknown,
    Status.INACCURATE: TerminationCondition.unknown,
    Status.REAL_TIME: TerminationCondition.unknown,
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

    def __init__(self, session: Session, numbers: Numbers, verdict: KktReport) -> None:
        self._session, self._numbers, self._verdict = session, numbers, verdict
        self._algebra, self._problem = session.algebra, session.algebra.problem
        self._pyomo_model = self._problem.model

    def get_number_of_solutions(self) -> int:
        return 1

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        variables, values = self._values()
        if vars_to_load is not None:
            variables, values = (
                list(vars_to_load),
                np.array([*self.get_vars(vars_to_load).values()]),
            )
        StaleFlagManager.mark_all_as_stale()
        write_values(variables, values)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        variables, values = self._values()
        return _chosen(ComponentMap(zip(variables, values.tolist(), strict=True)), vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Any:
        session, sign = self._session, self._problem.sign
        multipliers = (-sign * self._verdict.point.y).tolist()
        duals = dict(zip(self._problem.constraints, multipliers, strict=True))
        duals |= session.coupling_duals(self._verdict, self._numbers)
        return duals if cons_to_load is None else {row: duals[row] for row in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        costs = -self._problem.sign * self._verdict.point.z[self._session.solved]
        found = ComponentMap(zip(self._session.solved_variables, costs.tolist(), strict=True))
        found.update((copy.variable, 0.0) for copy in self._problem.copies)
        return _chosen(found, vars_to_load)

    def _values(self) -> tuple[list[Any], Any]:
        session, copies = self._session, self._problem.copies
        values, followed = self._verdict.point.x, session.followed
        copied = np.where(
            followed >= 0, values[followed], read_values([c.original for c in copies])
        )
        variables = session.solved_variables + [copy.variable for copy in copies]
        return variables, np.append(values[session.solved], copied)


def _chosen(found: Any, variables: Sequence[Any] | None) -> Any:
    return found if variables is None else ComponentMap((v, found[v]) for v in variables)


def deliver(
    name: str,
    session: Session,
    numbers: Numbers,
    outcome: Outcome,
    config: Any,
    timing: dict[str, float],
    in_loop: bool,
) -> Any:
    """Build the results, and load the solution if the options ask for it."""
    # A controller that was given a weaker stopping test applies what passes it.
    finished = outcome.status in _FINISHED or (in_loop and outcome.status is Status.APPROXIMATE)
    verdict, problem = outcome.verdict, session.algebra.problem
    results = Results()
    results.solver_name, results.solver_config = name, config
    results.termination_condition = CONDITION[outcome.status]
    results.extra_info.message = outcome.message
    results.extra_info.dmpc = Report(
        outcome.iterations,
        outcome.rounds,
        outcome.primal_residual,
        outcome.dual_residual,
        np.inf if verdict is None else verdict.error,
        timing,
        outcome.steps,
        outcome.history,
        outcome.message,
        finished and verdict is not None and bool(np.isfinite(verdict.point.x).all()),
        outcome.failures,
    )
    is_offered = outcome.status in _WORTH_LOADING or getattr(config, "keep_last_point", False)
    if verdict is None or not is_offered or not np.isfinite(verdict.point.x).all():
        results.solution_loader = NoSolutionSolutionLoader(problem.model, outcome.message)
    else:
        results.solution_loader = Loader(session, numbers, verdict)
        results.incumbent_objective = problem.sign * verdict.cost
        feasible = verdict.feasibility <= config.tol
        results.solution_status = SolutionStatus.feasible if feasible else SolutionStatus.infeasible
    if outcome.status is Status.SOLVED:
        results.solution_status = SolutionStatus.optimal
    elif config.raise_exception_on_nonoptimal_result:
        raise NoOptimalSolutionError(f"{name} found no optimum. {outcome.message}")
    elif not finished:
        logger.warning("%s found no optimum. %s", name, outcome.message)
    for stream in config.tee:
        print(outcome.message, file=stream)
    if config.load_solutions and results.incumbent_objective is not None:
        results.solution_loader.load_solution()
    return results


def as_legacy(results: Any, model: Any) -> Any:
    """The ``SolverResults`` that ``pyomo.environ.SolverFactory`` users expect."""
    legacy, solution = LegacySolverWrapper._map_results(None, model, results)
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
