"""The worst state of a region, by samples and Ipopt. It can refute a claim, never prove one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.lyapunov.analysis.single_level import (
    dual_form,
    support_function,
)
from pyomo_dmpc.lyapunov.inner_problem import STAND_IN_BOUND, InnerProblem
from pyomo_dmpc.lyapunov.level_set import FEW_SAMPLES, MANY_SAMPLES, LevelSet, directions
from pyomo_dmpc.nlp.casadi_graph import column, numeric, substituted
from pyomo_dmpc.nlp.symbolic_program import SymbolicProgram

#: A thorough search starts Ipopt from this many of the worst samples.
_STARTS = 6
#: It also ranks the samples with the inputs' effect scaled by each of these factors, because
#: valleys in which the inputs have no effect are too narrow for samples to hit.
_EMPHASES = (0.1, 10)
#: The starts that it takes from each such ranking.
_STARTS_PER_EMPHASIS = 3
#: Where their effect is played down, inputs without bounds get this many times the set's extent.
_MODEST_INPUT = 10
#: Two starts lie apart by this share of their distance from the centre, to reach different minima.
_SEPARATION = 0.4
#: In multiples of the usual ratio: what counts as zero, and what counts as unlimited.
_NEGLIGIBLE_RATIO, _HUGE_RATIO = 0.01, 1e3
#: Ipopt's value and that of its point may differ by this share through its tolerance alone.
_AGREEMENT = 1e-6
#: An input beyond this is held only by the stand-in for a missing bound.
_UNBOUNDED_INPUT = 0.9 * STAND_IN_BOUND
#: Without optimality conditions: ever smaller shares of the extent, and the samples at each.
_ZOOM_RADII, _ZOOM_SAMPLES = np.geomspace(0.2, 2e-3, 5), 32
#: A usual size is taken from the low end of the samples, where the margin is closest to failing.
_LOW_QUANTILE = 0.2
#: A small barrier keeps Ipopt in the valley where it starts. Other starts follow, so it gives up
#: early.
_POLISHING = {"mu_init": 1e-3, "bound_push": 1e-4, "max_iter": 80, "acceptable_iter": 0}


@dataclass
class WorstCaseProblem:
    """A minimisation over the states, with ``margin = offset + the greatest payoff of inner``.

    With a ``weight``, it seeks the least ``margin / weight``, such as a decay rate. Without, it
    seeks the least ``V`` at which ``margin <= 0``, such as the edge of a domain.
    """

    inner: InnerProblem | None
    offset: ca.SX
    weight: ca.SX | None = None


@dataclass
class WorstState:
    """The result of a minimisation over the states: ``bound <= true minimum <= value``.

    ``value`` is the least that was found, at ``point``. ``bound`` is what a global solver proved.
    """

    value: float = math.inf
    point: Array | None = None
    decision: Array | None = None
    bound: float = -math.inf


class LocalSearch:
    def __init__(self, problem: WorstCaseProblem, region: LevelSet) -> None:
        self.problem, self.region, self.system = problem, region, region.system
        self._inner = problem.inner
        self.is_ratio = problem.weight is not None
        self._weight = problem.weight if self.is_ratio else self.system.V
        self.terms = numeric(column([problem.offset, self._weight]), self.system.point)
        self._has_closed_form = self._inner is None or self._inner.has_closed_form
        self._count = MANY_SAMPLES if self._has_closed_form else FEW_SAMPLES
        #: Local minima that were met, the worst first.
        self.minima: list[WorstState] = []

    @cached_property
    def nonconvexity(self) -> str | None:
        return None if self._inner is None else self._inner.nonconvexity(self.region)

    def estimate(self, hints: Sequence[Array] = (), thorough: bool = True) -> WorstState:
        """``hints`` are states that were bad in a similar search. They may stand in for starts."""
        points = self.region.samples(self._count)
        starts = [np.asarray(hint) for hint in hints]
        worst, scores = self._evaluate(points)
        starts += self._spread(points, scores)[: _STARTS if thorough else 1]
        if thorough and self._inner is not None:
            for emphasis in _EMPHASES:
                scores = self._evaluate(points, emphasis)[1]
                starts += self._spread(points, scores)[:_STARTS_PER_EMPHASIS]
        found = [worst, *(self.improved(start) for start in starts)]
        self.minima = sorted(found, key=lambda candidate: candidate.value)
        return self.minima[0]

    def size(self, ratio: float) -> float:
        """What a tolerance is relative to. A ratio of zero has the size of its terms."""
        least = _NEGLIGIBLE_RATIO * self._usual_ratio
        return max(least, abs(ratio)) if math.isfinite(ratio) else least

    @property
    def huge(self) -> float:
        """The ratio that is proven if inputs without bounds can beat any ratio."""
        return _HUGE_RATIO * self._usual_ratio

    @cached_property
    def _usual_ratio(self) -> float:
        sizes, weights = self.sizes(self.region)
        with np.errstate(all="ignore"):
            return low_quantile(sizes / weights)

    def sizes(self, region: LevelSet) -> tuple[Array, Array]:
        """At samples, the sizes of the margin's terms with steady inputs, and of the weight."""
        points = region.samples(FEW_SAMPLES)
        offsets, weights = np.abs(self.terms(points)).T
        if self._inner is not None:
            offsets = offsets + np.abs(self._inner.payoff_at_rest(points))
        return offsets, weights

    def terms_at(self, point: ca.SX) -> list[ca.SX]:
        """The offset and the weight."""
        return [
            substituted(e, self.system.point, point) for e in (self.problem.offset, self._weight)
        ]

    def _evaluate(self, points: Array, emphasis: float = 1) -> tuple[WorstState, Array]:
        """The worst of some points, and scores in which the inputs' effect has ``emphasis``."""
        margins, weights = self.terms(points).T
        decisions, exact = np.zeros((len(points), 0)), np.ones(len(points), bool)
        if self._inner is not None:
            far = (
                STAND_IN_BOUND if emphasis >= 1 else _MODEST_INPUT * float(self.region.extent.max())
            )
            payoffs, decisions = self._inner.best(points, far)
            if emphasis != 1:
                payoffs = emphasis * payoffs + (1 - emphasis) * self._inner.payoff_at_rest(points)
            margins, exact = margins + payoffs, ~self._inner.is_cut_short(decisions, far)
        with np.errstate(all="ignore"):
            if self.is_ratio:
                scores = values = margins / weights
            else:
                values = np.where(margins <= 0, weights, np.inf)
                # Failing states rank first, by their level. The others follow by their margin.
                scores = np.where(margins <= 0, -1 / weights, margins / weights)
        values = np.where(exact & ~np.isnan(values), values, np.inf)
        i = int(np.argmin(values))
        worst = (
            WorstState(float(values[i]), points[i], decisions[i])
            if values[i] < np.inf
            else WorstState()
        )
        return worst, np.where(np.isnan(scores), np.inf, scores)

    def _spread(self, points: Array, scores: Array) -> list[Array]:
        """The worst points that lie well apart."""
        scores, chosen = scores.copy(), list[Array]()
        states = points[:, : self.system.n] / self.region.extent
        while len(chosen) < _STARTS and scores.min() < np.inf:
            i = int(np.argmin(scores))
            chosen.append(points[i])
            apart = np.linalg.norm(states - states[i], axis=1)
            scores[apart <= _SEPARATION * np.linalg.norm(states[i])] = np.inf
        return chosen

    def _within(self, points: Array) -> Array:
        states = np.atleast_2d(points)[:, : self.system.n]
        return self.system.complete(self.region.pulled_in(states))

    def improved(self, point: Array) -> WorstState:
        """A local minimum near ``point``, or that point if none is worse."""
        point = self._within(point)[0]
        own = self._evaluate(point[None])[0]
        if own.value == -math.inf or np.isnan(point).any():
            return own
        if not self._has_closed_form and self.nonconvexity:
            return self._zoomed(point, own)
        solver, start, outputs = self._polisher
        decision = np.zeros(0) if self._inner is None else self._inner.best(point[None], 1.0)[1][0]
        solution = solver(start(point, decision))
        found = outputs(solution.x)[0]
        # Ipopt may have stopped anywhere, so its point counts only once it is back in the region.
        polished = self._evaluate(self._within(found[1:]))[0]
        if solution.solved and not polished.value <= found[0] + _AGREEMENT * abs(found[0]):
            # The minimum lies where the margin is just zero, or where an unbounded input just has
            # no effect. Rounding puts the point on the wrong side, so Ipopt's value counts.
            best = np.zeros(0) if self._inner is None else self._inner.best(found[None, 1:])[1][0]
            polished = WorstState(
                float(found[0]), found[1:], np.where(np.abs(best) < _UNBOUNDED_INPUT, best, 0)
            )
        return min(own, polished, key=lambda candidate: candidate.value)

    def _zoomed(self, point: Array, worst: WorstState) -> WorstState:
        """Ever finer samples, which need no optimality conditions."""
        n = self.system.n
        for radius in _ZOOM_RADII:
            around = point[:n] + radius * self.region.extent * directions(n, _ZOOM_SAMPLES)
            found = self._evaluate(self._within(around))[0]
            if found.point is not None and found.value < worst.value:
                worst, point = found, found.point
        return worst

    def smooth_program(self) -> tuple[SymbolicProgram, ca.SX, Any, Any]:
        """The problem for a local solver.

        Returns the programme, its objective, a function from a point and a decision to a start,
        and a function from a solution to the value followed by the point.
        """
        program, system = SymbolicProgram(), self.system
        seed = ca.SX.sym("seed", system.point.numel())
        decision = ca.SX.sym("decision", 0 if self._inner is None else len(self._inner.lower))
        point, unit = self.region.add_point(program, seed), low_quantile(self.sizes(self.region)[0])
        offset, weight = self.terms_at(point)
        margin = offset / unit
        if self._inner is not None and self._has_closed_form:
            margin += support_function(program, self._inner, point, unit, smooth=True)
        elif self._inner is not None:
            margin += dual_form(program, self._inner, point, unit, decision)
        if self.is_ratio:
            value = margin * unit / weight
            objective = value / self._usual_ratio
        else:
            program.at_most_zero(margin)
            value, objective = weight, ca.log(weight)
        outputs = numeric(column([value, point]), column(program.symbols))
        return program, objective, program.starts(seed, decision), outputs

    @cached_property
    def _polisher(self) -> tuple[Any, Any, Any]:
        program, objective, start, outputs = self.smooth_program()
        return program.compile(objective, **_POLISHING), start, outputs


def low_quantile(sizes: Array, quantile: float = _LOW_QUANTILE) -> float:
    """A usual size that neither zeros nor a few large values distort."""
    usable = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.quantile(usable, quantile)) if len(usable) else 1.0
