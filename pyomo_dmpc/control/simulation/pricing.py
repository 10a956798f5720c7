"""What a sample of a simulated loop costs: what the controller minimises, on the plant's path."""

import logging
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_dmpc.control.base import BaseController
from pyomo_dmpc.control.simulation.end_costs import end_terms, moving
from pyomo_dmpc.control.simulation.surroundings import Process
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.dynamics.discretized.excerpt import HorizonExcerpt, rows_using
from pyomo_dmpc.dynamics.discretized.steady import SteadyTarget
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.named_values import Moves
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import Assignments, number_of, overridden

logger = logging.getLogger("pyomo.dmpc")


class Pricing:
    """With ``J`` the objective's terms in one sample, and ``v`` the plant's true path in it::

        J(v), or with set points J(v) - J(v_s) - grad J(v_s)'(v - v_s),
        + the move penalties + the penalties of soft bounds that have a weight.

    ``v_s`` is the steady state of the true plant at the set points. No estimate enters it, so it
    is the same for every controller. A soft bound without a weight stands for a hard one, and
    like that it has no price. The objective's end costs count once, where the run ends.
    """

    def __init__(self, controller: BaseController, process: Process) -> None:
        self._controller, self._plant = controller, process.priced
        self._horizon = horizon = self._plant.path[0].horizon
        self._sign = horizon.expressions.problem.sign
        self._previous = controller._latest_moves()
        self._target = _TrueTarget(horizon)
        self._stage: _Terms | None = None
        ends = end_terms(horizon)
        terms = horizon.expressions.cost_terms
        first = horizon.expressions.n_constraints
        linear = [row for row in ends.final if terms[row - first].polynomial_degree() == 1]
        self._accumulated, self._initial = self._terms(linear), self._terms(ends.initial)
        self._terminal = self._terms([row for row in ends.final if row not in linear])
        self._delayed = self._terms(ends.delayed)
        self._heavier = [(self._terms(own), self._terms(usual)) for own, usual in ends.heavier]
        #: Whether the objective cannot be split into samples at all.
        self._is_opaque = not (ends.final or ends.delayed or len(horizon.first_terms())) and bool(
            rows_using(horizon, moving(horizon))[first:].any()
        )
        self._paid: float | None = None
        #: The terminal cost, if the run were to end after the latest sample.
        self.at_the_end = 0.0

    def columns(self, now: float, moves: Moves, written: float) -> dict[str, float]:
        """After the plant has advanced. ``written`` is the sample's objective as it is written."""
        controller = self._controller
        with overridden(controller._schedule.settings(now, preview=True)):
            data = self._plant.data(now)
            with overridden(data):
                penalties = self._penalties(moves)
                cost = np.nan if self._is_opaque else written
                if not np.isnan(cost):
                    cost = self._objective(now, written, {id(member) for member, _ in data})
        if penalties is None:
            return {"cost": cost}
        return {"cost": cost + self._sign * penalties, "penalties": penalties}

    def _objective(self, now: float, written: float, scheduled: set[int]) -> float:
        horizon, (sample, values) = self._horizon, self._plant.path
        target = self._target.at(now, self._controller._setpoints)
        if target is not None:
            if self._stage is None or self._stage.excerpt is not sample:
                self._stage = _Terms(sample)
            # A linear objective has no minimum to move, and would be centred to nothing.
            if any(own and own.is_curved for own in (self._stage, self._delayed, self._terminal)):
                written = self._stage.cost(values, target)
            else:
                target = None

        def at_point(terms: "_Terms | None", point: float) -> float:
            if terms is None:
                return 0.0
            snapshot = sample.snapshot(values, point, *horizon.points[::-1])
            return terms.cost(terms.moved_to(point, snapshot, scheduled), target)

        written += at_point(self._delayed, horizon.next)
        self.at_the_end = at_point(self._terminal, horizon.next)
        for own, usual in self._heavier:
            last, others = at_point(own, horizon.next), at_point(usual, horizon.next)
            # A lighter last term is the end of a trapezoid rule, and no terminal cost.
            self.at_the_end += last - others if abs(last) > abs(others) else 0.0
        # A cost that a state integrates is paid sample by sample, so that each row has its share.
        initial, total = (
            at_point(self._initial, horizon.start),
            at_point(self._accumulated, horizon.next),
        )
        due = total + initial if self._paid is None else total - self._paid
        self._paid = total
        return written + due - (initial if horizon.forward else 0.0)

    def _penalties(self, moves: Moves) -> float | None:
        """None if the controller has none."""
        applied, previous = np.array(list(moves.values())), self._previous
        self._previous = applied
        additions = getattr(self._controller, "_additions", None)
        if additions is None:
            return None
        bounds = [bound for bound in additions.soft.values() if bound.weight is not None]
        if not bounds:
            return (
                additions.moves.penalty(applied - previous) if additions.moves.is_priced else None
            )
        with overridden(self._true_path()):
            passed = sum(bound.penalty() for bound in bounds)
        return float(passed + additions.moves.penalty(applied - previous))

    def _true_path(self) -> Assignments:
        """The plant's values, for the controller's variables in the first sample."""
        own, (sample, values) = self._controller._horizon, self._plant.path
        if own.model is self._horizon.model:
            path = zip(sample.expressions.variables, values.tolist(), strict=False)
            return list(path)
        found: Assignments = []
        first = np.flatnonzero(moving(own) & (own.times <= own.next))
        for series in own.catalogue.distinct(own.expressions.variables[i] for i in first):
            with suppress(ValueError):
                number = self._horizon.number(self._horizon.catalogue.one(series.name))
                at = np.flatnonzero(sample.trajectory == number)
                at = at[np.argsort(sample.times[at])]
                times = [t for t in series.at if t <= own.next]
                levels = np.interp(times, sample.times[at], values[at]).tolist()
                found += [(series.at[t], level) for t, level in zip(times, levels, strict=True)]
        return found

    def _terms(self, rows: list[int]) -> "_Terms | None":
        horizon = self._horizon
        return _Terms(HorizonExcerpt(horizon, np.array(rows), moving(horizon))) if rows else None


class _Terms:
    """The terms of the objective that an excerpt has."""

    def __init__(self, excerpt: HorizonExcerpt) -> None:
        self.excerpt, self._moving = excerpt, moving(excerpt.horizon)[excerpt.origin]
        self._compiled = excerpt.compile(constraints=False, cost=True, unknown=self._moving)
        self.is_curved = len(self._compiled.functions.hessian_pattern.rows) > 0

    def moved_to(self, point: float, snapshot: Array, scheduled: set[int]) -> Array:
        """The excerpt's values, as if its terms stood at ``point``, with the data of that time."""
        excerpt, values = self.excerpt, self.excerpt.read()
        excerpt.spread(values, snapshot, self._moving)
        symbols = excerpt.expressions.variables + excerpt.expressions.parameters
        for i, symbol in enumerate(symbols):
            if id(symbol) in scheduled:
                (series,) = excerpt.horizon.catalogue.distinct([symbol])
                values[i] = number_of(series.at.get(point, symbol))
        return values

    def cost(self, values: Array, target: tuple[Array, Array] | None) -> float:
        """``target`` is a steady state by trajectory, and the trajectories that are centred."""
        program, functions = self._compiled.program, self._compiled.functions
        x, parameters = values[program.variables], values[program.parameters]
        cost = float(functions.values(x, parameters)[0][-1])
        if target is not None:
            trajectory = self.excerpt.trajectory[program.variables]
            steady = np.where(np.isnan(target[0][trajectory]), x, target[0][trajectory])
            cost -= float(functions.values(steady, parameters)[0][-1])
            slopes = functions.jacobian(steady, parameters)[0][functions.cost_entries]
            columns = functions.jacobian_pattern.columns[functions.cost_entries]
            deviations = np.where(np.isin(trajectory, target[1]), x - steady, 0.0)
            cost -= float(slopes @ deviations[columns])
        return program.sign * cost


class _TrueTarget:
    """The steady state at the set points, with the data that the model holds at the moment."""

    def __init__(self, horizon: Horizon) -> None:
        self._horizon = horizon
        self._names: list[str] = []
        self._steady: SteadyTarget | None = None
        self._key = b""
        self._latest: tuple[Array, Array] | None = None

    def at(self, now: float, setpoints: dict[Series, Any]) -> tuple[Array, Array] | None:
        """By trajectory, with the centred trajectories. Where there is none, the last stays."""
        if (names := [series.name for series in setpoints]) != self._names:
            self._names, self._key, self._latest = names, b"", None
            self._steady = self._problem() if names else None
        if self._steady is None:
            return None
        wanted = np.array([signal.at(np.array([now]))[0] for signal in setpoints.values()])
        if (key := wanted.tobytes() + self._steady.situation()) != self._key:
            is_first, self._key = not self._key, key
            try:
                self._latest = self._steady.solve(wanted)[0], self._steady.physical
            except Unsolvable as error:
                if is_first:
                    _warn_uncentred(str(error))
        return self._latest

    def _problem(self) -> SteadyTarget | None:
        horizon = self._horizon
        if horizon.expressions.problem.objective is None:
            return None
        try:
            return SteadyTarget(horizon, [horizon.catalogue.one(name) for name in self._names])
        except ValueError as error:
            _warn_uncentred(str(error).rstrip("."))
            return None


def _warn_uncentred(reason: str) -> None:
    logger.warning(
        "run.cost is the objective as written, since the plant has no steady state for the set "
        "points: %s.",
        reason,
    )
