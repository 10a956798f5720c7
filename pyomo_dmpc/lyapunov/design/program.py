"""The flexible design (10.12), with each inner problem imposed on a list of states.

States are ``x = x_s + scale T y``, so that ``V = |y|^2`` and the level that holds the disturbances
is one. A state is listed by the gradient of V there, and not by its position. At the worst states,
that gradient is normal to the inputs' effect. An entry thus stays a worst state as ``T`` changes.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.steady import Specifications
from pyomo_dmpc.lyapunov.options import BilevelOptions, required
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.nlp.casadi_graph import column, depends, is_affine, numeric
from pyomo_dmpc.nlp.symbolic_program import SymbolicProgram, SymbolicSolution

#: The listed states must pass by this factor, so that those between them pass too.
SPARE = 1.05
#: How far the shape of the level set may move: logarithms of its axes, and shears.
_RESHAPING = 1.5
#: How far the logarithm of its size may move: about four orders of magnitude either way.
_RESIZING = 9
#: The price of changing the shape. It makes the solution unique where the cost does not care.
_INERTIA = 1e-3
#: Within that price, the weight of the size. It picks the smallest of sets that cost the same.
_SIZE_WEIGHT = 0.01
#: A design variable is scaled by its range, unless that exceeds this multiple of its value. Such
#: bounds say nothing of its size.
_WIDEST_RANGE = 100


@dataclass
class ListedStates:
    """Each entry points along the gradient of V. Its length is ``|y|`` over that of the edge."""

    #: Where the disturbances must be held.
    gain: list[Array] = field(default_factory=list)
    #: Where the curved limits on the states must be met.
    limit: list[Array] = field(default_factory=list)
    #: Where the operating cost is taken, each with the baseline law's move there. The move stays
    #: fixed, because the law is too sharp to differentiate.
    cost: list[tuple[Array, Array]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.gain) + len(self.limit) + len(self.cost)


class DesignProgram(SymbolicProgram):
    """``first`` is the given design, scaled so that its own level is about one."""

    def __init__(
        self, first: System, specifications: Specifications, options: BilevelOptions
    ) -> None:
        super().__init__()
        self._first, self._plant, plant = first, first.plant, first.plant
        self._tau, self._uncertainty = required(options.time_constant), options.uncertainty
        self._scale = ca.DM(first.frame.scale)
        self._design = self._add_design()
        self._center = (
            first.frame.center + self.variables(-np.inf, np.inf, size=first.n) * self._scale
        )
        self._steady = self._add_inputs()
        self._factor, self._inertia = self._add_factor()
        self._rest = [self._center, self._steady, plant.w.guess, self._design, self._add_implicit()]
        #: How many of the variables all lists have in common.
        self.shared = len(self.symbols)
        specifications.add_to(self, plant, self._rest, np.zeros(self.shared))
        self.capital, usual_cost = (
            plant.at(plant.extras[name], *self._rest) for name in ("capital_cost", "operating_cost")
        )
        costs = numeric(column([self.capital, usual_cost]), column(self.symbols))
        self.size = float(np.abs(costs(np.zeros(self.shared))).sum()) or 1.0
        scales = ca.diag(ca.DM(first.frame.disturbance_scale))
        self._disturbance_effect = ca.mtimes(ca.jacobian(plant.rates, plant.w.symbols), scales)

    def complete(self, lists: ListedStates, correction: float, cost_correction: float) -> ca.SX:
        """Add the listed states, and return the objective."""
        for entry in lists.gain:
            self._hold_disturbances(entry)
        self._keep_limits(lists.limit, correction * SPARE)
        costs = column(
            self._operating_cost(math.sqrt(correction) * entry, move) for entry, move in lists.cost
        )
        ceiling = self.variables(-np.inf, np.inf, ca.mmax(costs) / self.size)
        self.at_most_zero(costs / self.size - ceiling)
        self.baseline = self.size * ceiling
        return self.capital / self.size + cost_correction * ceiling + _INERTIA * self._inertia

    def system_of(self, solution: SymbolicSolution) -> System:
        first, bounds = self._first, (self._plant.p.lower, self._plant.p.upper)
        factor = solution.value(self._factor.T).reshape(first.n, -1)
        frame = replace(
            first.frame,
            center=solution.value(self._center),
            inputs=solution.value(self._steady),
            input_scale=first.input_scale,
            P=np.asarray(np.linalg.inv(factor @ factor.T), float),
        )
        return System(self._plant, frame, np.clip(solution.value(self._design), *bounds))

    def _add_design(self) -> ca.SX:
        design = self._plant.p
        ranges, own = design.upper - design.lower, np.abs(design.guess) + (design.guess == 0)
        sizes = np.where((ranges > 0) & (ranges < _WIDEST_RANGE * own), ranges, own)
        relative = ((end - design.guess) / sizes for end in (design.lower, design.upper))
        return design.guess + self.variables(*relative) * ca.DM(sizes)

    def _add_inputs(self) -> ca.SX:
        first = self._first
        scaled = self.variables(first.u_lower, first.u_upper)
        return first.steady_inputs + scaled * ca.DM(first.input_scale)

    def _add_implicit(self) -> ca.SX:
        return self._first.physical_implicit(
            self.variables(-np.inf, np.inf, size=len(self._plant.z))
        )

    def _add_factor(self) -> tuple[ca.SX, ca.SX]:
        """``T``, and how far it is from the given one."""
        n, matrix = self._first.n, self._first.frame.matrix
        shape = self.variables(-_RESHAPING, _RESHAPING, size=n * (n + 1) // 2)
        growth, factor = self.variables(-_RESIZING, _RESIZING), ca.SX(n, n)
        for k, (i, j) in enumerate(zip(*np.tril_indices(n), strict=True)):
            factor[i, j] = ca.exp(shape[k]) if i == j else shape[k]
        factor = ca.mtimes(np.linalg.cholesky(np.linalg.inv(matrix)), factor) * ca.exp(growth)
        return factor, ca.sumsqr(shape) + _SIZE_WEIGHT * growth

    def _place(self, entry: Array, inputs: ca.SX) -> tuple[list[Any], ca.SX]:
        """The arguments of the plant at a listed state, and ``tau`` times the gradient of V."""
        plant, toward = self._plant, ca.mtimes(self._factor.T, entry)
        stretch = float(np.linalg.norm(entry)) / ca.norm_2(toward)
        state = self._center + self._scale * ca.mtimes(self._factor, toward) * stretch
        at = [state, inputs, plant.w.guess, self._design, self._add_implicit()]
        self.zero(plant.at(plant.residuals, *at))
        return at, 2 * self._tau * stretch * (ca.DM(entry) / self._scale).T

    def _hold_disturbances(self, entry: Array) -> None:
        """Inequality (10.5), for some admissible input."""
        plant, level = self._plant, float(entry @ entry)
        at, gradient = self._place(entry, self._add_inputs())
        for rows, add in ((plant.inequalities, self.at_most_zero), (plant.equalities, self.zero)):
            own = (row.expression for row in rows if depends(row.expression, plant.u.symbols))
            add(plant.at(column(own), *at))
        change = ca.mtimes(gradient, plant.at(plant.rates, *at))
        push = ca.mtimes(gradient, plant.at(self._disturbance_effect, *at))
        needed = level + self._uncertainty / 4 * ca.sumsqr(push)
        self.at_most_zero(change / needed + SPARE)

    def _keep_limits(self, listed: list[Array], level: float) -> None:
        """A linear limit has a formula for the whole set. A curved one holds at listed states."""
        plant, curved = self._plant, []
        for row in (row.expression for row in plant.inequalities):
            if depends(row, plant.u.symbols):
                continue
            if depends(row, plant.z.symbols) or not is_affine(row, plant.x.symbols):
                curved.append(row)
            elif depends(row, plant.x.symbols):
                normal = plant.at(ca.jacobian(row, plant.x.symbols), *self._rest) * self._scale.T
                reach = math.sqrt(level) * ca.norm_2(ca.mtimes(normal, self._factor))
                self.at_most_zero((plant.at(row, *self._rest) + reach) / ca.norm_2(normal))
        for entry in listed if curved else []:
            at, _ = self._place(math.sqrt(level) * entry, self._steady)
            self.at_most_zero(plant.at(column(curved), *at))

    def _operating_cost(self, entry: Array, move: Array) -> ca.SX:
        at, _ = self._place(entry, self._steady + ca.DM(move * self._first.input_scale))
        return self._plant.at(self._plant.extras["operating_cost"], *at)
