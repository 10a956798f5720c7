"""Figures of subsystems and of a split."""

from typing import Any

import networkx as nx
import numpy as np
from matplotlib.patches import Rectangle
from scipy import sparse

from pyomo_dmpc.partition.split import NOWHERE, Split
from pyomo_dmpc.report.style import (
    BLUE,
    PALE_BLUE,
    VERMILION,
    new_axes,
    new_figure,
    styled,
    wrapped,
)

#: More subsystems than this are drawn as dots, because their names would overlap.
_MOST_LABELS = 24


def split_figure(title: str, graph: nx.DiGraph, split: Split, rows: sparse.csr_array) -> Any:
    with styled():
        figure = new_figure((12, 5.5), detached=True)
        left, right = figure.subplots(1, 2)
        subsystem_graph(graph, left)
        left.set_title(f"{title}: arrows lead from owners to readers", loc="left")
        _incidence(right, split, rows)
    return figure


def subsystem_graph(graph: nx.DiGraph, axes: Any = None) -> Any:
    """On a circle in the model's order, which shows chains and recycles alike."""
    count = len(graph)
    labelled = count <= _MOST_LABELS
    axes = axes or new_axes((7, 1.6 if count <= 2 else min(2.2 + 0.25 * count, 6)))
    angles = np.pi - 2 * np.pi * np.arange(count) / count
    places = dict(zip(graph, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    box = {"boxstyle": "round,pad=0.5", "facecolor": PALE_BLUE, "edgecolor": BLUE}
    nodes = {}
    for name, place in places.items():
        text = f"{wrapped(str(name), 24)}\n{graph.nodes[name]['variables']} variables"
        if labelled:
            nodes[name] = axes.text(*place, text, ha="center", va="center", bbox=box, fontsize=8)
        else:
            axes.plot(*place, "o", color=BLUE, markersize=4)
    for source, reader in graph.edges:
        arrow: dict[str, Any] = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=-0.12"}
        arrow |= {"color": "#555555", "patchA": nodes.get(source), "patchB": nodes.get(reader)}
        arrow |= {"shrinkA": 7 if labelled else 2, "shrinkB": 7 if labelled else 2}
        axes.annotate("", places[reader], places[source], arrowprops=arrow, zorder=4)
    axes.set(xlim=(-1.5, 1.5) if count > 1 else (-2, 0), ylim=(-1.3, 1.3))
    axes.set_axis_off()
    return axes.figure


def _incidence(axes: Any, split: Split, incidence: sparse.csr_array) -> None:
    """Rows and variables by subsystem. What lies outside the blocks needs a copy."""
    parts = split.row_part[: incidence.shape[0]], split.owner
    places, edges = [], []
    for part in parts:
        last = np.where(part == NOWHERE, len(split.names), part)
        places.append(np.argsort(np.argsort(last, kind="stable")))
        edges.append(np.searchsorted(np.sort(last), np.arange(len(split.names) + 1)) - 0.5)
    for i in range(len(split.names)):
        height, width = (side[i + 1] - side[i] for side in edges)
        axes.add_patch(Rectangle((edges[1][i], edges[0][i]), width, height, color=PALE_BLUE))
    rows, columns = incidence.nonzero()
    inside = parts[0][rows] == parts[1][columns]
    size = float(np.clip(250 / max(*incidence.shape, 1), 1.2, 8))
    for chosen, colour, label in ((inside, BLUE, "own"), (~inside, VERMILION, "copied")):
        points = places[1][columns[chosen]], places[0][rows[chosen]]
        style = {"color": colour, "markersize": size, "markeredgewidth": 0, "rasterized": True}
        axes.plot(*points, "s", label=label, **style)
    axes.set(xlabel="free variables", ylabel="constraints")
    axes.set(xlim=(-0.5, max(edges[1][-1], 0.5)), ylim=(max(edges[0][-1], 0.5), -0.5))
    axes.grid(False)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, markerscale=6 / size)
