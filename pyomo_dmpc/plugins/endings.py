"""Say how a distributed solve ended."""

from typing import Any

import numpy as np

from pyomo_dmpc.algorithms.layout import Layout
from pyomo_dmpc.algorithms.network import Network
from pyomo_dmpc.algorithms.tally import Ending, Tally
from pyomo_dmpc.core.arrays import Indices
from pyomo_dmpc.core.attempt import Termination
from pyomo_dmpc.core.status import LIMITS, Status
from pyomo_dmpc.plugins.diagnosis import (
    explain_error,
    explain_failure,
    explain_model_failure,
    explain_optimum,
)
from pyomo_dmpc.plugins.session import Session

#: The endings of a splitting method after which the interior point goes on, and their causes.
HANDED_OVER = {
    Status.FAILED: "the iterations stalled",
    Status.INACCURATE: "the points did not pass the KKT check",
    Status.INFEASIBLE: "the subsystems did not agree",
    Status.UNBOUNDED: "the shared variables kept growing",
    Status.EVALUATION_ERROR: "the model could not be evaluated",
}


class Explainer:
    """``row_part`` gives each row's subsystem."""

    def __init__(self, session: Session, layout: Layout, row_part: Indices) -> None:
        self._session, self._algebra, self._names = session, session.algebra, session.names
        self._layout, self._row_part = layout, row_part

    def interior_point(self, ended: Termination, tally: Tally, config: Any) -> str:
        if ended.status in (Status.SOLVED, Status.INACCURATE, *LIMITS):
            return self.explain(Ending(ended.status, ended.report), tally, config)
        text = explain_model_failure(self._algebra, ended.status, ended.report, ended.reason)
        row = ended.report.worst_row
        if ended.status is Status.UNBOUNDED or not 0 <= row < self._algebra.n_constraints:
            return text
        return f"{text} Subsystem '{self._names[self._row_part[row]]}' holds it."

    def hand_over(
        self, ending: Ending, ended: Termination, tally: Tally, config: Any, network: Network
    ) -> str:
        """After the splitting method's ``ending``, and then the interior point's."""
        if (
            ended.status is Status.INFEASIBLE
            and ending.failure is None
            and network.mismatch > config.tol
        ):
            ending = Ending(Status.INFEASIBLE)
        is_finding = ended.status in (Status.INFEASIBLE, Status.EVALUATION_ERROR)
        if is_finding and ended.status is ending.status:
            finding = self.explain(ending, tally, config, network)
            return f"{finding} Handed over to the interior point, which confirms it."
        cause = ending.cause or HANDED_OVER[ending.status]
        if ending.failure is not None:
            cause = f"subsystem '{self._names[ending.failure[0]]}' could not be solved"
        result = self.interior_point(ended, tally, config)
        return f"Handed over to the interior point, because {cause}. {result}"

    def explain(
        self, ending: Ending, tally: Tally, config: Any, network: Network | None = None
    ) -> str:
        failures = {} if network is None else network.failures
        retried = ", ".join(f"{n} in '{self._names[i]}'" for i, n in failures.items())
        note = f" Subproblem attempts that failed: {retried}." if retried else ""
        verdict = ending.verdict
        if ending.failure is not None:
            part, reply = ending.failure
            row = self._session.row_name(self._session.programs[part], reply.worst_row)
            return explain_failure(
                f"Subsystem '{self._names[part]}'", ending.status, row, reply.message
            )
        if ending.status is Status.SOLVED and verdict is not None:
            optimum = explain_optimum(self._algebra, verdict)
            return f"Optimal after {tally.rounds} rounds: {optimum}{_work_done(tally)}{note}"
        if ending.status is Status.INFEASIBLE and network is not None:
            return (
                "The coupling is infeasible near this start: each subsystem can be solved alone, "
                f"but {self._worst_stream(network)}, whatever the price. Check the bounds and "
                f"specifications on both sides of it, or start from other values.{note}"
            )
        if ending.status is Status.DIVERGED and network is not None:
            return (
                f"The scheme diverges on this model: {self._worst_stream(network)}. Use dmpc.admm "
                "with scheme='proximal_jacobi' or 'consensus', or dmpc.ellada."
            )
        if ending.status is Status.BASELINE and network is not None:
            return (
                "Averaging is a heuristic, whose result is no optimum and need not be feasible. "
                f"Before averaging, {self._worst_stream(network)}."
            )
        cause, advice = {
            Status.ITERATION_LIMIT: (f"max_iter={config.max_iter} was reached", "Raise max_iter"),
            Status.TIME_LIMIT: (f"time_limit={config.time_limit} was reached", "Raise time_limit"),
            Status.INACCURATE: ("The accuracy stopped improving", "Loosen tol"),
            Status.STOPPED: ("The callback stopped the run", "Solve again to go on"),
            Status.APPROXIMATE: (
                "The published stopping test was met",
                "Leave out preset= and stop_below=",
            ),
        }.get(ending.status, ("Convergence stalled", "Loosen tol"))
        text = f"{cause} after {tally.rounds} rounds."
        if verdict is not None:
            text += f" {explain_error(self._algebra, verdict, config.tol)}"
        if network is not None and self._layout.size and tally.residuals[0] > config.tol:
            text += f" Convergence is slowest where {self._worst_stream(network)}."
        return f"{text} {advice}, start from a simulation, or merge tightly coupled units.{note}"

    def _worst_stream(self, network: Network) -> str:
        layout, shared = self._layout, network.latest.shared
        mismatch = np.abs(layout.mismatch(shared)) / network.scale[layout.variable]
        number = layout.variable[np.argmax(mismatch)]
        copies = np.flatnonzero(layout.variable == number)
        low, high = copies[np.argmin(shared[copies])], copies[np.argmax(shared[copies])]
        return (
            f"'{self._algebra.variables[layout.variables[number]].name}' is {shared[low]:.6g} in "
            f"'{self._names[layout.holder[low]]}' and {shared[high]:.6g} in "
            f"'{self._names[layout.holder[high]]}'"
        )


def _work_done(tally: Tally) -> str:
    """A splitting method's name does not tell that the coordinator's steps did its work."""
    steps = [record["step"] for record in tally.history]
    if "interior" in steps or "newton" not in steps:
        return ""
    newton = steps.count("newton") + steps.count("rejected")
    return f" {newton} of its {len(steps)} iterations were Newton steps of the coordinator."
