"""Prove that no state is worse than the one that a search found, shell by shell."""

import math
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from pyomo_dmpc.lyapunov.analysis.prover import Prover
from pyomo_dmpc.lyapunov.analysis.search import (
    LocalSearch,
    WorstCaseProblem,
    WorstState,
    low_quantile,
)
from pyomo_dmpc.lyapunov.analysis.single_level import (
    optimality_conditions,
    support_function,
)
from pyomo_dmpc.lyapunov.level_set import FEW_SAMPLES, LevelSet
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.nlp.casadi_graph import column, is_affine, numeric
from pyomo_dmpc.nlp.symbolic_program import SymbolicProgram

#: A solve that finds a much worse state proves nothing. A shell gets this many solves in all.
_ATTEMPTS = 4
#: The target lies this share of ``tol`` below the known value. The rest is for the solver's gap.
_TARGET_SHARE = 0.5
#: A relative difference that the tolerances of solvers can explain.
_SOLVER_TOLERANCE = 1e-6
#: As a check, the solver must find a feasible state this near the worst one, over the set's extent.
_RECOGNISED_DISTANCE = 1e-4
#: Its value may be higher by this share. Both are loose, so that only a real denial fails.
_RECOGNISED_EXCESS = 0.01
#: The worst state may shrink the unit of the margin to this share. Less would spoil the scaling.
_LEAST_UNIT = 1e-3
#: Terms this small beside the Jacobian are rounding errors, so the plant counts as homogeneous.
_VANISHING = 1e-13


class Proof:
    def __init__(self, search: LocalSearch, prover: Prover) -> None:
        self._search, self._prover, self._is_ratio = search, prover, search.is_ratio
        self._region, self._system = search.region, search.system

    def prove(self, worst: WorstState, enough: float | None = None) -> WorstState:
        """Bound the value to the prover's tolerance, or show that it is above ``enough``."""
        if worst.value == -math.inf:
            return worst
        if not self._prover.is_global:
            return self._by_local_solver(worst)
        bounds = []
        # The shell of the worst state takes longest. It comes last, so that the others have their
        # bounds if the time runs out.
        for shell in sorted(self._shells, key=lambda shell: self._contains(shell, worst)):
            for _ in range(_ATTEMPTS):
                before = worst.value
                bound, worst = self._prove_shell(shell, worst, enough)
                found_worse = -math.inf < worst.value < before
                if bound > -math.inf or not found_worse:
                    break
            bounds.append(bound)
            if worst.value == -math.inf:
                return worst
        if min(bounds) > worst.value + self._prover.tol * abs(worst.value):
            # A state that was found later refutes an earlier bound.
            return replace(worst, bound=-math.inf)
        return replace(worst, bound=min(*bounds, worst.value))

    def is_recognised(self, worst: WorstState) -> bool:
        """Whether the solver admits the worst state. If not, it has solved another problem."""
        if worst.point is None or not math.isfinite(worst.value) or self._prover.seconds_left <= 0:
            return True
        if self._shells[0].floor == self._region.level:
            edge = self._shells[0].pulled_in(worst.point[None])
            worst = replace(worst, point=edge[0])
        shell = max(self._shells, key=lambda shell: self._contains(shell, worst))
        size = self._search.size(worst.value) if self._is_ratio else worst.value
        program, _, point = self._posed(shell, worst, worst.value + _RECOGNISED_EXCESS * size, size)
        away = (point - worst.point)[: self._system.n] / ca.DM(shell.extent)
        program.at_most_zero(column([away, -away]) - _RECOGNISED_DISTANCE)
        return self._prover.minimise(program, ca.SX(0)).bound < math.inf

    def _prove_shell(
        self, shell: LevelSet, worst: WorstState, enough: float | None
    ) -> tuple[float, WorstState]:
        """Ask for a state that is worse than a target just below the known value."""
        size = self._search.size(worst.value) if self._is_ratio else min(worst.value, shell.level)
        target = worst.value - _TARGET_SHARE * self._prover.tol * size if enough is None else enough
        if not self._is_ratio and target < shell.floor:
            return target, worst
        if self._is_ratio and target == math.inf:
            target = size = self._search.huge
        program, objective, point = self._posed(shell, worst, target, size)
        answer = self._prover.minimise(program, objective)
        if answer.x is not None:
            found = numeric(point, column(program.symbols))(answer.x)[0]
            worst = min(worst, self._search.improved(found), key=lambda candidate: candidate.value)
        bound = min(answer.bound * size, target)
        if not self._is_ratio:
            return max(bound, shell.floor), worst
        # The objective variable ends at target - size. A bound at that end says nothing about the
        # states below it.
        return (bound if bound > target - size * (1 - _SOLVER_TOLERANCE) else -math.inf), worst

    def _posed(
        self, shell: LevelSet, worst: WorstState, target: float, size: float
    ) -> tuple[SymbolicProgram, ca.SX, ca.SX]:
        """The programme, its objective in multiples of ``size``, and its point."""
        program, unit = SymbolicProgram(), self._unit(shell, worst)
        point = shell.add_point(program, ca.SX.zeros(self._system.point.numel()))
        offset, weight = self._search.terms_at(point)
        margin = offset / unit + self._greatest_payoff(program, point, unit, shell)
        if self._is_ratio:
            objective = program.variables(target / size - 1, target / size)
            program.at_most_zero(margin - objective * (size / unit) * weight)
        else:
            objective = program.variables(0, min(target, shell.level) / size)
            program.at_most_zero(column([margin, weight / size - objective]))
        return program, objective, point

    def _greatest_payoff(
        self, program: SymbolicProgram, point: ca.SX, unit: float, shell: LevelSet
    ) -> ca.SX:
        inner = self._search.problem.inner
        if inner is None:
            return ca.SX(0)
        if self._prover.complementarity == "auto" and inner.input_set:
            return support_function(program, inner, point, unit, smooth=False)
        steepness = low_quantile(inner.steepness(shell.samples(FEW_SAMPLES)), quantile=0.5)
        return optimality_conditions(program, inner, point, unit, shell, steepness)

    @cached_property
    def _shells(self) -> list[LevelSet]:
        region = self._region
        if self._is_ratio and _is_worst_on_the_edge(self._search.problem, self._system):
            return [LevelSet(self._system, region.level, region.level)]
        return region.shells()

    def _contains(self, shell: LevelSet, worst: WorstState) -> bool:
        if worst.point is None:
            return False
        level = self._system.value(worst.point[: self._system.n])[0]
        return bool(
            shell.floor <= level * (1 + _SOLVER_TOLERANCE)
            and level * (1 - _SOLVER_TOLERANCE) <= shell.level
        )

    def _unit(self, region: LevelSet, worst: WorstState) -> float:
        """What the margin is divided by, so that the solver's absolute tolerances suit it."""
        sizes, weights = self._search.sizes(region)
        if not self._is_ratio:
            return low_quantile(sizes)
        size = self._search.size(worst.value)
        unit = low_quantile(sizes + size * weights)
        if worst.point is not None and self._contains(region, worst):
            unit = float(
                np.clip(size * self._search.terms(worst.point)[0, 1], _LEAST_UNIT * unit, unit)
            )
        return unit

    def _by_local_solver(self, worst: WorstState) -> WorstState:
        if worst.point is None or self._search.nonconvexity:
            return worst
        program, objective, start, outputs = self._search.smooth_program()
        answer = self._prover.minimise(program, objective, start(worst.point, worst.decision))
        if answer.x is None:
            return worst
        found = self._search.improved(outputs(answer.x)[0, 1:])
        return min(worst, found, key=lambda candidate: candidate.value)


def _is_worst_on_the_edge(problem: WorstCaseProblem, system: System) -> bool:
    """Whether the plant is linear and ``V`` quadratic, so that only the outer edge needs a proof.

    Along a ray, the drift and the weight then grow as the square of the distance, but the effect of
    bounded inputs grows more slowly. The ratio thus never rises outwards.
    """
    inner, x = problem.inner, system.x
    if inner is None or inner.varies or not inner.is_affine or system.z.numel():
        return False
    rest = np.zeros(len(inner.lower))
    drift, rows, equalities = inner.at(x, ca.SX(rest))
    effect = ca.gradient(inner.payoff, inner.decision)
    forms = [drift + problem.offset, problem.weight]
    linear = column([effect, *(ca.gradient(form, x) for form in [*forms, system.V])])
    if not is_affine(linear, x):
        return False
    vanishing = np.abs(system.at_center(column([linear, *forms, equalities])))
    jacobian = np.abs(system.at_center(ca.jacobian(linear, x)))
    is_homogeneous = vanishing.max() <= _VANISHING * jacobian.max()
    limits = np.concatenate([system.at_center(rows), inner.lower, -inner.upper])
    return bool(is_homogeneous and np.all(limits <= 0))
