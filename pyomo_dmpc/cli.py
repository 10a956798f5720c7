"""The ``dmpc`` command."""

import ast
import json
import math
import runpy
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from inspect import getdoc
from pathlib import Path
from typing import Any

import click
import pyomo.environ as pyo

import dmpc_flowsheets
from pyomo_dmpc.modeling.options import unknown_option
from pyomo_dmpc.modeling.problem import require_concrete

REFERENCE = "dmpc.ipopt"
_as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of tables.")


@click.group()
@click.version_option(package_name="pyomo-dmpc")
def main() -> None:
    """Distributed optimisation and control of Pyomo flowsheets.

    MODEL is a bundled flowsheet, or file.py:function for a function that returns a model.
    Either takes arguments, as in 'tank_ring(16)'.
    """


@main.command("list")
def list_flowsheets() -> None:
    """List the bundled flowsheets."""
    from pyomo_dmpc.report.terminal import show_table

    docs = {name: getdoc(getattr(dmpc_flowsheets, name)) or "" for name in dmpc_flowsheets.__all__}
    rows = [(name, doc.splitlines()[0].replace("``", "")) for name, doc in docs.items()]
    show_table(["flowsheet", "what it is"], rows)


@main.command()
@click.argument("model")
@_as_json
def inspect(model: str, as_json: bool) -> None:
    """Show each subsystem's size, degrees of freedom and scaling."""
    from pyomo_dmpc.plugins.inspection import inspect_subsystems
    from pyomo_dmpc.report.terminal import show_subsystems

    with _working():
        records = inspect_subsystems(_builder(model)())
    if as_json:
        _print_json({"model": model, "subsystems": records})
    else:
        show_subsystems(records, in_detail=True)


@main.command()
@click.argument("model")
@click.option("--solver", default="dmpc.ellada", show_default=True, help="Any Pyomo solver.")
@click.option(
    "--steps",
    type=click.IntRange(min=0),
    help="Samples in closed loop; 0 solves once.  [default: 60 if the model can be controlled]",
)
@click.option("--workers", type=click.IntRange(min=1), help="Local processes for the subsystems.")
@_as_json
def run(model: str, solver: str, steps: int | None, workers: int | None, as_json: bool) -> None:
    """Control or optimise MODEL, and compare with the centralised solver.

    A model whose inputs are declared with hold_input runs in closed loop. The exit status is
    1 if a solve finds no optimum.
    """
    from pyomo_dmpc.plugins.inspection import inspect_subsystems
    from pyomo_dmpc.report.terminal import show_subsystems, show_table

    solver = f"dmpc.{solver}" if f"dmpc.{solver}" in pyo.SolverFactory else solver
    with _working():
        build = _builder(model)
        built = build()
        subsystems = inspect_subsystems(built)
        steps = _default_steps(built) if steps is None else steps
        measure = partial(_closed_loop, steps=steps) if steps else _solve_once
        runs = [measure(built, solver, {"workers": workers} if workers else {})]
        if solver != REFERENCE:
            runs.append(measure(build(), REFERENCE, {}))
    if as_json:
        _print_json({"model": model, "steps": steps, "subsystems": subsystems, "runs": runs})
    else:
        show_subsystems(subsystems, in_detail=False)
        per = " per step" if steps else ""
        show_table(
            [
                "solver",
                "closed-loop cost" if steps else "cost",
                f"rounds{per}",
                f"ms{per}",
                "status",
            ],
            [
                [
                    r["solver"],
                    r["cost"],
                    round(r["rounds"], 1),
                    round(1e3 * r["seconds"]),
                    r["status"],
                ]
                for r in runs
            ],
        )
        if len(runs) == 2 and all(r["optimal"] for r in runs) and runs[1]["cost"]:
            difference = abs(runs[0]["cost"] / runs[1]["cost"] - 1)
            click.echo(f"The cost differs from the centralised one by {100 * difference:.2g} %.")
    sys.exit(0 if runs[0]["optimal"] else 1)


def _default_steps(model: Any) -> int:
    from pyomo_dmpc.control.controller import Controller
    from pyomo_dmpc.modeling.collocation import held_inputs

    if not held_inputs(model):
        return 0
    try:
        Controller(model)
    except ValueError as error:
        click.echo(f"Solving once, not in closed loop. {error}", err=True)
        return 0
    return 60


def _closed_loop(model: Any, solver: str, options: dict[str, Any], steps: int) -> dict[str, Any]:
    from pyomo_dmpc.control.controller import Controller
    from pyomo_dmpc.control.simulation import simulate
    from pyomo_dmpc.report.terminal import progress

    controller = Controller(model, solver=solver, **options)
    with progress(solver, steps) as advance:
        frame = simulate(controller, steps, callback=advance).to_frame()
    return {
        "solver": solver,
        "cost": float(frame["cost"].sum()),
        "rounds": float(frame["rounds"].mean()),
        "seconds": float(frame["step_time"].mean()),
        "optimal": bool(frame["optimal"].all()),
        "status": f"{frame['optimal'].sum()} of {steps} optimal",
    }


def _solve_once(model: Any, solver: str, options: dict[str, Any]) -> dict[str, Any]:
    from pyomo_dmpc.nlp.outside import named_solver

    chosen, started = named_solver(solver, "solver"), time.perf_counter()
    results = chosen.solve(model, **options)
    elapsed, optimal = time.perf_counter() - started, pyo.check_optimal_termination(results)
    objectives = model.component_data_objects(pyo.Objective, active=True)
    return {
        "solver": solver,
        "cost": float(sum(map(pyo.value, objectives))) if optimal else math.nan,
        "rounds": getattr(results.__dict__.get("dmpc"), "rounds", 0),
        "seconds": elapsed,
        "optimal": optimal,
        "status": str(results.solver.termination_condition),
    }


def _builder(text: str) -> Callable[[], Any]:
    """The function that builds the model that ``text`` names."""
    path, _, call = text.rpartition(".py:")
    if text.endswith(".py"):
        raise ValueError(f"Name the function that builds the model, as in {text}:build.")
    try:
        node = ast.parse(call, mode="eval").body
        called = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        name = ast.unparse(called.func)
        arguments = [ast.literal_eval(argument) for argument in called.args]
        keywords = {str(item.arg): ast.literal_eval(item.value) for item in called.keywords}
    except (SyntaxError, ValueError):
        raise ValueError(
            f"Cannot read '{call}'. Write a name, or a call with plain values."
        ) from None
    functions = {name: getattr(dmpc_flowsheets, name) for name in dmpc_flowsheets.__all__}
    if path:
        file = Path(f"{path}.py")
        if not file.is_file():
            raise ValueError(f"There is no file '{file}'. Check the path.")
        sys.path.insert(0, str(file.resolve().parent))
        functions = {
            key: found
            for key, found in runpy.run_path(str(file)).items()
            if key == name or getattr(found, "__module__", "") == "<run_path>"
        }
    if name not in functions:
        owner, kind = (f"{path}.py", "function") if path else ("dmpc", "flowsheet")
        raise unknown_option(name, functions, owner, kind)

    def build() -> Any:
        model = functions[name](*arguments, **keywords)
        require_concrete(model)
        return model

    return build


@contextmanager
def _working() -> Iterator[None]:
    """Keep standard output for the results, and show input errors without a traceback."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (ValueError, TypeError, ImportError, RuntimeError) as error:
        raise click.ClickException(str(error)) from error


def _print_json(record: dict[str, Any]) -> None:
    # JSON has no NaN or infinity.
    click.echo(json.dumps(json.loads(json.dumps(record), parse_constant=lambda _: None), indent=2))
