"""Turn rough guesses into a simulation, before a solver sees them.

Modelling libraries start holdups and rates at 0 or 1, whatever their size. No scaling read
off such a point is right, and an interior-point method crawls there. So the likeliest
decisions are held, and the equations are solved for the rest in block-triangular order.
"""

import math
import time

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from pyomo_dmpc.core.arrays import Array, Indices, Mask
from pyomo_dmpc.core.settings import ROUGH
from pyomo_dmpc.nlp.compiled import EvaluatedPoint, NlpInstance

#: Each level evaluates the whole programme, so a longer chain of blocks is taken several at a time.
_MOST_LEVELS = 300
#: Steps for a block's first try, for fitting its properties to a held state, and for its last try.
_FIRST_STEPS, _FITTING_STEPS, _LAST_STEPS = 33, 20, 100
#: The relative residual at which a block is solved well enough for a start.
_MET = 1e-6
#: The share of the way to a bound that a step takes, if it would cross it.
_TO_BOUNDARY = 0.9
#: A simulation whose cost is so much steeper than the guess's is that of an unstable plant.
_RUNAWAY = 1e8
#: In scales. A longer step comes from a Jacobian that is nearly singular.
_LONGEST_STEP = 1e3
#: The first failures in a row each shorten the step by the factor. Each later one damps it ten
#: times more, from next to no damping up to the point where the step is all but zero.
_SHORTENINGS, _SHORTENING, _MOST_FAILURES = 5, 0.3, 16
_LEAST_DAMPING_EXPONENT = -13
#: The weights of the signs that a variable is a decision. Being held outweighs all others; then
#: come bounds that no other variable has, and appearing in few equations.
_HELD, _OWN_BOUND, _ANY_BOUND, _MOST_USES = 100, 4, 0.25, 4
#: Stands for the norm of a column of zeros.
_EMPTY_COLUMN = 1e-100
#: The matching takes whole numbers, so weights are rounded to one part in this.
_WEIGHT_RESOLUTION = 10


def simulated_start(
    point: EvaluatedPoint, held: Mask, deadline: float = math.inf
) -> EvaluatedPoint:
    """A better start if ``point`` is rough, else ``point``. ``held`` variables move last."""
    if not point.worst_violation[0] > ROUGH:
        return point
    simulated = _simulate(point, held, deadline)
    bounded = simulated.cost.typical < _RUNAWAY * point.cost.typical
    return (
        simulated if bounded and simulated.unevaluable.sum() <= point.unevaluable.sum() else point
    )


def likely_decisions(instance: NlpInstance) -> Mask:
    """The variables that are left once each equation has one to determine."""
    decisions = np.ones(instance.functions.n, bool)
    decisions[_square_system(instance, ~decisions)[1]] = False
    return decisions


def _simulate(point: EvaluatedPoint, held: Mask, deadline: float) -> EvaluatedPoint:
    rows, columns, incidence = _square_system(point.instance, held)
    if len(rows) == 0:
        return point
    count, block = csgraph.connected_components(incidence, connection="strong")
    level = _levels(incidence, block, count)[block]
    level = level * _MOST_LEVELS // max(level.max() + 1, _MOST_LEVELS)
    for number in range(level.max() + 1):
        if time.monotonic() > deadline:
            break
        members = np.flatnonzero(level == number)
        _, together = csgraph.connected_components(incidence[members][:, members], directed=False)
        point = _solve_level(point, rows[members], columns[members], together)
    return point


def _solve_level(
    point: EvaluatedPoint, rows: Indices, columns: Indices, block: Indices
) -> EvaluatedPoint:
    """Blocks that fail start again, with their state held until the properties fit it."""
    nothing, start = np.zeros(len(rows), bool), point.x[columns]
    direct, error = _solve_blocks(point, rows, columns, block, nothing, _FIRST_STEPS)
    failed = (error > _MET)[block]
    if not failed.any():
        return direct
    x = direct.x.copy()
    x[columns[failed]] = start[failed]
    point, state = point.instance.at(x), failed & point.instance.data.has_feed[columns]
    if state.any():
        point, _ = _solve_blocks(point, rows, columns, block, state, _FITTING_STEPS)
    point, second_error = _solve_blocks(point, rows, columns, block, nothing, _LAST_STEPS)
    x[columns] = np.where((second_error < error)[block], point.x[columns], direct.x[columns])
    return point.instance.at(x)


def _square_system(instance: NlpInstance, held: Mask) -> tuple[Indices, Indices, sparse.csr_array]:
    """Equations, the variable that each is solved for, and their incidence in that order."""
    data, pattern = instance.data, instance.functions.jacobian_pattern
    entries = (np.ones(len(pattern.rows)), (pattern.rows, pattern.columns))
    rows = np.flatnonzero(data.row_lower == data.row_upper)
    columns = np.flatnonzero(data.lower < data.upper)
    incidence = sparse.csr_array(entries, shape=pattern.shape)[rows][:, columns]
    matched = csgraph.maximum_bipartite_matching(incidence, perm_type="column") >= 0
    rows, incidence = rows[matched], incidence[np.flatnonzero(matched)]
    if len(rows) == 0:
        return rows, rows, incidence
    if len(rows) == len(columns):
        chosen = csgraph.maximum_bipartite_matching(incidence, perm_type="column")
        return rows, columns[chosen], incidence[:, chosen]
    appeal = _HELD * held[columns] + _likeness_to_decision(instance, columns, incidence)
    weights = sparse.csr_array(
        incidence * np.round(_WEIGHT_RESOLUTION * (appeal - appeal.min()) + 1)
    )
    _, chosen = csgraph.min_weight_full_bipartite_matching(weights)
    return rows, columns[chosen], incidence[:, chosen]


def _likeness_to_decision(
    instance: NlpInstance, columns: Indices, incidence: sparse.csr_array
) -> Array:
    """A decision enters few equations, and has bounds of its own rather than a library's."""
    lower, upper = instance.data.lower[columns], instance.data.upper[columns]
    kinds = np.column_stack([lower, upper, instance.program.trajectory[columns]])
    trajectories, member = np.unique(kinds, axis=0, return_inverse=True)
    _, kind, alike = np.unique(trajectories[:, :2], axis=0, return_inverse=True, return_counts=True)
    n_bounds = np.isfinite(lower).astype(float) + np.isfinite(upper)
    own_bounds = _OWN_BOUND * n_bounds / alike[kind[member]]
    # Rows within one trajectory merely hold an input.
    trajectory = instance.program.trajectory[columns][incidence.indices]
    starts = incidence.indptr[:-1]
    mixed = np.maximum.reduceat(trajectory, starts) > np.minimum.reduceat(trajectory, starts)
    is_alias = mixed & (np.diff(incidence.indptr) == 2)
    uses = incidence.T @ (mixed + 0.5 * is_alias)
    return np.asarray(own_bounds + _ANY_BOUND * n_bounds - np.minimum(uses, _MOST_USES))


def _levels(incidence: sparse.csr_array, block: Indices, count: int) -> Indices:
    """For each block, the length of the longest chain of blocks that it waits for."""
    reader, source = (block[side] for side in incidence.nonzero())
    between = reader != source
    feeds = sparse.csr_array(
        (np.ones(between.sum()), (source[between], reader[between])), shape=(count, count)
    )
    waiting = np.bincount(feeds.indices, minlength=count)
    level, ready, number = np.zeros(count, np.intp), np.flatnonzero(waiting == 0), 0
    while len(ready):
        level[ready], number = number, number + 1
        fed, times = np.unique(feeds[ready].indices, return_counts=True)
        waiting[fed] -= times
        ready = fed[waiting[fed] == 0]
    return level


def _solve_blocks(
    point: EvaluatedPoint,
    rows: Indices,
    columns: Indices,
    block: Indices,
    frozen: Mask,
    steps: int,
) -> tuple[EvaluatedPoint, Array]:
    """Damped Newton steps on independent square blocks at once, each with its own damping.

    Returns the last point, and each block's relative residual there.
    """
    instance, data, size = point.instance, point.instance.data, len(rows)
    pattern = instance.functions.jacobian_pattern
    row_at, column_at = np.full(pattern.shape[0], -1), np.full(pattern.shape[1], -1)
    row_at[rows] = column_at[columns] = np.arange(size)
    column_at[columns[frozen]] = -1
    entries = np.flatnonzero((row_at[pattern.rows] >= 0) & (column_at[pattern.columns] >= 0))
    i, j = row_at[pattern.rows[entries]], column_at[pattern.columns[entries]]
    lower, upper = data.lower[columns], data.upper[columns]
    failures = np.zeros(block.max() + 1)

    for taken in range(steps + 1):
        x, residual = (
            point.x[columns],
            np.nan_to_num(point.excess[rows], posinf=0, neginf=0),
        )
        scaling = point.scaling(by_user=False)
        sizes, scales = np.maximum(scaling.rows[rows], np.abs(residual)), scaling.variables[columns]
        before = np.bincount(block, (residual / sizes) ** 2)
        unsolved = (before > _MET**2) & (failures < _MOST_FAILURES)
        if not unsolved.any() or taken == steps:
            break
        slopes = np.nan_to_num(point.jacobian[entries], posinf=0, neginf=0) / sizes[i]
        is_shortened = failures < _SHORTENINGS
        damping = 10 ** (_LEAST_DAMPING_EXPONENT + failures * ~is_shortened)
        step = _damped_step(slopes, i, j, residual / sizes, damping[block])
        step *= (unsolved * np.where(is_shortened, _SHORTENING**failures, 1))[block]
        trial = point.x.copy()
        longest = _LONGEST_STEP * scales
        trial[columns] = _within(x, np.clip(step, -longest, longest), lower, upper)
        moved = instance.at(trial)
        with np.errstate(all="ignore"):
            left = np.where(moved.unevaluable[rows], np.inf, moved.excess[rows] / sizes)
            better = unsolved & (np.bincount(block, left**2) < before)
        failures = np.where(better, np.maximum(failures - 1, 0), failures + 1)
        if better[unsolved].all():
            point = moved
        elif better.any():
            trial[columns] = np.where(better[block], trial[columns], x)
            point = instance.at(trial)
    return point, np.sqrt(before)


def _within(x: Array, step: Array, lower: Array, upper: Array) -> Array:
    """A step may end on a bound, as for an absent species, but not be stopped by one."""
    bound = np.where(step < 0, lower, upper)
    beyond = np.where(step < 0, bound - x - step, x + step - bound)
    short = x + _TO_BOUNDARY * (np.clip(x + step, lower, upper) - x)
    lands = np.abs(beyond) <= _MET * np.abs(step)
    return np.where(lands, bound, np.where(beyond > 0, short, x + step))


def _damped_step(slopes: Array, i: Indices, j: Indices, residual: Array, damping: Array) -> Array:
    """Levenberg-Marquardt, with the Jacobian whose entries ``(i, j)`` are ``slopes``."""
    size = len(damping)
    norms = np.sqrt(np.bincount(j, slopes**2, size)) + _EMPTY_COLUMN
    jacobian = sparse.csc_array((slopes / norms[j], (i, j)), shape=(size, size))
    factors = splu(sparse.csc_array(jacobian.T @ jacobian + sparse.diags_array(damping)))
    return np.asarray(-factors.solve(residual @ jacobian) / norms)
