"""The interface between a coordinator and its subsystems: arrays and numbers only.

Everything is in the user's own units, and refers to a subsystem's shared variables ``s``
unless it says otherwise. The cost is always minimised.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, Protocol

import numpy as np

from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.core.status import Status


@dataclass(frozen=True)
class CostSize:
    """How large a cost is, and how it changes when a variable moves by its own scale."""

    value: float
    #: The steepest slope that no bound blocks, and the gentlest of any trajectory, or inf.
    slope: float
    gentlest: float
    #: The largest and the smallest curvature that any trajectory has; 0 and inf if none has.
    stiffest: float
    softest: float

    @classmethod
    def total(cls, parts: Sequence["CostSize"]) -> "CostSize":
        return cls(
            sum(part.value for part in parts),
            max(part.slope for part in parts),
            min(part.gentlest for part in parts),
            max(part.stiffest for part in parts),
            min(part.softest for part in parts),
        )

    @property
    def typical(self) -> float:
        """A scale for the cost that suits a point far from the optimum."""
        return max(self._slope, 1e-3 * self.stiffest) or 1.0

    @property
    def natural(self) -> float:
        """A penalty on scaled variables that neither the cost's slope nor its curvature beats."""
        return max(self.typical, self.stiffest)

    @property
    def unit(self) -> float:
        """The change in cost that counts as 100 %.

        A constant offset cannot inflate it, nor one steep penalty; and it does not vanish
        when a tracking cost and its gradient both do.
        """
        return self._at_least(1e-4, 1e-3)

    @property
    def resolution(self) -> float:
        """What the gap is a share of: the cost itself, down to near the rounding of its variables.

        A small difference of large pressures has a cost far below ``unit``, and is no noise.
        """
        return max(abs(self.value), self._at_least(1e-8, 1e-9))

    def _at_least(self, of_slope: float, of_curvature: float) -> float:
        softest = min(max(self.softest, 1e-6 * self.stiffest), self.stiffest, 1e12 * self.softest)
        floor = max(of_slope * self._slope, of_curvature * softest)
        return max(min(abs(self.value), self._slope), floor) or 1.0

    @property
    def _slope(self) -> float:
        return max(self.slope, self.gentlest if self.gentlest < np.inf else 0)


class Start(Enum):
    """Where a subsystem starts its solve."""

    LATEST = "from the latest solution"
    KEEP = "from the latest solution, which becomes the checkpoint"
    CHECKPOINT = "from the checkpoint"


@dataclass
class Request:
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
    with_response: bool = False
    #: The prices that the coordinator expects.
    prices: Array | None = None
    start: Start = Start.LATEST
    #: The penalty on the subsystem's relaxed rows and bounds, if it has any.
    relaxation: float = 0.0

    @property
    def penalty(self) -> float:
        return float(np.max(self.weight * self.scale**2, initial=0))


@dataclass
class Response:
    """How a solved subsystem would move if its prices changed, in scaled coordinates ``u``.

    The coordinates are the shared variables, then its guards: variables and rows that are at
    or near a bound. With a spring of the penalty's stiffness ``rho`` on each coordinate, and
    its active bounds released, a force ``q`` would move it by ``F F' q / rho``.
    """

    #: F. It has a column for each direction that the subsystem's equations allow.
    directions: Array
    #: The multiplier of each coordinate's active bound: positive at an upper one, else <= 0.
    held: Array
    #: The distances to the bounds.
    below: Array
    above: Array


@dataclass
class Reply:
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
    response: Response | None = None
    #: The prices nearest to the expected ones for which the point is still optimal.
    prices: Array | None = None
    #: The number of attempts that failed, and the subsolver's last word on them.
    failures: int = 0
    message: str = ""
    #: Whether an outside subsolver raised an exception, which no other method would mend.
    raised: bool = False
    #: The prices and penalties that its relaxed rows and bounds add to the cost.
    relaxed_cost: float = 0.0


class Subsystems(Protocol):
    """Subsystems, wherever they live. One call is one round."""

    #: The subsystems of each worker.
    groups: Sequence[Sequence[int]]
    #: Whether there is one worker, and it is this process.
    is_local: bool

    def call_groups(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call ``method`` of each worker's subsystems as a whole."""

    def call(self, method: str, arguments: Mapping[int, tuple[Any, ...]]) -> dict[int, Any]:
        """Call ``method`` of the numbered subsystems, each with its own arguments."""
