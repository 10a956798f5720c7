"""Model predictive control with any Pyomo solver."""

import copy
import logging
import math
from collections.abc import Callable
from contextlib import suppress
from difflib import get_close_matches
from functools import partial
from inspect import signature
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_dmpc.control.base import BaseController
from pyomo_dmpc.control.operation.fallback import FallbackLaw
from pyomo_dmpc.control.planning.planner import Planned, Planner, PlanRequest
from pyomo_dmpc.control.planning.prediction import StatePredictor
from pyomo_dmpc.control.planning.receding_plan import RecedingPlan
from pyomo_dmpc.control.planning.solving import Solving, report_of
from pyomo_dmpc.control.planning.targets import Targets
from pyomo_dmpc.control.scenarios.multistage import ScenarioSolving
from pyomo_dmpc.control.terms.additions import Additions, ControlTerms
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.dynamics.discretized.sample import with_resting_past
from pyomo_dmpc.modeling.options import positive, unknown_option
from pyomo_dmpc.modeling.problem import require_concrete
from pyomo_dmpc.modeling.record import terminal_laws
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import (
    Assignments,
    overridden,
    read_values,
    write_free_values,
    write_values,
)

if TYPE_CHECKING:
    from pyomo_dmpc.control.decay import Decay

logger = logging.getLogger("pyomo.dmpc")

#: A keyword this similar to one of ours is a misspelling, and not an option of the solver.
_MISSPELT = 0.85


class Controller(BaseController):
    """Receding-horizon control of a discretised ``pyomo.dae`` model, or one in discrete time.

    With the inputs ``u`` held over each sample, and ``J`` the model's objective, a step solves::

        min J + sum_k w (u_k - u_(k-1))^2 + sum_t c s(t)
        subject to the model from the measured states,
        |u_k - u_(k-1)| <= rate,    lower - s <= y <= upper + s,    s >= 0,

    and returns ``u_0``. The model is used in place: a Param, bound or fixed value that you
    change counts from the next step, and after a step the variables hold the plan. If the limits
    cannot all be met, those on the states give way as little as they can, and are flagged.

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
        shifted plan, instead of solving to the end. The first sample is solved to the end, and so
        is one whose steps lose track.
    move_penalty, rate_limit : float, or dict by input, optional
        ``w``, and ``rate`` per sample.
    soft_bounds : dict, optional
        Variable or Expression -> ``(lower, upper)`` or ``(lower, upper, c)``.
    schedule : dict, DataFrame or data of pyomo.contrib.mpc, optional
        Values of mutable Params and fixed variables over time.
    setpoints : the same, optional
        Values of outputs. Each step finds the steady state ``v_s`` nearest to them, and
        minimises ``J(v) - grad J(v_s)'v``, whose minimum lies there.
    preview : bool
        Whether the horizon sees coming values of ``schedule`` and ``setpoints``.
    estimator : optional
        An ``ExtendedKalmanFilter``, or another of our estimators. With one,
        ``step`` takes its outputs instead of the states.
    deadline : float, optional
        Seconds for a whole step. The first step, which compiles, is not cut short.
    lyapunov : Lyapunov, optional
        Adds ``V(x_1) <= exp(-rate sample_time) V(x_0)``. A step without such a plan falls back on
        Sontag's law.
    decay : float, or pairs (level, rate)
        The rate. With pairs, it is that of the lowest level that holds the state.
    control_horizon : int, or dict by input, optional
        The inputs move in so many samples, and then stay.
    move_blocking : list of int, or dict by input, optional
        The lengths, in samples, of the blocks over which the inputs stay.
    uncertain : dict, optional
        Mutable Param or fixed variable -> its possible values, the nominal one first. The plan
        then keeps the limits in every scenario (Lucia, Finkler and Engell, 2013).
    robust_horizon : int
        The samples in which the tree of scenarios branches.
    priorities : list, optional
        Bounded variables and inequalities, the most important first. A limit gives way as far as
        that helps those before it. Those that are left out give way first.
    fallback : optional
        A ``PID``, another law, or a function ``law(time, measurements)``. It makes the moves while
        there is no fresh plan. Without one, the previous plan goes on.
    validate : bool
        Whether sentinels, spikes and frozen signals count as missing.
    **options
        Options of the solver.
    """

    _plans: RecedingPlan
    #: The estimator's latest.
    _parameters: Assignments
    _biases: dict[Series, float]
    #: Whether no step has been taken in this run, and whether the last made a plan in time.
    _is_first: bool
    _is_fresh: bool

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
        estimator: Any = None,
        deadline: float | None = None,
        lyapunov: Any = None,
        decay: Any = None,
        control_horizon: Any = None,
        move_blocking: Any = None,
        uncertain: Any = None,
        robust_horizon: int = 1,
        priorities: Any = None,
        fallback: Any = None,
        validate: bool = True,
        **options: Any,
    ) -> None:
        require_concrete(model)
        own = list(signature(Controller).parameters)
        for name in options:
            if get_close_matches(name, own, cutoff=_MISSPELT):
                raise unknown_option(name, own, "Controller")
        if uncertain is None and robust_horizon != 1:
            raise ValueError(
                "robust_horizon= shapes a tree of scenarios. Give those in uncertain=."
            )
        self._uncertain, self._robust_horizon = uncertain, robust_horizon
        self._use_solver(solver, realtime, options)
        self.deadline = deadline
        self._terms = ControlTerms(
            move_penalty, rate_limit, soft_bounds, control_horizon, move_blocking
        )
        self._priorities, self._fallback_law = priorities, fallback
        self._lyapunov, self._decay_rate = lyapunov, decay
        super().__init__(
            model, inputs, sample_time, schedule, preview, estimator, setpoints, validate
        )

    @property
    def results(self) -> Any:
        """The solver's results of the latest step; None if it raised or had no time to start."""
        return self._planner.latest.results

    @property
    def deadline(self) -> float | None:
        """The seconds for a step. It may be changed between steps."""
        return self._deadline

    @deadline.setter
    def deadline(self, seconds: float | None) -> None:
        self._deadline = None if seconds is None else positive(seconds, "deadline")

    def prepare(self) -> None:
        """Between samples, do all the work of the next step that needs no measurement.

        It solves the coming sample's problem from the predicted states. The next ``step`` then only
        corrects that solution for the measurement, and for whatever else has changed meanwhile.
        A real-time step that meets other active bounds on the way is solved to the end. The
        model's values and ``results`` stay those of the last step. It is optional.

        Source: V. M. Zavala and L. T. Biegler, Automatica 45, 2009.
        """
        if self._plans.prepared is not None or not self._planner.hard.can_prepare:
            return
        self._start_step()
        self._follow_edits()
        plan, start = self._coming()
        previous = self._latest_moves()
        states = list(zip(self._states, plan[self._horizon.initial].tolist(), strict=True))
        with self._situation(previous), overridden(self._parameters + states):
            self._aim([])
            solved = self._planner.plan(self._request(start, previous, is_ahead=True)).solved
        self._plans.prepared = solved.plan if solved.is_usable else plan, solved.plan

    def _use_solver(self, solver: Any, realtime: bool | int, options: dict[str, Any]) -> None:
        new_solving: Callable[..., Solving] = Solving
        if self._uncertain is not None:
            new_solving = partial(
                ScenarioSolving, uncertain=self._uncertain, robust_horizon=self._robust_horizon
            )
        self._planner = Planner(new_solving(solver, realtime, options), new_solving)
        self._label = self._planner.hard.name

    def _with_solver(self, solver: str, options: dict[str, Any]) -> "Controller":
        """A twin for comparisons. It shares everything else, so they must run one at a time."""
        twin = copy.copy(self)
        twin._use_solver(solver, False, options)
        twin._planner.set_up(self._horizon, self._additions, self._priorities)
        return twin

    def _set_up(self, horizon: Horizon) -> None:
        tracking = bool(self._setpoints)
        if tracking and terminal_laws(horizon.model):
            raise ValueError(
                "setpoints= moves the steady state, but the cost in 'terminal' steers to its own. "
                "Give one of them."
            )
        self._targets = Targets(horizon, self._setpoints, self._preview) if tracking else None
        self._decay = _decay_of(horizon, self._lyapunov, self._decay_rate, tracking)
        self._additions = Additions(horizon, self._terms, tracking, self._decay)
        self._planner.set_up(horizon, self._additions, self._priorities)
        self._soft, self._predictor = self._additions.soft, StatePredictor(horizon)
        self._fallback = None
        if self._fallback_law is not None:
            outputs = [] if self._filter is None else self._filter.model.outputs
            self._fallback = FallbackLaw(self._fallback_law, horizon, outputs)
        if horizon.expressions.problem.objective is None and self._additions.is_empty:
            logger.warning(
                "Model '%s' has no active objective, so any feasible move counts as optimal. "
                "Add or activate one.",
                horizon.model.name,
            )
        self._states = [horizon.expressions.variables[i] for i in horizon.initial]
        #: Our solvers look for edits themselves. Without other parts, once in a step is enough.
        self._leaves_edits_to_solver = self._additions.is_empty and self._filter is None

    def _needs_bias(self) -> bool:
        return bool(self._setpoints)

    def _start_step(self) -> None:
        super()._start_step()
        #: When the step is late, even if it is not cut short.
        self._due_at = self._ends_at
        if self._is_first:
            self._ends_at = math.inf

    def _before_step(self) -> None:
        if not (self._leaves_edits_to_solver and self._planner.looks_for_edits):
            self._follow_edits()

    def _read_again(self) -> None:
        self._leaves_edits_to_solver = False
        try:
            super()._read_again()
        finally:
            self._plans = self._plans.carried_to(self._horizon)

    def _look_back(self, applied: Array) -> None:
        self._predicted = self._predictor.predict(
            applied,
            self._steps,
            lambda sample: self._known.settings(self._clock.time_of(sample)),
            self._estimator_deadline(),
        )

    def _decide(self, measured: Array, previous: Array, flags: list[str]) -> Array:
        before, own_flags, horizon = self._plans.latest, list[str](), self._horizon
        plan, start = self._coming()
        if self._predicted is not None:
            plan[horizon.initial] = self._predicted
        plan[horizon.initial], self._parameters, self._biases = self._estimate(
            plan[horizon.initial], measured, previous, flags
        )
        if self._previous is None and self._filter is None:
            # The plant has rested where it is found, which need not be where the model starts.
            with suppress(Unsolvable):
                plan[horizon.initial] = with_resting_past(horizon, plan[horizon.initial], previous)
        states = dict(zip(horizon.states, plan[horizon.initial].tolist(), strict=True))
        moves = self._planned_moves(plan, start, previous, own_flags)
        if self._leaves_edits_to_solver and self._planner.suspects_edits and self._is_edited():
            # There may be a new state, or a new limit to waive at the first time point.
            self._plans.latest = before
            self._read_again()
            horizon, (plan, start) = self._horizon, self._coming()
            own_flags = [f"missing {series.name}" for series in self._due() if series not in states]
            expected = zip(horizon.states, plan[horizon.initial].tolist(), strict=True)
            states = {series: states.get(series, level) for series, level in expected}
            plan[horizon.initial] = list(states.values())
            moves = self._planned_moves(plan, start, previous, own_flags)
            measured = plan[horizon.initial]
        flags += own_flags
        return self._settled(moves, states, measured, previous, flags)

    def _planned_moves(self, plan: Array, start: Array, previous: Array, flags: list[str]) -> Array:
        """Those of a fresh plan, or else of the old one. ``plan`` has the states."""
        horizon = self._horizon
        with overridden(self._parameters):
            self._aim(flags)
            if self._decay is not None:
                self._decay.aim(plan, previous, flags)
            plan, is_loaded = self._improve(plan, start.copy(), previous, flags)
            self._plans.latest = plan
            if self._decay is not None:
                self._decay.safeguard(plan, flags)
            if not is_loaded or "sontag" in flags:
                write_free_values(horizon.expressions.variables, plan)
                write_values(self._states, plan[horizon.initial])
            planned = read_values([s.at[horizon.intervals[0][-1]] for s in horizon.inputs])
            return np.where(np.isfinite(planned), planned, previous)

    def _settled(
        self,
        moves: Array,
        states: dict[Series, float],
        measured: Array,
        previous: Array,
        flags: list[str],
    ) -> Array:
        """The moves that go out: the plan's or the fallback's, within their limits."""
        is_first, self._is_first, is_fresh = self._is_first, False, self._is_fresh
        with overridden(self._parameters):
            if self._fallback is not None:
                moves = self._with_fallback(
                    self._fallback, moves, states, measured, previous, flags
                )
            moves = np.asarray(np.clip(moves, *self._move_limits(previous)))
        if self._filter is None:
            is_planned = is_fresh and "sontag" not in flags
            levels = np.array(list(states.values()))
            self._predictor.note(levels, self._steps, moves if is_planned else None)
            if is_first and self._deadline is not None:
                self._predictor.compile(moves)
        return moves

    def _with_fallback(
        self,
        fallback: FallbackLaw,
        moves: Array,
        states: dict[Series, float],
        measured: Array,
        previous: Array,
        flags: list[str],
    ) -> Array:
        readings = zip(self._measured, measured.tolist(), strict=True)
        known = {series: level + self._biases.get(series, 0.0) for series, level in states.items()}
        known |= {series: reading for series, reading in readings if reading == reading}
        if self._is_fresh or "sontag" in flags:
            fallback.stand_by(known, previous)
            return moves
        own = fallback.moves(self._now, known, self._present_setpoints(), previous, moves)
        flags += [] if own is None else ["fallback"]
        return moves if own is None else own

    def _move_limits(self, previous: Array) -> tuple[Array, Array]:
        return self._additions.limits(previous, self._steps)

    def _outcome(self) -> tuple[bool, Any]:
        return self._planner.is_optimal, report_of(self.results)

    def _restart(self) -> None:
        super()._restart()
        self._plans = RecedingPlan(self._horizon)
        self._parameters, self._biases = [], {}
        self._is_first, self._is_fresh = True, False
        self._planner.restart()
        self._predictor.forget()
        for part in (self._decay, self._fallback):
            if part is not None:
                part.restart()
        if self._targets is not None:
            self._targets.reset()

    def _pass_samples(self, count: int) -> None:
        self._plans.skip(count)
        self._planner.restart()

    def _saved_parts(self) -> dict[str, Any]:
        return {} if self._plans.latest is None else {"plan": self._plans.saved()}

    def _restore_parts(self, parts: dict[str, Any]) -> None:
        if "plan" in parts:
            states = self._plans.restore(parts["plan"])[self._horizon.initial]
            if self._filter is None:
                self._predictor.note(states, self._steps - 1, None)

    def _coming(self) -> tuple[Array, Array]:
        """The solver's multipliers move on with the plan, which ``prepare`` may have done."""
        if self._plans.latest is not None and self._plans.prepared is None:
            self._planner.move_on()
        coming, self._plans.prepared = self._plans.coming(), None
        return coming

    def _aim(self, flags: list[str]) -> None:
        if self._targets is not None:
            deadline = (monotonic() + self._ends_at) / 2
            targets, reached = self._targets.compute(self._now, self._biases, deadline)
            if targets is not None:
                self._additions.tilt(targets)
            if not reached:
                flags.append("late target" if monotonic() > deadline else "unreachable")

    def _request(self, start: Array, previous: Array, is_ahead: bool = False) -> PlanRequest:
        if self._manual.levels:
            # The move of an input in manual is settled, so the plan takes it as made.
            is_manual = self._manual.among(self._horizon.inputs)
            previous = np.where(is_manual, self._horizon.input_bounds()[0], previous)
        return PlanRequest(start, previous, self._steps, self._ends_at, self._is_first, is_ahead)

    def _improve(
        self, plan: Array, start: Array, previous: Array, flags: list[str]
    ) -> tuple[Array, bool]:
        """The solver's plan if it comes in time, or else ``plan``; and whether the model has it."""
        horizon, states = self._horizon, plan[self._horizon.initial]

        def solve_from(states: Array) -> Planned:
            start[horizon.initial] = states
            write_values(self._states, states)
            return self._planner.plan(self._request(start, previous))

        planned = solve_from(states)
        if not planned.solved.is_usable and monotonic() < self._ends_at:
            # Noise can put a state beyond a bound, where the equations may be undefined.
            lower, upper = np.array([state.bounds for state in self._states], float).T
            clipped = np.fmin(np.fmax(states, lower), upper)
            if not np.array_equal(clipped, states, equal_nan=True):
                flags.append("clipped")
                planned = solve_from(clipped)
        solved, is_late = planned.solved, monotonic() >= self._due_at
        if self._deadline is not None and not solved.is_usable:
            is_late |= self._planner.latest.ran_out_of_time
        if is_late or not solved.is_usable:
            flags.append("late" if is_late else "failed")
        # Ours stop within an iteration of the deadline. Another's answer may be of long ago.
        is_in_time = not is_late or self._is_first or self._planner.hard.is_ours
        self._is_fresh, self._plans.draft = solved.is_usable and is_in_time, None
        if self._is_fresh:
            flags += [f"relaxed {name}" for name in planned.relaxed]
            return solved.plan, solved.is_loaded
        self._plans.draft = solved.plan if is_late else None
        # Without an earlier plan, the inputs stay where they are.
        return self._plans.holding(plan, previous) if self._plans.latest is None else plan, False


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
