"""The system in the shared variables, which the hub factorises.

Member ``i`` keeps a copy ``E d`` of each shared variable, and a spring ``P`` on it makes its own
block ``K + E'PE`` regular. With ``S = E inv(K + E'PE) E'``, the forces ``f`` on the copies and
the move ``s`` of the shared variables solve

    [ S   A    ] [f]   [E inv(K + E'PE) r]
    [ A'  A'PA ] [s] = [0                ],

where ``A`` hands each shared variable to its copies. The springs cancel, so the step is that of
the undivided system. By Haynsworth's formula the blocks and the negative of this matrix have
the undivided inertia between them, plus a positive and a negative eigenvalue for each copy.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Pattern, sum_by
from pyomo_dmpc.core.inertia import SINGULAR, Inertia
from pyomo_dmpc.core.linalg.ldl import PivotingLdl


class InterfaceSystem:
    """``shared`` numbers each member's copies by their variables, of which there are ``count``."""

    def __init__(self, shared: Sequence[Indices], count: int) -> None:
        self._shared, self._count = shared, count
        self._variable = np.concatenate(shared)
        self._starts = np.cumsum([0, *map(len, shared)])
        self._is_regular = False
        self._triangles = [np.triu_indices(len(numbers)) for numbers in shared]

    @cached_property
    def _placed(self) -> tuple[Pattern, Indices]:
        """The pattern, and the positions in it of the blocks', the border's and the corner's."""
        copies = len(self._variable)
        blocks = [np.add(t, start) for t, start in zip(self._triangles, self._starts, strict=False)]
        border = np.array([np.arange(copies), copies + self._variable])
        corner = np.tile(copies + np.arange(self._count), (2, 1))
        rows, columns = np.hstack([*blocks, border, corner])
        return Pattern.placing(rows, columns, (copies + self._count,) * 2)

    @cached_property
    def _ldl(self) -> PivotingLdl:
        ldl = PivotingLdl(self._placed[0])
        ldl.threshold = settings.PIVOT_THRESHOLDS[-1]
        return ldl

    def factorise(
        self, compliances: Sequence[Array], penalties: Sequence[Array], blocks: Sequence[Inertia]
    ) -> Inertia:
        self._is_regular = False
        if any(block.singular for block in blocks):
            return SINGULAR
        copies = len(self._variable)
        entries = [s[triangle] for s, triangle in zip(compliances, self._triangles, strict=True)]
        entries += [np.ones(copies), sum_by(np.concatenate(penalties), self._variable, self._count)]
        pattern, position = self._placed
        ordered = np.empty(len(pattern.rows))
        ordered[position] = -np.concatenate(entries)
        own = self._ldl.factorise(ordered)
        self._is_regular = not own.singular
        negative = own.negative + sum(block.negative for block in blocks) - copies
        return Inertia(negative, own.singular)

    def solve(self, moves: Sequence[Array]) -> list[tuple[Array, Array]]:
        right = -np.concatenate([*moves, np.zeros(self._count)])
        solution = self._ldl.solve(right) if self._is_regular else right * np.nan
        *forces, agreed = np.split(solution, self._starts[1:])
        return [(force, agreed[at]) for force, at in zip(forces, self._shared, strict=True)]
