"""The size of a cost, from which the consensus methods take their penalties and tolerances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

#: At its minimum a tracking cost has neither value nor slope. These shares of its steepest slope
#: and of its curvature then stand in for a size: for ``typical`` and ``unit``, and, near the square
#: root of the machine's precision, for ``resolution``.
_SHARE_OF_SLOPE, _SHARE_OF_CURVATURE = 1e-4, 1e-3
_FINEST_SHARE_OF_SLOPE, _FINEST_SHARE_OF_CURVATURE = 1e-8, 1e-9
#: A term that is softer than this share of the stiffest is a mere regularisation. But one that is
#: softer still by the second factor is the true cost, and the stiffest term is a penalty.
_REGULARISATION, _PENALTY_RATIO = 1e-6, 1e12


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
        return max(self._slope, _SHARE_OF_CURVATURE * self.stiffest) or 1.0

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
        return self._at_least(_SHARE_OF_SLOPE, _SHARE_OF_CURVATURE)

    @property
    def resolution(self) -> float:
        """What the gap is a share of: the cost itself, down to near the rounding of its variables.

        A small difference of large pressures has a cost far below ``unit``, and is no noise.
        """
        finest = self._at_least(_FINEST_SHARE_OF_SLOPE, _FINEST_SHARE_OF_CURVATURE)
        return max(abs(self.value), finest)

    def _at_least(self, of_slope: float, of_curvature: float) -> float:
        softest = max(self.softest, _REGULARISATION * self.stiffest)
        softest = min(softest, self.stiffest, _PENALTY_RATIO * self.softest)
        floor = max(of_slope * self._slope, of_curvature * softest)
        return max(min(abs(self.value), self._slope), floor) or 1.0

    @property
    def _slope(self) -> float:
        return max(self.slope, self.gentlest if self.gentlest < np.inf else 0)
