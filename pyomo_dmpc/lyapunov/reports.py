"""What the Lyapunov solvers put in ``results.dmpc``."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pyomo_dmpc.core.status import Status
from pyomo_dmpc.lyapunov.system import System


@dataclass(kw_only=True)
class _LyapunovResult:
    message: str = ""
    _status: Status = field(default=Status.SOLVED, repr=False)
    _system: System | None = field(default=None, repr=False)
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
class Certificate(_LyapunovResult):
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
        from pyomo_dmpc.lyapunov.slices import slice_through
        from pyomo_dmpc.report.level_sets import level_set_figure

        if self._system is None or not self.level or not math.isfinite(self.level):
            raise ValueError(
                "This result has no level set to draw, or is a copy without its model."
            )
        levels = sorted({level for level, _ in self.phases or []} | {self.level})
        shown = slice_through(self._system, levels[-1], self.worst_state, states)
        title = "Certified" if self.certified else "Not certified"
        return level_set_figure(shown, levels, self.ball, title)


@dataclass(kw_only=True)
class Design(_LyapunovResult):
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
        from pyomo_dmpc.report.convergence import history_figure

        counters = ("iteration", "rounds", "time")
        names = [name for name in self.history.select_dtypes("number") if name not in counters]
        if not names:
            raise ValueError("This design has no history to draw: its subsolver keeps none.")
        return history_figure(self.history, names)
