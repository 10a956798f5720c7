"""Figures of closed loops. They use no pyplot state, and read no name as mathematics."""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import networkx as nx
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.report.trace import Panel, Trace

PANEL_SIZE = (4.4, 2.7)
_MOST_PANELS = 24
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"]
_DASHES = ["-", (0, (4, 2)), "-", "-"]
_MARKS: dict[str, dict[str, Any]] = {
    "set point": {"color": "black", "linestyle": "--", "linewidth": 1},
    "bound": {"color": "#B2182B", "linestyle": "-", "linewidth": 0.9},
    "soft bound": {"color": "#B2182B", "linestyle": ":", "linewidth": 1.3},
    "measured": {"color": "#888888", "linestyle": "", "marker": ".", "markersize": 3},
    "estimate": {"color": "#555555", "linestyle": ":", "linewidth": 1.5},
    "flagged step": {"color": "#B2182B", "linestyle": "", "marker": "|", "markersize": 7},
}
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#E8E8E8",
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "dmpc",
}


@contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(_STYLE):
        yield


def line_style(number: int) -> dict[str, Any]:
    return {"color": _COLOURS[number % 6], "linestyle": _DASHES[number % 4], "linewidth": 1.6}


def new_axes(size: tuple[float, float] = PANEL_SIZE) -> Any:
    return Figure(size, layout="constrained").add_subplot()


def new_figure(size: tuple[float, float]) -> Any:
    """One that ``pyplot.show`` shows."""
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=size, layout="constrained")
    if "ipykernel" in sys.modules and "inline" in mpl.get_backend():
        # A notebook would show it twice: as the result, and as an open figure.
        pyplot.close(figure)
    return figure


def trajectories(traces: Sequence[Trace], names: list[str] | None, detached: bool = False) -> Any:
    """``detached`` keeps the figure from pyplot, which would otherwise show it."""
    recorded = {panel.name: panel for panel in traces[0].panels}
    for name in set(names or ()) - recorded.keys():
        raise ValueError(
            f"'{name}' was not recorded. Pass it to simulate in watch=, or choose from "
            f"{listed(recorded)}."
        )
    panels = [recorded[name] for name in names] if names else _main_panels(traces[0].panels)
    columns = 1 if len(panels) == 1 else 2 if len(panels) <= 6 else 3
    rows = math.ceil(len(panels) / columns)
    size = (PANEL_SIZE[0] * columns, 0.85 * PANEL_SIZE[1] * rows + 0.5)
    with styled():
        figure = Figure(size, layout="constrained") if detached else new_figure(size)
        marks: set[str] = set()
        for number, panel in enumerate(panels, start=1):
            marks |= draw_panel(figure.add_subplot(rows, columns, number), traces, panel)
        figure.legend(*legend(traces, marks), loc="outside upper center", ncols=2 * columns)
    return figure


def _main_panels(panels: list[Panel]) -> list[Panel]:
    """The first few of each group. The other states show only if there are no outputs."""
    groups: dict[str, list[Panel]] = {}
    for panel in panels:
        groups.setdefault(panel.group, []).append(panel)
    states = groups.pop("Other states", [])
    shown = list(groups.values()) if "Outputs" in groups else [states, *groups.values()]
    return [panel for group in shown for panel in group[: _MOST_PANELS // 2]]


def legend(traces: Sequence[Trace], marks: set[str]) -> tuple[list[Any], list[str]]:
    styles = [line_style(number) for number in range(len(traces))]
    styles += [style for mark, style in _MARKS.items() if mark in marks]
    # Matplotlib hides a label that starts with an underscore.
    labels = [f" {trace.label}" for trace in traces] + [mark for mark in _MARKS if mark in marks]
    return [Line2D([], [], **style) for style in styles], labels


def draw_panel(axes: Any, traces: Sequence[Trace], panel: Panel) -> set[str]:
    """Returns the kinds of marks that it drew."""
    name, marks = panel.name, set()
    held = panel.group in ("Inputs", "Data and parameters")

    def draw(trace: Trace, values: Any, stepped: bool, **style: Any) -> None:
        times = trace.column("time")
        if stepped and len(times):
            times = np.append(times, times[-1] + trace.sample_time)
            values, style["drawstyle"] = np.append(values, values[-1]), "steps-post"
        axes.plot(times, values, **style)

    first = max(traces, key=lambda trace: len(trace.rows))
    for number, trace in enumerate(traces):
        if name in trace.columns:
            draw(trace, trace.column(name), held, **line_style(number))
        if f"{name} estimate" in trace.columns:
            colour = {"color": line_style(number)["color"]} if len(traces) > 1 else {}
            draw(trace, trace.column(f"{name} estimate"), False, **_MARKS["estimate"] | colour)
            marks.add("estimate")
    for column, mark in ((f"{name} setpoint", "set point"), (f"{name} measured", "measured")):
        if column in first.columns and (mark == "set point" or len(traces) == 1):
            draw(first, first.column(column), mark == "set point", zorder=1.7, **_MARKS[mark])
            marks.add(mark)
    low, high = _with_margin(*axes.get_ylim())
    limits = [("soft bound", np.full(len(first.rows), v)) for v in panel.soft if v is not None]
    if any(other.name == name for other in first.panels):
        limits += [("bound", side) for side in first.limits(name).T]
    for mark, side in limits:
        # A distant bound would flatten the curves.
        reach = (high - low) * (1 if mark == "bound" else 5)
        if np.any((side > low - reach) & (side < high + reach)):
            draw(first, side, True, zorder=1.6, **_MARKS[mark])
            marks.add(mark)
    axes.set_ylim(_with_margin(*axes.get_ylim()))
    if len(traces) == 1 and _mark_flags(axes, first):
        marks.add("flagged step")
    short = name.replace("[*]", "").rsplit(".", 1)[-1]
    axes.set_title(_wrapped(name), loc="left")
    axes.set_ylabel(_with_unit(short if len(short) < 26 else "value", panel.unit))
    _time_axis(axes, first)
    return marks


def _with_margin(low: float, high: float) -> tuple[float, float]:
    """Rounding errors on a constant must not fill the plot."""
    middle, least = (low + high) / 2, 1e-4 * max(abs(low), abs(high))
    return min(low, middle - least), max(high, middle + least)


def _mark_flags(axes: Any, trace: Trace) -> bool:
    frame = trace.frame()
    times = frame.index[frame["flags"] != ""]
    if len(times):
        at_foot = axes.get_xaxis_transform()
        axes.plot(times, np.full(len(times), 0.02), transform=at_foot, **_MARKS["flagged step"])
    return bool(len(times))


def _wrapped(name: str, width: int = 52) -> str:
    cut = name.rfind(".", 0, width)
    if len(name) <= width or cut < 1:
        return name
    return f"{name[:cut]}\n{_wrapped(name[cut:], width)}"


def _with_unit(label: str, unit: str) -> str:
    return f"{label}{' ' if len(label + unit) < 26 else chr(10)}[{unit}]" if unit else label


def _time_axis(axes: Any, trace: Trace) -> None:
    axes.set_xlabel(_with_unit("time", trace.time_unit))
    axes.margins(x=0.01)


def _logarithmic(axes: Any) -> None:
    axes.set_yscale("log", nonpositive="mask")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda number, _: f"{number:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def per_step(traces: Sequence[Trace], column: str, title: str, label: str) -> Any:
    """None if no trace has a finite, positive value."""
    axes, factor = new_axes(), 1e3 if column == "step_time" else 1
    drawn = []
    for number, trace in enumerate(traces):
        values = factor * trace.column(column)
        values[~np.isfinite(values) | (values <= 0)] = np.nan
        if not np.isnan(values).all():
            axes.plot(trace.column("time"), values, **line_style(number) | {"linewidth": 1.2})
            drawn += values[~np.isnan(values)].tolist()
        if column == "step_time" and trace.deadline is not None:
            axes.axhline(factor * trace.deadline, **_MARKS["bound"])
            drawn.append(factor * trace.deadline)
    if not drawn:
        return None
    if max(drawn) > 30 * min(drawn):
        _logarithmic(axes)
    else:
        axes.set_ylim(0, 1.1 * max(drawn))
    axes.set_title(title, loc="left")
    axes.set_ylabel(label)
    _time_axis(axes, traces[0])
    return axes.figure


def convergence(history: Any, title: str) -> Any:
    """None if the solver kept no residuals."""
    columns = [
        c for c in ("primal_residual", "dual_residual") if c in getattr(history, "columns", ())
    ]
    columns = [column for column in columns if (history[column] > 0).any()]
    if not columns:
        return None
    axes = new_axes()
    for column, dash, marker in zip(columns, ("-", "--"), "os", strict=False):
        style = {"color": "#333333", "linestyle": dash, "marker": marker, "markersize": 3}
        axes.plot(history["iteration"], history[column], label=column.replace("_", " "), **style)
    _logarithmic(axes)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="iteration", ylabel="residual")
    axes.set_title(_wrapped(title), loc="left")
    axes.legend()
    return axes.figure


def subsystem_graph(graph: nx.DiGraph, axes: Any = None) -> Any:
    """On a circle in the model's order, which shows chains and recycles alike."""
    count = len(graph)
    labelled = count <= 24
    axes = axes or new_axes((7, 1.6 if count <= 2 else min(2.2 + 0.25 * count, 6)))
    angles = np.pi - 2 * np.pi * np.arange(count) / count
    places = dict(zip(graph, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    box = {"boxstyle": "round,pad=0.5", "facecolor": "#E3F0F8", "edgecolor": _COLOURS[0]}
    nodes = {}
    for name, place in places.items():
        text = f"{_wrapped(str(name), 24)}\n{graph.nodes[name]['variables']} variables"
        if labelled:
            nodes[name] = axes.text(*place, text, ha="center", va="center", bbox=box, fontsize=8)
        else:
            axes.plot(*place, "o", color=_COLOURS[0], markersize=4)
    for source, reader in graph.edges:
        arrow: dict[str, Any] = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=-0.12"}
        arrow |= {"color": "#555555", "patchA": nodes.get(source), "patchB": nodes.get(reader)}
        arrow |= {"shrinkA": 7 if labelled else 2, "shrinkB": 7 if labelled else 2}
        axes.annotate("", places[reader], places[source], arrowprops=arrow, zorder=4)
    axes.set(xlim=(-1.5, 1.5) if count > 1 else (-2, 0), ylim=(-1.3, 1.3))
    axes.set_axis_off()
    return axes.figure
