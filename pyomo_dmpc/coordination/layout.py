"""Which subsystem holds which shared variable."""

from collections.abc import Sequence

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, max_by, sum_by


class CopyLayout:
    """Coordinators work on two vectors: one entry per shared variable, or one per copy.

    Here the owner's own value counts as a copy too. Copies are stacked by subsystem.
    """

    def __init__(self, held: Sequence[Indices], owner: Indices, kind: Indices) -> None:
        #: Each subsystem's variables, by their positions in the undivided problem.
        self.held = held
        everything = np.concatenate(held)
        holder = np.repeat(np.arange(len(held)), [len(variables) for variables in held])
        holders = np.bincount(everything, minlength=len(owner))
        shared = np.flatnonzero(holders > 1)
        signature = [np.bincount(everything, holder**k, len(owner))[shared] for k in (2, 1)]
        #: The shared variables, by those positions. Those with the same holders are adjacent.
        self.variables = shared[np.lexsort(signature)]
        self.size = len(shared)
        #: Equal for shared variables that are the same quantity in different streams.
        self.kind = np.unique(kind[self.variables], return_inverse=True)[1]
        number = np.full(len(owner), self.size)
        number[self.variables] = np.arange(self.size)
        #: For each subsystem, where the shared variables are among its own.
        self.local = [np.argsort(number[own])[: np.sum(holders[own] > 1)] for own in held]
        copied = np.concatenate([own[at] for own, at in zip(held, self.local, strict=True)])
        counts = [len(at) for at in self.local]
        #: For each copy: its shared variable, its subsystem, and whether that is the owner.
        self.variable = number[copied]
        self.holder = np.repeat(np.arange(len(held)), counts)
        self.owned = owner[copied] == self.holder
        ends = np.cumsum(counts)
        self.slices = [slice(end - count, end) for end, count in zip(ends, counts, strict=True)]
        self._holders = holders[self.variables]

    def total(self, copies: Array) -> Array:
        return sum_by(copies, self.variable, self.size)

    def mean(self, copies: Array) -> Array:
        return self.total(copies) / self._holders

    def largest(self, copies: Array) -> Array:
        return max_by(copies, self.variable, self.size)

    def mismatch(self, copies: Array) -> Array:
        return copies - self.mean(copies)[self.variable]

    def edges(self) -> tuple[Indices, Indices]:
        """For each copy that is read and not owned: its position, and that of the owner's."""
        readers, source = np.flatnonzero(~self.owned), np.zeros(self.size, np.intp)
        source[self.variable[self.owned]] = np.flatnonzero(self.owned)
        return readers, source[self.variable[readers]]
