"""What a model's fixed values suggest about the sizes and the values of its free variables."""

from functools import cached_property

import numpy as np

from pyomo_dmpc.core.arrays import Array, Mask, max_by
from pyomo_dmpc.modeling.expressions.table import ExpressionTable


class Feeds:
    """A feed is a trajectory that is fixed throughout. Nothing is computed until it is needed."""

    def __init__(
        self, expressions: ExpressionTable, start: Array, free: Mask, lower: Array, upper: Array
    ) -> None:
        self._kind, self._trajectory = expressions.kind, expressions.trajectory
        self._start, self._free, self._bounds = start, free, (lower, upper)

    @cached_property
    def fixed_magnitude(self) -> Array:
        """The largest fixed value on each variable's trajectory."""
        fixed, trajectory = ~self._free, self._trajectory
        return max_by(np.abs(self._start[fixed]), trajectory[fixed], len(fixed))[trajectory]

    @cached_property
    def has_feed(self) -> Mask:
        """Whether some feed has a variable of the same kind."""
        return np.bincount(self._kind, self._is_feed)[self._kind] > 0

    @cached_property
    def like_feeds(self) -> Array:
        """Guess that every stream is like the feeds, as one would when tearing a recycle by hand.

        A value that several free variables of one kind have in common is taken for a default.
        """
        kind, start = self._kind, self._start
        candidates = np.flatnonzero(self._free & self.has_feed)
        # A complex number holds the kind and the value, so one call finds the equal pairs.
        _, twin, count = np.unique(
            kind[candidates] + 1j * start[candidates], return_inverse=True, return_counts=True
        )
        defaults, guess = candidates[count[twin] > 1], start.copy()
        totals, feeds = np.bincount(kind, start * self._is_feed), np.bincount(kind, self._is_feed)
        guess[defaults] = (totals / np.maximum(feeds, 1))[kind[defaults]]
        return np.clip(guess, *self._bounds)

    @cached_property
    def _is_feed(self) -> Mask:
        return np.bincount(self._trajectory, self._free)[self._trajectory] == 0
