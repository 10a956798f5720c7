"""The steady state that comes closest to the set points."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.dynamics.equations import Unsolvable, with_timeless
from pyomo_dmpc.dynamics.excerpt import Excerpt
from pyomo_dmpc.modeling.record import network_rows
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.nlp.compiled import ProximalTerm
from pyomo_dmpc.nlp.subsolvers.ipopt import IpoptSubsolver
from pyomo_dmpc.nlp.subsolvers.task import SubsolverTask

#: The weight of the set points over the stage cost, which only settles the freedom left over.
_PRIORITY = 1e8
_REACHED = 1e-4


class SteadyState(Excerpt):
    """The rows and the cost of one time point, with the derivatives in time at zero.

    In difference equations, the other time points take this one's values.
    """

    def __init__(self, horizon: Horizon, outputs: Sequence[Series]) -> None:
        self._point = point = horizon.points[-1]
        states = np.isin(horizon.trajectory, horizon.trajectory[horizon.initial])
        at_point = horizon.times == point
        unknown = (horizon.free() | states) & at_point & (horizon.state_of == -1)
        rows, unknown = with_timeless(horizon, horizon.rows_at(point), unknown)
        rows &= np.diff(horizon.expressions.incidence(unknown).indptr) > 0
        learned, step = _network_rows(horizon)
        rows, differences = rows & ~learned, (_difference_rows(horizon, point) & ~learned) | step
        linked = horizon.expressions.incidence(horizon.free() | states)[np.flatnonzero(differences)]
        unknown[linked.indices] = True
        super().__init__(horizon, np.flatnonzero(rows | differences), unknown)
        self._merge_times()
        self._rates = np.flatnonzero(horizon.state_of[self.origin] != -1)
        self._instance = self.compile(constraints=True, cost=True)
        variables = self._instance.program.variables.tolist()
        self._outputs = []
        for series in outputs:
            found = self.where([series.at[point]]).tolist()
            if not found or found[0] not in variables:
                raise ValueError(
                    f"setpoints= names '{series.name}', which is fixed, or in neither the "
                    "steady-state equations nor the objective. Name a variable that is."
                )
            self._outputs.append(variables.index(found[0]))
        equations = np.flatnonzero(horizon.is_equation[self.rows])
        modelled = self.expressions.incidence(self.unknown)[equations].sum(axis=0) > 0
        #: The trajectories of the process itself, as opposed to slacks.
        self.physical = np.union1d(self.trajectory[modelled], horizon.trajectory[horizon.initial])
        self._last: Any = None

    def solve(self, setpoints: Array) -> tuple[Array, bool]:
        """The steady state by trajectory, and whether it meets the set points."""
        values, instance = self._at_rest(), self._instance
        if self._last is not None:
            values[instance.program.variables] = self._last.x
        evaluated = self.load(instance, values, bounded=True)
        scales = np.maximum(evaluated.scales[self._outputs], np.abs(setpoints))
        priority = _PRIORITY * evaluated.cost.natural
        pull = ProximalTerm(*np.zeros((2, len(evaluated.x))))
        pull.weight[self._outputs], pull.target[self._outputs] = priority / scales**2, setpoints
        attempt = IpoptSubsolver().solve(
            SubsolverTask(evaluated, self._last, priority / 1e4, 1e-10, pull)
        )[-1]
        if attempt.status is not Status.SOLVED:
            self._last = None
            raise Unsolvable(f"no steady state lies within the bounds ({attempt.message})")
        self._last = attempt.point
        values[instance.program.variables] = attempt.point.x
        reached = np.abs(attempt.point.x[self._outputs] - setpoints) <= _REACHED * scales
        values[: len(self._same)] = values[self._same]
        return self.snapshot(values, self._point, self.horizon.next), bool(reached.all())

    def situation(self) -> bytes:
        """Equal as long as the same set points give the same steady state."""
        data = self.load(self._instance, self._at_rest(), bounded=True).instance.data
        parts = (data.parameters, data.lower, data.upper, data.row_lower, data.row_upper)
        return np.concatenate(parts).tobytes()

    def _merge_times(self) -> None:
        same = np.arange(len(self.read()))
        here = np.flatnonzero(self.unknown & (self.times == self._point))
        position = dict(zip(self.trajectory[here].tolist(), here.tolist(), strict=True))
        for i in np.flatnonzero(self.unknown).tolist():
            same[i] = position.setdefault(int(self.trajectory[i]), i)
        for elements in self.expressions.elements:
            elements.slots = same[elements.slots]
        self._same = same[: len(self.unknown)]

    def _at_rest(self) -> Array:
        values = self.read()
        values[self._rates] = 0
        return values

    def forget(self) -> None:
        self._last = None


def _network_rows(horizon: Horizon) -> tuple[Mask, Mask]:
    """The rows of learned units, and among them those of the first sample's end."""
    times: dict[int, bool] = {}
    for constraints in network_rows(horizon.model):
        end = min(index[-1] for index in constraints[0])
        times |= {id(row): index[-1] == end for c in constraints for index, row in c.items()}
    every, first = np.zeros((2, horizon.expressions.n_rows), bool)
    for i, row in enumerate(horizon.expressions.problem.constraints if times else ()):
        every[i], first[i] = id(row) in times, times.get(id(row), False)
    return every, first


def _difference_rows(horizon: Horizon, point: float) -> Mask:
    """The equations of one step of the states that have no derivative."""
    differential = horizon.trajectory[horizon.state_of[horizon.state_of >= 0]]
    discrete = np.isin(
        horizon.trajectory, np.setdiff1d(horizon.trajectory[horizon.initial], differential)
    )
    discrete &= horizon.state_of == -1
    earliest, latest = horizon.row_times
    steps = (
        horizon.is_equation
        & (earliest < latest)
        & ((earliest if horizon.forward else latest) == point)
    )
    return np.asarray(steps & (np.diff(horizon.expressions.incidence(discrete).indptr) > 0))
