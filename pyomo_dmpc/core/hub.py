"""The coordinator's side of a team: it holds no equation, and answers the members' requests."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Indices
from pyomo_dmpc.core.linalg.interface import InterfaceSystem
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.core.team import (
    CombineShared,
    FactoriseInterface,
    IterationSummary,
    Reduce,
    SolveInterface,
)


class Hub:
    """``shared`` numbers each member's shared variables, from 0 and alike in all members."""

    def __init__(
        self, shared: Sequence[Indices], proceed: Callable[[IterationSummary | None], Status | None]
    ) -> None:
        self._shared, self._proceed = shared, proceed
        self._count = max(int(numbers.max(initial=-1)) for numbers in shared) + 1
        self._interface = InterfaceSystem(shared, self._count)

    def answer(self, requests: Sequence[Any]) -> list[Any]:
        """One answer for each member. All have sent the same kind of request."""
        first, everyone = requests[0], len(requests)
        if isinstance(first, Reduce):
            with np.errstate(invalid="ignore"):
                sums = np.sum([request.sums for request in requests], axis=0)
            return [(sums, np.max([request.maxima for request in requests], axis=0))] * everyone
        if isinstance(first, CombineShared):
            combined = np.full(self._count, 0.0 if first.add else -np.inf)
            with np.errstate(invalid="ignore"):
                for numbers, request in zip(self._shared, requests, strict=True):
                    (np.add if first.add else np.maximum).at(combined, numbers, request.values)
            return [combined[numbers] for numbers in self._shared]
        if isinstance(first, FactoriseInterface):
            inertia = self._interface.factorise(
                [request.compliance for request in requests],
                [request.penalty for request in requests],
                [request.inertia for request in requests],
            )
            return [inertia] * everyone
        if isinstance(first, SolveInterface):
            return self._interface.solve([request.moves for request in requests])
        return [self._proceed(first.progress)] * everyone
