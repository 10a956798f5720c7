"""A subsystem some of whose rows and bounds are priced, and not enforced.

Each relaxed ``c`` gets a slack ``e``, and ``c - e`` keeps its bounds. The cost gains
``w (nu e + mu e^2 / 2)``. Source: Aguiar's thesis, Algorithm 2.
"""

from dataclasses import replace

import numpy as np

from pyomo_dmpc.agents.messages import LoadSubproblem, LocalSolution, SolveSubproblem
from pyomo_dmpc.agents.subproblem import Subproblem
from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.nlp.compiled import CompiledNlp
from pyomo_dmpc.nlp.program import Program, Relaxation, ShapeGroup, SubproblemValues

#: The shapes of the expressions ``x`` and ``-x``.
_ITSELF, _NEGATED = (0,), (("negate", 1, None), 0)


class RelaxedProgram:
    """A programme compiled as it was stated, and with slacks after its own variables."""

    def __init__(self, program: Program, relaxation: Relaxation) -> None:
        self.n, self.relaxation = len(program.variables), relaxation
        #: What is relaxed, by its position among [variables, rows].
        self.relaxed = np.flatnonzero(relaxation.weights)
        self.slacks = self.n + np.arange(len(self.relaxed))
        self._bounded = self.relaxed[self.relaxed < self.n]
        self.stated, self.with_slacks = CompiledNlp(program), CompiledNlp(self._widened(program))

    def _widened(self, program: Program) -> Program:
        """Relaxed bounds become rows of their own."""
        n, m, count = self.n, len(program.constraints), len(self.slacks)
        new_rows = m + np.arange(len(self._bounded))
        # The cost comes after the rows, and the parameters after the variables, so both move up.
        groups = [
            replace(
                group,
                rows=group.rows + len(new_rows) * (group.rows == m),
                slots=group.slots + count * (group.slots >= n),
            )
            for group in program.groups
        ]
        if len(new_rows):
            groups.append(ShapeGroup(_ITSELF, (True,), new_rows, self._bounded[:, None]))
        if count:
            rows = np.append(new_rows, self.relaxed[len(new_rows) :] - n)
            groups.append(ShapeGroup(_NEGATED, (True,), rows, self.slacks[:, None]))
        new_trajectories = program.trajectory.max(initial=0) + 1 + np.arange(count)
        return replace(
            program,
            groups=groups,
            variables=np.arange(n + count),
            weightless=np.append(program.weightless, np.zeros(count, bool)),
            constraints=np.arange(m + len(new_rows)),
            trajectory=np.append(program.trajectory, new_trajectories),
        )

    def widened_values(
        self, data: SubproblemValues, start: Array, slack_scales: Array
    ) -> SubproblemValues:
        def longer(values: Array, filler: float) -> Array:
            return np.append(values, np.full(len(self.slacks), filler))

        bounded = self._bounded
        lower, upper = longer(data.lower, -np.inf), longer(data.upper, np.inf)
        lower[bounded], upper[bounded] = -np.inf, np.inf
        return SubproblemValues(
            start=longer(start, 0),
            like_feeds=longer(start, 0),
            has_feed=np.append(data.has_feed, np.zeros(len(self.slacks), bool)),
            parameters=data.parameters,
            lower=lower,
            upper=upper,
            row_lower=np.append(data.row_lower, data.lower[bounded]),
            row_upper=np.append(data.row_upper, data.upper[bounded]),
            fixed_magnitude=np.append(data.fixed_magnitude, slack_scales),
            least_size=data.least_size,
            factors=longer(data.factors, np.nan),
            row_factors=np.insert(data.row_factors, -1, np.full(len(bounded), np.nan)),
        )


class RelaxedSubproblem:
    """A Subproblem in which the slacks count as shared, and are pulled towards ``-nu / mu``."""

    def __init__(
        self,
        program: RelaxedProgram,
        shared: Indices,
        load: LoadSubproblem,
        earlier: "RelaxedSubproblem | None",
    ) -> None:
        self._program, self._shared = program, shared
        start = program.stated.load(load.data, load.replace_defaults)
        self._stated = start.instance
        #: ``w nu`` for all of [variables, rows], and ``w mu`` for the slacks.
        self._prices: Array = np.zeros(len(program.relaxation.weights))
        self._stiffness: Array | None = None
        scaling = start.scaling(by_user=False)
        self._scales: Array = np.append(scaling.variables, scaling.rows)[program.relaxed]
        if earlier is not None:
            successors = load.data.successors
            self._prices = earlier._prices if successors is None else earlier._prices[successors]
            if earlier._stiffness is not None:
                self._stiffness, self._scales = earlier._stiffness, earlier._scales
        data = program.widened_values(load.data, start.x, self._scales)
        self._inner: Subproblem = Subproblem(
            program.with_slacks,
            np.append(shared, program.slacks),
            replace(load, data=data, replace_defaults=False),
            None if earlier is None else earlier._inner,
        )
        self.start = self._without_slacks(self._inner.start)

    def solve(self, request: SolveSubproblem) -> LocalSolution:
        relaxed = self._program.relaxed
        weights, prices = self._program.relaxation.weights[relaxed], self._prices[relaxed]
        self._stiffness = request.relaxation * weights / self._units**2
        wider = replace(
            request,
            target=np.append(request.target, -prices / self._stiffness),
            weight=np.append(request.weight, self._stiffness),
            scale=np.append(request.scale, self._scales),
        )
        answer = self._inner.solve(wider)
        if answer.status is Status.SOLVED:
            slacks = answer.shared[len(self._shared) :]
            answer.relaxed_cost = float((prices + self._stiffness * slacks / 2) @ slacks)
        return self._without_slacks(answer)

    def update_multipliers(self) -> float:
        """Step them at the present point, and return the largest violation."""
        if self._stiffness is None:
            return np.inf
        data, relaxed = self._stated.data, self._program.relaxed
        point = self._stated.at(self._inner.x[: self._program.n])
        values = np.append(point.x, point.values)[relaxed]
        lower, upper = np.append(data.lower, data.row_lower), np.append(data.upper, data.row_upper)
        shifted = values + self._prices[relaxed] / self._stiffness
        slacks = values - np.clip(shifted, lower[relaxed], upper[relaxed])
        self._prices[relaxed] += self._stiffness * slacks
        return float(np.abs(slacks / self._units).max(initial=0))

    def point(self, consensus: Array) -> Point:
        """Of the programme as it was stated."""
        data, x = self._stated.data, self._inner.x[: self._program.n].copy()
        x[self._shared] = consensus
        y = self._inner.multipliers[: len(data.row_lower)]
        return Point(np.clip(x, data.lower, data.upper), y, np.zeros(len(x)))

    @property
    def _units(self) -> Array | float:
        """Those in which the penalty counts a violation."""
        return self._scales if self._program.relaxation.scaled else 1

    def _without_slacks(self, answer: LocalSolution) -> LocalSolution:
        own = slice(len(self._shared))
        shared, scale, unscaled = answer.shared[own], answer.scale[own], answer.unscaled[own]
        return replace(answer, shared=shared, scale=scale, unscaled=unscaled)
