"""Run one task on all members of a team, and put their results together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_dmpc.algorithms.tally import Tally
from pyomo_dmpc.core.arrays import Indices
from pyomo_dmpc.core.attempt import Termination
from pyomo_dmpc.core.hub import Hub
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.problem import Point
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.core.team import IterationSummary
from pyomo_dmpc.exchange.messages import Subsystems


def run_team(
    subsystems: Subsystems,
    tasks: Sequence[tuple[Any, ...]],
    shared: Sequence[Indices],
    tally: Tally,
) -> list[Termination]:
    """``shared`` numbers each member's shared variables, as the hub takes them."""

    def proceed(step: IterationSummary | None) -> Status | None:
        if step is not None:
            tally.rounds += subsystems.is_local
            tally.record(
                step.cost,
                (step.primal_residual, step.dual_residual),
                step.regularisation,
                "interior",
                barrier=step.barrier,
                length=step.length,
                phase=step.phase,
            )
        return tally.limit()

    def call(method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        with tally.round():
            return subsystems.call_groups(f"member.{method}", arguments)

    hub = Hub(shared, proceed)
    if subsystems.is_local:
        return call("run", [(*tasks[0], lambda request: hub.answer([request])[0])])
    messages = call("begin", tasks)
    while not isinstance(messages[0], Termination):
        messages = call("resume", [(answer,) for answer in hub.answer(messages)])
    return messages


def whole_report(
    reports: Sequence[KktReport],
    variables: Sequence[Indices],
    rows: Sequence[Indices],
    shape: tuple[int, int],
) -> KktReport:
    """The members' reports as one. ``variables`` and ``rows`` give their places in the whole.

    The measures are the team's already. ``shape`` counts the rows and variables of the whole.
    """
    point = Point.without_multipliers(np.zeros(shape[1]), shape[0])
    whole = replace(reports[0], point=point, worst_row=-1, worst_variable=-1)
    relaxed = []
    for report, own_variables, own_rows in zip(reports, variables, rows, strict=True):
        if len(report.point.x):
            point.x[own_variables], point.z[own_variables] = report.point.x, report.point.z
            point.y[own_rows] = report.point.y
        else:
            point.x[own_variables] = np.nan
        relaxed.append(own_variables[report.relaxed])
        if report.worst_row >= 0:
            whole.worst_row = int(np.append(own_rows, shape[0])[report.worst_row])
        if report.worst_variable >= 0:
            whole.worst_variable = int(own_variables[report.worst_variable])
    whole.relaxed = np.unique(np.concatenate(relaxed))
    return whole
