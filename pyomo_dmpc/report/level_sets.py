"""The figure of a Lyapunov function's level sets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.report.style import RED, Style, legend_entries, line_style, new_figure, styled

_CENTRE: Style = {"color": "black", "marker": "+", "linestyle": ""}
_WORST: Style = {"color": RED, "marker": "o", "linestyle": ""}


@dataclass
class LineSlice:
    """``V`` over the only state."""

    name: str
    states: Array
    values: Array
    #: The worst state, and ``V`` there.
    worst: tuple[Array, Array] | None


@dataclass
class PlaneSlice:
    """``V`` on a grid over two states. The grid's points are listed row by row."""

    names: list[str]
    grids: list[Array]
    values: Array
    #: From the centre, in scaled states.
    distances: Array
    #: Positive where a limit on the states is broken.
    violations: Array
    #: The greatest ``-dV/dt`` of any input, if that has a closed form.
    descents: Array | None
    center: Array
    worst: Array | None


def level_set_figure(
    shown: LineSlice | PlaneSlice, levels: list[float], ball: float | None, title: str
) -> Figure:
    """``ball`` is the radius around the centre within which nothing is claimed."""
    with styled():
        figure = new_figure((5.6, 4.8))
        axes = figure.add_subplot()
        if isinstance(shown, LineSlice):
            drawn = _draw_line(axes, shown, levels)
        else:
            drawn = _draw_plane(axes, shown, levels, ball)
        entries = legend_entries([(f" {label}", style) for label, style in drawn.items()])
        figure.legend(*entries, loc="outside lower center", ncols=3)
        axes.set_title(title)
    return figure


def _draw_line(axes: Any, line: LineSlice, levels: list[float]) -> dict[str, Style]:
    drawn: dict[str, Style] = {"V": {"color": "black"}}
    axes.plot(line.states, line.values, **drawn["V"])
    for number, level in enumerate(levels):
        drawn[f"V = {level:.4g}"] = line_style(number)
        axes.axhline(level, **line_style(number))
    if line.worst is not None:
        drawn["worst state"] = _WORST
        axes.plot(*line.worst, **_WORST)
    axes.set(xlabel=line.name, ylabel="V")
    return drawn


def _draw_plane(
    axes: Any, plane: PlaneSlice, levels: list[float], ball: float | None
) -> dict[str, Style]:
    drawn: dict[str, Style] = {}

    def outline(values: Array, level: float, label: str, **style: Any) -> None:
        if np.nanmin(values) < level < np.nanmax(values):
            # A contour takes lists, as colors= and linestyles=.
            lists = {f"{name}s": [setting] for name, setting in style.items()}
            with np.errstate(all="ignore"):
                axes.contour(*plane.grids, values.reshape(plane.grids[0].shape), [level], **lists)
            drawn[label] = style

    for number, level in enumerate(levels):
        outline(plane.values, level, f"V = {level:.4g}", color=line_style(number)["color"])
    outline(plane.distances, ball or 0, "excluded ball", color="grey", linestyle=":")
    outline(plane.violations, 0, "limit", color=RED, linestyle="--")
    if plane.descents is not None:
        outline(plane.descents, 0, "V cannot fall", color="black", linestyle="-.")
    drawn["centre"] = _CENTRE
    axes.plot(*plane.center, **_CENTRE)
    if plane.worst is not None:
        drawn["worst state"] = _WORST
        axes.plot(*plane.worst, **_WORST)
    axes.set(xlabel=plane.names[0], ylabel=plane.names[1])
    return drawn
