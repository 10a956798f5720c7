"""The scales of a subproblem, which follow the model's units even where a variable is zero.

``core/scaling.py`` gives such a variable the scale 1, and lets later attempts mend that. A penalty
on a shared variable has no second attempt, so here the variable's rows imply a size for it.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Mask, max_by
from pyomo_dmpc.core.scaling import Scaling
from pyomo_dmpc.nlp.functions import CompiledFunctions
from pyomo_dmpc.nlp.program import Program, SubproblemValues

#: Below this a value says nothing about the variable's size: it is zero, or noise.
_NEGLIGIBLE = 1e-9
#: The same for a fixed value or an effect, which no solver's tolerance has blurred.
_FINEST = 1e-20
#: A relaxed guard lets a variable be 1e-8 off, which must be small beside its scale.
_NEAR_GUARD = 1e3 * settings.BOUND_RELAXATION
#: A value this far below an earlier scale is no size either. A barrier leaves such a distance.
_COLLAPSED = 1e-4
#: A point without weight may raise its trajectory's magnitude by at most this factor.
_WEIGHTLESS_EXCESS = 10
#: Each pass carries sizes one row further. Few variables are so far from any that has a size.
_MOST_PASSES = 20
#: An effect stands out if all others on its trajectory are below this share of it.
_STANDS_OUT = 1e-2
#: A row with smaller terms has none, and a variable with a smaller scaled slope counts as this one.
_EMPTY_ROW, _WEAKEST_SLOPE = 1e-30, 1e-12


@dataclass
class ScaleHistory:
    """What earlier points of one solve said about each variable's scale; 0 if nothing."""

    widest: Array
    #: The coordinator's scale, for shared variables.
    agreed: Array


def regularisation_weights(slopes: Array, variables: Indices, count: int) -> Array:
    """What to multiply each variable's regularisation by, given the scaled Jacobian.

    A derivative that dies away has a tiny scale, yet its rows may move it far. A fixed
    regularisation would then act as a stiff spring, and spoil Newton's steps.
    """
    strongest = max_by(np.abs(slopes), variables, count)
    return np.where(strongest > 0, np.clip(strongest, _WEAKEST_SLOPE, 1), 1) ** 2


class ScaleEstimator:
    """Reads scales off the magnitudes and the Jacobian at a point."""

    def __init__(self, functions: CompiledFunctions, program: Program) -> None:
        pattern = functions.jacobian_pattern
        self._m = pattern.shape[0] - 1
        self._in_rows = pattern.rows < self._m
        self._rows, self._columns = pattern.rows[self._in_rows], pattern.columns[self._in_rows]
        self._trajectory = trajectory = program.trajectory
        self._count = int(trajectory.max(initial=-1)) + 1
        self._is_curved = functions.self_curved
        own = trajectory[self._columns].astype(float)
        # A row within one trajectory, such as a hold or a rate limit, would confirm any scale.
        others = own != max_by(own, self._rows, self._m)[self._rows]
        self._is_hold = (np.bincount(self._rows, others, self._m) == 0)[self._rows]
        self._is_hold &= (np.bincount(self._rows, minlength=self._m) <= 2)[self._rows]
        priced = np.bincount(pattern.columns[~self._in_rows], minlength=len(trajectory)) > 0
        self._is_priced = np.bincount(trajectory, priced)[trajectory] > 0
        mostly = 2 * np.bincount(trajectory, priced) > np.bincount(trajectory)
        self._weightless = ~priced & (program.weightless | mostly[trajectory])

    def over_trajectory(self, values: Array) -> Array:
        return max_by(values, self._trajectory, self._count)[self._trajectory]

    def magnitudes(self, x: Array, data: SubproblemValues) -> Array:
        """Each trajectory's largest value.

        At a point without weight nothing may hold a variable, and a barrier then sends it far away.
        That must not inflate the scale of the rest.
        """
        sizes = np.maximum(np.abs(x), data.fixed_magnitude)
        trusted = self.over_trajectory(np.where(self._weightless, data.fixed_magnitude, sizes))
        capped = np.minimum(sizes, _WEIGHTLESS_EXCESS * trusted)
        return np.maximum(self.over_trajectory(capped), sizes)

    def slopes(self, jacobian: Array) -> Array:
        slopes = np.abs(jacobian[self._in_rows])
        slopes[~np.isfinite(slopes)] = 0
        return slopes

    def row_sizes(self, slopes: Array, sizes: Array) -> Array:
        """Each row's largest term, to first order, if the variables have these sizes."""
        return max_by(slopes * sizes[self._columns], self._rows, self._m)

    def variable_scales(
        self,
        x: Array,
        slopes: Array,
        violations: Array,
        data: SubproblemValues,
        history: ScaleHistory,
    ) -> tuple[Array, Mask]:
        """A trajectory's largest magnitude, or else the move that would matter in its rows.

        A heat duty that starts at zero thus gets the size of the enthalpy flows beside it. A slope
        that depends on its own variable may just happen to be near zero, so it never raises a
        scale. The mask has the variables of which nothing is known, and which get the scale 1.
        """
        magnitude = self.magnitudes(x, data)
        width = data.upper - data.lower
        # A trace species is real however small, if the user fixes its start.
        is_trace = (data.lower == 0) & (data.fixed_magnitude > _FINEST) & ~self._is_priced
        is_guarded = (data.lower < 0) & (data.lower >= -settings.BOUND_RELAXATION)
        negligible = np.where(is_trace, 0, np.where(is_guarded, _NEAR_GUARD, _NEGLIGIBLE))
        known = magnitude > np.maximum(negligible, _COLLAPSED * history.widest)
        scales = np.where(known, magnitude, history.agreed)
        for _ in range(_MOST_PASSES):
            unknown = scales == 0
            if not unknown.any():
                break
            implied = np.minimum(self._implied(slopes, scales, violations), width)
            if not implied[unknown].any():
                scales[unknown] = np.where(width > 0, np.minimum(width, 1), 1)[unknown]
                break
            scales[unknown] = implied[unknown]
        return np.maximum(np.where(scales > 0, scales, 1), magnitude), unknown

    def _implied(self, slopes: Array, scales: Array, violations: Array) -> Array:
        """The smallest move of each trajectory that is as large as one of its rows; or 0."""
        sizes = np.where(self._is_hold, 0, self.row_sizes(slopes, scales)[self._rows])
        sizes = np.maximum(sizes, violations[self._rows])
        effect = np.divide(slopes, sizes, out=np.zeros_like(slopes), where=sizes > 0)
        strongest = self._but_for_one(max_by(effect, self._columns, len(self._trajectory)))
        implied = np.divide(1, strongest, out=np.zeros(self._count), where=strongest > _FINEST)
        # So small a move comes from a slope that is noise, unless a neighbour is small as well.
        fineness = np.divide(1, scales, out=np.ones(len(scales)), where=scales > 0)
        of_rows = max_by(fineness[self._columns], self._rows, self._m)[self._rows]
        nearby = max_by(of_rows, self._trajectory[self._columns], self._count)
        implied[implied * np.maximum(nearby, 1) < _NEGLIGIBLE] = 0
        implied = implied[self._trajectory]
        implied = np.where(self._is_curved, np.minimum(implied, 1), implied)
        return np.where(self._is_priced & (implied < _NEGLIGIBLE), 0, implied)

    def _but_for_one(self, effects: Array) -> Array:
        """Each trajectory's largest effect, without a single point that stands out.

        At the first time point the states are data, so its rows lack their largest terms.
        """
        trajectory, count = self._trajectory, self._count
        top = max_by(effects, trajectory, count)
        stands_out = effects > _STANDS_OUT * top[trajectory]
        rest = max_by(np.where(stands_out, 0, effects), trajectory, count)
        is_alone = np.bincount(trajectory, stands_out, count) == 1
        has_rest = np.bincount(trajectory, effects > _STANDS_OUT * rest[trajectory], count) > 2
        return np.where(is_alone & has_rest & (rest > 0), rest, top)

    def for_solver(self, scales: Array, slopes: Array, data: SubproblemValues | None) -> Scaling:
        """Rows are scaled by their largest term. The user's factors in ``data`` come first.

        A factor that leaves its quantity above 100 is only followed that far.
        """
        if data is not None:
            scales = np.where(np.isnan(data.factors), scales, _capped(data.factors, scales))
        rows = self.row_sizes(slopes, scales)
        rows[rows < _EMPTY_ROW] = 1
        if data is not None:
            factors = data.row_factors[:-1]
            rows = np.where(np.isnan(factors), rows, _capped(factors, rows))
        return Scaling(scales, rows)


def _capped(factors: Array, measured: Array) -> Array:
    return np.maximum(1 / factors, measured / settings.LARGEST_SCALED_VALUE)
