"""The work of ``dmpc run``."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import pyomo.environ as pyo

from pyomo_dmpc.cli.models import DEFAULT_STEPS, REFERENCE, model_of
from pyomo_dmpc.control.controller import Controller
from pyomo_dmpc.control.planning.solving import report_of
from pyomo_dmpc.control.simulation.closed_loop import compare
from pyomo_dmpc.control.simulation.runs import INTERRUPTED, Run
from pyomo_dmpc.coordination.inspection import inspect_subsystems, subsystem_graph
from pyomo_dmpc.modeling.collocation import held_inputs
from pyomo_dmpc.nlp.subsolvers.pyomo_solver import named_solver
from pyomo_dmpc.report.terminal import show_subsystems, show_table

#: Smaller costs are rounding errors as a rule, and their ratio means nothing.
_AT_REST = 1e-10
#: The shell's exit status for a command that Ctrl-C has ended.
_EXIT_INTERRUPTED = 130


class SolverComparison:
    """Runs the user's ``solvers``, and then the ``others``, on what ``build`` returns.

    That is a model or a controller. With ``steps`` each solver runs in closed loop, and with zero
    it solves once. ``runs`` gets a row of results for each.
    """

    def __init__(
        self,
        build: Callable[[], Any],
        solvers: list[str],
        others: list[str],
        steps: int | None,
        workers: int | None,
        report: Path | None,
    ) -> None:
        if report is not None:
            from pyomo_dmpc.report.page import check_destination

            check_destination(report)
        self._build, self._built, self._report = build, build(), report
        self._model = model_of(self._built)
        self.steps = self._default_steps() if steps is None else steps
        #: The user's own controller, if it runs as it is.
        self._own_controller = (
            self._built if self._built is not self._model and not solvers else None
        )
        if not solvers and not (self._own_controller and self.steps):
            solvers = ["dmpc.ellada"]
        self._solvers: dict[str, dict[str, Any]] = {name: {} for name in solvers + others}
        for name, options in self._solvers.items():
            named_solver(name, "solver")
            if workers and name.startswith("dmpc.") and name != REFERENCE:
                options["workers"] = workers
        self.subsystems = inspect_subsystems(self._model)
        self.runs: list[dict[str, Any]] = []
        self.exit_status = 0

    def run(self) -> None:
        if self.steps:
            self._closed_loops()
        else:
            self._single_solves()
        if self.exit_status == 0 and not self.runs[0]["finished"]:
            self.exit_status = 1
        if self._report is not None:
            click.echo(f"Wrote {self._report}", err=True)

    def _default_steps(self) -> int:
        if self._built is self._model:
            if not held_inputs(self._model):
                return 0
            try:
                Controller(self._model)
            except ValueError as error:
                click.echo(f"Solving once, not in closed loop. {error}", err=True)
                return 0
        return DEFAULT_STEPS

    def _closed_loops(self) -> None:
        own = self._own_controller
        controllers = {} if own is None else {own._label: own}
        for name, options in self._solvers.items():
            if name not in controllers:
                controllers[name] = self._controller(name, options)
        comparison = compare(controllers, self.steps, progress=True)
        self.runs = [self._summary(name, run) for name, run in comparison.runs.items()]
        if any(run.stopped == INTERRUPTED for run in comparison.runs.values()):
            self.exit_status = _EXIT_INTERRUPTED
        if self._report is not None:
            comparison.report(self._report)

    def _controller(self, solver: str, options: dict[str, Any]) -> Controller:
        if self._built is self._model:
            return Controller(self._model, solver=solver, **options)
        if isinstance(self._built, Controller):
            return self._built._with_solver(solver, options)
        # Any other kind of controller is compared with an MPC of the same inputs and schedule.
        horizon = self._built._horizon
        inputs = [series.name for series in horizon.inputs]
        twin = Controller(self._model, inputs, horizon.sample_time, solver, **options)
        twin._known.schedule = self._built._schedule
        return twin

    def _summary(self, solver: str, run: Run) -> dict[str, Any]:
        frame = run.to_frame()
        optimal = int(frame["optimal"].sum())
        failed = int(frame["flags"].str.contains(r"(?:^|, )(?:failed|late|relaxed)\b").sum())
        status = f"{optimal} of {self.steps} optimal"
        if optimal == 0 and not failed and not run.stopped:
            status = "seeks no optimum"
        return {
            "solver": solver,
            "cost": math.nan if run.stopped else run.cost,
            "rounds": float(frame["rounds"].mean()),
            "seconds": float(frame["step_time"].mean()),
            "optimal": optimal == self.steps,
            "finished": not failed and not run.stopped,
            "status": status,
        }

    def _single_solves(self) -> None:
        histories = []
        for number, (name, options) in enumerate(self._solvers.items()):
            model = model_of(self._build()) if number else self._model
            solver, started = named_solver(name, "solver"), time.perf_counter()
            results = solver.solve(model, **options)
            elapsed, report = time.perf_counter() - started, report_of(results)
            optimal = pyo.check_optimal_termination(results)
            finished = optimal or getattr(report, "_finished", False)
            objectives = model.component_data_objects(pyo.Objective, active=True)
            self.runs.append(
                {
                    "solver": name,
                    "cost": float(sum(map(pyo.value, objectives))) if finished else math.nan,
                    "rounds": getattr(report, "rounds", 0),
                    "seconds": elapsed,
                    "optimal": optimal,
                    "finished": finished,
                    "status": str(results.solver.termination_condition),
                }
            )
            histories.append({"history": getattr(report, "history", None)})
        if self._report is not None:
            from pyomo_dmpc.report.page import solve_page, write_page

            solves = [run | history for run, history in zip(self.runs, histories, strict=True)]
            graph = subsystem_graph(self.subsystems)
            write_page(self._report, solve_page(self._model.name, solves, graph))


def show(job: SolverComparison) -> None:
    show_subsystems(job.subsystems, in_detail=False)
    cost, per = ("closed-loop cost", " per step") if job.steps else ("cost", "")
    rows = []
    for run in job.runs:
        rounds, milliseconds = round(run["rounds"], 1), round(1e3 * run["seconds"], 1)
        rows.append([run["solver"], run["cost"], rounds, milliseconds, run["status"]])
    show_table(["solver", cost, f"rounds{per}", f"ms{per}", "status"], rows)
    central = next((run for run in job.runs if run["solver"] == REFERENCE), None)
    if all(abs(run["cost"]) < _AT_REST for run in job.runs):
        click.echo(f"Every cost is below {_AT_REST:g}, as of a plant at rest. None is compared.")
    elif central is not None and central["optimal"] and central["cost"]:
        for run in job.runs:
            if run is not central and run["finished"]:
                change = 100 * (run["cost"] - central["cost"]) / abs(central["cost"])
                click.echo(f"{run['solver']} costs {change:+.3g} % against the centralised solver.")
