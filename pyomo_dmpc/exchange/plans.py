"""What methods that split the inputs know of a plant. Every plan satisfies its dynamics."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, Mask


class Plan(Protocol):
    """A *basis* has columns of changes of the moves. *Limits* are bounds and inequalities."""

    x: Array
    moves: Array
    scales: Array
    cost: float
    #: By limit: the scaled violation, which is negative where there is slack.
    excess: Array

    @property
    def noise(self) -> float:
        """The rounding error of the cost."""

    @property
    def gradient(self) -> Array:
        """Of the cost in the moves."""

    def moved(self, change: Array, basis: Array) -> "Plan | None":
        """With other moves, corrected along ``basis`` if they violate a limit."""

    def descended(self, basis: Array, newton: bool = True) -> tuple["Plan", Mask]:
        """A feasible plan that costs no more, and the limits that held it back."""

    def coupled(self, binding: Mask, owners: Indices) -> Mask:
        """The moves in those limits, active or ``binding``, that several owners act on."""


@dataclass
class Proposal:
    """One subsystem's change of the moves, and the plant's cost if it alone had its way."""

    change: Array
    cost: float
    binding: Mask


def basis_of(blocks: Indices) -> Array:
    """Moves with the same number change together, and those with -1 not at all."""
    return np.asarray(blocks[:, None] == np.unique(blocks[blocks >= 0]), float)
