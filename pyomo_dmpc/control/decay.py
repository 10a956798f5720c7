"""Lyapunov-based control: a row that makes V decay over the first sample, and a law to fall on."""

import logging
import math
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.dynamics.discretized.sample import Sample, algebraic_equations_at
from pyomo_dmpc.lyapunov.function import Lyapunov, function_of
from pyomo_dmpc.lyapunov.level_set import level_enclosing_ball
from pyomo_dmpc.lyapunov.sontag import Sontag
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import positive
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.nlp.template import Template

logger = logging.getLogger("pyomo.dmpc")

#: Below this share of its largest value so far, V is lost in the discretisation's error.
_ARRIVED = 1e-6
#: V is also taken to have arrived within this radius of the centre, in scaled states.
_ARRIVED_RADIUS = 1e-6
#: A state that the last step held on a level may exceed it by this factor, through the solver's
#: tolerance. It still belongs to that level's phase.
_ON_LEVEL = 1 + 1e-5
#: A plan that was not solved to the end may exceed its target by this factor.
_LEEWAY = 1.001
#: The shares of Sontag's move that are tried if all of it overshoots. Each costs a simulation.
_SHARES = [*np.geomspace(0.85, 0.01, 16).tolist(), 0.0]


class Decay:
    """``V(x(t_1)) <= exp(-rate sample_time) V(x(t_0))``.

    With held inputs, the thesis's ``dV/dt <= -rate V`` at ``t_0`` alone would let V rise within
    the sample.
    """

    def __init__(self, horizon: Horizon, function: Lyapunov, decay: Any) -> None:
        self._horizon, self._function = horizon, function_of(horizon.model, function)
        self._phases, self._frame = _read_phases(decay), function._frame
        declared = function._declaration()
        states, inputs = (
            horizon.catalogue.distinct(series.member for series in kind)
            for kind in (declared.states, declared.inputs)
        )
        if set(inputs) != set(horizon.inputs):
            raise ValueError(
                f"The Lyapunov function has the inputs {listed(inputs)}, but the controller has "
                f"{listed(horizon.inputs)}. Give both the same."
            )
        self._order = [inputs.index(series) for series in horizon.inputs]
        self._system = function._system()
        self._law: Sontag | None = None
        self._system.require_steady()
        self._now, self._next = ([s.at[t] for s in states] for t in (horizon.start, horizon.next))
        # States of V that the controller does not measure follow from the algebraic equations.
        self._present = (
            None
            if set(states) <= set(horizon.states)
            else algebraic_equations_at(horizon, horizon.start)
        )
        self._floor = level_enclosing_ball(self._system, _ARRIVED_RADIUS)
        self.restart()

    def restart(self) -> None:
        self._state: Array | None = None
        self._largest, self._rate, self._target = 0.0, 0.0, math.inf
        if self._present is not None:
            self._present.forget()

    def add_to(self, block: Any) -> None:
        block.decay_weight = self._weight = pyo.Param(initialize=0.0, mutable=True)
        block.decay_part = pyo.Expression(pyo.NonNegativeIntegers)
        places = zip(
            self._next, self._frame.center.tolist(), self._frame.scale.tolist(), strict=True
        )
        deviations = [(variable - center) / scale for variable, center, scale in places]
        (value,) = Template(self._system.V, self._system.x).stamp(deviations, block.decay_part)
        block.decay = pyo.Constraint(expr=self._weight * value <= 1)

    def aim(self, plan: Array, previous: Array, flags: list[str]) -> None:
        """Set the target from the states at the start of ``plan``."""
        self._state = self._present_state(plan, previous)
        value = math.nan if self._state is None else float(self._system.value(self._state)[0])
        self._largest = float(np.fmax(self._largest, value))
        inside = value / _ON_LEVEL
        level, rate = next((p for p in self._phases if inside <= p[0]), self._phases[-1])
        if inside > level:
            flags.append("outside")
        self._rate = rate or 0.0
        if rate is None:
            # In a phase without a rate, V only has to stay within the level, or else not rise.
            self._target = level if inside <= level else value
        else:
            self._target = value * math.exp(-rate * self._horizon.sample_time)
        if not self._target > max(self._floor, _ARRIVED * self._largest):
            self._target = math.inf
        self._weight.set_value(1 / self._target)

    def safeguard(self, plan: Array, flags: list[str]) -> None:
        """Put Sontag's inputs into the first sample of a plan that is stale or too slow."""
        horizon, value = self._horizon, self._system.value(self._deviation(plan, self._next))[0]
        if value <= _LEEWAY * self._target and not {"failed", "late"} & set(flags):
            return
        if (moves := self._fallback()) is not None:
            flags.append("sontag")
            moves = self._held_back(moves, plan[horizon.initial])
            first = horizon.free() & np.isin(horizon.times, horizon.intervals[0])
            for series, move in zip(horizon.inputs, moves, strict=True):
                plan[first & (horizon.trajectory == horizon.number(series))] = move

    def _held_back(self, moves: Array, states: Array) -> Array:
        """The law is for continuous feedback. Held for a sample, its full move may overshoot."""
        sample, steady = self._sample, self._system.steady_inputs[self._order]
        values, ends = sample.read(), sample.where(self._next)

        def predicted(share: float) -> float:
            try:
                solved = sample.solve(
                    sample.place(values, states, steady + share * (moves - steady))
                )
            except Unsolvable:
                return math.inf
            return float(self._system.value(self._frame.deviation(solved[ends]))[0])

        sample.forget()
        if (whole := predicted(1.0)) <= self._target:
            return moves
        least, best = min((predicted(share), share) for share in _SHARES)
        share = best if least < whole else 1.0
        return np.asarray(steady + share * (moves - steady))

    @cached_property
    def _sample(self) -> Sample:
        return Sample(self._horizon)

    def _fallback(self) -> Array | None:
        """Sontag's inputs with the model's present data, if the model can be evaluated."""
        if self._state is None:
            return None
        try:
            if not self._system.plant.is_current():
                self._system, self._law = System(self._function._plant(), self._frame), None
            self._law = self._law or Sontag(self._system)
            return self._law(self._state, self._rate)[self._order]
        except ValueError as error:
            logger.warning("Sontag's law has no move. %s", error)
            return None

    def _present_state(self, plan: Array, previous: Array) -> Array | None:
        if self._present is None:
            return self._deviation(plan, self._now)
        values = self._present.place(self._present.read(), plan[self._horizon.initial], previous)
        try:
            values = self._present.solve(values)[self._present.where(self._now)]
        except Unsolvable:
            return None
        return self._frame.deviation(values)

    def _deviation(self, plan: Array, members: list[Any]) -> Array:
        values = plan[[self._horizon.expressions.position[id(member)] for member in members]]
        return self._frame.deviation(values)


def _read_phases(decay: Any) -> list[tuple[float, float | None]]:
    if isinstance(decay, int | float | np.number):
        return [(math.inf, positive(decay, "decay", or_zero=True))]
    try:
        phases = [
            (float(level), rate)
            for level, rate in (decay.items() if hasattr(decay, "items") else decay)
        ]
    except (TypeError, ValueError):
        phases = []
    if not phases or not all(level > 0 for level, _ in phases):
        raise ValueError(
            f"decay is {decay!r}. With lyapunov=, give a rate, or pairs of a positive level and "
            "the rate that holds up to it."
        )
    checked = []
    for level, rate in sorted(phases, key=lambda phase: phase[0]):
        if rate is not None:
            rate = positive(rate, f"The decay up to {level:g}", or_zero=True)
        checked.append((level, rate))
    return checked
