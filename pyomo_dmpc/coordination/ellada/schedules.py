"""The parameters of ELLADA, and how its accuracy tightens: our way, and that of the thesis."""

from dataclasses import dataclass

import numpy as np

from pyomo_dmpc.coordination import anderson
from pyomo_dmpc.coordination.consensus.coordinator import Coordinator

#: A larger relative mismatch, or none yet, counts as this one. It keeps the first solves sound.
_LARGEST_ERROR = 1e-2
#: Subproblems are solved to this share of the mismatch, so their error never shows in it.
_SHARE_OF_ERROR = 1e-2


@dataclass
class InnerResiduals:
    """After an inner iteration. The first three are those of (7.20)."""

    stationarity: float
    balance: float
    feasibility: float
    mismatch: float
    slack: float
    beta: float
    #: The tolerance that the subproblems were solved to.
    tolerance: float


class RelativeSchedule:
    """Our defaults. Every test is relative, so none needs tuning."""

    #: omega and gamma of (7.17), as published, and the bound on lambda.
    shrinkage = 0.75
    growth = 2.0
    multiplier_bound = np.inf
    #: M, eta_theta and eta_w of the acceleration.
    memory = anderson.MEMORY
    regularisation = anderson.REGULARISATION
    independence = anderson.INDEPENDENCE
    #: eta_L and eta_w~ of the safeguards. Ours are wide, and only refuse a wild proposal.
    rise_allowance = 1e4
    move_allowance = 1e4

    def __init__(self, coordinator: Coordinator, is_inexact: bool) -> None:
        self._coordinator, self._is_inexact = coordinator, is_inexact
        self._allowed = np.inf

    def barrier(self, outer: int) -> float:
        """In units of cost. It follows the squared mismatch down, and ends at zero."""
        coordinator = self._coordinator
        relative = min(_LARGEST_ERROR**2 / 2**outer, self._error() ** 2)
        is_worth_having = self._is_inexact and relative > coordinator.exact_tolerance
        return relative * coordinator.cost_scale if is_worth_having else 0.0

    def tolerance(self, outer: int, residuals: InnerResiduals | None) -> float:
        """Of the subproblems."""
        exact = self._coordinator.exact_tolerance
        return max(exact, _SHARE_OF_ERROR * self._error()) if self._is_inexact else exact

    def ends_inner(self, outer: int, residuals: InnerResiduals) -> bool:
        """The inner error must be small beside the slack, which the outer step removes.

        That alone would let a growing beta excuse any error, so the allowance also shrinks. But it
        stops at the tolerance's share of the slack's effect. Where the copies cannot agree, that
        effect keeps growing, and the inner iterations would otherwise never end.
        """
        error = max(residuals.stationarity, residuals.balance)
        effect = residuals.beta * residuals.slack / 2
        least = self._coordinator.goal.tolerance * effect
        allowed = min(effect, max(self._allowed * self.shrinkage, least))
        if error > allowed or residuals.feasibility > residuals.slack / 2:
            return False
        self._allowed = max(allowed, self._allowed / 2 if outer > 1 else 0)
        return True

    def is_satisfied(self, outer: int, residuals: InnerResiduals) -> bool:
        """Only the KKT check ends a run."""
        return False

    def _error(self) -> float:
        return float(np.fmin(self._coordinator.log.primal_residual, _LARGEST_ERROR))


class PublishedSchedule(RelativeSchedule):
    """All numbers are those of section 7.5, tuned for the quadruple tank in its own units."""

    multiplier_bound = 10.0
    memory = 10
    regularisation = 0.5
    independence = 0.05
    rise_allowance = 0.01
    move_allowance = 0.01
    #: The barrier is this multiple of the squared primal tolerance, within this range.
    _barrier_factor, _barrier_range = 25, (1e-4, 0.1)
    #: The subproblems' tolerance is at least this multiple of the squared last residual.
    _tolerance_factor = 40

    def __init__(self, coordinator: Coordinator, is_inexact: bool) -> None:
        super().__init__(coordinator, is_inexact)
        #: The dual and the primal tolerance: of the first outer iteration, and of the whole run.
        self._first = (100, 0.1) if is_inexact else (1e-2, 0.1)
        self._final = (1, 1e-3) if is_inexact else (1e-4, 1e-3)

    def barrier(self, outer: int) -> float:
        if not self._is_inexact:
            return 0.0
        _, primal = self._tolerances(outer - 1)
        return float(np.clip(self._barrier_factor * primal**2, *self._barrier_range))

    def tolerance(self, outer: int, residuals: InnerResiduals | None) -> float:
        coordinator = self._coordinator
        if not self._is_inexact:
            return coordinator.exact_tolerance
        recent = 0.0 if residuals is None else self._tolerance_factor * residuals.stationarity**2
        # Subsolvers measure the gradient against the cost's scale.
        scaled = max(self._tolerances(outer)[0], recent) / coordinator.first.cost.typical
        return float(np.clip(scaled, coordinator.exact_tolerance, 1))

    def ends_inner(self, outer: int, residuals: InnerResiduals) -> bool:
        dual, primal = self._tolerances(outer)
        return (
            max(residuals.stationarity, residuals.balance) <= dual
            and residuals.feasibility <= primal
            and residuals.tolerance <= self.tolerance(outer, None)
        )

    def is_satisfied(self, outer: int, residuals: InnerResiduals) -> bool:
        dual, primal = self._final
        is_settled = not self._is_inexact or (
            self._tolerances(outer)[0] <= dual and self.barrier(outer) <= self._barrier_range[0]
        )
        is_stationary = max(residuals.stationarity, residuals.balance) <= dual
        return is_settled and is_stationary and residuals.mismatch <= primal

    def _tolerances(self, outer: int) -> tuple[float, float]:
        return self._first[0] / 2 ** (outer - 1), self._first[1] / 2 ** (outer - 1)
