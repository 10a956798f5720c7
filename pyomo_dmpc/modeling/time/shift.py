"""Which variable or row of a horizon takes over from which, one sample later."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.modeling.collocation import ROUNDING
from pyomo_dmpc.modeling.trajectories import Trajectories, numbered


def timeline(components: Sequence[Any], trajectories: Trajectories) -> tuple[Indices, Array]:
    """Each component's trajectory, and its time or NaN."""
    places = [trajectories.locate(component) for component in components]
    trajectory = np.array(numbered(key for key, _ in places), np.intp)
    return trajectory, np.array([point[0] if point else np.nan for _, point in places])


def successors(trajectory: Indices, times: Array, sample_time: float) -> Indices:
    """For each item, the one of its trajectory a sample later, or else the last before."""
    elapsed = np.nan_to_num(times)
    # All trajectories are laid end to end on one axis, too far apart for a sample to bridge.
    spacing = np.ptp(np.append(elapsed, 0)) + 2 * sample_time + 1
    stamp = trajectory * spacing + elapsed
    order = np.argsort(stamp, kind="stable")
    later = np.searchsorted(stamp[order], stamp + sample_time + ROUNDING, "right") - 1
    return np.where(np.isnan(times), np.arange(len(times)), order[later])


def successors_within(chosen: Indices, successor: Indices) -> Indices:
    """The successors as positions in ``chosen``. An item that has none there is its own."""
    if len(chosen) == 0:
        return chosen
    order = np.argsort(chosen)
    found = order[np.minimum(np.searchsorted(chosen[order], successor[chosen]), len(chosen) - 1)]
    return np.where(chosen[found] == successor[chosen], found, np.arange(len(chosen)))
