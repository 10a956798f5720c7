"""One flexible design for given corrections, by exchanging worst states.

The thesis replaces the three inner problems of (10.12) by their KKT conditions, which any local
extremum meets. Here a search adds the worst states to the programme's lists until none fails.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import product

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.symbolic_steady import Specifications
from pyomo_dmpc.lyapunov.analysis.flexibility import exposure
from pyomo_dmpc.lyapunov.analysis.search import LocalSearch, WorstCaseProblem
from pyomo_dmpc.lyapunov.design.program import DesignProgram, ListedStates
from pyomo_dmpc.lyapunov.inner_problem import InnerProblem
from pyomo_dmpc.lyapunov.level_set import LevelSet, directions
from pyomo_dmpc.lyapunov.options import BilevelOptions
from pyomo_dmpc.lyapunov.sontag import baseline_law
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.nlp.casadi_graph import column, depends, is_affine, numeric, substituted

_EXCHANGES = 40
_ADDED_AT_ONCE = 4
#: Less than the programme's own spare, and enough for the final test to pass.
_CHECKED_SPARE = 1.01


@dataclass
class DesignIterate:
    """``system`` is scaled so that the level one holds the disturbances."""

    system: System
    capital: float
    #: The greatest operating cost under the baseline law, on the corrected set.
    baseline: float
    is_settled: bool = False


class RobustDesign:
    def __init__(
        self, first: System, specifications: Specifications, options: BilevelOptions
    ) -> None:
        self._first, self._specifications, self._options = first, specifications, options
        n, gains = first.n, first.linearisation()[1]
        edge = directions(n, 2 if n == 1 else 6 * n) @ np.linalg.cholesky(first.frame.matrix).T
        idle = edge - edge @ gains @ np.linalg.pinv(gains)
        idle = idle[np.linalg.norm(idle, axis=1) > 1e-6 * np.linalg.norm(edge, axis=1)][: 4 * n]
        edge, idle = (rays / np.linalg.norm(rays, axis=1, keepdims=True) for rays in (edge, idle))
        self._lists = ListedStates(
            [*edge, *idle], list(edge[: 4 * n]), [(np.zeros(n) + 1e-9, np.zeros(gains.shape[1]))]
        )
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
        objective, self._size = (
            program.complete(self._lists, correction, cost_correction),
            program.size,
        )
        cold = program.starts()()
        starts = (
            [cold] if self._last is None else [np.append(self._last, cold[program.shared :]), cold]
        )
        interior = partial(program.compile, tol=1e-6, max_iter=500, acceptable_tol=1e-4)
        for start, build in product(starts, (program.compile_quasi_newton, interior)):
            if (solution := build(objective)(start)).solved:
                self._last = solution.x[: program.shared]
                costs = solution.value(column([program.capital, program.baseline]))
                return DesignIterate(program.system_of(solution), *costs.tolist())
        return None

    def _add_worst(self, candidate: DesignIterate, correction: float) -> None:
        system, lists, spare = candidate.system, self._lists, _CHECKED_SPARE
        inner, tau, one = (
            InnerProblem.steepest_descent(system),
            self._options.time_constant,
            ca.SX(1),
        )
        for problem, least in (
            (
                WorstCaseProblem(inner, -system.V / tau, tau / 4 * exposure(system)),
                self._options.uncertainty,
            ),
            (WorstCaseProblem(inner, ca.SX(0), system.V), 1 / tau),
        ):
            lists.gain += _failing(system, problem, 1.0, spare * least)[0]
        for row in system.limits:
            if not is_affine(row.expression, system.x) or depends(row.expression, system.outer):
                problem = WorstCaseProblem(None, -row.expression, one)
                lists.limit += _failing(system, problem, spare * correction, 0.0)[0]
        law = baseline_law(system, tau)
        cost = substituted(system.scaled(system.plant.extras["operating_cost"]), system.u, law)
        most = candidate.baseline + 2e-3 * self._size
        entries, points = _failing(system, WorstCaseProblem(None, -cost, one), correction, -most)
        if entries:
            lists.cost += zip(entries, numeric(law, system.point)(np.array(points)), strict=True)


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
            if all(np.linalg.norm(entry - other) > 0.02 * radius for other in entries):
                entries.append(entry)
                points.append(worst.point)
    return entries, points
