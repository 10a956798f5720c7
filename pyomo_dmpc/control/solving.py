"""One solve of a controller, by any Pyomo solver, and whether its plan can be used."""

import logging
from typing import Any

import pyomo.environ as pyo

from pyomo_dmpc.modeling.horizon import Horizon
from pyomo_dmpc.nlp.outside import named_solver
from pyomo_dmpc.plugins.base import Plugin

logger = logging.getLogger("pyomo.dmpc")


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
        self._is_ours = isinstance(self.solver, Plugin)
        self._options = options if self._is_ours else _legacy_keywords(options)
        self._time_limit = self.solver._configuration(options).time_limit if self._is_ours else None
        self.results: Any = None

    def move_on(self, horizon: Horizon) -> None:
        if self._is_ours:
            self.solver._move_horizon(horizon.time, horizon.sample_time)

    def restart(self) -> None:
        if self._is_ours:
            self.solver._restart()

    def solve(self, horizon: Horizon, seconds: float | None, first: bool) -> bool:
        """Whether the model now holds a plan. Only bad input to the first solve raises."""
        if not self._is_ours:
            return self.solve_model(horizon.model, first)
        options: dict[str, Any] = {}
        if seconds is not None:
            options["time_limit"] = min(max(seconds, 0), self._time_limit or seconds + 1)
        if self._realtime and first:
            options["realtime"] = False
        if "inputs" in self.solver.config and "inputs" not in self._options:
            options["inputs"] = [series.name for series in horizon.inputs]
        self.solver._loop = horizon
        try:
            return self.solve_model(horizon.model, first, **options)
        finally:
            self.solver._loop = None

    def solve_model(self, model: Any, first: bool, **options: Any) -> bool:
        options, self.results = self._options | options, None
        if self._is_ours:
            options["raise_exception_on_nonoptimal_result"] = False
        try:
            self.results = self.solver.solve(model, **options)
        except Exception as error:
            if first and isinstance(error, ValueError | TypeError):
                raise
            logger.warning("%s raised %s: %s", self.name, type(error).__name__, error)
            return False
        return self.optimal or getattr(report_of(self.results), "_finished", False)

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
