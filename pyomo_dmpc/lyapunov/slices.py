"""Evaluate a Lyapunov function on a line or a plane of states, for a figure of its level sets."""

from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.lyapunov.inner_problem import InnerProblem
from pyomo_dmpc.lyapunov.level_set import LevelSet
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.nlp.casadi_graph import column, numeric
from pyomo_dmpc.report.level_sets import LineSlice, PlaneSlice

#: The points along each axis. Their number is odd, so that the centre is one of them.
_GRID = 161
#: The figure reaches this much farther than the largest set, so that its whole edge shows.
_MARGIN = 1.2


def slice_through(
    system: System, level: float, worst_state: dict[str, float] | None, states: Any
) -> LineSlice | PlaneSlice:
    """Through the worst state, or else the centre. ``states`` are the two that the user chose."""
    frame, worst = system.frame, None
    if worst_state is not None:
        worst = frame.deviation(np.array([*worst_state.values()]))
    extent = _MARGIN * LevelSet(system, level).extent
    if system.n == 1:
        return _line(system, extent, worst)
    return _plane(system, _axes(system, states, worst, extent), extent, worst)


def _line(system: System, extent: Array, worst: Array | None) -> LineSlice:
    frame, states = system.frame, np.linspace(-extent, extent, _GRID)
    marked = None if worst is None else (frame.physical(worst), system.value(worst))
    return LineSlice(
        name=system.plant.x.names[0],
        states=frame.physical(states),
        values=system.value(states),
        worst=marked,
    )


def _plane(system: System, axes: list[int], extent: Array, worst: Array | None) -> PlaneSlice:
    frame = system.frame
    grids = np.meshgrid(*(np.linspace(-extent[i], extent[i], _GRID) for i in axes))
    states = np.tile(np.zeros(system.n) if worst is None else worst, (_GRID**2, 1))
    states[:, axes] = np.column_stack([grid.ravel() for grid in grids])
    # The row -1 is never broken. It gives the maximum a value where the model has no limits.
    limits = numeric(column([-1, *(row.expression for row in system.state_limits)]), system.point)
    inner = InnerProblem.steepest_descent(system)
    with np.errstate(all="ignore"):
        points = system.complete(states)
        return PlaneSlice(
            names=[system.plant.x.names[i] for i in axes],
            grids=[frame.center[i] + frame.scale[i] * g for i, g in zip(axes, grids, strict=True)],
            values=system.value(states),
            distances=np.linalg.norm(states, axis=1),
            violations=limits(points).max(axis=1),
            descents=inner.best(points)[0] if inner.has_closed_form else None,
            center=frame.center[axes],
            worst=None if worst is None else frame.physical(worst)[axes],
        )


def _axes(system: System, states: Any, worst: Array | None, extent: Array) -> list[int]:
    """By default, the two states in which the worst state lies farthest out."""
    if states is None:
        if worst is None:
            return [0, 1]
        farthest_first = np.argsort(-np.abs(worst) / extent)
        return sorted(farthest_first[:2].tolist())
    names = system.plant.x.names
    chosen = [system.plant.catalogue.name_or_key(key) for key in states]
    are_states = all(isinstance(name, str) and name in names for name in chosen)
    if len(chosen) != 2 or not are_states or chosen[0] == chosen[1]:
        raise ValueError(f"states= takes two of {listed(names)}.")
    return [names.index(name) for name in chosen]
