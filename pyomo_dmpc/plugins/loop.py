"""What a controller hands to one of our solvers, so that a step need not go through the model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.horizon import Horizon


class Loop:
    """Plans are arrays over the variables of ``horizon``."""

    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon
        #: What the next solve starts from.
        self.start = np.full(len(horizon.algebra.variables), np.nan)
        #: Whether it only prepares a step, and so leaves the model's values alone.
        self.is_preparing = False
        self._known: tuple[Algebra, Indices] | None = None

    def start_of(self, algebra: Algebra) -> Array:
        """For the variables of the problem that is solved. NaN where the horizon lacks one."""
        return np.append(self.start, np.nan)[self._positions(algebra)]

    def plan_with(self, algebra: Algebra, solved: Indices, values: Array) -> Array:
        """The start, with the ``solved`` variables of that problem at their ``values``."""
        plan = np.append(self.start, np.nan)
        plan[self._positions(algebra)[solved]] = values[solved]
        return plan[:-1]

    def _positions(self, algebra: Algebra) -> Indices:
        if self._known is None or self._known[0] is not algebra:
            position = self.horizon.algebra.position
            found = [position.get(id(variable), -1) for variable in algebra.variables]
            self._known = algebra, np.array(found, np.intp)
        return self._known[1]


@dataclass
class StepResults:
    """Stands for Pyomo's results, which take as long to build as a small plant takes to solve."""

    #: Whether the plan may be applied, as that of a real-time step may without being optimal.
    is_usable: bool
    #: The last point if it is worth having, or else the start.
    plan: Array
    #: Whether the model's variables hold it.
    is_loaded: bool
    build: Callable[[], Any]

    @cached_property
    def results(self) -> Any:
        return self.build()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.results, name)
