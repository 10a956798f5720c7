"""One analysis of one system: its searches, its proofs, and all that stands against them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.instant import Row
from pyomo_dmpc.lyapunov.analysis.obstacles import is_enclosed, obstacles
from pyomo_dmpc.lyapunov.analysis.proof import Proof
from pyomo_dmpc.lyapunov.analysis.prover import Prover
from pyomo_dmpc.lyapunov.analysis.search import LocalSearch, WorstCaseProblem, WorstState
from pyomo_dmpc.lyapunov.inner_problem import NO_BEST_INPUT, InnerProblem
from pyomo_dmpc.lyapunov.level_set import (
    FEW_SAMPLES,
    HOLE_SHARE,
    MANY_SAMPLES,
    LevelSet,
    level_enclosing_ball,
    level_inside_ball,
)
from pyomo_dmpc.lyapunov.options import BilevelOptions
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.nlp.casadi_graph import column, is_affine, numeric
from pyomo_dmpc.nlp.export import NotExportable

#: The radii between which levels are scanned, in scaled states.
LEAST_RADIUS, GREATEST_RADIUS = 1e-5, 1e3
#: A centre that is typed with few digits is slightly off the steady state, so ``V`` cannot fall
#: close to it. A failure within this radius may have no other cause.
OFF_CENTER_RADIUS = 0.05
#: A proof covers this multiple of a level at which a failure was found, so that it lies inside.
BEYOND_FAILURE = 1.05
#: The model is singular at an obstacle, so a proof covers only this share of its level.
SHORT_OF_OBSTACLE = 0.998
#: The least ``floor / level`` that a user may ask for. A smaller hole needs many shells, and the
#: model's terms in them are lost in rounding.
_SMALLEST_HOLE = 1e-10
#: The same ratio in the search for a limit, which may lie much nearer than the default hole.
_HOLE_FOR_LIMITS = 1e-5
#: Each shell of a scan has this many times the level of the last: ten times a quadratic's radius.
_SCAN_RATIO = 100
#: The inputs are tried this far beside the centre, since some models are 0/0 at the centre itself.
_CENTER_OFFSET = 1e-9
#: A sample may exceed a limit by this through rounding.
_LIMIT_TOLERANCE = 1e-9


@dataclass
class Obstacle:
    """A state past which no level set may reach, with its level in ``worst.value``.

    There the model is undefined, no input is admissible, or a limit on the states is reached.
    """

    cause: str
    worst: WorstState


class Examination:
    """Runs the searches and proofs of an analysis, and collects every doubt about its result.

    Unless it is ``rigorous``, it only searches, and prints nothing.
    """

    def __init__(self, system: System, options: BilevelOptions, rigorous: bool = True) -> None:
        self.system, self.prover, self._options = system, Prover(options, rigorous), options
        self._rigorous = rigorous
        #: ``max over u of -dV/dt`` at a given state.
        self.inner_problem = InnerProblem.steepest_descent(system)
        #: Why the result is no certificate, and what else the user should know.
        self.doubts: list[str] = []
        self.notes: list[str] = []
        #: Whether a doubt also voids the bound.
        self.unsound = False
        if not self.prover.is_global:
            self.doubt(f"{self.prover.name} is a local solver, which can miss the worst state")
        beside_center = np.full((1, system.point.numel()), _CENTER_OFFSET)
        if not self.inner_problem.varies and self.inner_problem.best(beside_center)[0] == -np.inf:
            names = ", ".join(row.name for row in [*system.input_rows, *system.plant.equalities])
            raise ValueError(f"No input meets its bounds together with {names}. Relax one of them.")

    def doubt(self, reason: str, unsound: bool = True) -> None:
        self.unsound |= unsound
        if reason not in self.doubts:
            self.doubts.append(reason)

    def say(self, text: str) -> None:
        if self._rigorous:
            for stream in self._options.tee:
                print(text, file=stream, flush=True)

    @property
    def user_floor(self) -> float | None:
        """The level of the hole, if the user has given ``ball``."""
        ball = self._options.ball
        return None if ball is None else level_inside_ball(self.system, ball)

    def region(self, level: float, floor: float | None = None) -> LevelSet:
        floor = self.user_floor or floor or HOLE_SHARE * level
        if self.user_floor and not _SMALLEST_HOLE * level <= floor < level:
            size = "large" if floor >= level else "small"
            raise ValueError(
                f"ball={self._options.ball:g} is too {size} for the set V <= {level:g}: give a "
                f"radius near {LevelSet(self.system, level).ball:.2g}, or leave ball= out."
            )
        return LevelSet(self.system, level, floor)

    def prove(
        self, search: LocalSearch, worst: WorstState, enough: float | None = None
    ) -> WorstState:
        if search.nonconvexity:
            self.doubt(search.nonconvexity, unsound=search.nonconvexity == NO_BEST_INPUT)
        if not self._rigorous or (self.unsound and self.prover.is_global):
            return worst
        try:
            proof = Proof(search, self.prover)
            worst = proof.prove(worst, enough)
            if self.prover.is_global and not proof.is_recognised(worst):
                self.doubt("the global solver denies a state that exists. Give scale=")
            return worst
        except NotExportable as operation:
            self.doubt(f"a global solver cannot take {operation}")
            return worst

    def search_and_prove(
        self, search: LocalSearch, what: str, hints: Sequence[Array] = ()
    ) -> WorstState:
        """Search, then prove, and report both to the user."""
        worst = search.estimate(hints)
        self.say(f"{what}: the search finds {worst.value:.7g}")
        worst = self.prove(search, worst)
        self.say(f"{what}: {worst.value:.7g} is reached, and {worst.bound:.7g} is proven")
        return worst

    def check_gap(self, value: float, bound: float, size: float | None = None) -> None:
        """Record a doubt unless ``|value - bound| <= tol * size``, by default ``tol * value``."""
        size = value if size is None else size
        if not self.doubts and not (value == bound or abs(value - bound) <= self.prover.tol * size):
            if self.prover.seconds_left <= 0:
                self.doubt("the time ran out. Raise time_limit= or tol=", unsound=False)
            else:
                reason = "the global solver could not close the gap. Raise tol= or ball=, or give"
                self.doubt(f"{reason} scale=", unsound=False)

    def first_obstacle(self, region: LevelSet) -> Obstacle | None:
        """The state of least ``V`` at which no input is admissible or the model is undefined."""
        found = []
        try:
            for cause, problem in obstacles(region, self.inner_problem):
                worst = WorstState()
                if problem is not None:
                    search = LocalSearch(problem, region)
                    worst = self.prove(search, search.estimate())
                if worst.value < math.inf:
                    found.append(Obstacle(cause, worst))
                elif worst.bound < math.inf and self.prover.is_global:
                    self.doubt(f"it could not be ruled out that {cause} somewhere in the set")
            is_sampled = self.system.frame.P is None and self.prover.is_global
            if is_sampled and not is_enclosed(region, self.prover):
                self.doubt("V could not be shown to be positive and to rise around the set")
        except NotExportable as operation:
            self.doubt(f"a global solver cannot take {operation}")
        if not found and (undefined := self._undefined(region)).point is not None:
            found.append(Obstacle("the model cannot be evaluated", undefined))
        return min(found, key=lambda obstacle: obstacle.worst.value, default=None)

    def scan(self, problems: Sequence[WorstCaseProblem], top: float | None) -> float:
        """About the least level at which a margin fails or the model is undefined, or infinity."""
        # Failures in the innermost shells are ignored, up to the first shell that passes.
        may_be_off_center = self.user_floor is None
        off_center = level_enclosing_ball(self.system, OFF_CENTER_RADIUS)
        for shell in self._outwards(top):
            found = [LocalSearch(problem, shell).estimate(thorough=False) for problem in problems]
            least = min(worst.value for worst in [*found, self._undefined(shell)])
            if least < math.inf and not (may_be_off_center and shell.level < off_center):
                return least
            may_be_off_center &= least < math.inf
        return math.inf

    def boundary(self) -> Obstacle | None:
        """The largest level set within the model's limits on the states: equation (10.7)."""
        system = self.system
        for row in system.state_limits:
            at_center = float(system.at_center(row.expression)[0])
            if at_center >= 0:
                worst = WorstState(0.0, np.zeros(system.point.numel()), bound=0.0)
                return Obstacle(row.name, worst)
        has_formula = system.frame.P is not None and not system.undriven_z.numel()
        linear = [
            r for r in system.state_limits if has_formula and is_affine(r.expression, system.x)
        ]
        touching = (_touching(system, row) for row in linear)
        found = [obstacle for obstacle in touching if obstacle is not None]
        others = [row for row in system.state_limits if not any(row is other for other in linear)]
        if others:
            top = min((obstacle.worst.value for obstacle in found), default=None)
            problems = [WorstCaseProblem(None, -row.expression) for row in others]
            top = min(
                BEYOND_FAILURE * self.scan(problems, top),
                top or level_enclosing_ball(system, GREATEST_RADIUS),
            )
            for row, problem in zip(others, problems, strict=True):
                search = LocalSearch(problem, LevelSet(system, top, _HOLE_FOR_LIMITS * top))
                worst = self.prove(search, search.estimate())
                if worst.value < math.inf or (worst.bound < top and self.prover.is_global):
                    found.append(Obstacle(row.name, worst))
                    top = min(top, BEYOND_FAILURE * worst.value)
        if not found:
            return None
        nearest = min(found, key=lambda obstacle: obstacle.worst.value)
        nearest.worst.bound = min(obstacle.worst.bound for obstacle in found)
        return nearest

    def explain(self, obstacle: Obstacle) -> str:
        assert obstacle.worst.point is not None
        where = self.system.describe(obstacle.worst.point)
        return f"At V = {obstacle.worst.value:.6g}, {obstacle.cause} ({where})."

    def crossed_limit(self, level: float) -> str | None:
        """A limit on the states that samples of the set are found to break."""
        system = self.system
        limits = numeric(column(row.expression for row in system.state_limits), system.point)
        crossed = np.flatnonzero(
            (limits(LevelSet(system, level).samples(MANY_SAMPLES)) > _LIMIT_TOLERANCE).any(axis=0)
        )
        return system.state_limits[crossed[0]].name if len(crossed) else None

    def _outwards(self, top: float | None) -> Iterator[LevelSet]:
        floor = self.user_floor or level_inside_ball(self.system, LEAST_RADIUS)
        top = top or level_enclosing_ball(self.system, GREATEST_RADIUS)
        floor = min(floor, top if self.user_floor else HOLE_SHARE * top)
        while floor < top and _is_bounded(self.system, level := min(_SCAN_RATIO * floor, top)):
            yield LevelSet(self.system, level, floor)
            floor = level

    def _undefined(self, region: LevelSet) -> WorstState:
        """The sample of least ``V`` at which the model gives no number."""
        system, points = self.system, region.samples(FEW_SAMPLES)
        rest = np.zeros((len(points), system.decision.numel()))
        values = numeric(system.descent, system.point, system.decision)(points, rest)[:, 0]
        lost = points[~np.isfinite(values + points.sum(axis=1))]
        if not len(lost):
            return WorstState()
        levels = system.value(lost[:, : system.n])
        return WorstState(float(levels.min()), lost[np.argmin(levels)])


def _touching(system: System, limit: Row) -> Obstacle | None:
    """Where a quadratic's level set first touches ``h'x <= k``: along ``inv(P) h``."""
    room = -system.at_center(limit.expression)[0]
    normal = system.at_center(ca.gradient(limit.expression, system.x))
    if not normal.any():
        return None
    direction = np.linalg.solve(system.frame.matrix, normal)
    point = room * direction / (normal @ direction)
    level = float(system.value(point)[0])
    return Obstacle(limit.name, WorstState(level, point, bound=level))


def _is_bounded(system: System, level: float) -> bool:
    try:
        return bool(np.isfinite(LevelSet(system, level).extent).all())
    except ValueError:
        return False
