"""The ``dmpc`` command."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from inspect import getdoc
from pathlib import Path
from typing import Any

import click
import pyomo.environ as pyo

import dmpc_flowsheets
from pyomo_dmpc.cli.models import DEFAULT_STEPS, REFERENCE, builder, model_of

BASELINES = ("dmpc.decentralized", "dmpc.noncooperative")
_FILE = click.Path(path_type=Path)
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
@click.option("--splits/--no-splits", default=True, help="Compare ways to split it.  [default: on]")
@click.option("--measure", is_flag=True, help="Solve each split, for its rounds and time.")
@click.option("--plot", type=_FILE, help="Draw the recommended split: a PNG, SVG or PDF file.")
@click.option("--save", type=_FILE, help="Write the recommended split as JSON.")
@_as_json
def inspect(
    model: str, splits: bool, measure: bool, plot: Path | None, save: Path | None, as_json: bool
) -> None:
    """Show each subsystem's size, freedom and scaling, and compare other splits."""
    from pyomo_dmpc.coordination.inspection import inspect_subsystems
    from pyomo_dmpc.plugins.compare_splits import compare_splits
    from pyomo_dmpc.report.page import check_destination
    from pyomo_dmpc.report.terminal import show_splits, show_subsystems

    with _results_only_on_stdout():
        if not splits and (measure or plot or save):
            raise ValueError("--measure, --plot and --save need the splits. Leave out --no-splits.")
        if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise ValueError(f"Cannot draw to '{plot}'. End the name in .png, .svg or .pdf.")
        for path in filter(None, (plot, save)):
            check_destination(path)
        built = model_of(builder(model)())
        record: dict[str, Any] = {"model": model, "subsystems": inspect_subsystems(built)}
        if splits:
            comparison = compare_splits(built, measure=measure)
            table = comparison.to_frame().reset_index().to_json(orient="records")
            record |= {"splits": json.loads(table), "recommended": comparison.recommended}
            if plot:
                comparison.plot().savefig(plot, dpi=150)
            if save:
                comparison.save(save)
    if as_json:
        _print_json(record)
        return
    show_subsystems(record["subsystems"], in_detail=True)
    if splits:
        show_splits(record["splits"], comparison.reason)


@main.command()
@click.argument("model")
@click.option(
    "--solver",
    "solvers",
    multiple=True,
    help="Any Pyomo solver; may be repeated.  [default: dmpc.ellada]",
)
@click.option(
    "--baselines", is_flag=True, help="Also run decentralised and noncooperative control."
)
@click.option(
    "--steps",
    type=click.IntRange(min=0),
    help="Samples in closed loop; 0 solves once.  "
    f"[default: {DEFAULT_STEPS} if the model can be controlled]",
)
@click.option("--workers", type=click.IntRange(min=1), help="Local processes for the subsystems.")
@click.option("--report", type=_FILE, help="Write an HTML report to this file.")
@_as_json
def run(
    model: str,
    solvers: tuple[str, ...],
    baselines: bool,
    steps: int | None,
    workers: int | None,
    report: Path | None,
    as_json: bool,
) -> None:
    """Control or optimise MODEL, and compare with the centralised solver.

    A model whose inputs are declared with hold_input runs in closed loop. The function may also
    return a Controller, which runs as it is. The exit status is 1 if the first solver fails.
    """
    from pyomo_dmpc.cli.runs import SolverComparison, show

    names = [f"dmpc.{name}" if f"dmpc.{name}" in pyo.SolverFactory else name for name in solvers]
    others = [REFERENCE, *(BASELINES if baselines else ())]
    with _results_only_on_stdout():
        job = SolverComparison(builder(model), names, others, steps, workers, report)
        job.run()
    if as_json:
        record = {"model": model, "steps": job.steps, "subsystems": job.subsystems}
        _print_json(record | {"runs": job.runs})
    else:
        show(job)
    sys.exit(job.exit_status)


@contextmanager
def _results_only_on_stdout() -> Iterator[None]:
    """Keep standard output for the results, and show input errors without a traceback."""
    # The loggers of Pyomo and IDAES hold on to the stream that they found at import.
    loggers = [logging.getLogger(name) for name in ("pyomo", "idaes", "")]
    streams = {
        handler: handler.stream
        for logger in loggers
        for handler in logger.handlers
        if isinstance(handler, logging.StreamHandler) and handler.stream is sys.stdout
    }
    for handler in streams:
        handler.setStream(sys.stderr)
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (ValueError, TypeError, ImportError, RuntimeError) as error:
        raise click.ClickException(str(error)) from error
    finally:
        for handler, stream in streams.items():
            handler.setStream(stream)


def _print_json(record: dict[str, Any]) -> None:
    # JSON has no NaN or infinity, so reading the text back turns them into null.
    valid = json.loads(json.dumps(record), parse_constant=lambda _: None)
    click.echo(json.dumps(valid, indent=2))
