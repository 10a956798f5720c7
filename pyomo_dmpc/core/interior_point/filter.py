"""Which trial points the line search accepts: sections 2.3 and 3.2."""

from dataclasses import dataclass

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.interior_point.barrier import Trial


@dataclass(frozen=True)
class Reference:
    """The point that a trial must improve on, and the barrier cost's slope along its step."""

    violation: float
    merit: float
    slope: float


class Filter:
    """Pairs of violation and barrier cost. A new point must beat each in one of the two."""

    def __init__(self, first_violation: float) -> None:
        self._largest_violation = settings.THETA_MAX * max(1, first_violation)
        self._small_violation = settings.THETA_MIN * max(1, first_violation)
        self._entries: list[tuple[float, float]] = []
        self._blocked_last, self._blocked_iterations, self._resets = False, 0, 0

    def clear(self) -> None:
        self._entries.clear()
        self._blocked_last, self._blocked_iterations = False, 0

    def add(self, reference: Reference) -> None:
        """Equation (22)."""
        violation = reference.violation
        self._entries.append(
            (
                (1 - settings.GAMMA_THETA) * violation,
                reference.merit - settings.GAMMA_PHI * violation,
            )
        )

    def allows(self, trial: Trial, mu: float) -> bool:
        merit = trial.merit(mu)
        return all(trial.violation <= theta or merit <= phi for theta, phi in self._entries)

    def accepts(self, reference: Reference, trial: Trial, length: float, mu: float) -> bool:
        """Step A-5.4."""
        if not trial.is_finite or trial.violation > self._largest_violation:
            return False
        if self._seeks_descent(reference, length) and reference.violation <= self._small_violation:
            progress = _meets_armijo(reference, trial.merit(mu), length)
        else:
            progress = improves(reference, trial, mu) and not _soars(reference, trial.merit(mu))
        accepted = progress and self.allows(trial, mu)
        if not accepted:
            self._blocked_last = progress
        return accepted

    def note(self, reference: Reference, trial: Trial, length: float, mu: float) -> None:
        """Step A-7, after a step is accepted. A filter that keeps blocking steps is emptied."""
        self._blocked_iterations = (self._blocked_iterations + 1) * self._blocked_last
        self._blocked_last = False
        blocks = self._blocked_iterations >= settings.FILTER_RESET_AFTER
        if blocks and self._resets < settings.MOST_FILTER_RESETS:
            self._resets += 1
            self.clear()
        descended = _meets_armijo(reference, trial.merit(mu), length)
        if not (self._seeks_descent(reference, length) and descended):
            self.add(reference)

    def shortest_length(self, reference: Reference) -> float:
        """Equation (23)."""
        length, violation, descent = settings.GAMMA_THETA, reference.violation, -reference.slope
        if descent > 0:
            length = min(length, settings.GAMMA_PHI * violation / descent)
            if violation <= self._small_violation:
                length = min(length, _switching_length(reference))
        return max(settings.GAMMA_ALPHA * length, settings.SHORTEST_LENGTH)

    def _seeks_descent(self, reference: Reference, length: float) -> bool:
        """The switching condition (19)."""
        return reference.slope < 0 and length > _switching_length(reference)


def improves(reference: Reference, trial: Trial, mu: float) -> bool:
    """Equation (18)."""
    violation, merit = reference.violation, reference.merit
    return _at_most(trial.violation, (1 - settings.GAMMA_THETA) * violation, violation) or _at_most(
        trial.merit(mu) - merit, -settings.GAMMA_PHI * violation, merit
    )


def _switching_length(reference: Reference) -> float:
    descent = np.power(-reference.slope, settings.S_PHI)
    return float(np.power(reference.violation, settings.S_THETA) / descent)


def _meets_armijo(reference: Reference, merit: float, length: float) -> bool:
    """Equation (20)."""
    promised = settings.ETA_PHI * length * reference.slope
    return _at_most(merit - reference.merit, promised, reference.merit)


def _soars(reference: Reference, merit: float) -> bool:
    size = max(abs(reference.merit), settings.LEAST_MERIT_SIZE)
    return merit - reference.merit > settings.LARGEST_MERIT_RISE * size


def _at_most(left: float, right: float, size: float) -> bool:
    """But for rounding in numbers of that size: section 3.10."""
    return left - right <= settings.COMPARISON_MARGIN * abs(size)
