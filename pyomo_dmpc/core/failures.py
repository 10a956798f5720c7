"""What the ways that have failed on one programme show together."""

from dataclasses import replace

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.status import LIMITS, Status


class Failures:
    """``ways`` is how many must have ended before they can be said to agree."""

    def __init__(self, tolerance: float, ways: int) -> None:
        self._tolerance, self._ways = tolerance, ways
        self._all: list[Termination] = []
        self._followed_up: list[Termination] = []
        self._final: list[Termination] = []
        self._trusted_findings = 0

    def note(self, ended: Termination) -> None:
        """For an ending that a run in the point's own sizes is to follow up."""
        self._all.append(ended)
        self._followed_up.append(ended)

    def add(self, ended: Termination, from_guesses: bool) -> None:
        """For the last ending of a way."""
        self._all.append(ended)
        self._final.append(ended)
        self._trusted_findings += ended.status is Status.INFEASIBLE and not from_guesses

    @property
    def show_infeasibility(self) -> bool:
        """Several ways must find it. From guesses, which often end in a trap, all of them must.

        Then most of their follow-ups must confirm it: where a flow has collapsed to nothing, one
        may never converge. A feasible point refutes it, and so does a converged one.
        """
        statuses = [ended.status for ended in self._final]
        if Status.INACCURATE in statuses or any(map(self._is_feasible, self._all)):
            return False
        findings = [ended.status is Status.INFEASIBLE for ended in self._followed_up]
        is_unanimous = all(findings) and len(findings) >= self._ways
        is_confirmed = 2 * statuses.count(Status.INFEASIBLE) > self._ways
        is_trusted = self._trusted_findings >= settings.WAYS_TO_INFEASIBLE
        return is_trusted or (is_unanimous and is_confirmed)

    def most_telling(self) -> Termination:
        if self.show_infeasibility:
            return next(ended for ended in self._final if ended.status is Status.INFEASIBLE)
        if feasible := list(filter(self._is_feasible, self._all)):
            return min(feasible, key=lambda ended: ended.report.error)
        if (ended := self._converged_but_for_traces()) is not None:
            return ended
        ended = min(self._all, key=lambda ended: ended.report.feasibility)
        return replace(ended, status=Status.FAILED) if ended.status is Status.INFEASIBLE else ended

    def concluded_by(self, last: Termination) -> Termination:
        """At a limit, a point that has converged is worth more than the one that was cut short."""
        converged = self._converged_but_for_traces()
        if converged is None or last.status not in LIMITS:
            return last
        is_spent = last.status is Status.ITERATION_LIMIT
        return converged if is_spent else replace(last, report=converged.report)

    def _converged_but_for_traces(self) -> Termination | None:
        converged = (ended for ended in self._all if ended.status is Status.INACCURATE)
        return next((e for e in converged if e.report.fails_only_traces(self._tolerance)), None)

    def _is_feasible(self, ended: Termination) -> bool:
        return ended.report.feasibility <= self._tolerance
