"""A subsystem some of whose rows and bounds are priced, and not enforced."""

from dataclasses import replace

import numpy as np

from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.exchange.messages import Reply, Request
from pyomo_dmpc.nlp.instance import Instance
from pyomo_dmpc.nlp.program import Data, Group, Program
from pyomo_dmpc.nlp.subproblem import Subproblem, Subsolver

_ITSELF, _NEGATED = (0,), (("negate", 1, None), 0)


class Relaxed:
    """Answers like a Subproblem. Each relaxed ``c`` gets a slack: ``c - e`` keeps its bounds.

    The cost gains ``w (nu e + mu e^2 / 2)``. Source: Aguiar's thesis, Algorithm 2.
    """

    def __init__(self, program: Program, shared: Indices) -> None:
        assert program.relaxation is not None
        self._plain, self._shared, self._n = Instance(program), shared, len(program.variables)
        #: Positions among [variables, rows].
        self._chosen = np.flatnonzero(program.relaxation.weights)
        self._weights, self._scaled = (
            program.relaxation.weights[self._chosen],
            program.relaxation.scaled,
        )
        self._bounded = self._chosen[self._chosen < self._n]
        slacks = self._n + np.arange(len(self._chosen))
        self._inner = Subproblem(self._with_slacks(program), np.append(shared, slacks))
        self._prices = np.zeros(len(program.relaxation.weights))
        self._stiffness: Array | None = None

    def load(
        self, data: Data, subsolver: Subsolver, seconds: float, warm: bool, guessed: bool = False
    ) -> Reply:
        view = self._plain.load(data, not guessed)
        if not warm:
            self._prices[:], self._stiffness = 0, None
        elif data.successors is not None:
            self._prices = self._prices[data.successors]
        if self._stiffness is None:
            scaling = view.scaling(by_user=False)
            self._scales = np.append(scaling.variables, scaling.rows)[self._chosen]
        return self._trimmed(self._inner.load(self._padded(data, view.x), subsolver, seconds, warm))

    def solve(self, request: Request) -> Reply:
        unit = self._scales if self._scaled else 1
        self._stiffness, prices = (
            request.relaxation * self._weights / unit**2,
            self._prices[self._chosen],
        )
        wider = replace(
            request,
            target=np.append(request.target, -prices / self._stiffness),
            weight=np.append(request.weight, self._stiffness),
            scale=np.append(request.scale, self._scales),
        )
        reply = self._inner.solve(wider)
        if reply.status is Status.SOLVED:
            slacks = reply.shared[len(self._shared) :]
            reply.relaxed_cost = float((prices + self._stiffness * slacks / 2) @ slacks)
        return self._trimmed(reply)

    def update(self) -> float:
        """Step the multipliers at the present point, and return the largest violation."""
        if self._stiffness is None:
            return np.inf
        data, view, chosen = (
            self._plain.data,
            self._plain.at(self._inner.x[: self._n]),
            self._chosen,
        )
        values, shift = (
            np.append(view.x, view.values)[chosen],
            self._prices[chosen] / self._stiffness,
        )
        ends = np.append(data.lower, data.row_lower), np.append(data.upper, data.row_upper)
        slacks = values - np.clip(values + shift, ends[0][chosen], ends[1][chosen])
        self._prices[chosen] += self._stiffness * slacks
        return float(np.abs(slacks / (self._scales if self._scaled else 1)).max(initial=0))

    def solution(self, consensus: Array) -> Point:
        """Of the programme as it was stated."""
        data, x = self._plain.data, self._inner.x[: self._n].copy()
        x[self._shared] = consensus
        y = self._inner.multipliers[: len(data.row_lower)]
        return Point(np.clip(x, data.lower, data.upper), y, np.zeros(len(x)))

    def _trimmed(self, reply: Reply) -> Reply:
        count = len(self._shared)
        fields = ("shared", "scale", "unscaled")
        return replace(reply, **{name: getattr(reply, name)[:count] for name in fields})

    def _with_slacks(self, program: Program) -> Program:
        """Relaxed bounds become rows of their own."""
        n, m, slacks = self._n, len(program.constraints), np.arange(len(self._chosen))
        new_rows = m + np.arange(len(self._bounded))
        groups = [
            replace(
                g,
                rows=g.rows + len(new_rows) * (g.rows == m),
                slots=g.slots + len(slacks) * (g.slots >= n),
            )
            for g in program.groups
        ]
        rows = np.append(new_rows, self._chosen[len(new_rows) :] - n)
        groups += [
            Group(shape, (True,), where, slots[:, None])
            for shape, where, slots in (
                (_ITSELF, new_rows, self._bounded),
                (_NEGATED, rows, n + slacks),
            )
            if len(where)
        ]
        return replace(
            program,
            groups=groups,
            variables=np.arange(n + len(slacks)),
            weightless=np.append(program.weightless, np.zeros(len(slacks), bool)),
            constraints=np.arange(m + len(new_rows)),
            trajectory=np.append(
                program.trajectory, program.trajectory.max(initial=0) + 1 + slacks
            ),
        )

    def _padded(self, data: Data, start: Array) -> Data:
        def longer(values: Array, filler: float) -> Array:
            return np.append(values, np.full(len(self._chosen), filler))

        lower, upper, bounded = (
            longer(data.lower, -np.inf),
            longer(data.upper, np.inf),
            self._bounded,
        )
        lower[bounded], upper[bounded] = -np.inf, np.inf
        return Data(
            start=longer(start, 0),
            like_feeds=longer(start, 0),
            has_feed=longer(data.has_feed.astype(float), 0) > 0,
            parameters=data.parameters,
            lower=lower,
            upper=upper,
            row_lower=np.append(data.row_lower, data.lower[bounded]),
            row_upper=np.append(data.row_upper, data.upper[bounded]),
            fixed_magnitude=np.append(data.fixed_magnitude, self._scales),
            least_size=data.least_size,
            factors=longer(data.factors, np.nan),
            row_factors=np.insert(data.row_factors, -1, np.full(len(bounded), np.nan)),
        )
