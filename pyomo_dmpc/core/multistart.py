"""Solve a programme from one start.

No scale suits every start: the values of a simulation give each variable its size, and those of
a guess mislead. So the start is tried in several ways, which take turns until one succeeds.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.core.attempt import Attempt, Goal
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.failures import Failures
from pyomo_dmpc.core.interior_point.method import Opening
from pyomo_dmpc.core.interior_point.realtime import FirstMatrix
from pyomo_dmpc.core.presolve.reduction import Presolved, as_written, presolve
from pyomo_dmpc.core.problem import Model, Point
from pyomo_dmpc.core.scaling import given_scales, ipopt_scale, own_sizes, powers_of_two, scale
from pyomo_dmpc.core.start import after_failure, evaluable_start, is_guessed
from pyomo_dmpc.core.status import LIMITS, Status
from pyomo_dmpc.core.team import team_property

#: The endings after which no other way is tried.
CONCLUSIVE = (Status.SOLVED, Status.APPROXIMATE, Status.UNBOUNDED, *LIMITS)


@dataclass
class StartingPoint:
    point: Point
    #: The user's scaling factor of each variable, or NaN.
    factors: Array
    #: The variables that several subsystems share, which the presolve leaves alone.
    protected: Mask
    #: Whether the multipliers are those of a solution nearby.
    warm: bool = False
    #: The values as the model holds them, perhaps outside their bounds.
    stated: Array | None = None
    #: A simulation from the start, which a start of mere guesses is asked for.
    simulated: Array | None = None
    #: Whether another method has found signs of infeasibility, which then need less support.
    is_suspect: bool = False
    #: Whether this is the start that ``prepare`` was last given, but for the parameters.
    is_prepared: bool = False


@dataclass
class _Entry:
    """An attempt that waits for its turn, and is only set up then."""

    make: Callable[[], Attempt]
    from_guesses: bool
    #: Whether it starts where another one ended.
    follows_up: bool = False
    turns: int = 0

    @team_property
    def attempt(self) -> Attempt:
        return self.make()


@np.errstate(all="ignore")
def solve(model: Model, start: StartingPoint, goal: Goal) -> Termination:
    """``NEEDS_SIMULATION`` asks the caller to try again, with a simulation in ``start``."""
    given = Attempts(model, start, goal)
    if start.simulated is not None:
        point = replace(start.point, x=start.simulated)
        simulated = Attempts(model, replace(start, point=point, stated=None), goal)
        is_rough = is_guessed(model, simulated.x)
        entries = [
            _Entry(simulated.as_given, is_rough),
            _Entry(given.as_ipopt, from_guesses=True),
            _Entry(simulated.in_own_sizes, is_rough),
            _Entry(given.unreduced, from_guesses=True),
            _Entry(simulated.as_ipopt, is_rough),
        ]
        return _take_turns(entries, given, goal)
    for opening in (Opening.WARM, Opening.RECENTRED) if start.warm else ():
        ended = given.warm(opening).run(settings.WARM_ITERATIONS)
        if ended.status in (*CONCLUSIVE, Status.GAVE_UP):
            return ended
    if goal.gives_up_early:
        ended = Termination(Status.PAUSED)
        ended = ended if start.warm else given.as_given().run(settings.WARM_ITERATIONS)
        return ended if ended.status in CONCLUSIVE else Termination(Status.GAVE_UP)
    if is_guessed(model, given.x):
        attempt = given.as_given()
        ended = attempt.run(settings.TURN_FROM_GUESSES)
        if ended.status is Status.PAUSED and not is_guessed(model, attempt.point().x):
            ended = attempt.run(settings.TURN)
        return ended if ended.status in CONCLUSIVE else attempt.ended(Status.NEEDS_SIMULATION)
    ways = [given.as_given, given.in_own_sizes, given.as_ipopt, given.unreduced]
    return _take_turns([_Entry(way, from_guesses=False) for way in ways], given, goal)


def _take_turns(entries: list[_Entry], attempts: "Attempts", goal: Goal) -> Termination:
    queue, failures = deque(entries), Failures(goal.tolerance, len(entries))
    while queue:
        entry = queue.popleft()
        if entry.turns and failures.show_infeasibility:
            continue
        ended, entry.turns = entry.attempt.run(settings.TURN), entry.turns + 1
        if ended.status is Status.PAUSED and (entry.turns - 1) % settings.TURNS_IN_A_ROW:
            queue.appendleft(entry)
        elif ended.status is Status.PAUSED:
            queue.append(entry)
        elif ended.status in CONCLUSIVE:
            return failures.concluded_by(ended)
        elif entry.follows_up or ended.status in (Status.EVALUATION_ERROR, Status.DIVERGED):
            failures.add(ended, entry.from_guesses)
        else:
            failures.note(ended)
            queue.appendleft(_Entry(attempts.after(ended), entry.from_guesses, follows_up=True))
    return failures.most_telling()


@np.errstate(all="ignore")
def track(model: Model, start: StartingPoint, goal: Goal, steps: int) -> Termination:
    """Real-time iteration from a warm start."""
    prepared: Attempt | None = model.derived.pop(prepare, None)
    if prepared and start.is_prepared and (ended := prepared.track_changed(model, steps)):
        return ended
    return Attempts(model, start, goal).warm().track(steps)


@np.errstate(all="ignore")
def prepare(model: Model, start: StartingPoint, goal: Goal) -> Termination:
    """Factorise at a solution, and keep that for the next call of ``track``."""
    attempt = Attempts(model, start, goal).warm()
    ended = attempt.track(1, FirstMatrix.FACTORISED)
    model.derived[prepare] = attempt if ended.status is Status.REAL_TIME else None
    return ended


class Attempts:
    """The ways to try a start."""

    def __init__(self, model: Model, start: StartingPoint, goal: Goal) -> None:
        self._model, self._start, self._goal = model, start, goal
        self.x = evaluable_start(model, start.point.x)
        self._reduced = presolve(model, self.x, start.protected)
        self._scales = given_scales(model, self.x, start.factors)

    def warm(self, opening: Opening = Opening.WARM) -> Attempt:
        """The first iterate is then the very point at which the rows were scaled and evaluated."""
        return self._attempt(self._reduced, self.x, powers_of_two(self._scales), opening)

    def as_given(self) -> Attempt:
        """In the user's scaling factors, and otherwise in the values that are above 1."""
        return self._attempt(self._reduced, self.x, self._scales, Opening.PREDICTING)

    def in_own_sizes(self) -> Attempt:
        return self._attempt(self._reduced, self.x, own_sizes(self._scales, self.x))

    def as_ipopt(self) -> Attempt:
        """On the user's own rows and in their own units, so it follows Ipopt's path."""
        model, x = self._model, self.x if self._start.stated is None else self._start.stated
        point = Point.without_multipliers(x, len(self._start.point.y))
        written, scaling = as_written(model, self.x), ipopt_scale(model, x)
        return Attempt(model, written, point, scaling, self._goal, row_relaxation=1.0)

    def unreduced(self) -> Attempt:
        """As given, but without the presolve, which also moves the start."""
        return self._attempt(as_written(self._model, self.x), self.x, self._scales)

    def after(self, ended: Termination) -> Callable[[], Attempt]:
        """From where another attempt ended, in the sizes that the variables have there."""

        def make() -> Attempt:
            x, sizes = after_failure(self._model, ended.report, self._goal.tolerance)
            return self._attempt(self._reduced, x, sizes)

        return make

    def _attempt(
        self, reduced: Presolved, x: Array, sizes: Array, opening: Opening = Opening.AS_PUBLISHED
    ) -> Attempt:
        point = reduced.apply(Point(x, self._start.point.y, self._start.point.z))
        scaling = scale(reduced, point.x, sizes[reduced.kept], settings.LARGEST_SLOPE)
        attempt = Attempt(self._model, reduced, point, scaling, self._goal, opening)
        if self._start.is_suspect:
            attempt.expect_infeasibility()
        return attempt
