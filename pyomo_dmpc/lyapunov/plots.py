"""Figures of level sets and of the progress of a design."""

import math
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from pyomo_dmpc.lyapunov.analysis.inner import Inner
from pyomo_dmpc.lyapunov.analysis.region import Region
from pyomo_dmpc.lyapunov.reports import Certificate
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.nlp.casadi_graph import column, numeric
from pyomo_dmpc.report.plots import PANEL_SIZE, line_style, new_figure, styled

_GRID = 161
_RED = "#B2182B"


def level_sets(result: Certificate, states: Any) -> Any:
    system: System | None = result._system
    if system is None or not result.level or not math.isfinite(result.level):
        raise ValueError("This result has no level set to draw, or is a copy without its model.")
    worst = None
    if result.worst_state is not None:
        worst = (
            np.array([*result.worst_state.values()]) - system.frame.center
        ) / system.frame.scale
    levels = sorted({level for level, _ in result.phases or []} | {result.level})
    extent = 1.2 * Region(system, levels[-1]).extent
    with styled():
        figure = new_figure((5.6, 4.8))
        axes = figure.add_subplot()
        if system.n == 1:
            keys = _draw_line(axes, system, extent, levels, worst)
        else:
            keys = _draw_plane(
                axes,
                system,
                _plane(system, states, worst, extent),
                extent,
                levels,
                worst,
                result.ball,
            )
        labels = [f" {label}" for label in keys]
        figure.legend(
            [Line2D([], [], **style) for style in keys.values()],
            labels,
            loc="outside lower center",
            ncols=3,
        )
        axes.set_title("Certified" if result.certified else "Not certified")
    return figure


def convergence(history: Any) -> Any:
    names = [n for n in history.select_dtypes("number") if n not in ("iteration", "rounds", "time")]
    if not names:
        raise ValueError("This design has no history to draw: its subsolver keeps none.")
    names, columns = names[:24], min(len(names), 3)
    rows = math.ceil(len(names) / columns)
    with styled():
        figure = new_figure((0.8 * PANEL_SIZE[0] * columns, 0.85 * PANEL_SIZE[1] * rows))
        for number, name in enumerate(names, start=1):
            axes, values = figure.add_subplot(rows, columns, number), history[name]
            marker = "o" if len(history) < 30 else ""
            axes.plot(history["iteration"], values, marker=marker, **line_style(0))
            axes.xaxis.get_major_locator().set_params(integer=True)
            is_wide = values.min() > 0 and values.max() > 1e3 * values.min()
            axes.set(title=name, xlabel="iteration", yscale="log" if is_wide else "linear")
            if is_wide:
                axes.yaxis.set_major_formatter("{x:g}")
    return figure


def _plane(system: System, states: Any, worst: Any, extent: Any) -> list[int]:
    names = system.plant.x.names
    if states is None:
        return [0, 1] if worst is None else sorted(np.argsort(-np.abs(worst) / extent)[:2].tolist())
    chosen = [system.plant.catalogue.name_or_key(key) for key in states]
    if (
        len(chosen) != 2
        or not all(isinstance(n, str) and n in names for n in chosen)
        or len({*chosen}) < 2
    ):
        raise ValueError(f"states= takes two of {listed(names)}.")
    return [names.index(name) for name in chosen]


def _draw_plane(
    axes: Any,
    system: System,
    plane: list[int],
    extent: Any,
    levels: list[float],
    worst: Any,
    ball: float | None,
) -> dict[str, dict[str, Any]]:
    """The slice goes through the worst state."""
    frame, keys = system.frame, {}
    grids = np.meshgrid(*(np.linspace(-extent[i], extent[i], _GRID) for i in plane))
    states = np.tile(np.zeros(system.n) if worst is None else worst, (_GRID**2, 1))
    states[:, plane] = np.column_stack([grid.ravel() for grid in grids])
    shown = [frame.center[i] + frame.scale[i] * grid for i, grid in zip(plane, grids, strict=True)]

    def outline(values: Any, level: float, label: str, **style: Any) -> None:
        if np.nanmin(values) < level < np.nanmax(values):
            lines = {f"{name}s": [setting] for name, setting in style.items()}
            axes.contour(*shown, values.reshape(_GRID, -1), [level], **lines)
            keys[label] = style

    with np.errstate(all="ignore"):
        values, points = system.value(states), system.complete(states)
        for number, level in enumerate(levels):
            outline(values, level, f"V = {level:.4g}", color=line_style(number)["color"])
        outline(
            np.linalg.norm(states, axis=1), ball or 0, "excluded ball", color="grey", linestyle=":"
        )
        limits = numeric(column([-1, *(row.expression for row in system.limits)]), system.point)
        outline(limits(points).max(axis=1), 0, "limit", color=_RED, linestyle="--")
        inner = Inner.steepest_descent(system)
        if inner.has_closed_form:
            outline(inner.best(points)[0], 0, "V cannot fall", color="black", linestyle="-.")
    keys["centre"] = {"color": "black", "marker": "+", "linestyle": ""}
    axes.plot(*frame.center[plane], **keys["centre"])
    if worst is not None:
        keys["worst state"] = {"color": _RED, "marker": "o", "linestyle": ""}
        axes.plot(*(frame.center + frame.scale * worst)[plane], **keys["worst state"])
    axes.set(xlabel=system.plant.x.names[plane[0]], ylabel=system.plant.x.names[plane[1]])
    return keys


def _draw_line(
    axes: Any, system: System, extent: Any, levels: list[float], worst: Any
) -> dict[str, dict[str, Any]]:
    frame, states = system.frame, np.linspace(-extent, extent, _GRID)
    keys: dict[str, dict[str, Any]] = {"V": {"color": "black"}}
    axes.plot(frame.center + frame.scale * states, system.value(states), **keys["V"])
    for number, level in enumerate(levels):
        keys[f"V = {level:.4g}"] = line_style(number)
        axes.axhline(level, **line_style(number))
    if worst is not None:
        keys["worst state"] = {"color": _RED, "marker": "o", "linestyle": ""}
        axes.plot(frame.center + frame.scale * worst, system.value(worst), **keys["worst state"])
    axes.set(xlabel=system.plant.x.names[0], ylabel="V")
    return keys
