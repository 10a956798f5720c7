"""Read a problem's current numbers, and refuse those that no solver could use."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Suffix, value
from pyomo.core.base.suffix import SuffixFinder

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Mask, finite_or_zero, max_by
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.bounds import row_bounds, variable_bounds
from pyomo_dmpc.modeling.values import number_of, read_values


@dataclass
class Numbers:
    """Everything that may change between solves without a new compilation."""

    #: [variables, parameters, constants]. Free variables lie within their bounds.
    values: Array
    #: The variables as the Ipopt executable gets them: unclipped, and zero if they have no value.
    stated: Array
    #: The variables again, with untouched defaults replaced by the values of the feeds.
    like_feeds: Array
    #: Whether some feed has a variable of the same kind.
    has_feed: Mask
    free: Mask
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    #: The largest fixed value on each variable's trajectory.
    fixed_magnitude: Array
    #: The size below which a variable is as good as zero.
    least_size: float
    #: The user's ``scaling_factor`` of each variable, and of each constraint and then the
    #: objective. NaN where there is none.
    factors: Array
    row_factors: Array


def read_numbers(algebra: Algebra) -> Numbers:
    variables, problem = algebra.variables, algebra.problem
    free = algebra.free()
    parameters = np.array([number_of(parameter) for parameter in algebra.parameters], dtype=float)
    values = np.concatenate([read_values(variables), parameters, algebra.constants])
    _require_data(algebra, values, free)
    lower, upper = variable_bounds(variables, free)
    row_lower, row_upper = row_bounds(algebra)
    start = values[: len(variables)]
    stated = finite_or_zero(start)
    _fill_gaps(start, algebra.trajectory)
    np.clip(start, lower, upper, out=start)
    magnitudes = np.zeros(len(variables))
    np.maximum.at(magnitudes, algebra.trajectory[~free], np.abs(start[~free]))
    like_feeds, has_feed = _like_feeds(start, free, algebra)
    factors = _scaling_factors(problem.model, [*variables, *problem.constraints, problem.objective])
    return Numbers(
        values=values,
        stated=stated,
        like_feeds=np.clip(like_feeds, lower, upper),
        has_feed=has_feed,
        free=free,
        lower=lower,
        upper=upper,
        row_lower=row_lower,
        row_upper=row_upper,
        fixed_magnitude=magnitudes[algebra.trajectory],
        least_size=_least_size(start, free, algebra.kind),
        factors=factors[: len(variables)],
        row_factors=factors[len(variables) :],
    )


def _fill_gaps(start: Array, trajectory: Indices) -> None:
    """A variable with no value starts at the mean of its trajectory, or else at zero."""
    known = np.isfinite(start)
    if not known.all():
        totals = np.bincount(trajectory, np.where(known, start, 0))
        means = totals / np.maximum(np.bincount(trajectory, known), 1)
        start[~known] = means[trajectory[~known]]


def _least_size(start: Array, free: Mask, kind: Indices) -> float:
    """A species whose feed is a trace is real, however small its unit makes it and its rates."""
    fed = max_by(np.abs(start[~free]), kind[~free], len(kind))[kind[free]]
    faintest = fed.min(initial=np.inf, where=fed >= settings.FAINTEST_FEED)
    return float(min(settings.TRACE_OF_FEED * faintest, settings.ZERO_SIZE))


def _like_feeds(start: Array, free: Mask, algebra: Algebra) -> tuple[Array, Mask]:
    """Guess that every stream is like the feeds, as one would when tearing a recycle by hand.

    A value that several free variables of one kind have in common is taken for a default.
    """
    kind, trajectory = algebra.kind, algebra.trajectory
    feed = np.bincount(trajectory, free)[trajectory] == 0
    n_fixed = np.bincount(kind, feed)
    candidates = np.flatnonzero(free & (n_fixed[kind] > 0))
    _, twin, count = np.unique(
        kind[candidates] + 1j * start[candidates], return_inverse=True, return_counts=True
    )
    defaults = candidates[count[twin] > 1]
    guess = start.copy()
    guess[defaults] = (np.bincount(kind, start * feed) / np.maximum(n_fixed, 1))[kind[defaults]]
    return guess, n_fixed[kind] > 0


def _require_data(algebra: Algebra, values: Array, free: Mask) -> None:
    unusable = ~np.isfinite(values)
    unusable[: len(free)] &= ~free
    if not unusable.any():
        return
    position = int(np.argmax(unusable))
    row = algebra.row_name(algebra.row_using(position))
    symbols = algebra.variables + algebra.parameters
    if position >= len(symbols):
        raise ValueError(
            f"'{row}' holds the constant {values[position]}. "
            "Correct the data that it was built from."
        )
    symbol = symbols[position]
    kind = "fixed variable" if position < len(free) else "Param"
    held = value(symbol, exception=False)
    state = "has no value" if held is None else f"is {'NaN' if held != held else held}"
    raise ValueError(
        f"The {kind} '{symbol.name}', used in '{row}', {state}. Give it a finite value."
    )


def _scaling_factors(model: Any, components: list[Any]) -> Array:
    if not any(
        suffix.local_name == "scaling_factor" and len(suffix)
        for suffix in model.model().component_objects(Suffix, active=True)
    ):
        return np.full(len(components), np.nan)
    finder = SuffixFinder("scaling_factor", context=model)
    found = [None if c is None else finder.find(c) for c in components]
    factors = np.abs(np.array([number_of(factor) for factor in found], dtype=float))
    for i in np.flatnonzero((factors == 0) | np.isinf(factors)):
        raise ValueError(
            f"The scaling_factor of '{components[i].name}' is {found[i]}. "
            "Make it finite and not zero, or remove it."
        )
    return factors
