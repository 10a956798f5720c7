"""What holds within each plan, but not in the closed loop, where only first moves are applied."""

from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Indices, Mask
from pyomo_dmpc.dynamics.discretized.equations import with_timeless
from pyomo_dmpc.modeling.expressions.structure import square_system
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.horizon import Horizon


def last_moves(horizon: Horizon) -> dict[int, Any]:
    """By the input's number, its variable at the first time point if that is fixed.

    Unless the steps go forward, that point ends the sample before. So a model that fixes an input
    there means the move that was last applied, as the examples of ``pyomo.contrib.mpc`` do.
    """
    firsts = enumerate(series.at[horizon.start] for series in horizon.inputs)
    return {} if horizon.forward else {i: first for i, first in firsts if first.fixed}


def plan_warnings(horizon: Horizon) -> list[str]:
    return _late_inputs(horizon) + _open_rate_limits(horizon) + _unapplied_decisions(horizon)


def _late_inputs(horizon: Horizon) -> list[str]:
    return [
        f"'{series.name}' acts {delay.lag:g} late, which is beyond the horizon, so no plan sees "
        "that effect of its moves. Make the horizon longer."
        for delay in horizon.layout.delays
        if delay.lag >= horizon.edges[-1] - horizon.start
        for series in horizon.catalogue.all(delay.variable)
        if series in horizon.inputs
    ]


def _open_rate_limits(horizon: Horizon) -> list[str]:
    """Hand-written limits on the change between moves, which do not reach back to the last one."""
    layout, expressions = horizon.layout, horizon.expressions
    is_state = np.isin(horizon.trajectory, horizon.trajectory[horizon.initial])
    entries = _limiting_rows(horizon, is_state)[layout.rows] & ~is_state[layout.columns]
    entries &= ~np.isnan(horizon.times[layout.columns])
    rows, columns = layout.rows[entries], layout.columns[entries]
    order = np.lexsort((horizon.times[columns], horizon.trajectory[columns], rows))
    rows, columns = rows[order], columns[order]
    pairs = rows * (horizon.trajectory.max() + 1) + horizon.trajectory[columns]
    _, first, counts = np.unique(pairs, return_index=True, return_counts=True)
    # A row with more than two values of a variable is a budget, which each plan may spend anew.
    first = first[counts == 2]
    rows, earlier, later = rows[first], columns[first], columns[first + 1]
    if len(rows) == 0:
        return []

    free = horizon.free()
    sample = np.searchsorted(horizon.edges, horizon.times, "right" if horizon.forward else "left")
    is_open = (sample[later] - sample[earlier] == 1) & free[earlier] & free[later]
    is_open &= _jumps_with_a_move(horizon, is_state)[later]
    # With every input fixed at the first point, so is whatever follows from them there.
    is_known = ~free[earlier] | (len(last_moves(horizon)) == len(horizon.inputs))
    is_anchored = is_known & (horizon.times[earlier] == horizon.start)
    is_open &= ~np.isin(horizon.trajectory[later], horizon.trajectory[earlier[is_anchored]])
    _, chosen = np.unique(horizon.trajectory[later[is_open]], return_index=True)
    if len(chosen) == 0:
        return []
    limited = horizon.catalogue.distinct(expressions.variables[i] for i in later[is_open][chosen])
    return [
        f"'{expressions.row_name(rows[is_open][0])}' limits a change between the samples of a "
        f"plan, but the first move does not count from the one last applied. So {listed(limited)} "
        "may jump from step to step. Give the inputs a rate_limit= instead."
    ]


def _limiting_rows(horizon: Horizon, is_state: Mask) -> Mask:
    """Inequalities between times, and equations that define a bounded change of an input."""
    layout, variables = horizon.layout, horizon.expressions.variables
    is_constraint = np.arange(len(layout.is_equation)) < horizon.expressions.n_constraints
    defines_change = layout.is_equation & layout.has_move & ~layout.is_tie & ~layout.is_delay
    defines_change &= layout.count(is_state) == 0
    is_bounded = layout.used_by(defines_change) & ~horizon.is_input
    for i in np.flatnonzero(is_bounded).tolist():
        is_bounded[i] = variables[i].has_lb() or variables[i].has_ub()
    limits = is_constraint & ~layout.is_equation & (layout.earliest < layout.latest)
    return np.asarray(limits | (defines_change & (layout.count(is_bounded) > 0)))


def _jumps_with_a_move(horizon: Horizon, is_state: Mask) -> Mask:
    """The trajectories that the states and the data of an instant leave open."""
    candidates = horizon.free() & (horizon.times == horizon.next) & ~is_state
    rows = np.flatnonzero(horizon.is_equation & horizon.rows_at(horizon.next))
    determined = square_system(horizon.expressions, rows, candidates)[1]
    return ~np.isin(horizon.trajectory, horizon.trajectory[determined])


def _unapplied_decisions(horizon: Horizon) -> list[str]:
    """Free variables without a time index that drive the states, such as a final time."""
    free, is_timeless = horizon.free(), np.isnan(horizon.times)
    if not (free & is_timeless).any():
        return []
    in_sample = (horizon.row_times[1] <= horizon.next) & horizon.is_equation & ~horizon.is_condition
    within = free & (horizon.times <= horizon.next) & ~horizon.is_input
    rows, unknown = with_timeless(horizon, in_sample, within)
    ends = horizon.successor[horizon.initial]

    def determines_states(also_open: Indices) -> bool:
        candidates = unknown.copy()
        candidates[also_open] = True
        return bool(
            square_system(horizon.expressions, np.flatnonzero(rows), candidates)[1][ends].all()
        )

    loose = np.flatnonzero(free & is_timeless & ~unknown & horizon.layout.used_by(rows))
    if determines_states(loose) or not determines_states(loose[:0]):
        return []
    drivers = [i for i in loose if not determines_states(np.array([i]))] or loose.tolist()
    return [
        f"{listed([horizon.expressions.variables[i] for i in drivers])} is free and drives the "
        "states, but has no time index. Each plan chooses it anew, yet it is none of the moves, so "
        "a real plant will not follow. Fix it, or index it by time and make it an input."
    ]
