"""Multi-stage scenario MPC."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_dmpc.control.planning.solving import Solving, report_of
from pyomo_dmpc.control.scenarios.scenario_tree import ScenarioTree
from pyomo_dmpc.control.scenarios.uncertainty import Uncertainty
from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.problem import stated_problem
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.value_access import overridden, read_parameters, read_values
from pyomo_dmpc.plugins.results import StepResults

logger = logging.getLogger("pyomo.dmpc")

#: In these methods each subsystem decides inputs of its own. But scenarios share their first move.
_BY_INPUTS = (
    "dmpc.cooperative",
    "dmpc.interaction_prediction",
    "dmpc.noncooperative",
    "dmpc.decentralized",
)


class ScenarioSolving(Solving):
    """Solves the problem that is posed in the model for all scenarios ``s`` of a tree at once::

        min mean_s J(x_s, u_s, p_s)
        subject to the rows and bounds of each scenario,
        u_s(k) = u_r(k) if p_s and p_r agree before sample k.

    Source: S. Lucia, T. Finkler and S. Engell, Journal of Process Control 23, 2013.
    """

    def __init__(
        self,
        solver: Any,
        realtime: bool | int,
        options: dict[str, Any],
        uncertain: Any,
        robust_horizon: int,
    ) -> None:
        super().__init__(solver, realtime, options)
        if self.name in _BY_INPUTS:
            raise ValueError(
                f"{self.name} gives each subsystem inputs of its own, but the scenarios of "
                "uncertain= share theirs. Use dmpc.newton, dmpc.ellada, dmpc.admm or dmpc.ipopt."
            )
        self._given = uncertain, robust_horizon
        self._read_for: Horizon | None = None
        self._tree: ScenarioTree | None = None
        self._has_warned = False

    def set_up(self, horizon: Horizon) -> None:
        self._uncertainty = Uncertainty(horizon, *self._given)
        self._read_for, self._tree = horizon, None

    def largest(self, variables: list[Any]) -> Array:
        if self._tree is None:
            return read_values(variables)
        found = self._tree.largest(variables)
        return np.where(np.isnan(found), read_values(variables), found)

    def move_on(self) -> None:
        """Neither plans nor multipliers are shifted.

        The tree branches at the present in every sample, so the last solution is nearer to the
        next where it is. On a plant that rides a limit, a shift doubles the iterations.
        """

    def restart(self) -> None:
        super().restart()
        if self._tree is not None:
            self._tree.restart()

    def solve(
        self,
        horizon: Horizon,
        start: Array,
        seconds: float | None,
        first: bool,
        ahead: bool,
        **keywords: Any,
    ) -> StepResults:
        """The plan is that of the nominal scenario. The model's values stay as they are."""
        deadline = time.perf_counter() + (np.inf if seconds is None else seconds)
        try:
            tree, tree_start = self._pose(horizon, start, first)
        except ValueError as error:
            if first:
                raise
            logger.warning("The scenarios cannot be solved. %s", error)
            self._results = self._results if ahead else None
            return StepResults(False, start, False, lambda: None)
        solve = partial(super().solve, tree.horizon, first=first, ahead=ahead, **keywords)
        solved = solve(start=tree_start, seconds=_seconds_until(deadline))
        if self._realtime and _is_unsettled(solved):
            # Such steps have met other active limits, and keeping those is what the tree is for.
            with self._in_full():
                solved = solve(start=solved.plan, seconds=_seconds_until(deadline))
        # The next solve goes on from one that is late, but not from one that has failed.
        if solved.is_usable or time.perf_counter() >= deadline:
            tree.start_next_from(solved.plan)
        if not ahead:
            self._warn_of_unlisted_values()
            tree.note_largest(solved.plan)
        plan = tree.nominal(solved.plan, start)
        return StepResults(solved.is_usable, plan, False, lambda: solved.results)

    @contextmanager
    def _in_full(self) -> Iterator[None]:
        options, self._options = self._options, self._options | {"realtime": False}
        try:
            yield
        finally:
            self._options = options

    def _pose(self, horizon: Horizon, start: Array, first: bool) -> tuple[ScenarioTree, Array]:
        if horizon is not self._read_for:
            self.set_up(horizon)
        uncertainty = self._uncertainty
        with overridden(uncertainty.settings(0)), stated_problem(horizon.model) as problem:
            if self._tree is None or not self._tree.describes(problem):
                with PauseGC():
                    self._tree = ScenarioTree(problem, horizon, uncertainty)
            tree_start = self._tree.pose(start, problem.suffixes)
        if first and (unused := self._tree.unused()):
            raise ValueError(
                f"uncertain names {listed(uncertainty.quantities[unused[0]])}, but no active row, "
                "bound or cost uses it. If they were built from its value, use the component."
            )
        return self._tree, tree_start

    def _warn_of_unlisted_values(self) -> None:
        """A schedule, an estimator or a reading may say what no scenario provides for."""
        uncertainty = self._uncertainty
        for quantities, values in zip(uncertainty.quantities, uncertainty.values, strict=True):
            for series in quantities:
                levels = read_parameters(list(series.at.values()))
                beyond = levels[(levels < values.min()) | (levels > values.max())]
                if len(beyond) and not self._has_warned:
                    self._has_warned = True
                    logger.warning(
                        "'%s' is %g, but the plan only provides for its uncertain values, from %g "
                        "to %g. Add values that cover it.",
                        *(series.name, beyond[0], values.min(), values.max()),
                    )


def _seconds_until(deadline: float) -> float | None:
    return None if deadline == np.inf else deadline - time.perf_counter()


def _is_unsettled(solved: StepResults) -> bool:
    """Whether real-time steps have ended far from the optimum."""
    if not solved.is_usable or pyo.check_optimal_termination(solved.results):
        return False
    report = report_of(solved.results)
    return bool(max(report.primal_residual, report.dual_residual) > settings.TRACKED)
