"""Model predictive control with any Pyomo solver."""

import copy
import logging
import time
from difflib import get_close_matches
from inspect import signature
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_dmpc.control.additions import Additions, ControlTerms
from pyomo_dmpc.control.base import BaseController
from pyomo_dmpc.control.initial_limits import InitialPointLimits
from pyomo_dmpc.control.multistage import ScenarioSolving
from pyomo_dmpc.control.solving import Solving, report_of
from pyomo_dmpc.control.targets import Targets
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.sample import starting_point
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
from pyomo_dmpc.plugins.results import StepResults

if TYPE_CHECKING:
    from pyomo_dmpc.control.decay import Decay

logger = logging.getLogger("pyomo.dmpc")

#: A keyword this similar to one of ours is a misspelling, and not an option of the solver.
_MISSPELT = 0.85


class Controller(BaseController):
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
        shifted plan, instead of solving to the end. The first sample is solved to the end, and so
        is one whose steps lose track.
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
    estimator : optional
        An ``ExtendedKalmanFilter``, or another of our estimators. With one,
        ``step`` takes its outputs instead of the states.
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
    #: What ``prepare`` has made of ``_coming``.
    _prepared: tuple[Array, Array] | None
    #: The estimator's latest.
    _parameters: Assignments
    _biases: dict[Series, float]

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
        **options: Any,
    ) -> None:
        require_concrete(model)
        own = list(signature(Controller).parameters)
        for name in options:
            if get_close_matches(name, own, cutoff=_MISSPELT):
                raise unknown_option(name, own, "Controller")
        if setpoints is not None and terminal_laws(model):
            raise ValueError(
                "setpoints= moves the steady state, but the cost in 'terminal' steers to its own. "
                "Give one of them."
            )
        self._uncertain, self._robust_horizon = uncertain, robust_horizon
        self._solving = self._new_solving(solver, realtime, options)
        self._label = self._solving.name
        self._deadline = None if deadline is None else positive(deadline, "deadline")
        self._terms = ControlTerms(
            move_penalty, rate_limit, soft_bounds, control_horizon, move_blocking
        )
        self._given_setpoints, self._tracks_setpoints = setpoints, setpoints is not None
        self._lyapunov, self._decay_rate = lyapunov, decay
        super().__init__(model, inputs, sample_time, schedule, preview, estimator)

    @property
    def results(self) -> Any:
        """The solver's results of the latest step; None if it raised an exception."""
        return self._solving.results

    def prepare(self) -> None:
        """Between samples, do all the work of the next step that needs no measurement.

        It solves the coming sample's problem from the predicted states. The next ``step`` then only
        corrects that solution for the measurement, and for whatever else has changed meanwhile.
        A real-time step that meets other active bounds on the way is solved to the end. The
        model's values and ``results`` stay those of the last step. It is optional.

        Source: V. M. Zavala and L. T. Biegler, Automatica 45, 2009.
        """
        if self._prepared is not None or not self._solving.can_prepare:
            return
        self._started = time.perf_counter()
        self._follow_edits()
        plan, start = self._coming()
        states = list(zip(self._states, plan[self._horizon.initial].tolist(), strict=True))
        with overridden(self._data() + self._parameters + states):
            self._aim([])
            solved = self._solve(start, self._latest_moves(), ahead=True)
        self._prepared = solved.plan if solved.is_usable else plan, solved.plan

    def _new_solving(self, solver: Any, realtime: bool | int, options: dict[str, Any]) -> Solving:
        if self._uncertain is None:
            return Solving(solver, realtime, options)
        return ScenarioSolving(solver, realtime, options, self._uncertain, self._robust_horizon)

    def _set_up(self, horizon: Horizon) -> None:
        self._solving.set_up(horizon)
        tracking = self._tracks_setpoints
        self._initial_limits = InitialPointLimits(horizon)
        self._targets = Targets(horizon, self._given_setpoints, self._preview) if tracking else None
        self._setpoints = {} if self._targets is None else self._targets.signals
        self._decay = _decay_of(horizon, self._lyapunov, self._decay_rate, tracking)
        self._additions = Additions(horizon, self._terms, tracking, self._decay)
        self._soft = self._additions.soft
        if horizon.expressions.problem.objective is None and self._additions.is_empty:
            logger.warning(
                "Model '%s' has no active objective, so any feasible move counts as optimal. "
                "Add or activate one.",
                horizon.model.name,
            )
        self._states = [horizon.expressions.variables[i] for i in horizon.initial]
        #: Our solvers look for edits themselves. Without other parts, once in a step is enough.
        self._leaves_edits_to_solver = self._additions.is_empty and self._filter is None

    def _before_step(self) -> None:
        if not (self._leaves_edits_to_solver and self._solving.is_ours):
            self._follow_edits()

    def _read_again(self) -> None:
        plan, position = self._plan, self._horizon.expressions.position
        known_states = set(self._horizon.states)
        self._plan = self._draft = self._prepared = None
        self._leaves_edits_to_solver = False
        super()._read_again()
        if plan is not None:
            variables = self._horizon.expressions.variables
            was_at = np.array([position.get(id(variable), -1) for variable in variables])
            self._plan = np.where(was_at >= 0, plan[was_at], read_values(variables))
            # The coming shift must leave a new state at the initial value that the user gave it.
            new = self._horizon.initial[[s not in known_states for s in self._horizon.states]]
            self._plan[self._horizon.successor[new]] = read_values([variables[i] for i in new])

    def _decide(self, measured: Array, previous: Array, flags: list[str]) -> Array:
        before, own_flags, states = self._plan, list[str](), self._horizon.states
        moves = self._planned_moves(measured, previous, own_flags)
        may_be_edited = "failed" in own_flags or self._solving.has_recompiled
        if may_be_edited and self._leaves_edits_to_solver and self._is_edited():
            # There may be a new state, or a new limit to waive at the first time point.
            self._plan, own_flags, by_state = before, [], dict(zip(states, measured, strict=True))
            self._read_again()
            own_flags += [f"missing {s.name}" for s in self._horizon.states if s not in by_state]
            measured = np.array([by_state.get(state, np.nan) for state in self._horizon.states])
            moves = self._planned_moves(measured, previous, own_flags)
        flags += own_flags
        return moves

    def _planned_moves(self, measured: Array, previous: Array, flags: list[str]) -> Array:
        horizon = self._horizon
        is_guess_stale = self._prepared is not None and self._plan is None
        (plan, start), self._prepared = self._prepared or self._coming(), None
        if is_guess_stale:
            # Before the first step, the model's own values stand in for missing measurements.
            plan = self._first_guess()
        plan[horizon.initial], self._parameters, self._biases = self._estimate(
            plan[horizon.initial], measured, previous, flags
        )
        with overridden(self._parameters):
            self._aim(flags)
            if self._decay is not None:
                self._decay.aim(plan, previous, flags)
            self._plan, is_loaded = self._improve(plan, start.copy(), previous, flags)
            if self._decay is not None:
                self._decay.safeguard(self._plan, flags)
            if not is_loaded or "sontag" in flags:
                write_free_values(horizon.expressions.variables, self._plan)
                write_values(self._states, self._plan[horizon.initial])
            planned = read_values([s.at[horizon.intervals[0][-1]] for s in horizon.inputs])
            planned = np.where(np.isfinite(planned), planned, previous)
            return np.asarray(np.clip(planned, *self._additions.limits(previous, self._steps)))

    def _outcome(self) -> tuple[bool, Any]:
        return self._solving.optimal, report_of(self.results)

    def _restart(self) -> None:
        super()._restart()
        self._plan = self._draft = self._prepared = None
        self._parameters, self._biases = [], {}
        self._solving.restart()
        self._initial_limits.forget()
        if self._decay is not None:
            self._decay.restart()
        if self._targets is not None:
            self._targets.reset()

    def _with_solver(self, solver: str, options: dict[str, Any]) -> "Controller":
        """A twin for comparisons. It shares everything else, so they must run one at a time."""
        twin = copy.copy(self)
        twin._solving = self._new_solving(solver, False, options)
        twin._label = twin._solving.name
        return twin

    def _first_guess(self) -> Array:
        horizon = self._horizon
        values = read_values(horizon.expressions.variables)
        if len(horizon.released):
            # A steady state, held over the horizon, satisfies every equation.
            steady = starting_point(horizon)[horizon.trajectory]
            known = horizon.expressions.free() & ~np.isnan(steady)
            values[known] = steady[known]
        return values

    def _coming(self) -> tuple[Array, Array]:
        """For the next sample: the plan to fall back on, and the start of its solve."""
        if self._plan is None:
            plan = self._first_guess()
            return plan, plan
        self._solving.move_on()
        plan, draft = self._plan[self._horizon.successor], self._draft
        return plan, plan if draft is None else draft[self._horizon.successor]

    def _aim(self, flags: list[str]) -> None:
        if self._targets is not None:
            targets, reached = self._targets.compute(self._now, self._biases)
            if targets is not None:
                self._additions.tilt(targets)
            if not reached:
                flags.append("unreachable")

    def _seconds_left(self) -> float:
        return (self._deadline or np.inf) - (time.perf_counter() - self._started)

    def _solve(self, start: Array, previous: Array, ahead: bool = False) -> StepResults:
        """The model holds the states."""
        first = self._steps == 0
        added = self._additions.attached(previous, start, self._steps)
        with added, self._initial_limits.waived(start):
            seconds = None if first or self._deadline is None else self._seconds_left()
            return self._solving.solve(self._horizon, start, seconds, first, ahead)

    def _improve(
        self, plan: Array, start: Array, previous: Array, flags: list[str]
    ) -> tuple[Array, bool]:
        """The solver's plan if it comes in time, or else ``plan``; and whether the model has it."""
        horizon, first, states = self._horizon, self._steps == 0, plan[self._horizon.initial]

        def solve_from(states: Array) -> StepResults:
            start[horizon.initial] = states
            write_values(self._states, states)
            return self._solve(start, previous)

        solved = solve_from(states)
        if not solved.is_usable and self._seconds_left() > 0:
            # Noise can put a state beyond a bound, where the equations may be undefined.
            lower, upper = np.array([state.bounds for state in self._states], float).T
            clipped = np.fmin(np.fmax(states, lower), upper)
            if not np.array_equal(clipped, states, equal_nan=True):
                flags.append("clipped")
                solved = solve_from(clipped)
        late, self._draft = self._seconds_left() <= 0, None
        if late or not solved.is_usable:
            flags.append("late" if late else "failed")
        if solved.is_usable and (first or not late):
            return solved.plan, solved.is_loaded
        self._draft = solved.plan if late else None
        if first:
            # There is no earlier plan, so the inputs stay where they are.
            for series, level in zip(horizon.inputs, previous, strict=True):
                plan[(horizon.trajectory == horizon.number(series)) & horizon.free()] = level
        return plan, False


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
