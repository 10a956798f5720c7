"""The processes that solve one problem together.

Every member runs the same method on its own rows and variables. Wherever the method needs a
sum over the whole plant, each member sends its part to the hub, and all get the same answer. So
all take the same decisions, and only shared quantities and scalars ever leave a member.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.core.inertia import Inertia
from pyomo_dmpc.core.iteration_log import IterationSummary
from pyomo_dmpc.core.status import Status

Value = TypeVar("Value")


@dataclass
class Reduce:
    """Asks for the sums and the maxima of these scalars over the team."""

    sums: Array
    maxima: Array


@dataclass
class CombineShared:
    """Asks for each shared variable's sum, or else its maximum, over its holders."""

    values: Array
    add: bool


@dataclass
class CompleteAndReduce:
    """Asks for the sums of the shared variables' ``values`` and for ``scalars`` in one exchange.

    The first maximum then takes in the largest magnitude of ``values + offsets``, once summed.
    """

    values: Array
    offsets: Array
    scalars: Reduce


@dataclass
class FactoriseInterface:
    """A member's Schur complement. The answer is the inertia of the undivided matrix."""

    compliance: Array
    penalty: Array
    inertia: Inertia


@dataclass
class SolveInterface:
    """Where a member's copies would move alone. The answer is their forces and the agreed move."""

    moves: Array


@dataclass
class Proceed:
    """Reports an iteration, if there was one. The answer is the limit that is reached, or None."""

    progress: IterationSummary | None


HubRequest = (
    Reduce | CombineShared | CompleteAndReduce | FactoriseInterface | SolveInterface | Proceed
)


@dataclass
class Team:
    """One member's view of the team."""

    #: Sends a request to the hub, and returns once all members have sent theirs.
    ask: Callable[[HubRequest], Any]
    size: int
    #: The positions of the variables that other members hold too, and which of them we own.
    shared: Indices
    owned: Mask

    @classmethod
    def alone(cls, limit: Callable[[], Status | None] = lambda: None) -> "Team":
        """For a programme that is held whole. ``limit`` tells which one is reached, if any."""
        return cls(lambda _: limit(), 1, np.zeros(0, np.intp), np.zeros(0, bool))

    def counted(self, size: int) -> Mask:
        """The variables that count in this member's sums: all but its copies of the others'."""
        counted = np.ones(size, bool)
        counted[self.shared[~self.owned]] = False
        return counted

    def reduce(
        self, sums: Sequence[Any] = (), maxima: Sequence[Any] = ()
    ) -> tuple[list[float], list[float]]:
        if self.size > 1:
            sums, maxima = self.ask(Reduce(np.array(sums, float), np.array(maxima, float)))
        return list(map(float, sums)), list(map(float, maxima))

    def sum(self, *parts: Any) -> list[float]:
        return self.reduce(sums=parts)[0]

    def max(self, *parts: Any) -> list[float]:
        return self.reduce(maxima=parts)[1]

    def any(self, flags: Any) -> bool:
        is_set = bool(np.count_nonzero(flags))
        return is_set if self.size == 1 else self.max(is_set)[0] > 0

    def add_shared(self, values: Array) -> Array:
        """Complete, in place, a vector to which each holder of a variable adds a part."""
        if self.size > 1:
            values[self.shared] = self.ask(CombineShared(values[self.shared], add=True))
        return values

    def complete(
        self, values: Array, offsets: Array, sums: Sequence[Any] = (), maxima: Sequence[Any] = ()
    ) -> tuple[float, list[float], list[float]]:
        """``add_shared`` on ``values``, the team's largest ``|values + offsets|``, and ``reduce``.

        ``offsets`` is complete already.
        """
        magnitudes = np.abs(values + offsets)
        if self.size == 1:
            return float(magnitudes.max(initial=0)), *self.reduce(sums, maxima)
        magnitudes[self.shared] = 0
        scalars = Reduce(np.array(sums, float), np.array([magnitudes.max(initial=0), *maxima]))
        request = CompleteAndReduce(values[self.shared], offsets[self.shared] * self.owned, scalars)
        values[self.shared], (totals, (largest, *others)) = self.ask(request)
        return float(largest), list(map(float, totals)), list(map(float, others))

    def max_shared(self, values: Array) -> Array:
        if self.size > 1:
            values[self.shared] = self.ask(CombineShared(values[self.shared], add=False))
        return values

    def proceed(self, progress: IterationSummary | None = None) -> Status | None:
        limit: Status | None = self.ask(Proceed(progress))
        return limit


class team_property(Generic[Value]):
    """A ``cached_property`` that may wait for the team.

    Up to Python 3.11 that one holds a lock for its whole class, so two members in one process
    would wait for each other for ever.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        value = instance.__dict__[self._compute.__name__] = self._compute(instance)
        return value
