"""The coordinator's side of a team: it holds no equation, and answers the members' requests."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, max_norm
from pyomo_dmpc.core.iteration_log import IterationSummary
from pyomo_dmpc.core.linalg.interface import InterfaceSystem
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.core.team import (
    CombineShared,
    CompleteAndReduce,
    FactoriseInterface,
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

    @np.errstate(invalid="ignore")
    def answer(self, requests: Sequence[Any]) -> list[Any]:
        """One answer for each member. All have sent the same kind of request."""
        first, everyone = requests[0], len(requests)
        if isinstance(first, Reduce):
            return [_reduced(requests)] * everyone
        if isinstance(first, CombineShared):
            combined = self._combined([request.values for request in requests], first.add)
            return [combined[numbers] for numbers in self._shared]
        if isinstance(first, CompleteAndReduce):
            combined = self._combined([request.values for request in requests], add=True)
            offsets = self._combined([request.offsets for request in requests], add=True)
            sums, maxima = _reduced([request.scalars for request in requests])
            maxima[0] = np.maximum(maxima[0], max_norm(combined + offsets))
            return [(combined[numbers], (sums, maxima)) for numbers in self._shared]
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

    def _combined(self, parts: Sequence[Array], add: bool) -> Array:
        combined = np.full(self._count, 0.0 if add else -np.inf)
        for numbers, values in zip(self._shared, parts, strict=True):
            combined[numbers] = (np.add if add else np.maximum)(combined[numbers], values)
        return combined


def _reduced(requests: Sequence[Reduce]) -> tuple[Array, Array]:
    sums = np.sum([request.sums for request in requests], axis=0)
    return sums, np.max([request.maxima for request in requests], axis=0)
