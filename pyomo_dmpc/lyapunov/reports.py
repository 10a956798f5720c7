"""What the Lyapunov solvers put in ``results.dmpc``."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pyomo_dmpc.core.status import Status


@dataclass(kw_only=True)
class _Report:
    message: str = ""
    _status: Status = field(default=Status.SOLVED, repr=False)
    _system: Any = field(default=None, repr=False)
    _records: list[dict[str, Any]] = field(default_factory=list, repr=False)

    @cached_property
    def history(self) -> Any:
        import pandas as pd

        return pd.DataFrame(self._records)

    def _repr_html_(self) -> str:
        from pyomo_dmpc.report.markup import element

        return element("p", self.message)

    def __getstate__(self) -> dict[str, Any]:
        """A copy does not drag the model along, and cannot plot level sets."""
        return self.__dict__ | {"_system": None}


@dataclass(kw_only=True)
class Certificate(_Report):
    """The result of an analysis. The manual's page on Lyapunov functions explains each field."""

    value: Any = math.nan
    bound: Any = None
    certified: bool = False
    worst_state: dict[str, float] | None = None
    worst_input: dict[str, float] | None = None
    level: float | None = None
    ball: float | None = None
    phases: list[tuple[float, float]] | None = None
    boundary: float | None = None
    flexible: bool | None = None
    window: tuple[float, float] | None = None

    def plot(self, states: Any = None) -> Any:
        """A matplotlib Figure of the level sets and the worst state, in the plane of two states."""
        from pyomo_dmpc.lyapunov.plots import level_sets

        return level_sets(self, states)


@dataclass(kw_only=True)
class Design(_Report):
    """A designed function, and for a flexible design the plant that goes with it."""

    P: Any
    cost: float
    iterations: int
    level: float
    rounds: int | None = None
    initial_cost: float | None = None
    failures: int = 0
    design: dict[str, float] | None = None
    center: dict[str, float] | None = None
    correction: float | None = None
    cost_correction: float | None = None
    test: Certificate | None = None

    def plot(self) -> Any:
        """A matplotlib Figure of the columns of ``history``."""
        from pyomo_dmpc.lyapunov.plots import convergence

        return convergence(self.history)
