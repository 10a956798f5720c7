"""Cholesky factorisation of a sum of dense subsystem blocks, along the subsystem graph.

Neighbouring subsystems are merged pairwise, and a variable is eliminated once all its holders
are merged. For a chain or a ring the work grows linearly with the number of subsystems.
General sparse solvers take several times longer here, because they do not see the blocks.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy.linalg import blas, lapack

from pyomo_dmpc.core.arrays import Array, Indices

#: Adding a block by slices only pays if its runs of adjacent variables are this long on average.
_SHORTEST_RUN = 16


@dataclass
class _Front:
    #: The two blocks that are added, each with its variables' positions in the front.
    parts: list[tuple[int, Indices]]
    eliminated: Indices
    remaining: Indices


class EliminationTree:
    """The order of merges. Every variable must be in at least two blocks."""

    def __init__(self, blocks: Sequence[Indices], size: int) -> None:
        self.fronts: list[_Front] = []
        variables = list(blocks)
        waiting = np.bincount(np.concatenate(blocks), minlength=size)
        links = _links(blocks)
        while links:
            merged: dict[int, int] = {}
            for (a, b), _ in links.most_common():
                if a in merged or b in merged:
                    continue
                both, count = np.unique(np.append(variables[a], variables[b]), return_counts=True)
                waiting[both] -= count - 1
                order = np.argsort(waiting[both] > 1, kind="stable")
                position = np.argsort(order)
                parts = [(i, position[np.searchsorted(both, variables[i])]) for i in (a, b)]
                done = waiting[both] == 1
                self.fronts.append(_Front(parts, both[done], both[~done]))
                merged[a] = merged[b] = len(variables)
                variables.append(both[~done])
            links, before = Counter(), links
            for pair, weight in before.items():
                a, b = sorted(merged.get(block, block) for block in pair)
                if a != b:
                    links[a, b] += weight


def _links(blocks: Sequence[Indices]) -> Counter[tuple[int, int]]:
    """Linking only successive holders of a variable keeps a plant-wide one cheap."""
    variable = np.concatenate(blocks)
    order = np.argsort(variable, kind="stable")
    holder = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])[order]
    same = np.diff(variable[order]) == 0
    return Counter(zip(holder[:-1][same].tolist(), holder[1:][same].tolist(), strict=True))


def _add(matrix: Array, block: Array, at: Indices) -> None:
    """A stream's variables lie side by side, and slices are much faster than index arrays."""
    edges = [0, *(np.flatnonzero(np.diff(at) != 1) + 1).tolist(), len(at)]
    if len(edges) - 1 > len(at) / _SHORTEST_RUN:
        matrix[np.ix_(at, at)] += block
        return
    runs = [(slice(a, b), slice(at[a], at[a] + b - a)) for a, b in pairwise(edges)]
    for (rows, to_rows), (columns, to_columns) in product(runs, runs):
        matrix[to_rows, to_columns] += block[rows, columns]


class MultifrontalCholesky:
    """Of the sum of the blocks. Raises ``LinAlgError`` if that is not positive definite."""

    def __init__(self, tree: EliminationTree, blocks: Sequence[Array]) -> None:
        self._factors: list[tuple[_Front, Array, Array]] = []
        matrices = dict(enumerate(blocks))
        for number, front in enumerate(tree.fronts, start=len(blocks)):
            count = len(front.eliminated)
            matrix = np.zeros((count + len(front.remaining),) * 2)
            for block, at in front.parts:
                _add(matrix, matrices.pop(block), at)
            matrices[number] = matrix[count:, count:]
            if count == 0:
                continue
            factor, failed = lapack.dpotrf(matrix[:count, :count], lower=True)
            if failed or not np.isfinite(factor[-1, -1]):
                raise np.linalg.LinAlgError
            border = matrix[:count, count:]
            if border.size:
                border = blas.dtrsm(1.0, factor, border, lower=True)
                matrices[number] = matrices[number] - border.T @ border
            self._factors.append((front, factor, border))

    def solve(self, right: Array) -> Array:
        x = right.copy()
        for front, factor, border in self._factors:
            x[front.eliminated] = blas.dtrsv(factor, x[front.eliminated], lower=True)
            x[front.remaining] -= x[front.eliminated] @ border
        for front, factor, border in reversed(self._factors):
            rest = x[front.eliminated] - border @ x[front.remaining]
            x[front.eliminated] = blas.dtrsv(factor, rest, lower=True, trans=1)
        return x
