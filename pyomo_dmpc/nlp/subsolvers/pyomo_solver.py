"""Any Pyomo solver as the subsolver.

Each solve writes the scaled subproblem as a small Pyomo model of its own, so the user's
model is never touched.
"""

import math
import time
from collections.abc import Mapping
from difflib import get_close_matches
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import legacy_termination_condition_map
from pyomo.opt import TerminationCondition as Condition

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.scaling import Scaling
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.expressions.shapes import rebuild
from pyomo_dmpc.nlp.operations import PYOMO_OPERATIONS
from pyomo_dmpc.nlp.subsolvers.active_set_newton import polish
from pyomo_dmpc.nlp.subsolvers.task import SubsolverRun, SubsolverTask

_STATUS = {
    Condition.optimal: Status.SOLVED,
    Condition.locallyOptimal: Status.SOLVED,
    Condition.globallyOptimal: Status.SOLVED,
    Condition.infeasible: Status.INFEASIBLE,
    Condition.unbounded: Status.UNBOUNDED,
    Condition.maxIterations: Status.ITERATION_LIMIT,
}


class PyomoSubsolver:
    """Solves exactly and without a barrier: neither can be asked of an arbitrary solver."""

    def __init__(self, solver: Any, options: Mapping[str, Any]) -> None:
        self._solver = named_solver(solver, "subsolver") if isinstance(solver, str) else solver
        self._name = solver if isinstance(solver, str) else getattr(solver, "name", repr(solver))
        self._given, self._options = solver, dict(options)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker looks a named solver up for itself."""
        return PyomoSubsolver, (self._given, self._options)

    def solve(self, task: SubsolverTask) -> list[SubsolverRun]:
        scaling = task.start.scaling(task.smallest_scales)
        gentler = max(task.cost_scale * settings.LARGEST_SLOPE, task.largest_force(scaling))
        attempts = []
        # An unknown solver may suit another scaling: a flatter cost is tried next, and then none.
        for way in ((scaling, task.cost_scale), (scaling, gentler), (scaling.none(), 1.0)):
            attempts.append(self._attempt(task, *way))
            if attempts[-1].status in (Status.SOLVED, Status.TIME_LIMIT):
                break
        return attempts

    def _attempt(self, task: SubsolverTask, scaling: Scaling, cost_scale: float) -> SubsolverRun:
        start = Point(task.start.x, np.zeros(len(scaling.rows)), np.zeros(len(task.start.x)))
        if time.monotonic() > task.deadline:
            return SubsolverRun(Status.TIME_LIMIT, start, "time limit")
        try:
            model = _scaled_model(task, scaling, cost_scale)
        except (ArithmeticError, ValueError) as error:
            return SubsolverRun(Status.EVALUATION_ERROR, start, repr(error))
        try:
            # A failed attempt is reported once, by the coordinator.
            with LoggingIntercept(None, "pyomo"):
                condition = self._call(model)
        except (ApplicationError, PyomoException, RuntimeError, ValueError) as error:
            return SubsolverRun(Status.FAILED, start, f"{self._name} raised {error!r}", raised=True)
        status, message = _STATUS.get(condition, Status.FAILED), f"{self._name}: {condition}"
        x: Array = scaling.variables * [variable.value for variable in model.x.values()]
        if status is not Status.SOLVED:
            return SubsolverRun(status, Point(x, start.y, start.z), message)
        return SubsolverRun(status, polish(task, x), message)

    def _call(self, model: Any) -> Any:
        solver = self._solver
        if isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper):
            results = solver.solve(
                model,
                load_solutions=False,
                raise_exception_on_nonoptimal_result=False,
                solver_options=self._options,
            )
            condition = legacy_termination_condition_map[results.termination_condition]
            if _STATUS.get(condition) is Status.SOLVED:
                results.solution_loader.load_vars()
            return condition
        if hasattr(solver, "set_instance"):
            solver.set_instance(model)
        keywords = {"options": self._options} if self._options else {}
        results = solver.solve(model, load_solutions=False, **keywords)
        condition = results.solver.termination_condition
        if _STATUS.get(condition) in (Status.SOLVED, Status.INFEASIBLE) and len(results.solution):
            model.solutions.load_from(results)
        return condition


def named_solver(name: str, option: str) -> Any:
    # Solvers from other packages register on import; pyomo_<name> is their convention.
    if name not in pyo.SolverFactory and name.isidentifier() and find_spec(f"pyomo_{name}"):
        import_module(f"pyomo_{name}")
    with LoggingIntercept(None, "pyomo"):
        solver = pyo.SolverFactory(name)
        if not solver.available(exception_flag=False):
            close = get_close_matches(name, list(pyo.SolverFactory), n=1)
            advice = f"Did you mean '{close[0]}'?" if close and close != [name] else "Install it."
            raise ValueError(
                f"The {option} '{name}' is not available. {advice} "
                f"Or leave out {option}=, to take the default."
            )
    return solver


def _scaled_model(task: SubsolverTask, scaling: Scaling, cost_scale: float) -> Any:
    """The subproblem in scaled variables ``model.x``, rebuilt from the shapes of its rows."""
    instance, scales = task.start.instance, scaling.variables
    data, program = instance.data, instance.program
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(scales)))
    starts = np.column_stack([data.lower, data.upper, task.start.x]) / scales[:, None]
    for variable, (lower, upper, start) in zip(model.x.values(), starts.tolist(), strict=True):
        variable.bounds = (lower, upper)
        variable.set_value(start, skip_validation=True)
    symbols = [scale * x for scale, x in zip(scales.tolist(), model.x.values(), strict=True)]
    symbols += data.parameters.tolist()

    # The last list holds the terms of the cost.
    terms: list[list[Any]] = [[] for _ in range(len(scaling.rows) + 1)]
    for group in program.groups:
        for row, slots in zip(group.rows.tolist(), group.slots.tolist(), strict=True):
            terms[row].append(rebuild(group.shape, [symbols[i] for i in slots], PYOMO_OPERATIONS))
    model.rows = pyo.ConstraintList()
    limits = np.column_stack([data.row_lower, data.row_upper]) / scaling.rows[:, None]
    for row, size, (lower, upper) in zip(
        terms, scaling.rows.tolist(), limits.tolist(), strict=False
    ):
        body = pyo.quicksum(row) / size
        if not pyo.is_constant(body) and (math.isfinite(lower) or math.isfinite(upper)):
            model.rows.add(body == lower if lower == upper else (lower, body, upper))

    cost = program.sign * pyo.quicksum(terms[-1]) / cost_scale
    if task.proximal is not None:
        weight = task.proximal.weight * scales**2 / cost_scale
        target = task.proximal.target / scales
        cost += pyo.quicksum(
            float(weight[i]) / 2 * (model.x[i] - float(target[i])) ** 2
            for i in np.flatnonzero(weight).tolist()
        )
    model.cost = pyo.Objective(expr=cost)
    return model
