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
from pyomo_dmpc.nlp.instance import Instance, View

_MOST_LEVELS = 300
_STEPS = 100
_MET = 1e-6
_TO_BOUNDARY = 0.9


def simulated_start(view: View, held: Mask, deadline: float = math.inf) -> View:
    """A better start if ``view`` is rough, else ``view``. ``held`` variables move last."""
    if not view.worst_violation[0] > ROUGH:
        return view
    simulated = _simulate(view, held, deadline)
    # Simulating an unstable plant does more harm than any guess.
    bounded = simulated.cost.typical < 1e8 * view.cost.typical
    return simulated if bounded and simulated.unevaluable.sum() <= view.unevaluable.sum() else view


def likely_decisions(instance: Instance) -> Mask:
    """The variables that are left once each equation has one to determine."""
    decisions = np.ones(instance.functions.n, bool)
    decisions[_square_system(instance, ~decisions)[1]] = False
    return decisions


def _simulate(view: View, held: Mask, deadline: float) -> View:
    rows, columns, incidence = _square_system(view.instance, held)
    if len(rows) == 0:
        return view
    count, block = csgraph.connected_components(incidence, connection="strong")
    level = _levels(incidence, block, count)[block]
    level = level * _MOST_LEVELS // max(level.max() + 1, _MOST_LEVELS)
    for number in range(level.max() + 1):
        if time.monotonic() > deadline:
            break
        members = np.flatnonzero(level == number)
        _, together = csgraph.connected_components(incidence[members][:, members], directed=False)
        view = _solve_level(view, rows[members], columns[members], together)
    return view


def _solve_level(view: View, rows: Indices, columns: Indices, block: Indices) -> View:
    """Blocks that fail start again, with their state held until the properties fit it."""
    nothing, start = np.zeros(len(rows), bool), view.x[columns]
    direct, error = _solve_blocks(view, rows, columns, block, nothing, _STEPS // 3)
    failed = (error > _MET)[block]
    if not failed.any():
        return direct
    x = direct.x.copy()
    x[columns[failed]] = start[failed]
    view, state = view.instance.at(x), failed & view.instance.data.has_feed[columns]
    if state.any():
        view, _ = _solve_blocks(view, rows, columns, block, state, _STEPS // 5)
    view, second_error = _solve_blocks(view, rows, columns, block, nothing, _STEPS)
    x[columns] = np.where((second_error < error)[block], view.x[columns], direct.x[columns])
    return view.instance.at(x)


def _square_system(instance: Instance, held: Mask) -> tuple[Indices, Indices, sparse.csr_array]:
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
    appeal = 100 * held[columns] + _likeness_to_decision(instance, columns, incidence)
    weights = sparse.csr_array(incidence * np.round(10 * (appeal - appeal.min()) + 1))
    _, chosen = csgraph.min_weight_full_bipartite_matching(weights)
    return rows, columns[chosen], incidence[:, chosen]


def _likeness_to_decision(
    instance: Instance, columns: Indices, incidence: sparse.csr_array
) -> Array:
    """A decision enters few equations, and has bounds of its own rather than a library's."""
    lower, upper = instance.data.lower[columns], instance.data.upper[columns]
    kinds = np.column_stack([lower, upper, instance.program.trajectory[columns]])
    trajectories, member = np.unique(kinds, axis=0, return_inverse=True)
    _, kind, alike = np.unique(trajectories[:, :2], axis=0, return_inverse=True, return_counts=True)
    n_bounds = np.isfinite(lower).astype(float) + np.isfinite(upper)
    own_bounds = 4 * n_bounds / alike[kind[member]]
    # Rows within one trajectory merely hold an input.
    trajectory = instance.program.trajectory[columns][incidence.indices]
    starts = incidence.indptr[:-1]
    mixed = np.maximum.reduceat(trajectory, starts) > np.minimum.reduceat(trajectory, starts)
    is_alias = mixed & (np.diff(incidence.indptr) == 2)
    uses = incidence.T @ (mixed + 0.5 * is_alias)
    return np.asarray(own_bounds + n_bounds / 4 - np.minimum(uses, 4))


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
    view: View, rows: Indices, columns: Indices, block: Indices, frozen: Mask, steps: int
) -> tuple[View, Array]:
    """Damped Newton steps on independent square blocks at once, each with its own damping.

    Returns the last point, and each block's relative residual there.
    """
    instance, data, size = view.instance, view.instance.data, len(rows)
    pattern = instance.functions.jacobian_pattern
    row_at, column_at = np.full(pattern.shape[0], -1), np.full(pattern.shape[1], -1)
    row_at[rows] = column_at[columns] = np.arange(size)
    column_at[columns[frozen]] = -1
    entries = np.flatnonzero((row_at[pattern.rows] >= 0) & (column_at[pattern.columns] >= 0))
    i, j = row_at[pattern.rows[entries]], column_at[pattern.columns[entries]]
    lower, upper = data.lower[columns], data.upper[columns]
    # Each failure in a row first shortens the step, and later damps it.
    failures = np.zeros(block.max() + 1)

    for taken in range(steps + 1):
        x, residual = view.x[columns], np.nan_to_num(view.excess[rows], posinf=0, neginf=0)
        scaling = view.scaling(by_user=False)
        sizes, scales = np.maximum(scaling.rows[rows], np.abs(residual)), scaling.variables[columns]
        before = np.bincount(block, (residual / sizes) ** 2)
        unsolved = (before > _MET**2) & (failures < 16)
        if not unsolved.any() or taken == steps:
            break
        slopes = np.nan_to_num(view.jacobian[entries], posinf=0, neginf=0) / sizes[i]
        damping = np.where(failures < 5, 1e-13, 10 ** (failures - 13))
        step = _damped_step(slopes, i, j, residual / sizes, damping[block])
        step *= (unsolved * np.where(failures < 5, 0.3**failures, 1))[block]
        trial = view.x.copy()
        trial[columns] = _within(x, np.clip(step, -1e3 * scales, 1e3 * scales), lower, upper)
        moved = instance.at(trial)
        with np.errstate(all="ignore"):
            left = np.where(moved.unevaluable[rows], np.inf, moved.excess[rows] / sizes)
            better = unsolved & (np.bincount(block, left**2) < before)
        failures = np.where(better, np.maximum(failures - 1, 0), failures + 1)
        if better[unsolved].all():
            view = moved
        elif better.any():
            trial[columns] = np.where(better[block], trial[columns], x)
            view = instance.at(trial)
    return view, np.sqrt(before)


def _within(x: Array, step: Array, lower: Array, upper: Array) -> Array:
    """A step may end on a bound, as for an absent species, but not be stopped by one."""
    bound = np.where(step < 0, lower, upper)
    beyond = np.where(step < 0, bound - x - step, x + step - bound)
    short = x + _TO_BOUNDARY * (np.clip(x + step, lower, upper) - x)
    lands = np.abs(beyond) <= 1e-6 * np.abs(step)
    return np.where(lands, bound, np.where(beyond > 0, short, x + step))


def _damped_step(slopes: Array, i: Indices, j: Indices, residual: Array, damping: Array) -> Array:
    """Levenberg-Marquardt, with the Jacobian whose entries ``(i, j)`` are ``slopes``."""
    size = len(damping)
    norms = np.sqrt(np.bincount(j, slopes**2, size)) + 1e-100
    jacobian = sparse.csc_array((slopes / norms[j], (i, j)), shape=(size, size))
    factors = splu(sparse.csc_array(jacobian.T @ jacobian + sparse.diags_array(damping)))
    return np.asarray(-factors.solve(residual @ jacobian) / norms)
