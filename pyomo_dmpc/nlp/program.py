"""A nonlinear programme as plain arrays, cut from the rows of a problem."""

import hashlib
from dataclasses import dataclass, field

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices, Mask, by_first_use
from pyomo_dmpc.modeling.expressions.shapes import Shape
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.values.model_values import ModelValues


@dataclass
class ShapeGroup:
    """Elements with the same shape and the same free slots."""

    shape: Shape
    free: tuple[bool, ...]
    #: For each element, its row; the cost is the row after the last constraint.
    rows: Indices
    #: For each element and slot, the position in [x, p].
    slots: Indices


@dataclass
class ProgramValues:
    """The numbers of a programme: what changes between solves."""

    start: Array
    parameters: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    least_size: float
    #: The user's scaling factors, or NaN.
    factors: Array
    #: Whether many solves of the same programme are to be expected.
    is_repeated: bool = field(default=False, kw_only=True)


@dataclass
class SubproblemValues(ProgramValues):
    """The same, and what a subproblem needs to guess a start and scales of its own."""

    #: The start to use if ``start`` is rough.
    like_feeds: Array
    has_feed: Mask
    #: The largest fixed value on each variable's trajectory.
    fixed_magnitude: Array
    #: The user's scaling factors of the rows and then the cost, or NaN.
    row_factors: Array
    #: If the horizon has moved on: for [variables, rows], whose multiplier each takes over.
    successors: Indices | None = None


@dataclass
class Relaxation:
    #: For [variables, rows]: the weight of a bound or row that is only priced; else zero.
    weights: Array
    #: Whether the penalty applies to scaled violations.
    scaled: bool


@dataclass
class Program:
    """Minimise ``sign * f(x, p)`` subject to bounds on ``c(x, p)`` and on ``x``."""

    groups: list[ShapeGroup]
    sign: int
    #: The positions of x, c and p in the problem that the programme was cut from.
    variables: Indices
    constraints: Indices
    parameters: Indices
    #: Each variable's trajectory, numbered from 0.
    trajectory: Indices
    #: The variables at time points that no integral counts.
    weightless: Mask
    relaxation: Relaxation | None = None

    def structure(self) -> tuple:
        """Equal for programmes that can share their compiled functions."""
        # A digest stands for the arrays, so that the key is not another copy of them.
        digest = hashlib.sha256()
        for group in self.groups:
            digest.update(group.rows.tobytes())
            digest.update(group.slots.tobytes())
        groups = tuple((group.shape, group.free, len(group.rows)) for group in self.groups)
        return self.sign, len(self.constraints), groups, digest.digest()

    def values(self, numbers: ModelValues) -> ProgramValues:
        variables, constraints = self.variables, self.constraints
        return ProgramValues(
            start=numbers.values[variables],
            parameters=numbers.values[self.parameters],
            lower=numbers.lower[variables],
            upper=numbers.upper[variables],
            row_lower=numbers.row_lower[constraints],
            row_upper=numbers.row_upper[constraints],
            least_size=numbers.least_size,
            factors=numbers.factors[variables],
            is_repeated=numbers.is_repeated,
        )

    def data(self, numbers: ModelValues) -> SubproblemValues:
        variables, feeds = self.variables, numbers.feeds
        return SubproblemValues(
            **vars(self.values(numbers)),
            like_feeds=feeds.like_feeds[variables],
            has_feed=feeds.has_feed[variables],
            fixed_magnitude=feeds.fixed_magnitude[variables],
            row_factors=numbers.row_factors[np.append(self.constraints, -1)],
        )


def cut_programs(
    expressions: ExpressionTable, free: Mask, row_part: Indices, count: int
) -> list[Program]:
    """One programme for each part. Rows in part -1 are left out."""
    is_free = np.zeros(len(free) + len(expressions.parameters) + len(expressions.constants), bool)
    is_free[: len(free)] = free
    pieces: list[list[ShapeGroup]] = [[] for _ in range(count)]
    for elements in expressions.elements:
        masks = is_free[elements.slots]
        patterns = np.column_stack([row_part[elements.rows], np.packbits(masks, axis=1)])
        order = np.lexsort(patterns.T)
        changes = np.flatnonzero(np.diff(patterns[order], axis=0).any(axis=1)) + 1
        for members in np.split(order, changes):
            part = patterns[members[0], 0]
            if part >= 0:
                mask = tuple(masks[members[0]].tolist())
                rows, slots = elements.rows[members], elements.slots[members]
                pieces[part].append(ShapeGroup(elements.shape, mask, rows, slots))
    return [_renumbered(groups, expressions, is_free) for groups in pieces]


def _renumbered(groups: list[ShapeGroup], expressions: ExpressionTable, is_free: Mask) -> Program:
    nothing = [np.zeros(0, np.intp)]
    rows = np.unique(np.concatenate(nothing + [group.rows for group in groups]))
    constraints = rows[rows < expressions.n_constraints]
    slots = np.concatenate(nothing + [group.slots.ravel() for group in groups])
    holds_variable = is_free[slots]
    # Numbered by first use, identical units get identical arrays and are compiled once.
    firsts, numbers = by_first_use(slots[holds_variable])
    variables = slots[holds_variable][firsts]
    local = np.empty_like(slots)
    local[holds_variable] = numbers
    local[~holds_variable] = len(variables) + np.arange(len(slots) - len(numbers))
    offset = 0
    for group in groups:
        group.rows = np.searchsorted(constraints, group.rows)
        group.slots = local[offset : offset + group.slots.size].reshape(group.slots.shape)
        offset += group.slots.size
    return Program(
        groups=groups,
        sign=expressions.problem.sign,
        variables=variables,
        constraints=constraints,
        parameters=slots[~holds_variable],
        trajectory=np.unique(expressions.trajectory[variables], return_inverse=True)[1],
        weightless=expressions.weightless[variables],
    )
