"""One solve of a controller, by any Pyomo solver, and whether its plan can be used."""

import copy
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo

from pyomo_dmpc.coordination.control_loop import ControlLoop
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.core.status import Shortcut
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.value_access import read_values, write_free_values
from pyomo_dmpc.nlp.subsolvers.pyomo_solver import named_solver
from pyomo_dmpc.plugins.base import Plugin
from pyomo_dmpc.plugins.results import StepResults

logger = logging.getLogger("pyomo.dmpc")

#: The options of a solver that still hold when dmpc.newton stands in for it.
_INHERITED = ("executor", "workers", "tol", "max_iter", "time_limit", "threads", "tee")
#: These seek no optimum, so they would gain from a stand-in that does.
_BASELINES = ("dmpc.decentralized", "dmpc.noncooperative")


def report_of(results: Any) -> Any:
    """``results.dmpc`` under either of Pyomo's interfaces, or None."""
    if hasattr(results, "extra_info"):
        return results.extra_info.get("dmpc") and results.extra_info.dmpc
    return getattr(results, "__dict__", {}).get("dmpc")


class Solving:
    def __init__(self, solver: Any, realtime: bool | int, options: dict[str, Any]) -> None:
        self._realtime = bool(realtime)
        if realtime:
            solver, options = _real_time_solver(solver), options | {"realtime": realtime}
        if not isinstance(solver, str) and not hasattr(solver, "solve"):
            raise TypeError(f"solver= takes a name or a solver object, not {solver!r}.")
        self.solver = named_solver(solver, "solver") if isinstance(solver, str) else solver
        self.name = str(getattr(self.solver, "name", type(self.solver).__name__))
        self.name += " in real time" if realtime else ""
        self.is_ours = isinstance(self.solver, Plugin)
        self._options = dict(options) if self.is_ours else _legacy_keywords(options)
        self._time_limit = self.solver._checked(options)[1].time_limit if self.is_ours else None
        #: Whether a solve ahead of the measurement helps the next. It would upset a method that
        #: counts its samples, and another package's solver keeps nothing.
        self.can_prepare = self.is_ours and self.solver._can_prepare
        #: Whether it heeds a request to give up early.
        self.can_give_up = self.is_ours and self.solver.name not in _BASELINES
        self._results: Any = None
        self._loop: ControlLoop | None = None
        #: Whether our solver met other rows or other fixed variables in the latest solve.
        self.has_recompiled = False

    @property
    def results(self) -> Any:
        found = self._results
        return found.results if isinstance(found, StepResults) else found

    def stand_in(self) -> tuple[Any, dict[str, Any]]:
        """A solver for the elastic problem, and its options.

        The interior point is by far the fastest at leaving an infeasible point. So it stands in for
        the methods that seek the same optimum, and whose subproblems have no solution there.
        """
        if not self.is_ours:
            return self.solver, self._options
        if self.solver.name in _BASELINES:
            return copy.copy(self.solver), self._options
        config = self.solver._checked(dict(getattr(self.solver, "options", {})) | self._options)[0]
        return "dmpc.newton", {name: config[name] for name in _INHERITED if name in config}

    def set_up(self, horizon: Horizon) -> None:
        """Check the options against the model, at first and after each edit."""

    def largest(self, variables: list[Any]) -> Array:
        """The values of these variables in the latest solution; of several plans, the largest."""
        return read_values(variables)

    @contextmanager
    def results_kept(self) -> Iterator[None]:
        """For solves that only answer a side question."""
        results = self._results
        try:
            yield
        finally:
            self._results = results

    def move_on(self) -> None:
        """A sample has passed, so the multipliers that the next solve starts from are shifted."""
        if self._loop is not None:
            self._loop.has_moved = True

    def restart(self) -> None:
        self.forget_multipliers()

    def forget_multipliers(self) -> None:
        if self._loop is not None:
            self._loop.has_moved = False
        if self.is_ours:
            self.solver._restart()

    def solve(
        self,
        horizon: Horizon,
        start: Array,
        seconds: float | None,
        first: bool,
        ahead: bool,
        *,
        shortcut: Shortcut = Shortcut.NONE,
    ) -> StepResults:
        """From ``start``, which is over the horizon's variables. The model holds the states.

        A solve ``ahead`` of the measurement leaves ``results`` and the model's values alone.
        """
        variables, earlier = horizon.expressions.variables, self._results
        if self.is_ours and seconds is not None and seconds <= 0 and not ahead:
            self._results, self.has_recompiled = None, False
            return StepResults(False, start, False, lambda: None)
        if not self.is_ours:
            write_free_values(variables, start)
            solved = self.solve_model(horizon.model, first)
            return StepResults(solved, read_values(variables), True, lambda: self.results)
        if self._loop is None or self._loop.horizon is not horizon:
            self._loop = ControlLoop(horizon)
            if "inputs" in self.solver.config:
                self._options.setdefault("inputs", [series.name for series in horizon.inputs])
        options: dict[str, Any] = {}
        if seconds is not None:
            options["time_limit"] = min(max(seconds, 0), self._time_limit or seconds + 1)
        if self._realtime and first:
            options["realtime"] = False
        self._loop.start, self._loop.is_preparing, self.solver._loop = start, ahead, self._loop
        self._loop.shortcut, session = shortcut, self.solver._session
        try:
            self._call(horizon.model, first, options)
            return self._results or StepResults(False, start, False, lambda: None)
        finally:
            self.has_recompiled = self.solver._session is not session
            self.solver._loop, self._loop.has_moved = None, False
            self._results = earlier if ahead else self._results

    def solve_model(self, model: Any, first: bool) -> bool:
        """Whether the model now holds a plan."""
        self._call(model, first, {})
        return self.optimal or getattr(report_of(self.results), "_finished", False)

    def _call(self, model: Any, first: bool, options: dict[str, Any]) -> None:
        """Only bad input to the first solve raises."""
        options, self._results = self._options | options, None
        if self.is_ours:
            options["raise_exception_on_nonoptimal_result"] = False
        try:
            self._results = self.solver.solve(model, **options)
        except Exception as error:
            if first and isinstance(error, ValueError | TypeError):
                raise
            logger.warning("%s raised %s: %s", self.name, type(error).__name__, error)

    @property
    def ran_out_of_time(self) -> bool:
        results = self.results
        ending = getattr(getattr(results, "solver", results), "termination_condition", None)
        return getattr(ending, "name", None) == "maxTimeLimit"

    @property
    def optimal(self) -> bool:
        return self.results is not None and bool(pyo.check_optimal_termination(self.results))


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
