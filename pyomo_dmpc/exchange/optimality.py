"""The test that decides whether a point is called optimal.

With ``L = f + y'c``, the KKT error is the largest of

- feasibility: each row's violation, relative to its largest term, and down to 1e-3 of that
  where a variable of the cost has a far smaller one;
- stationarity: each ``|dL/dx_j|``, relative to ``unit / reach_j + cancellation_j``, unless a
  bound is so close that moving there gains next to nothing;
- the gap: the change in cost, to first order, from closing every violation and every slack
  that has a multiplier, relative to ``CostSize.resolution``.

Each measure is relative, so the verdict does not rest on the units of the model.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_dmpc.exchange.messages import Array, CostSize, Indices, Residuals


@dataclass
class Verdict:
    """A point of the undivided problem, and how far it is from optimal."""

    x: Array
    cost: float
    #: The gradient of the Lagrangian; at an active bound, the reduced cost.
    gradient: Array
    feasibility: float
    stationarity: float
    gap: float
    worst_variable: int
    parts: Sequence[Residuals]

    @classmethod
    def unchecked(cls, x: Array, cost: float) -> "Verdict":
        return cls(x, cost, np.full(len(x), np.nan), np.inf, np.inf, np.inf, -1, ())

    def sharpening(self, tolerance: float) -> float:
        """The factor on a solver's tolerance that should make the next check pass."""
        return float(np.clip(tolerance / self.error / 3, 1e-3, 0.3))

    @property
    def error(self) -> float:
        error = float(np.max([self.feasibility, self.stationarity, self.gap]))
        return np.inf if np.isnan(error) else error


def judge(
    parts: Sequence[Residuals],
    variables: Sequence[Indices],
    bounds: tuple[Array, Array],
    tolerance: float,
) -> Verdict:
    """Put the parts together. ``variables`` gives each part's positions in the whole."""
    lower, upper = bounds
    x, gradient, cancellation, own_cost, scales, reach = np.zeros((6, len(lower)))
    for part, positions in zip(parts, variables, strict=True):
        x[positions] = part.x
        gradient[positions] += part.gradient
        cancellation[positions] += part.cancellation
        own_cost[positions] += part.own_cost
        scales[positions] = np.maximum(scales[positions], part.scales)
        reach[positions] = np.maximum(reach[positions], part.reach)
    cost = CostSize.total([part.cost for part in parts])
    unit = cost.unit

    with np.errstate(all="ignore"):
        # Huge multipliers of dependent rows, or a sharp bend, must not excuse everything.
        cancellation = np.minimum(cancellation, 1e3 * unit / scales)
        own_unit = _own_units(own_cost, cancellation * reach, unit)
        # A variable outside the cost need not suit the smallest term over its longest reach.
        eased = np.minimum(unit / reach, own_unit / (10 * scales)) * (own_cost == 0)
        as_interior = np.abs(gradient) / (np.maximum(own_unit / reach, eased) + cancellation)
        room = np.maximum(np.where(gradient > 0, x - lower, upper - x), 0)
        gain = np.where(gradient == 0, 0, np.abs(gradient) * room)
        errors = np.minimum(as_interior, gain / own_unit)
    at_bound = (as_interior > tolerance) & (errors < as_interior)
    gap = abs(sum(part.violation_cost for part in parts))
    gap += sum(part.slack_cost for part in parts) + gain[at_bound].sum()
    return Verdict(
        x=x,
        cost=cost.value,
        gradient=gradient,
        feasibility=float(np.max([part.violation for part in parts])),
        stationarity=float(errors.max(initial=0)) if np.isfinite(cost.value) else np.inf,
        gap=float(gap / cost.resolution),
        worst_variable=int(np.argmax(errors)) if len(errors) else -1,
        parts=parts,
    )


def _own_units(own_cost: Array, priced: Array, unit: float) -> Array:
    """Where some terms of the cost are dwarfed by others, each variable answers to its own.

    One with no term of its own answers to its prices, or to the largest of the dwarfed terms.
    """
    dwarfed = own_cost[own_cost < 1e-4 * unit].max(initial=0)
    if dwarfed == 0:
        return np.full(len(own_cost), unit)
    own = np.where(own_cost > 0, own_cost, np.maximum(1e2 * priced, dwarfed))
    return np.clip(1e2 * own, 1e-5 * unit, unit)
