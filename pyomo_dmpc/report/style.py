"""What all figures share: sizes, colours, legends and axes. No name is read as mathematics."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

#: Keywords for a line of Matplotlib.
Style = dict[str, Any]

#: The width and height of one plot, in inches. In a figure of several, each is a little lower.
PANEL_SIZE = (4.4, 2.7)
ROW_HEIGHT = 0.85 * PANEL_SIZE[1]
#: A figure with more plots than this cannot be read.
MOST_PANELS = 24
#: Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILION = "#0072B2", "#D55E00"
_COLOURS = [BLUE, "#E69F00", "#009E73", "#CC79A7", "#56B4E9", VERMILION]
#: Red marks limits and faults, and pale blue fills subsystems.
RED, PALE_BLUE = "#B2182B", "#E3F0F8"
_DASHES = ["-", (0, (4, 2)), "-", "-"]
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


def line_style(number: int) -> Style:
    colour, dashes = _COLOURS[number % len(_COLOURS)], _DASHES[number % len(_DASHES)]
    return {"color": colour, "linestyle": dashes, "linewidth": 1.6}


def new_figure(size: tuple[float, float], detached: bool = False) -> Figure:
    """``pyplot.show`` shows it, unless it is ``detached``."""
    if detached:
        return Figure(size, layout="constrained")
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=size, layout="constrained")
    if "ipykernel" in sys.modules and "inline" in mpl.get_backend():
        # A notebook would show it twice: as the result, and as an open figure.
        pyplot.close(figure)
    return figure


def new_axes(size: tuple[float, float] = PANEL_SIZE) -> Any:
    return new_figure(size, detached=True).add_subplot()


def legend_entries(entries: Sequence[tuple[str, Style]]) -> tuple[list[Line2D], list[str]]:
    """The first two arguments of ``Figure.legend``, from labels and their styles."""
    return [Line2D([], [], **style) for _, style in entries], [label for label, _ in entries]


def make_logarithmic(axes: Any) -> None:
    axes.set_yscale("log", nonpositive="mask")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def wrapped(name: str, width: int = 52) -> str:
    """A component's name, broken into lines at its dots."""
    cut = name.rfind(".", 0, width)
    if len(name) <= width or cut < 1:
        return name
    return f"{name[:cut]}\n{wrapped(name[cut:], width)}"
