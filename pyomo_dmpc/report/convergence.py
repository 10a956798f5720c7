"""Figures of the history of an iterative method."""

import math
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pyomo_dmpc.report.style import (
    MOST_PANELS,
    PANEL_SIZE,
    ROW_HEIGHT,
    line_style,
    make_logarithmic,
    new_axes,
    new_figure,
    styled,
    wrapped,
)

#: More iterations than this get a line without markers.
_MOST_MARKERS = 29
#: A positive column that spans more than this ratio gets a logarithmic axis.
_WIDE_RANGE = 1e3


def residual_figure(history: pd.DataFrame | None, title: str) -> Any:
    """None if the solver kept no residuals."""
    if history is None:
        return None
    residuals = ("primal_residual", "dual_residual")
    columns = [name for name in residuals if name in history and (history[name] > 0).any()]
    if not columns:
        return None
    axes = new_axes()
    for column, dash, marker in zip(columns, ("-", "--"), "os", strict=False):
        style = {"color": "#333333", "linestyle": dash, "marker": marker, "markersize": 3}
        axes.plot(history["iteration"], history[column], label=column.replace("_", " "), **style)
    make_logarithmic(axes)
    _iteration_axis(axes)
    axes.set_ylabel("residual")
    axes.set_title(wrapped(title), loc="left")
    axes.legend()
    return axes.figure


def history_figure(history: pd.DataFrame, names: list[str]) -> Figure:
    """One plot for each of these columns."""
    names, columns = names[:MOST_PANELS], min(len(names), 3)
    rows = math.ceil(len(names) / columns)
    marker = "o" if len(history) <= _MOST_MARKERS else ""
    with styled():
        figure = new_figure((0.8 * PANEL_SIZE[0] * columns, ROW_HEIGHT * rows))
        for number, name in enumerate(names, start=1):
            axes, values = figure.add_subplot(rows, columns, number), history[name]
            axes.plot(history["iteration"], values, marker=marker, **line_style(0))
            axes.set_title(name)
            _iteration_axis(axes)
            if values.min() > 0 and values.max() > _WIDE_RANGE * values.min():
                make_logarithmic(axes)
    return figure


def _iteration_axis(axes: Any) -> None:
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set_xlabel("iteration")
