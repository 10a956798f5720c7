"""A variable's value at any time, as a weighted sum of its values on a grid that reaches back."""

import math
from bisect import bisect_left
from collections import defaultdict
from itertools import accumulate, pairwise
from typing import Any

from pyomo_dmpc.modeling.collocation import element_shares
from pyomo_dmpc.modeling.grid import (
    DISCRETE,
    ROUNDING,
    element_edges,
    scheme_of,
    unrounded_length,
)

#: By the time of each point, its weight.
Stencil = dict[float, float]
#: An element's polynomial is used at most this share of the element's length beyond its ends.
_EXTRAPOLATION = 0.5


class History:
    """The model's grid, continued into the past with elements as long as its first.

    A signal that ``is_continuous``, as a differential variable is, follows in each element the
    polynomial through the element's start and its nodes. Any other may jump at the edges, as an
    input does, and follows the polynomial through the nodes alone.
    """

    def __init__(self, time: Any, lag: float, is_continuous: bool) -> None:
        scheme, edges, points = scheme_of(time), element_edges(time), list(time)
        self._lag, self._is_continuous, self._start = lag, is_continuous, edges[0]
        self._forward = scheme.startswith(("FORWARD", DISCRETE))
        #: Gauss-Legendre nodes leave out the element's end, which is a time point all the same.
        self._ends_are_nodes = scheme != "LAGRANGE-LEGENDRE"
        places, shares = [0.0 if self._forward else 1.0], [1.0]
        if scheme.startswith("LAGRANGE"):
            places = [float(place) for place in time.get_discretization_info()["tau_points"][1:]]
            shares = element_shares(time)[1:]
        length = unrounded_length(edges)
        count = math.ceil(lag / length) + 2
        before = [self._start - k * length for k in range(count, 0, -1)]
        # One more element after the end gives the last point of forward differences a cell.
        self._edges = [*before, *edges, 2 * edges[-1] - edges[-2]]
        self._nodes: list[list[float]] = []
        #: The stretch of time that each node stands for in a quadrature.
        self._cells: dict[float, tuple[float, float]] = {}
        for start, end in pairwise(self._edges):
            nodes = [end if place == 1 else start + place * (end - start) for place in places]
            if self._start <= start < edges[-1]:
                first = bisect_left(points, start) + (not self._forward)
                nodes = points[first : first + len(places)]
            self._nodes.append(nodes)
            cuts = [start + share * (end - start) for share in accumulate(shares, initial=0.0)]
            self._cells.update(zip(nodes, pairwise(cuts), strict=True))

        oldest = min(self._start - lag, *self.late(self._start))
        reach = self._edges[self._element(oldest + 2 * ROUNDING)] - ROUNDING
        kept = {node for nodes in self._nodes[:count] for node in nodes}
        if is_continuous:
            kept = (kept | set(before)) - {self._start}
        elif scheme == DISCRETE:
            kept.add(self._start)
        #: The times whose values the first time point has to remember, the latest first.
        self.remembered = sorted((t for t in kept if t >= min(reach, oldest)), reverse=True)

    def late(self, point: float) -> Stencil:
        """What stands for the value at ``point - lag`` in the discretised equations.

        Where a signal may jump within the cell of ``point``, each side counts with its share of
        the cell. So the delayed signal keeps its integral, and a held input its bounds.
        """
        if self._is_continuous or point not in self._cells:
            return self.at(point - self._lag)
        low, high = (end - self._lag for end in self._cells[point])
        overlaps = {
            k: min(high, self._edges[k + 1]) - max(low, self._edges[k])
            for k in range(self._element(low + 2 * ROUNDING), self._element(high, False) + 1)
        }
        total, blend = sum(overlaps.values()), defaultdict[float, float](float)
        for k, overlap in overlaps.items():
            start, end = self._edges[k : k + 2]
            margin = _EXTRAPOLATION * (end - start)
            moment = min(max(point - self._lag, start - margin), end + margin)
            for node, weight in _lagrange(self._nodes[k], moment).items():
                blend[node] += weight * overlap / total
        return dict(blend)

    def at(self, moment: float, is_smooth: bool = False) -> Stencil:
        """The value at one time. ``is_smooth`` says that the signal is known not to jump."""
        k = self._element(moment)
        nodes = self._nodes[k]
        if self._is_continuous or (is_smooth and self._ends_are_nodes):
            if abs(moment - self._edges[k + 1]) <= ROUNDING:
                return {self._edges[k + 1]: 1.0}
            nodes = [*nodes, self._edges[k + self._forward]]
        return _lagrange(nodes, moment)

    def jumps(self, start: float, end: float) -> list[float]:
        """The times between these two at which the delayed signal passes an element's edge."""
        moved = (edge + self._lag for edge in self._edges)
        return [t for t in moved if start + ROUNDING < t < end - ROUNDING]

    def _element(self, moment: float, forward: bool | None = None) -> int:
        """An edge belongs to the element after it if ``forward``, and else to the one before."""
        forward = self._forward if forward is None else forward
        return bisect_left(self._edges, moment + (ROUNDING if forward else -ROUNDING)) - 1


def _lagrange(nodes: list[float], moment: float) -> Stencil:
    for node in nodes:
        if abs(node - moment) <= ROUNDING:
            return {node: 1.0}
    return {
        node: math.prod((moment - other) / (node - other) for other in nodes if other != node)
        for node in nodes
    }
