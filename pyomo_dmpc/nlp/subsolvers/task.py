"""What a subsolver is asked to do, and what it answers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.scaling import Scaling
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.nlp.compiled import EvaluatedPoint, ProximalTerm


@dataclass
class SubsolverTask:
    """One solve. The tolerance applies to the scaled problem."""

    start: EvaluatedPoint
    #: The multipliers of an earlier solution near ``start``, if there is one.
    earlier: Point | None
    cost_scale: float
    tolerance: float
    proximal: ProximalTerm | None = None
    #: The start as it was given, if ``start`` is an improvement on it.
    guess: EvaluatedPoint | None = None
    barrier: float = 0.0
    #: The variables that a presolve must keep. Without them, there is none.
    protected: Mask | None = None
    smallest_scales: Array | float = 0.0
    #: How far the solution is expected to be from ``start``, in scaled variables.
    distance: float = 1.0
    max_iter: int = 1000
    #: In seconds of ``time.monotonic``.
    deadline: float = math.inf

    def largest_force(self, scaling: Scaling) -> float:
        """The proximal term's steepest slope at the start, in cost per scale."""
        if self.proximal is None:
            return 0.0
        force = self.proximal.weight * (self.start.x - self.proximal.target) * scaling.variables
        return float(np.abs(force).max(initial=0))


@dataclass
class SubsolverRun:
    """How one call of a subsolver ended."""

    status: Status
    point: Point
    message: str
    iterations: int = 0
    #: Ipopt's own record of each iteration.
    log: Mapping[str, list[float]] | None = None
    raised: bool = False


class Subsolver(Protocol):
    def solve(self, task: SubsolverTask) -> list[SubsolverRun]:
        """Every attempt made. The last is the one that counts."""
