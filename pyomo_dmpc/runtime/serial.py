"""Subsystems in this process."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_dmpc.exchange.messages import Indices
from pyomo_dmpc.nlp.program import Program
from pyomo_dmpc.nlp.subproblem import Subproblem


class Serial:
    """Calls the subsystems one after another."""

    def __init__(self, programs: Sequence[Program], shared: Sequence[Indices]) -> None:
        self._subproblems = [Subproblem(*pair) for pair in zip(programs, shared, strict=True)]

    def call(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        return {i: getattr(self._subproblems[i], method)(*given) for i, given in arguments.items()}
