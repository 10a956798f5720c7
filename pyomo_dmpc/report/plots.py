"""Figures of closed loops."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.report.style import (
    MOST_PANELS,
    PANEL_SIZE,
    RED,
    ROW_HEIGHT,
    Style,
    legend_entries,
    line_style,
    make_logarithmic,
    new_axes,
    new_figure,
    styled,
    wrapped,
)
from pyomo_dmpc.report.trace import Panel, Trace

_MARKS: dict[str, Style] = {
    "set point": {"color": "black", "linestyle": "--", "linewidth": 1},
    "bound": {"color": RED, "linestyle": "-", "linewidth": 0.9},
    "soft bound": {"color": RED, "linestyle": ":", "linewidth": 1.3},
    "measured": {"color": "#888888", "linestyle": "", "marker": ".", "markersize": 3},
    "estimate": {"color": "#555555", "linestyle": ":", "linewidth": 1.5},
    "flagged step": {"color": RED, "linestyle": "", "marker": "|", "markersize": 7},
}
#: A bound is drawn if it lies within this many heights of the plot. A distant one would flatten
#: the curves.
_REACH = {"bound": 1, "soft bound": 5}
#: The least height of a plot relative to its values, so that rounding errors do not fill it.
_LEAST_HEIGHT = 1e-4
#: A reading is left out if it errs by this many times the true size, and the usual error.
_WILD = 10
#: Positive values that span more than this ratio get a logarithmic axis.
_WIDE_RANGE = 30
#: This many characters fit beside an axis.
_LABEL_WIDTH = 25


def trajectories(traces: Sequence[Trace], names: list[str] | None, detached: bool = False) -> Any:
    """``detached`` keeps the figure from pyplot, which would otherwise show it."""
    recorded = {panel.name: panel for panel in traces[0].panels}
    if faulty := sorted(set(names or ()) - recorded.keys(), key=str):
        name = faulty[0]
        raise ValueError(
            f"'{name}' was not recorded. Pass it to simulate in watch=, or choose from "
            f"{listed(recorded)}."
        )
    panels = [recorded[name] for name in names] if names else _main_panels(traces[0].panels)
    columns = 1 if len(panels) == 1 else 2 if len(panels) <= 6 else 3
    rows = math.ceil(len(panels) / columns)
    size = (PANEL_SIZE[0] * columns, ROW_HEIGHT * rows + 0.5)
    with styled():
        figure = new_figure(size, detached)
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
    return [panel for group in shown for panel in group[: MOST_PANELS // 2]]


def legend(traces: Sequence[Trace], marks: set[str]) -> tuple[list[Any], list[str]]:
    # Matplotlib hides a label that starts with an underscore, so each starts with a space.
    entries = [(f" {trace.label}", line_style(number)) for number, trace in enumerate(traces)]
    entries += [(mark, style) for mark, style in _MARKS.items() if mark in marks]
    return legend_entries(entries)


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
            values = first.column(column)
            values = _without_wild(values, first, name) if mark == "measured" else values
            draw(first, values, mark == "set point", zorder=1.7, **_MARKS[mark])
            marks.add(mark)
    low, high = _with_margin(*axes.get_ylim())
    limits = []
    if any(other.name == name for other in first.panels):
        kinds = ("bound", "bound", "soft bound", "soft bound")
        limits = list(zip(kinds, first.limits(name).T, strict=True))[::-1]
    for mark, side in limits:
        reach = (high - low) * _REACH[mark]
        if np.any((side > low - reach) & (side < high + reach)):
            draw(first, side, True, zorder=1.6, **_MARKS[mark])
            marks.add(mark)
    axes.set_ylim(_with_margin(*axes.get_ylim()))
    if len(traces) == 1 and _mark_flags(axes, first):
        marks.add("flagged step")
    short = name.replace("[*]", "").rsplit(".", 1)[-1]
    axes.set_title(wrapped(name), loc="left")
    axes.set_ylabel(_with_unit(short if len(short) <= _LABEL_WIDTH else "value", panel.unit))
    _time_axis(axes, first)
    return marks


def _without_wild(readings: Array, trace: Trace, name: str) -> Array:
    """A reading such as -9999 would flatten the true curve. It stays in the data."""
    truth = trace.column(name) if name in trace.columns else readings
    if np.isnan(readings - truth).all():
        return readings
    size = max(np.nanmax(np.abs(truth)), np.nanmedian(np.abs(readings - truth)))
    return np.where(np.abs(readings - truth) <= _WILD * size, readings, np.nan)


def _with_margin(low: float, high: float) -> tuple[float, float]:
    middle, least = (low + high) / 2, _LEAST_HEIGHT * max(abs(low), abs(high))
    return min(low, middle - least), max(high, middle + least)


def _mark_flags(axes: Any, trace: Trace) -> bool:
    frame = trace.frame()
    times = frame.index[frame["flags"] != ""]
    if len(times):
        at_foot = axes.get_xaxis_transform()
        axes.plot(times, np.full(len(times), 0.02), transform=at_foot, **_MARKS["flagged step"])
    return bool(len(times))


def _with_unit(label: str, unit: str) -> str:
    if not unit:
        return label
    separator = " " if len(label + unit) <= _LABEL_WIDTH else "\n"
    return f"{label}{separator}[{unit}]"


def _time_axis(axes: Any, trace: Trace) -> None:
    axes.set_xlabel(_with_unit("time", trace.time_unit))
    axes.margins(x=0.01)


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
    if max(drawn) > _WIDE_RANGE * min(drawn):
        make_logarithmic(axes)
    else:
        axes.set_ylim(0, 1.1 * max(drawn))
    axes.set_title(title, loc="left")
    axes.set_ylabel(label)
    _time_axis(axes, traces[0])
    return axes.figure
