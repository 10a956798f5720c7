"""Model predictive control with any Pyomo solver."""

import copy
import logging
import time
from difflib import get_close_matches
from functools import cached_property
from inspect import signature
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_dmpc.control.additions import Additions
from pyomo_dmpc.control.estimators import ExtendedKalmanFilter
from pyomo_dmpc.control.filters import Kalman, start_filter
from pyomo_dmpc.control.present import Present
from pyomo_dmpc.control.schedule import Schedule, throughout
from pyomo_dmpc.control.solving import Solving
from pyomo_dmpc.control.targets import Targets
from pyomo_dmpc.dynamics.equations import Unsolvable
from pyomo_dmpc.dynamics.sample import resting_inputs, starting_point
from pyomo_dmpc.exchange.messages import Array
from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.arcs import expand_arcs
from pyomo_dmpc.modeling.horizon import Horizon
from pyomo_dmpc.modeling.named import Moves, Named
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import pairs, positive, unknown_option
from pyomo_dmpc.modeling.problem import read_problem, require_concrete
from pyomo_dmpc.modeling.record import terminal_laws
from pyomo_dmpc.modeling.series import Series
from pyomo_dmpc.modeling.values import Settings, overridden, read_values, write_values

if TYPE_CHECKING:
    from pyomo_dmpc.control.decay import Decay

logger = logging.getLogger("pyomo.dmpc")


class Controller:
    """Receding-horizon control of a discretised ``pyomo.dae`` model.

    With the inputs ``u`` held over each sample, and ``J`` the model's objective, a step solves::

        min J + sum_k w (u_k - u_(k-1))^2 + sum_t c s(t)
        subject to the model from the measured states,
        |u_k - u_(k-1)| <= rate,    lower - s <= y <= upper + s,    s >= 0,

    and returns ``u_0``. The model is used in place: a Param, bound or fixed value that you
    change counts from the next step, and after a step the variables hold the plan.

    Parameters
    ----------
    model : ConcreteModel
        Decomposed or not. Its states are the variables fixed at the first time point only. If
        derivatives are fixed there, their differential variables are the states.
    inputs : list of Vars, slices or References, optional
        By default, those declared with ``hold_input``.
    sample_time : float, optional
        A whole number of finite elements. By default one, or as declared with ``hold_input``.
    solver : str or solver object
    realtime : bool or int
        Take at most that many steps of ``dmpc.newton`` in each sample (``True``: two), from the
        shifted plan, instead of solving to the end. The first sample is solved to the end.
    move_penalty, rate_limit : float, or dict by input, optional
        ``w``, and ``rate`` per sample.
    soft_bounds : dict, optional
        Variable -> ``(lower, upper)`` or ``(lower, upper, c)``.
    schedule : dict, DataFrame or data of pyomo.contrib.mpc, optional
        Values of mutable Params and fixed variables over time.
    setpoints : the same, optional
        Values of outputs. Each step finds the steady state ``v_s`` nearest to them, and
        minimises ``J(v) - grad J(v_s)'v``, whose minimum lies there.
    preview : bool
        Whether the horizon sees coming values of ``schedule`` and ``setpoints``.
    estimator : ExtendedKalmanFilter or MovingHorizonEstimator, optional
        With one, ``step`` takes its outputs instead of the states.
    deadline : float, optional
        Seconds for a step. The first step, which compiles, is not cut short.
    lyapunov : Lyapunov, optional
        Adds ``V(x_1) <= exp(-rate sample_time) V(x_0)``. A step without such a plan falls back on
        Sontag's law.
    decay : float, or pairs (level, rate)
        The rate. With pairs, it is that of the lowest level that holds the state.
    **options
        Options of the solver.

    Attributes
    ----------
    estimates : dict
        The states, and the estimator's parameters and biases, that the latest step used.
    """

    _plan: Array | None
    #: The unfinished work of a late solve, from which the next one starts.
    _draft: Array | None
    _previous: Array | None

    def __init__(
        self,
        model: Any,
        inputs: Any = None,
        sample_time: float | None = None,
        solver: Any = "dmpc.ellada",
        realtime: bool | int = False,
        *,
        move_penalty: Any = None,
        rate_limit: Any = None,
        soft_bounds: Any = None,
        schedule: Any = None,
        setpoints: Any = None,
        preview: bool = True,
        estimator: ExtendedKalmanFilter | None = None,
        deadline: float | None = None,
        lyapunov: Any = None,
        decay: Any = None,
        **options: Any,
    ) -> None:
        require_concrete(model)
        own = list(signature(Controller).parameters)
        for name in options:
            if get_close_matches(name, own, cutoff=0.85):
                raise unknown_option(name, own, "Controller")
        if setpoints is not None and terminal_laws(model):
            raise ValueError(
                "setpoints= moves the steady state, but the cost in 'terminal' steers to its own. "
                "Give one of them."
            )
        self._solving, self._preview = Solving(solver, realtime, options), preview
        self._deadline = None if deadline is None else positive(deadline, "deadline")
        # Expanded for good: otherwise every step would make new rows, and compile them again.
        expansion = expand_arcs(model)
        try:
            self._horizon = horizon = Horizon(Algebra(read_problem(model)), inputs, sample_time)
            self._schedule = Schedule.read(horizon, schedule, "schedule")
            self._present = Present(horizon)
            self._targets: Targets | None = None
            self._filter: Kalman | None = None
            with overridden(self._schedule.settings(horizon.start, preview)):
                if setpoints is not None:
                    self._targets = Targets(horizon, setpoints, preview)
                tracking = self._targets is not None
                self._decay = _decay_of(horizon, lyapunov, decay, tracking)
                self._additions = Additions(
                    horizon, move_penalty, rate_limit, soft_bounds, tracking, self._decay
                )
                if estimator is not None:
                    self._filter = start_filter(horizon, estimator, tracking)
        except BaseException:
            expansion.undo()
            raise
        self._measured = horizon.states if self._filter is None else self._filter.model.outputs
        self._restart()

    @property
    def results(self) -> Any:
        """The solver's results of the latest step; None if it raised an exception."""
        return self._solving.results

    def step(self, measurements: Any = None) -> Moves:
        """Return the inputs for the coming sample, by name, always within their bounds.

        ``measurements`` gives the states, or the estimator's outputs. It may also give Params
        and fixed variables, which then hold until further notice, and the inputs that were
        really applied. One that is NaN, None or left out is replaced by its prediction.

        If the solve fails or is late, the previous plan goes on. The result's ``flags`` hold
        ``"failed"``, ``"late"``, ``"missing NAME"``, ``"clipped"``, ``"unreachable"``,
        ``"estimator failed"``, ``"sontag"`` or ``"outside"``.
        """
        started, horizon = time.perf_counter(), self._horizon
        readings = self._read(measurements)
        flags = [f"missing {series.name}" for series in self._missing(readings)]
        given = {series: number for series, number in readings.items() if number == number}
        previous = resting_inputs(horizon) if self._previous is None else self._previous
        previous = np.array(
            [given.get(s, u) for s, u in zip(horizon.inputs, previous, strict=True)]
        )
        self._held |= {s: given[s] for s in given.keys() - {*self._measured, *horizon.inputs}}
        with overridden(self._data()):
            plan = self._first_guess() if self._plan is None else self._shifted(self._plan)
            parameters, biases = self._estimate(plan, given, previous, flags)
            with overridden(parameters):
                self._aim(biases, flags)
                if self._decay is not None:
                    self._decay.aim(plan, previous, flags)
                self._plan = self._improve(plan, previous, started, flags)
                if self._decay is not None:
                    self._decay.safeguard(self._plan, flags)
                write_values(horizon.algebra.variables, self._plan)
                planned = read_values([s.at[horizon.intervals[0][-1]] for s in horizon.inputs])
                planned = np.where(np.isfinite(planned), planned, previous)
                self._previous = np.clip(planned, *self._additions.limits(previous))
            if self._filter is not None:
                self._filter.note(self._previous)
        self._steps += 1
        names = (series.name for series in horizon.inputs)
        moves = Moves(horizon.catalogue, zip(names, self._previous.tolist(), strict=True))
        moves.flags = tuple(flags)
        return moves

    @property
    def _now(self) -> float:
        return self._horizon.start + self._steps * self._horizon.sample_time

    def _restart(self) -> None:
        """Forget the past, so that the next step starts from the model's own values."""
        self._steps = 0
        self._plan = self._draft = self._previous = None
        self._held: dict[Series, float] = {}
        self.estimates = Named(self._horizon.catalogue)
        self._solving.restart()
        self._present.forget()
        if self._decay is not None:
            self._decay.restart()
        for part in (self._filter, self._targets):
            if part is not None:
                part.reset()

    def _with_solver(self, solver: str, options: dict[str, Any]) -> "Controller":
        """A twin for comparisons. It shares everything else, so they must run one at a time."""
        twin = copy.copy(self)
        twin._solving = Solving(solver, False, options)
        return twin

    def _data(self) -> Settings:
        held = [
            pair for series, number in self._held.items() for pair in throughout(series, number)
        ]
        return self._schedule.settings(self._now, self._preview) + held

    def _read(self, measurements: Any) -> dict[Series, float]:
        if hasattr(measurements, "get_data"):
            measurements = measurements.get_data()
        readings = {}
        for key, reading in pairs(measurements, "step"):
            series = self._horizon.catalogue.one(key)
            if series not in self._expected and not all(m.is_fixed() for m in series.at.values()):
                kind = "a state of the controller" if self._filter is None else "an output"
                raise ValueError(
                    f"'{key}' is not {kind}, an input, a Param or a fixed variable. "
                    f"The controller measures {listed(self._measured)}."
                )
            try:
                number = np.nan if reading is None or reading is pd.NA else float(reading)
            except (TypeError, ValueError):
                raise ValueError(
                    f"The measurement of '{series.name}' is {reading!r}. Give a number, "
                    "or NaN to use the prediction."
                ) from None
            readings[series] = number if np.isfinite(number) else np.nan
        return readings

    @cached_property
    def _expected(self) -> set[Series]:
        return {*self._measured, *self._horizon.inputs}

    def _due(self) -> list[Series]:
        if self._filter is None:
            return self._measured
        every = zip(self._measured, self._filter.model.every, strict=True)
        return [series for series, period in every if self._steps % period == 0]

    def _missing(self, readings: dict[Series, float]) -> list[Series]:
        missing = [series for series in self._due() if np.isnan(readings.get(series, np.nan))]
        others = (s for s, number in readings.items() if number != number)
        return missing + [series for series in others if series not in self._measured]

    def _first_guess(self) -> Array:
        horizon = self._horizon
        values = read_values(horizon.algebra.variables)
        if len(horizon.released):
            # A steady state, held over the horizon, satisfies every equation.
            steady = starting_point(horizon)[horizon.trajectory]
            known = horizon.algebra.free() & ~np.isnan(steady)
            values[known] = steady[known]
        return values

    def _shifted(self, plan: Array) -> Array:
        horizon = self._horizon
        moving = horizon.algebra.free()
        moving[horizon.initial] = True
        shifted, fixed = plan[horizon.successor], np.flatnonzero(~moving)
        shifted[fixed] = read_values([horizon.algebra.variables[i] for i in fixed])
        return shifted

    def _estimate(
        self, plan: Array, given: dict[Series, float], previous: Array, flags: list[str]
    ) -> tuple[Settings, dict[Series, float]]:
        """Put the states into ``plan``, and return the estimated parameters and biases."""
        horizon, kalman = self._horizon, self._filter
        measured = np.array([given.get(series, np.nan) for series in self._measured])
        quantities, biases = horizon.states, {}
        if kalman is None:
            estimate = np.where(np.isnan(measured), plan[horizon.initial], measured)
        else:
            try:
                kalman.update(measured, previous)
            except Unsolvable as error:
                logger.warning("The estimator keeps its last estimate, because %s.", error)
                flags.append("estimator failed")
            quantities, estimate = kalman.model.quantities, kalman.mean
            biases = dict(zip(self._measured, estimate[len(quantities) :].tolist(), strict=False))
        found = list(zip(quantities, estimate.tolist(), strict=False))
        plan[horizon.initial] = estimate[: len(horizon.states)]
        self.estimates = Named(horizon.catalogue, ((s.name, number) for s, number in found))
        self.estimates.update((f"{series.name} bias", bias) for series, bias in biases.items())
        parameters = [pair for item in found[len(horizon.states) :] for pair in throughout(*item)]
        for member, number in parameters:
            if member.is_variable_type() and id(member) in horizon.algebra.position:
                plan[horizon.algebra.position[id(member)]] = number
        return parameters, biases

    def _aim(self, biases: dict[Series, float], flags: list[str]) -> None:
        if self._targets is not None:
            targets, reached = self._targets.compute(self._now, biases)
            if targets is not None:
                self._additions.tilt(targets)
            if not reached:
                flags.append("unreachable")

    def _improve(self, plan: Array, previous: Array, started: float, flags: list[str]) -> Array:
        """The solver's plan if it comes in time, and otherwise ``plan``."""
        horizon, first = self._horizon, self._steps == 0
        variables, states = horizon.algebra.variables, plan[horizon.initial]
        start = plan.copy()
        if self._draft is not None:
            free = horizon.free()
            start[free], self._draft = self._draft[horizon.successor][free], None
        if not first:
            self._solving.move_on(horizon)

        def left() -> float:
            return (self._deadline or np.inf) - (time.perf_counter() - started)

        def solve() -> bool:
            write_values(variables, start)
            with self._additions.attached(previous), self._present.waived():
                seconds = None if first or self._deadline is None else left()
                return self._solving.solve(horizon, seconds, first)

        solved = solve()
        if not solved and left() > 0:
            # Noise can put a state beyond a bound, where the equations may be undefined.
            lower, upper = np.array([variables[i].bounds for i in horizon.initial], float).T
            start[horizon.initial] = np.fmin(np.fmax(states, lower), upper)
            if not np.array_equal(start[horizon.initial], states, equal_nan=True):
                flags.append("clipped")
                solved = solve()
        late, found = left() <= 0, read_values(variables)
        if late or not solved:
            flags.append("late" if late else "failed")
        if solved and (first or not late):
            return found
        self._draft = found if late else None
        if first:
            # There is no earlier plan, so the inputs stay where they are.
            for series, level in zip(horizon.inputs, previous, strict=True):
                plan[(horizon.trajectory == horizon.number(series)) & horizon.free()] = level
        return plan


def _decay_of(horizon: Horizon, lyapunov: Any, decay: Any, tracking: bool) -> "Decay | None":
    if lyapunov is None:
        if decay is not None:
            raise ValueError("decay= is the rate of a Lyapunov function. Pass that in lyapunov=.")
        return None
    if tracking:
        raise ValueError(
            "setpoints= moves the steady state, but lyapunov= steers to the function's centre. "
            "Give one of them."
        )
    from pyomo_dmpc.control.decay import Decay

    return Decay(horizon, lyapunov, decay)
