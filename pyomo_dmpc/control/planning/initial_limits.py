"""Limits at the first time point that no move can do anything about."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.equations import Equations, Unsolvable
from pyomo_dmpc.modeling.expressions.structure import square_system
from pyomo_dmpc.modeling.overrides import bounds_replaced, deactivated
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.values.bounds import VariableBounds

#: The share of its value within which a variable counts as on its bound: the solvers' tolerance.
_TOUCHING = 1e-6


class InitialPointLimits:
    """What the measured states alone determine, such as a temperature from the holdups.

    A plant that rides a limit is a hair beyond it half of the time. If the limit held at the
    first time point too, each such step would be infeasible.
    """

    def __init__(self, horizon: Horizon) -> None:
        expressions, self._horizon = horizon.expressions, horizon
        self._rows = horizon.rows_at(horizon.start)
        self._candidates = horizon.free() & ~(horizon.times > horizon.start)
        equations = np.flatnonzero(self._rows & horizon.is_equation)
        settled = square_system(expressions, equations, self._candidates)[1] & ~horizon.is_input
        self.positions = np.flatnonzero(settled)
        self._variables = [expressions.variables[i] for i in self.positions]
        self._bounds = VariableBounds(self._variables)
        self._states = [expressions.variables[i] for i in horizon.initial]
        movable = np.diff(expressions.incidence(horizon.free() & ~settled).indptr) > 0
        idle = (self._rows & ~horizon.is_equation & ~movable)[: expressions.n_constraints]
        self._inequalities = [expressions.problem.constraints[i] for i in np.flatnonzero(idle)]
        self._equations: Equations | None = None

    def forget(self) -> None:
        if self._equations is not None:
            self._equations.forget()

    @contextmanager
    def waived(self, start: Array, of_states: bool = False) -> Iterator[None]:
        """Lift those limits. A bound that is met stays, to keep solvers to the right root.

        The variables that lose their bounds get their true values in the plan ``start``.
        ``of_states`` lifts theirs too: Pyomo's writers refuse a variable fixed outside its bounds.
        """
        beyond = self._at_or_beyond_a_bound(start) + (self._states if of_states else [])
        with deactivated(self._inequalities), bounds_replaced(beyond, -np.inf, np.inf):
            yield

    def _at_or_beyond_a_bound(self, start: Array) -> list[Any]:
        variables = self._variables
        _, lower, upper = self._bounds.read()
        if not (np.isfinite(lower).any() or np.isfinite(upper).any()):
            return []
        if self._equations is None:
            self._equations = Equations(self._horizon, self._rows, self._candidates)
        try:
            values = self._equations.solve(self._equations.read())
        except Unsolvable:
            return []
        values = values[self._equations.where(variables)]
        margin = _TOUCHING * np.abs(values)
        beyond = np.flatnonzero((values - margin <= lower) | (values + margin >= upper))
        start[self.positions[beyond]] = values[beyond]
        return [variables[i] for i in beyond]
