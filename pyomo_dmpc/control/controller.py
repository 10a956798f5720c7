"""Model predictive control with any Pyomo solver."""

import copy
import time
from difflib import get_close_matches
from inspect import signature
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_dmpc.control.additions import Additions
from pyomo_dmpc.control.base import BaseController
from pyomo_dmpc.control.present import Present
from pyomo_dmpc.control.solving import Solving, report_of
from pyomo_dmpc.control.targets import Targets
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.sample import starting_point
from pyomo_dmpc.estimation.choose import start_filter
from pyomo_dmpc.modeling.horizon import Horizon
from pyomo_dmpc.modeling.options import positive, unknown_option
from pyomo_dmpc.modeling.problem import require_concrete
from pyomo_dmpc.modeling.record import terminal_laws
from pyomo_dmpc.modeling.series import Series
from pyomo_dmpc.modeling.values import overridden, read_values, write_values

if TYPE_CHECKING:
    from pyomo_dmpc.control.decay import Decay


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
        self._solving = Solving(solver, realtime, options)
        self._label = self._solving.name
        self._deadline = None if deadline is None else positive(deadline, "deadline")
        with self._reading(model, inputs, sample_time, schedule, preview) as horizon:
            self._present, tracking = Present(horizon), setpoints is not None
            self._targets = Targets(horizon, setpoints, preview) if tracking else None
            self._setpoints = {} if self._targets is None else self._targets.signals
            self._decay = _decay_of(horizon, lyapunov, decay, tracking)
            self._additions = Additions(
                horizon, move_penalty, rate_limit, soft_bounds, tracking, self._decay
            )
            self._soft = self._additions.soft
            if estimator is not None:
                self._filter = start_filter(horizon, estimator, tracking)

    @property
    def results(self) -> Any:
        """The solver's results of the latest step; None if it raised an exception."""
        return self._solving.results

    def _decide(self, measured: Array, previous: Array, flags: list[str]) -> Array:
        horizon, position = self._horizon, self._horizon.algebra.position
        plan = self._first_guess() if self._plan is None else self._shifted(self._plan)
        plan[horizon.initial], parameters, biases = self._estimate(
            plan[horizon.initial], measured, previous, flags
        )
        for member, number in parameters:
            if member.is_variable_type() and id(member) in position:
                plan[position[id(member)]] = number
        with overridden(parameters):
            self._aim(biases, flags)
            if self._decay is not None:
                self._decay.aim(plan, previous, flags)
            self._plan = self._improve(plan, previous, flags)
            if self._decay is not None:
                self._decay.safeguard(self._plan, flags)
            write_values(horizon.algebra.variables, self._plan)
            planned = read_values([s.at[horizon.intervals[0][-1]] for s in horizon.inputs])
            planned = np.where(np.isfinite(planned), planned, previous)
            return np.asarray(np.clip(planned, *self._additions.limits(previous)))

    def _outcome(self) -> tuple[bool, Any]:
        return self._solving.optimal, report_of(self.results)

    def _restart(self) -> None:
        super()._restart()
        self._plan = self._draft = None
        self._solving.restart()
        self._present.forget()
        if self._decay is not None:
            self._decay.restart()
        if self._targets is not None:
            self._targets.reset()

    def _with_solver(self, solver: str, options: dict[str, Any]) -> "Controller":
        """A twin for comparisons. It shares everything else, so they must run one at a time."""
        twin = copy.copy(self)
        twin._solving = Solving(solver, False, options)
        twin._label = twin._solving.name
        return twin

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

    def _aim(self, biases: dict[Series, float], flags: list[str]) -> None:
        if self._targets is not None:
            targets, reached = self._targets.compute(self._now, biases)
            if targets is not None:
                self._additions.tilt(targets)
            if not reached:
                flags.append("unreachable")

    def _improve(self, plan: Array, previous: Array, flags: list[str]) -> Array:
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
            return (self._deadline or np.inf) - (time.perf_counter() - self._started)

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
