"""A nonlinear programme, as the core sees it."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Mask, Pattern, joined
from pyomo_dmpc.core.team import Team


class Nlp(Protocol):
    """One member's part of ``min f(x)`` subject to bounds on ``c(x)`` and on ``x``.

    The functions are those of ``[c; f]``: the cost comes after the last row. All is in the
    user's units.
    """

    team: Team
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    jacobian_pattern: Pattern
    #: The upper triangle, with the whole diagonal.
    hessian_pattern: Pattern
    #: Each variable's number in the whole problem, which does not depend on the team.
    labels: Indices
    #: For what depends on the patterns alone, and may serve later solves.
    derived: dict[Any, Any]
    #: Whether now is the time for an analysis of the patterns that only many solves repay.
    repays_analysis: bool

    def values(self, x: Array) -> Array: ...

    def jacobian(self, x: Array) -> Array: ...

    def hessian(self, x: Array, weights: Array) -> Array:
        """Of ``weights'[c; f]``."""


class Measurable(Nlp, Protocol):
    """A programme that can tell how large its numbers are, as the check needs to know."""

    #: Each variable counts as at least this large, so that one at zero has a relative error.
    least_size: float

    def terms(self, x: Array, sizes: Array) -> Array:
        """The sum of the magnitudes of the terms of ``[c; f]``, to first order.

        The variables count with these ``sizes``. Params, fixed values and numbers count too.
        """

    def inherited_terms(self, x: Array) -> Array:
        """The part of those that is not in the user's row, but in what a presolve has put there."""


class Model(Measurable, Protocol):
    """A programme as the user wrote it, with what the presolve needs to know."""

    #: The rows that are linear in ``x``, and the variables that enter any term nonlinearly.
    linear_rows: Mask
    curved: Mask


def is_guard(lower: Array, upper: Array) -> Mask:
    """The lower bounds, such as ``flow >= 1e-12``, that only keep a logarithm defined.

    Property packages count on Ipopt's relaxation of bounds, which takes these below zero.
    """
    is_wide = settings.RELAXATION_OF_WIDTH * upper >= settings.BOUND_RELAXATION
    return (lower > 0) & (lower <= settings.BOUND_RELAXATION) & is_wide


def ipopt_relaxation(bound: Array) -> Array:
    """How far Ipopt moves a bound outwards, in the user's units."""
    relative = settings.BOUND_RELAXATION * np.maximum(1, np.abs(bound))
    return np.minimum(relative, settings.LARGEST_RELAXATION)


def without_guards(lower: Array, upper: Array) -> Array:
    return lower - settings.BOUND_RELAXATION * is_guard(lower, upper)


def scatter(labels: Indices) -> Array:
    """Numbers between 0 and 1 that look random, but are the same in every member of a team."""
    return (labels * settings.GOLDEN_RATIO + 0.1) % 1


@dataclass
class Point:
    """Variables and multipliers in the user's units, for ``L = f + y'c + z'x``."""

    x: Array
    y: Array
    z: Array

    @classmethod
    def without_multipliers(cls, x: Array, rows: int) -> "Point":
        return cls(x, np.zeros(rows), np.zeros(len(x)))

    @classmethod
    def nowhere(cls) -> "Point":
        """Stands for one that is withheld."""
        return cls.without_multipliers(np.zeros(0), 0)

    def shifted(self, successors: Indices | None) -> "Point":
        """For a horizon that has moved on. ``successors`` maps the variables, then the rows."""
        if successors is None:
            return self
        both = joined(self.z, self.y)[successors]
        return Point(self.x, both[len(self.z) :], both[: len(self.z)])

    def restricted(self, variables: Indices, rows: Indices) -> "Point":
        return Point(self.x[variables], self.y[rows], self.z[variables])
