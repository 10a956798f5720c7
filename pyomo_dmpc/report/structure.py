"""A figure of a split."""

from typing import Any

import networkx as nx
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy import sparse

from pyomo_dmpc.partition.split import NOWHERE, Split
from pyomo_dmpc.report.plots import styled, subsystem_graph


def split_figure(title: str, graph: nx.DiGraph, split: Split, rows: sparse.csr_array) -> Any:
    with styled():
        figure = Figure((12, 5.5), layout="constrained")
        left, right = figure.subplots(1, 2)
        subsystem_graph(graph, left)
        left.set_title(f"{title}: arrows lead from owners to readers", loc="left")
        _incidence(right, split, rows)
    return figure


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
        axes.add_patch(Rectangle((edges[1][i], edges[0][i]), width, height, color="#E3F0F8"))
    rows, columns = incidence.nonzero()
    inside = parts[0][rows] == parts[1][columns]
    size = float(np.clip(250 / max(*incidence.shape, 1), 1.2, 8))
    for chosen, colour, label in ((inside, "#0072B2", "own"), (~inside, "#D55E00", "copied")):
        points = places[1][columns[chosen]], places[0][rows[chosen]]
        style = {"color": colour, "markersize": size, "markeredgewidth": 0, "rasterized": True}
        axes.plot(*points, "s", label=label, **style)
    axes.set(xlabel="free variables", ylabel="constraints")
    axes.set(xlim=(-0.5, max(edges[1][-1], 0.5)), ylim=(max(edges[0][-1], 0.5), -0.5))
    axes.grid(False)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, markerscale=6 / size)
