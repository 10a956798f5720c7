"""Model predictive control with any Pyomo solver."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from pyomo_dmpc.modeling.algebra import Algebra
from pyomo_dmpc.modeling.arcs import expand_arcs
from pyomo_dmpc.modeling.horizon import Horizon
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.problem import read_problem, require_concrete
from pyomo_dmpc.modeling.values import read_values, write_values
from pyomo_dmpc.nlp.outside import named_solver
from pyomo_dmpc.plugins.base import Plugin


class Moves(dict[str, float]):
    """Input name -> value. A component or a slice works as a key too."""

    def __init__(self, horizon: Horizon, values: list[float]) -> None:
        super().__init__(zip((series.name for series in horizon.inputs), values, strict=True))
        self._horizon = horizon

    def __missing__(self, key: Any) -> float:
        wanted = self._horizon.find(key)
        for series in self._horizon.inputs:
            if series.key == wanted:
                return self[series.name]
        raise KeyError(key)


class Controller:
    """Receding-horizon control of a discretised ``pyomo.dae`` model.

    Each step sets the model's initial states, minimises its objective over the horizon with
    the inputs held over each sample, and returns the first sample's inputs. The model is
    used in place: a Param, bound or fixed value that you change counts from the next step,
    and after a step the variables hold the plan.

    Parameters
    ----------
    model : ConcreteModel
        Decomposed or not. Its states are the variables fixed at the first time point only.
    inputs : list of Vars, slices or References, optional
        By default, those declared with ``hold_input``.
    sample_time : float, optional
        A whole number of finite elements. By default one, or as declared with ``hold_input``.
    solver : str or solver object
    realtime : bool or int
        Take at most that many steps of ``dmpc.newton`` in each sample (``True``: two), from the
        shifted plan, instead of solving to the end. The first sample is solved to the end.
    **options
        Options of the solver.

    Attributes
    ----------
    results
        The solver's results of the latest step.
    """

    def __init__(
        self,
        model: Any,
        inputs: Any = None,
        sample_time: float | None = None,
        solver: Any = "dmpc.ellada",
        realtime: bool | int = False,
        **options: Any,
    ) -> None:
        require_concrete(model)
        self._realtime = bool(realtime)
        if realtime:
            solver, options = _real_time_solver(solver), options | {"realtime": realtime}
        self._solver = named_solver(solver, "solver") if isinstance(solver, str) else solver
        self._options = options if isinstance(self._solver, Plugin) else _legacy_keywords(options)
        if isinstance(self._solver, Plugin):
            self._solver._configuration(options)
        # Expanded for good: otherwise every step would make new rows, and compile them again.
        expansion = expand_arcs(model)
        try:
            self._horizon = horizon = Horizon(Algebra(read_problem(model)), inputs, sample_time)
        except BaseException:
            expansion.undo()
            raise
        self.results: Any = None
        self._model, self._variables = model, horizon.algebra.variables
        self._ties = pyo.Block(concrete=True)
        self._ties.held = pyo.ConstraintList()
        for first, second in horizon.missing_ties():
            self._ties.held.add(first == second)
        self._states = {series.key: series for series in horizon.states}
        self._state_named = {series.name: series for series in horizon.states}
        self._plan: Any = None

    def step(self, measurements: Mapping[Any, float] | None = None) -> Moves:
        """Return the inputs for the coming sample, by name, always within their bounds.

        A state that is missing from ``measurements`` takes its predicted value. If the solve
        finds no optimum, the previous plan goes on; ``results`` says so.
        """
        horizon = self._horizon
        measured = self._read({} if measurements is None else measurements)
        start = read_values(self._variables) if self._plan is None else self._shifted_plan()
        for series, number in measured:
            start[horizon.algebra.position[id(series.at[horizon.start])]] = number
        write_values(self._variables, start)
        options = self._options
        if self._realtime and self._plan is None:
            options = options | {"realtime": False}
        with self._inputs_held():
            self.results = self._solver.solve(self._model, **options)
        tracked = self._realtime and self.results.solver.termination_condition == "other"
        if not tracked and not pyo.check_optimal_termination(self.results):
            write_values(self._variables, start)
        self._plan = read_values(self._variables)
        return Moves(horizon, [self._first_move(series) for series in horizon.inputs])

    def _read(self, measurements: Mapping[Any, float]) -> list[tuple[Any, float]]:
        if not hasattr(measurements, "items"):
            raise TypeError(
                f"step takes a dict from states to numbers, not a {type(measurements).__name__}. "
                f"The states are {listed(self._state_named)}."
            )
        measured = []
        for key, reading in measurements.items():
            series = self._state_named.get(key) if isinstance(key, str) else None
            series = series or self._states.get(self._horizon.find(key))
            if series is None:
                raise ValueError(
                    f"'{key}' is not a state of the controller. Its states are the variables "
                    f"fixed at the first time point only: {listed(self._state_named)}."
                )
            try:
                number = float(reading)
            except (TypeError, ValueError):
                number = np.nan
            if not np.isfinite(number):
                raise ValueError(
                    f"The measurement of '{series.name}' is {reading!r}. Give a finite number, "
                    "or leave it out to use the prediction."
                )
            measured.append((series, number))
        return measured

    def _shifted_plan(self) -> Any:
        horizon = self._horizon
        if isinstance(self._solver, Plugin):
            self._solver._move_horizon(horizon.time, horizon.sample_time)
        moving = horizon.algebra.free()
        moving[[horizon.algebra.position[id(s.at[horizon.start])] for s in horizon.states]] = True
        start, fixed = self._plan[horizon.successor], np.flatnonzero(~moving)
        start[fixed] = read_values([self._variables[i] for i in fixed])
        return start

    def _first_move(self, series: Any) -> float:
        variable = series.at[self._horizon.intervals[0][-1]]
        lower, upper = variable.bounds
        return float(np.clip(variable.value or 0.0, lower, np.inf if upper is None else upper))

    @contextmanager
    def _inputs_held(self) -> Iterator[None]:
        if len(self._ties.held) == 0:
            yield
            return
        self._model.add_component(unique_component_name(self._model, "dmpc_inputs"), self._ties)
        try:
            yield
        finally:
            self._model.del_component(self._ties)

    def _restart(self) -> None:
        """Forget the plan, so that the next step starts from the model's own values."""
        self._plan = None


def _real_time_solver(solver: Any) -> Any:
    if getattr(solver, "name", None) == "dmpc.newton":
        return solver
    if solver not in ("dmpc.ellada", "dmpc.admm", "dmpc.newton"):
        raise ValueError(
            f"realtime= takes steps of dmpc.newton, so it cannot use the solver {solver!r}. "
            "Leave out solver=."
        )
    return "dmpc.newton"


def _legacy_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Other solvers take their own options in one keyword."""
    keywords = {name: options[name] for name in ("tee",) if name in options}
    own = {name: setting for name, setting in options.items() if name not in ("tee", "options")}
    own |= options.get("options", {})
    return keywords | ({"options": own} if own else {})
