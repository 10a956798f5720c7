"""Cholesky factorisation of a symmetric matrix that consists of few dense blocks.

The unknowns come in *nodes*, and two nodes are linked if the block between them is not zero.
Nodes are eliminated in the order of minimum degree, so for a chain or a ring the work grows
linearly. General sparse solvers take several times longer, because they do not see the blocks.
"""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_dmpc.core.arrays import Array, Indices


@dataclass
class _FactorPanel:
    """A node's columns of the factor: its diagonal block, and the *border* below that."""

    node: int
    #: The nodes in the border, in their order of elimination, each with its rows there.
    neighbours: dict[int, slice]
    #: The unknown that each row of the border belongs to.
    unknowns: Indices


class EliminationOrder:
    """For nodes of these sizes. The unknowns are stacked by node."""

    def __init__(self, sizes: Sequence[int], links: Iterable[tuple[int, int]]) -> None:
        self.parts = _stacked(sizes)
        later = _minimum_degree(sizes, links)
        turn = {node: number for number, node in enumerate(later)}
        everything, self.panels = np.arange(sum(sizes)), []
        for node, linked in later.items():
            nodes = sorted(linked, key=turn.__getitem__)
            rows = dict(zip(nodes, _stacked([sizes[other] for other in nodes]), strict=True))
            unknowns = np.concatenate([everything[:0], *(everything[self.parts[n]] for n in nodes)])
            self.panels.append(_FactorPanel(node, rows, unknowns))
        self.panel_of = {panel.node: panel for panel in self.panels}


def _stacked(sizes: Sequence[int]) -> list[slice]:
    return [slice(a, b) for a, b in pairwise(accumulate(sizes, initial=0))]


def _minimum_degree(sizes: Sequence[int], links: Iterable[tuple[int, int]]) -> dict[int, set[int]]:
    """The nodes that are not empty, in order, each with those that it is linked to by then."""
    graph: dict[int, set[int]] = {node: set() for node, size in enumerate(sizes) if size}
    for a, b in links:
        if a in graph and b in graph:
            graph[a].add(b)
            graph[b].add(a)
    degree = {node: sum(sizes[other] for other in linked) for node, linked in graph.items()}
    queue, eliminated = sorted((count, node) for node, count in degree.items()), {}
    while graph:
        count, node = heapq.heappop(queue)
        if node not in graph or count != degree[node]:
            continue
        eliminated[node] = linked = graph.pop(node)
        for other in linked:
            fill = linked - graph[other] - {other}
            graph[other].remove(node)
            graph[other] |= fill
            degree[other] += sum(sizes[new] for new in fill) - sizes[node]
            heapq.heappush(queue, (degree[other], other))
    return eliminated


class BlockCholesky:
    """Raises ``LinAlgError`` if the matrix is not positive definite.

    Its blocks are the ``diagonal`` ones, which are overwritten, and ``weight * links[a, b]`` in
    the rows of ``a`` and the columns of ``b``. BLAS works in place on the transposes.
    """

    def __init__(
        self,
        order: EliminationOrder,
        diagonal: Sequence[Array],
        links: Mapping[tuple[int, int], Array],
        weight: float,
    ) -> None:
        borders = {
            panel.node: _border(panel, len(diagonal[panel.node]), links, weight)
            for panel in order.panels
        }
        self._factors: list[tuple[slice, Indices, Array, Array]] = []
        squares = [block.T for block in diagonal]
        for panel in order.panels:
            factor, failed = lapack.dpotrf(squares[panel.node], lower=1, clean=0, overwrite_a=1)
            if failed or not np.isfinite(factor[-1, -1]):
                raise np.linalg.LinAlgError
            border = borders[panel.node]
            if len(border):
                border = blas.dtrsm(1.0, factor, border.T, lower=1, overwrite_b=1).T
            self._factors.append((order.parts[panel.node], panel.unknowns, factor, border))
            neighbours = list(panel.neighbours.items())
            for number, (node, rows) in enumerate(neighbours, start=1):
                squares[node] = blas.dsyrk(
                    -1.0, border[rows].T, 1.0, squares[node], trans=1, lower=1, overwrite_c=1
                )
                for other, below in neighbours[number:]:
                    there = order.panel_of[node].neighbours[other]
                    borders[node][there] -= border[below] @ border[rows].T

    def solve(self, right: Array) -> Array:
        x = right.copy()
        for own, later, factor, border in self._factors:
            x[own] = blas.dtrsv(factor, x[own], lower=1)
            x[later] -= border @ x[own]
        for own, later, factor, border in reversed(self._factors):
            x[own] = blas.dtrsv(factor, x[own] - x[later] @ border, lower=1, trans=1)
        return x


def _border(
    panel: _FactorPanel, size: int, links: Mapping[tuple[int, int], Array], weight: float
) -> Array:
    border = np.empty((len(panel.unknowns), size))
    for other, rows in panel.neighbours.items():
        if (other, panel.node) in links:
            np.multiply(links[other, panel.node], weight, out=border[rows])
        elif (panel.node, other) in links:
            np.multiply(links[panel.node, other].T, weight, out=border[rows])
        else:
            border[rows] = 0
    return border
