"""One flexible design for given corrections, by exchanging worst states.

The thesis replaces the three inner problems of (10.12) by their KKT conditions, which any local
extremum meets. Here a search adds the worst states to the programme's lists until none fails.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.steady import Specifications
from pyomo_dmpc.lyapunov.analysis.flexibility import exposure
from pyomo_dmpc.lyapunov.analysis.search import LocalSearch, WorstCaseProblem
from pyomo_dmpc.lyapunov.design.program import DesignProgram, ListedStates
from pyomo_dmpc.lyapunov.inner_problem import InnerProblem
from pyomo_dmpc.lyapunov.level_set import LevelSet, directions
from pyomo_dmpc.lyapunov.options import BilevelOptions, required
from pyomo_dmpc.lyapunov.sontag import baseline_law
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.nlp.casadi_graph import column, depends, is_affine, numeric, substituted

#: The most rounds of solving the programme and adding states. The design then counts as unsettled.
_EXCHANGES = 40
#: One search adds at most this many states, since each makes the programme larger.
_ADDED_AT_ONCE = 4
#: Entries that differ by less than this share of their length are the same local minimum.
_SAME_ENTRY = 0.02
#: A state is added if it passes by less than this factor. That is below the programme's ``SPARE``,
#: so that the exchange ends, and enough for the final test to pass.
_CHECKED_SPARE = 1.01
#: A state is added if it costs more than the listed ones by this share of the whole cost.
_COST_TOLERANCE = 2e-3
#: With ``n`` states, the first list has ``_EDGE_DIRECTIONS * n`` directions on the set's edge.
_EDGE_DIRECTIONS = 6
#: Likewise, the most directions for the limits, and for where the inputs have no effect.
_OTHER_DIRECTIONS = 4
#: A direction that keeps less than this share of its length in a projection is dropped.
_NEGLIGIBLE = 1e-6
#: The first operating cost is taken beside the centre, because an entry needs a direction.
_CENTER_OFFSET = 1e-9
#: Ipopt takes over where quasi-Newton steps fail. The spare in the rows allows loose tolerances.
_IPOPT: dict[str, Any] = {"tol": 1e-6, "max_iter": 500, "acceptable_tol": 1e-4}


@dataclass
class DesignIterate:
    """One design. Its ``system`` is scaled so that the set ``V <= 1`` holds the disturbances."""

    system: System
    capital: float
    #: The greatest operating cost under the baseline law, on the corrected set.
    baseline: float
    #: Whether the search found no further state that fails.
    is_settled: bool = False


class RobustDesign:
    def __init__(
        self, first: System, specifications: Specifications, options: BilevelOptions
    ) -> None:
        self._first, self._specifications, self._options = first, specifications, options
        self._lists = _first_lists(first)
        self._last: Array | None = None
        self._size = 1.0

    def solve(self, correction: float, cost_correction: float) -> DesignIterate | None:
        """None if no design was found that holds even the listed states."""
        candidate = None
        for _ in range(_EXCHANGES):
            found = self._solve_listed(correction, cost_correction)
            if found is None:
                break
            candidate, before = found, len(self._lists)
            self._add_worst(candidate, correction)
            if len(self._lists) == before:
                candidate.is_settled = True
                break
        return candidate

    def _solve_listed(self, correction: float, cost_correction: float) -> DesignIterate | None:
        program = DesignProgram(self._first, self._specifications, self._options)
        objective = program.complete(self._lists, correction, cost_correction)
        self._size = program.size
        cold = program.starts()()
        starts = [cold]
        if self._last is not None:
            starts.insert(0, np.append(self._last, cold[program.shared :]))
        builders: list[Callable[..., Any]] = [
            program.compile_quasi_newton,
            partial(program.compile, **_IPOPT),
        ]
        for start, build in product(starts, builders):
            if (solution := build(objective)(start)).solved:
                self._last = solution.x[: program.shared]
                costs = solution.value(column([program.capital, program.baseline]))
                return DesignIterate(program.system_of(solution), *costs.tolist())
        return None

    def _add_worst(self, candidate: DesignIterate, correction: float) -> None:
        """List the states at which the design fails a rate or a limit, or costs more."""
        system, lists, spare = candidate.system, self._lists, _CHECKED_SPARE
        tau, one = required(self._options.time_constant), ca.SX(1)
        inner = InnerProblem.steepest_descent(system)
        capacity = WorstCaseProblem(inner, -system.V / tau, tau / 4 * exposure(system))
        lists.gain += _failing(system, capacity, 1.0, spare * self._options.uncertainty)[0]
        decay_rate = WorstCaseProblem(inner, ca.SX(0), system.V)
        lists.gain += _failing(system, decay_rate, 1.0, spare / tau)[0]
        for row in system.state_limits:
            if not is_affine(row.expression, system.x) or depends(
                row.expression, system.undriven_z
            ):
                problem = WorstCaseProblem(None, -row.expression, one)
                lists.limit += _failing(system, problem, spare * correction, 0.0)[0]
        law = baseline_law(system, tau)
        cost = substituted(system.scaled(system.plant.extras["operating_cost"]), system.u, law)
        most = candidate.baseline + _COST_TOLERANCE * self._size
        entries, points = _failing(system, WorstCaseProblem(None, -cost, one), correction, -most)
        if entries:
            lists.cost += zip(entries, numeric(law, system.point)(np.array(points)), strict=True)


def _first_lists(system: System) -> ListedStates:
    """States all around the edge, and those among them at which the inputs have no effect on V."""
    n, gains = system.n, system.linearisation()[1]
    count = 2 if n == 1 else _EDGE_DIRECTIONS * n
    edge = directions(n, count) @ np.linalg.cholesky(system.frame.matrix).T
    idle = edge - edge @ gains @ np.linalg.pinv(gains)
    is_left = np.linalg.norm(idle, axis=1) > _NEGLIGIBLE * np.linalg.norm(edge, axis=1)
    idle = idle[is_left][: _OTHER_DIRECTIONS * n]
    edge, idle = (rays / np.linalg.norm(rays, axis=1, keepdims=True) for rays in (edge, idle))
    return ListedStates(
        gain=[*edge, *idle],
        limit=list(edge[: _OTHER_DIRECTIONS * n]),
        cost=[(np.full(n, _CENTER_OFFSET), np.zeros(gains.shape[1]))],
    )


def _failing(
    system: System, problem: WorstCaseProblem, level: float, least: float
) -> tuple[list[Array], list[Array]]:
    """The worst distinct states whose ratio is below ``least``: as entries, and as points."""
    search, entries, points = LocalSearch(problem, LevelSet(system, level)), list[Array](), []
    search.estimate()
    for worst in search.minima:
        if worst.point is not None and worst.value < least and len(entries) < _ADDED_AT_ONCE:
            state = worst.point[: system.n]
            radius, slope = math.sqrt(system.value(state)[0] / level), system.frame.matrix @ state
            entry = radius * slope / np.linalg.norm(slope)
            if all(np.linalg.norm(entry - other) > _SAME_ENTRY * radius for other in entries):
                entries.append(entry)
                points.append(worst.point)
    return entries, points
