"""Self-contained HTML reports. They hold no script, and fetch nothing."""

import io
import warnings
from base64 import b64encode
from collections.abc import Iterator, Sequence
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import networkx as nx
from matplotlib.figure import Figure

from pyomo_dmpc.report import plots
from pyomo_dmpc.report.convergence import residual_figure
from pyomo_dmpc.report.markup import element, table
from pyomo_dmpc.report.structure import subsystem_graph
from pyomo_dmpc.report.style import MOST_PANELS, new_axes, styled
from pyomo_dmpc.report.trace import Trace, summary

#: A table on a page ends after this many rows.
_MOST_ROWS = 100
_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
  max-width: 1280px; margin: 0 auto; padding: 1rem 1.5rem 3rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem; margin-bottom: 0 }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #e4e4e4 }
img { max-width: 100% }
strong { color: #b2182b }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(360px, 100%), 1fr));
  gap: .6rem }
.grid img { width: 100% }
</style>
"""


def write_page(path: str | PathLike[str], page: str) -> Path:
    path = Path(path)
    check_destination(path)
    path.write_text(page, encoding="utf-8")
    return path


def check_destination(path: Path) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"Cannot write to '{path}'. Name a file in an existing folder.")


def closed_loop_page(traces: Sequence[Trace], graph: nx.DiGraph) -> str:
    first = traces[0]
    period = f"{first.sample_time:g} {first.time_unit}".strip()
    parts = [
        element("p", f"The sample time is {period}. The plant is {first.plant}."),
        _summary(traces),
    ]
    with styled():
        if any(trace.rows for trace in traces):
            parts += [*_trajectories(traces), *_effort(traces), *_flags(traces)]
        parts += _subsystems(graph)
    links = (
        f'<li><a download="run{number}.csv" href="{_data(trace.frame().to_csv(), "text/csv")}">'
        f"{escape(trace.label)} (CSV)</a></li>"
        for number, trace in enumerate(traces, start=1)
    )
    parts += [element("h2", "Data"), f"<ul>{''.join(links)}</ul>"]
    return _page(f"{first.model} in closed loop", parts)


def solve_page(model: str, solves: Sequence[dict[str, Any]], graph: nx.DiGraph) -> str:
    """For single solves. Each has the columns of the table, and a ``history``."""
    titles = ["solver", "cost", "rounds", "seconds", "status"]
    rows = [[round(s[t], 3) if t == "seconds" else s[t] for t in titles] for s in solves]
    with styled():
        figures = [(s["solver"], residual_figure(s["history"], s["solver"])) for s in solves]
        parts = [table(titles, rows), element("h2", "Convergence"), _grid(figures)]
        return _page(model, parts + _subsystems(graph))


def notebook_view(traces: Sequence[Trace]) -> str:
    with styled():
        figure = plots.trajectories(traces, None, detached=True)
        return f"<div>{_summary(traces)}{_image(figure, 'trajectories')}</div>"


def _page(title: str, parts: Sequence[str]) -> str:
    body = "\n".join([element("h1", title), *parts])
    return f"{_HEAD}{element('title', title)}</head>\n<body>\n{body}\n</body></html>\n"


def _summary(traces: Sequence[Trace]) -> str:
    frame = summary(traces).reset_index()
    frame["controller"] = [trace.label for trace in traces]
    frame["rounds"] = frame["rounds"].astype(float).round(1)
    frame["step_time"] = (1e3 * frame["step_time"].astype(float)).round(1)
    if "excess" in frame:
        # Adding zero turns -0.0 into 0.0.
        frame["excess"] = (100 * frame["excess"]).round(3) + 0.0
    titles = {"excess": "excess [%]", "rounds": "rounds per step", "step_time": "ms per step"}
    frame = frame.rename(columns=titles | {"flagged": "flagged steps"})
    notes = [f"{trace.label}: {trace.stopped}" for trace in traces if trace.stopped]
    warned = "".join(f"<p>{element('strong', note)}</p>" for note in notes)
    return table(list(frame.columns), frame.itertuples(index=False)) + warned


def _trajectories(traces: Sequence[Trace]) -> Iterator[str]:
    panels = traces[0].panels
    for group in dict.fromkeys(panel.group for panel in panels):
        members = [panel for panel in panels if panel.group == group]
        figures, marks = [], set()
        for panel in members[:MOST_PANELS]:
            axes = new_axes()
            marks |= plots.draw_panel(axes, traces, panel)
            figures.append((panel.name, axes.figure))
        yield from (element("h2", group), _legend(traces, marks), _grid(figures))
        if len(members) > MOST_PANELS:
            yield element("p", f"{len(members) - MOST_PANELS} more are in the data below.")


def _effort(traces: Sequence[Trace]) -> Iterator[str]:
    charts = [
        ("step_time", "Time of each step", "step time [ms]"),
        ("rounds", "Exchanges with the subsystems", "rounds"),
        ("kkt_error", "Distance from optimality", "KKT error"),
    ]
    figures = [(title, plots.per_step(traces, column, title, y)) for column, title, y in charts]
    for trace in traces:
        title = f"First step of {trace.label}"
        figures.append((title, residual_figure(trace.history, title)))
    yield element("h2", "Step times and convergence")
    yield _legend(traces, {"bound"} if any(trace.deadline for trace in traces) else set())
    yield _grid(figures)


def _flags(traces: Sequence[Trace]) -> Iterator[str]:
    rows = [
        (trace.label, float(time), flags)
        for trace in traces
        for time, flags in trace.frame()["flags"].items()
        if flags
    ]
    if rows:
        yield element("h2", "Flags")
        yield table(["controller", "flag", "steps", "first", "last"], _each_flag(rows))
        yield element("h2", "Flagged steps")
        yield table(["controller", "time", "flags"], rows[:_MOST_ROWS])
    if len(rows) > _MOST_ROWS:
        yield element("p", f"{len(rows) - _MOST_ROWS} more are in the data below.")


def _each_flag(rows: Sequence[tuple[str, float, str]]) -> list[tuple[Any, ...]]:
    """The list of steps is cut short, so a frequent flag could hide a rare one there."""
    times: dict[tuple[str, str], list[float]] = {}
    for label, time, flags in rows:
        for flag in flags.split(", "):
            times.setdefault((label, flag), []).append(time)
    return [(*key, len(own), own[0], own[-1]) for key, own in times.items()]


def _subsystems(graph: nx.DiGraph) -> list[str]:
    rows = [
        (str(name), size, ", ".join(map(str, graph.predecessors(name))) or "-")
        for name, size in graph.nodes(data="variables")
    ]
    return [
        element("h2", "Subsystems"),
        _image(subsystem_graph(graph), "Arrows lead from each subsystem to its readers"),
        table(["subsystem", "variables", "reads from"], rows[:_MOST_ROWS]),
    ]


def _legend(traces: Sequence[Trace], marks: set[str]) -> str:
    lines, labels = plots.legend(traces, marks)
    figure = Figure((0.1, 0.1))
    figure.legend(lines, labels, loc="center", ncols=7)
    return _image(figure, "legend: " + ",".join(labels), bbox_inches="tight", pad_inches=0)


def _grid(figures: Sequence[tuple[str, Any]]) -> str:
    images = "".join(_image(figure, name) for name, figure in figures if figure is not None)
    return f'<div class="grid">{images}</div>'


def _image(figure: Any, description: str, **options: Any) -> str:
    """As an image, an SVG can run nothing, and its identifiers cannot clash with another's."""
    drawing = io.StringIO()
    with warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(drawing, format="svg", metadata={"Date": None, "Creator": None}, **options)
    return f'<img alt="{escape(description)}" src="{_data(drawing.getvalue(), "image/svg+xml")}">'


def _data(text: str, kind: str) -> str:
    return f"data:{kind};base64,{b64encode(text.encode()).decode()}"
