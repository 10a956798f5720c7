"""What a coordinator asks of one subsystem, and what it gets back.

Everything is in the user's own units, and refers to a subsystem's shared variables ``s``
unless it says otherwise. The cost is always minimised.
"""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np

from pyomo_dmpc.agents.host import Message
from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.nlp.cost_size import CostSize
from pyomo_dmpc.nlp.program import SubproblemValues
from pyomo_dmpc.nlp.subsolvers.task import Subsolver


@dataclass
class LocalSensitivity:
    """How a solved subsystem would move if its prices changed, in scaled coordinates ``u``.

    The coordinates are the shared variables, then the variables and rows that are at or near a
    bound. With a spring of the penalty's stiffness ``rho`` on each coordinate, and its active
    bounds released, a force ``q`` would move it by ``F F' q / rho``.
    """

    #: F. It has a column for each direction that the subsystem's equations allow.
    directions: Array
    #: The multiplier of each coordinate's active bound: positive at an upper one, else <= 0.
    bound_multipliers: Array
    #: The distances to the bounds.
    below: Array
    above: Array

    def __getstate__(self) -> dict[str, Any]:
        """A Cholesky factor is a triangle with its rows shuffled, whose zeros need not travel."""
        is_entry = self.directions != 0
        if is_entry.all() or not self.directions.flags.c_contiguous:
            return vars(self)
        packed = self.directions.shape, np.packbits(is_entry), self.directions[is_entry]
        return vars(self) | {"directions": packed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(state["directions"], tuple):
            shape, bits, entries = state["directions"]
            self.directions = np.zeros(shape)
            is_entry = np.unpackbits(bits, count=self.directions.size).view(bool)
            self.directions[is_entry.reshape(shape)] = entries


@dataclass
class LocalSolution:
    """What the coordinator learns of a subsystem's latest point."""

    status: Status
    shared: Array
    scale: Array
    #: Where ``scale`` is a mere default.
    unscaled: Mask
    cost: CostSize
    #: The largest relative violation of the subsystem's own rows, and that row.
    violation: float
    worst_row: int
    #: The number of its rows that are far from met.
    rough_rows: int = 0
    sensitivity: LocalSensitivity | None = None
    #: The prices nearest to the expected ones for which the point is still optimal.
    prices: Array | None = None
    #: The number of attempts that failed, and the subsolver's last word on them.
    failures: int = 0
    message: str = ""
    #: Whether an outside subsolver raised an exception, which no other method would mend.
    raised: bool = False
    #: The prices and penalties that its relaxed rows and bounds add to the cost.
    relaxed_cost: float = 0.0


@dataclass
class LoadSubproblem(Message[LocalSolution]):
    """Take the numbers of a new solve. The answer describes the start."""

    data: SubproblemValues
    subsolver: Subsolver
    seconds_left: float
    #: Whether the multipliers of the last solve stay.
    warm: bool
    #: Whether the defaults in a rough start give way to the feeds' values.
    replace_defaults: bool = False


class StartFrom(Enum):
    LATEST = "from the latest solution"
    NEW_CHECKPOINT = "from the latest solution, which becomes the checkpoint"
    CHECKPOINT = "from the checkpoint"


@dataclass
class SolveSubproblem(Message[LocalSolution]):
    """Minimise ``f(x) + sum(weight * (s - target)**2) / 2`` subject to the subsystem's rows."""

    target: Array
    weight: Array
    #: The coordinator's scales for ``s`` and for the cost.
    scale: Array
    cost_scale: float
    #: The scaled KKT error that is good enough.
    tolerance: float
    #: The weight of a logarithmic barrier on the bounds and inequalities.
    barrier: float = 0.0
    #: A pull of every other variable towards its start, in cost per squared scale.
    anchor: float = 0.0
    #: How far the solution is expected to be from the start, in scaled variables.
    distance: float = 1.0
    #: Which shared variables are inlets, to be simulated from if the start is rough.
    inlets: Mask | None = None
    with_sensitivity: bool = False
    #: The prices that the coordinator expects.
    prices: Array | None = None
    start: StartFrom = StartFrom.LATEST
    #: The penalty on the subsystem's relaxed rows and bounds, if it has any.
    relaxation: float = 0.0

    @property
    def penalty(self) -> float:
        return float(np.max(self.weight * self.scale**2, initial=0))

    def restricted(self, own: slice) -> "SolveSubproblem":
        """One subsystem's request, from one whose arrays are over the copies of all."""
        arrays = {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        parts: dict[str, Any] = {name: array[own] for name, array in arrays.items()}
        return replace(self, **parts)


class GetSensitivity(Message[LocalSensitivity | None]):
    """At the latest solution. Without one, the coordinator takes steps that need none."""


@dataclass
class GetPoint(Message[Point]):
    """All of the latest solution, with the shared variables at these agreed values."""

    consensus: Array


class UpdateRelaxation(Message[float]):
    """Step the multipliers of the relaxed rows and bounds. The answer is their worst violation."""
