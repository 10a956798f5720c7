"""A model as the plant: its own discretised equations, solved over one sample."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_dmpc.exchange.messages import Array, Indices, Mask, Status
from pyomo_dmpc.modeling.collocation import ROUNDING
from pyomo_dmpc.modeling.horizon import Horizon
from pyomo_dmpc.modeling.numbers import read_numbers
from pyomo_dmpc.nlp.instance import Instance
from pyomo_dmpc.nlp.program import cut_programs
from pyomo_dmpc.nlp.strategy import Ipopt, Task


class Plant:
    """Inequalities and bounds are the controller's wishes, and do not bind the plant.

    Nor do equations that are left over once the inputs are given, such as a control law.
    """

    def __init__(self, horizon: Horizon) -> None:
        self._horizon, algebra = horizon, horizon.algebra
        numbers = read_numbers(algebra)

        def positions(series: Any, points: Any) -> list[int]:
            found = (algebra.position.get(id(series.at[t])) for t in points)
            return [position for position in found if position is not None]

        edge = horizon.next + ROUNDING
        within = [t for t in horizon.time if t <= edge]
        self._inputs = [positions(series, within) for series in horizon.inputs]
        self._start, self._end = (
            np.array([positions(series, [t])[0] for series in horizon.states])
            for t in (horizon.start, horizon.next)
        )
        self.state: Array = numbers.values[self._start]

        unknown = numbers.free & (horizon.times <= edge)
        unknown[[i for held in self._inputs for i in held]] = False
        used = algebra.incidence(np.ones(len(unknown), bool))
        latest = _latest(used, horizon.times)
        count = algebra.n_constraints
        is_equation = (numbers.row_lower == numbers.row_upper) & (latest[:count] <= edge)
        rows = self._square(np.flatnonzero(is_equation), unknown)
        # A term counts once: with forward differences at a sample's start, else at its end.
        counted = [
            t
            for t in horizon.intervals[0]
            if t > horizon.start or horizon.next not in horizon.intervals[0]
        ]
        terms = count + np.flatnonzero(np.isin(latest[count:], counted))
        part = np.full(algebra.n_rows, -1)
        part[rows], part[terms] = 0, 1
        self._equations, self._cost = map(Instance, cut_programs(algebra, unknown, part, 2))
        self._solution: Any = None

    def advance(self, moves: list[float]) -> float:
        """Hold the inputs for one sample, and return that sample's share of the objective."""
        # Params and fixed values may have changed; the last sample's solution is only a guess.
        numbers, program = read_numbers(self._horizon.algebra), self._equations.program
        if self._solution is not None:
            numbers.values[program.variables] = self._solution.x
        numbers.values[self._start] = self.state
        for held, move in zip(self._inputs, moves, strict=True):
            numbers.values[held] = move
        data = program.data(numbers)
        data.lower, data.upper = np.full((2, len(data.start)), [[-np.inf], [np.inf]])
        view = self._equations.load(data, warm=True)
        attempt = Ipopt().solve(Task(view, self._solution, 1.0, 1e-9))[-1]
        if attempt.status is not Status.SOLVED:
            row = program.constraints[self._equations.at(attempt.point.x).worst_violation[1]]
            raise RuntimeError(
                f"The plant cannot be simulated over this sample ({attempt.message}): "
                f"'{self._horizon.algebra.row_name(row)}' cannot be met. Check the model there, "
                "or use shorter finite elements."
            )
        self._solution = attempt.point
        numbers.values[program.variables] = attempt.point.x
        self.state = numbers.values[self._end]
        cost = self._cost.load(self._cost.program.data(numbers), warm=True).values[-1]
        return float(program.sign * cost)

    def _square(self, rows: Indices, unknown: Mask) -> Indices:
        """As many of ``rows`` as there are unknowns, preferring those indexed by time."""
        horizon, algebra = self._horizon, self._horizon.algebra
        incidence = algebra.incidence(unknown)[rows]
        columns = np.flatnonzero(csgraph.maximum_bipartite_matching(incidence) >= 0)
        timed = [bool(horizon.trajectories.locate(algebra.problem.constraints[i])[1]) for i in rows]
        weights = incidence[:, columns] * np.where(timed, 1.0, 2.0)[:, None]
        return rows[csgraph.min_weight_full_bipartite_matching(sparse.csr_array(weights))[0]]


def _latest(incidence: sparse.csr_array, times: Array) -> Array:
    """The time of each row's latest variable; NaN if none has a time."""
    latest = np.full(incidence.shape[0], np.nan)
    rows, columns = incidence.nonzero()
    np.fmax.at(latest, rows, times[columns])
    return latest
