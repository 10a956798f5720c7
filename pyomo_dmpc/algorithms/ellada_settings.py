"""The parameters and schedules of ELLADA: ours, and those of the thesis (section 7.5)."""

from dataclasses import dataclass

import numpy as np

from pyomo_dmpc.algorithms.network import Network


@dataclass
class Progress:
    """After an inner iteration. The first three are the residuals of (7.20)."""

    stationarity: float
    balance: float
    feasibility: float
    mismatch: float
    slack: float
    beta: float
    #: The tolerance that the subproblems were solved to.
    accuracy: float


class Settings:
    """Our defaults. Every test is relative, so none needs tuning."""

    #: omega and gamma of (7.17), and the bound on lambda.
    shrinkage = 0.75
    growth = 2.0
    multiplier_bound = np.inf
    #: M, eta_theta and eta_w of the acceleration.
    memory = 40
    regularisation = 1e-3
    independence = 1e-3
    #: eta_L and eta_w~ of the safeguards.
    rise_allowance = 1e4
    move_allowance = 1e4

    def __init__(self, network: Network, inexact: bool) -> None:
        self._network, self._inexact = network, inexact
        self._allowed = np.inf

    def barrier(self, outer: int) -> float:
        """In units of cost. It follows the squared mismatch down, and ends at zero."""
        relative = min(1e-4 / 2**outer, self._error() ** 2)
        network = self._network
        return relative * network.cost_scale if self._inexact and relative > network.exact else 0.0

    def accuracy(self, outer: int, progress: Progress | None) -> float:
        exact = self._network.exact
        return max(exact, 1e-2 * self._error()) if self._inexact else exact

    def inner_done(self, outer: int, progress: Progress) -> bool:
        """The inner error must be small beside the slack, which the outer step removes.

        That alone would let a growing beta excuse any error, so the allowance also shrinks.
        """
        error = max(progress.stationarity, progress.balance)
        allowed = min(progress.beta * progress.slack / 2, self._allowed * self.shrinkage)
        if error > allowed or progress.feasibility > progress.slack / 2:
            return False
        self._allowed = max(allowed, self._allowed / 2 if outer > 1 else 0)
        return True

    def satisfied(self, outer: int, progress: Progress) -> bool:
        """Only the KKT check ends a run."""
        return False

    def _error(self) -> float:
        return float(np.nan_to_num(min(self._network.tally.residuals[0], 1e-2), nan=1e-2))


class Published(Settings):
    """In the model's own units, with the tolerances tuned for the quadruple tank."""

    multiplier_bound = 10.0
    memory = 10
    regularisation = 0.5
    independence = 0.05
    rise_allowance = 0.01
    move_allowance = 0.01

    def __init__(self, network: Network, inexact: bool) -> None:
        super().__init__(network, inexact)
        network.scale = np.ones(network.layout.size)
        self._first = (100, 0.1) if inexact else (1e-2, 0.1)
        self._final = (1, 1e-3) if inexact else (1e-4, 1e-3)

    def barrier(self, outer: int) -> float:
        if not self._inexact:
            return 0.0
        return float(np.clip(25 * self._tolerances(outer - 1)[1] ** 2, 1e-4, 0.1))

    def accuracy(self, outer: int, progress: Progress | None) -> float:
        if not self._inexact:
            return self._network.exact
        recent = 0.0 if progress is None else 40 * progress.stationarity**2
        return self._scaled(max(self._tolerances(outer)[0], recent))

    def inner_done(self, outer: int, progress: Progress) -> bool:
        dual, primal = self._tolerances(outer)
        return (
            max(progress.stationarity, progress.balance) <= dual
            and progress.feasibility <= primal
            and progress.accuracy <= self.accuracy(outer, None)
        )

    def satisfied(self, outer: int, progress: Progress) -> bool:
        dual, primal = self._final
        settled = not self._inexact or (
            self._tolerances(outer)[0] <= dual and self.barrier(outer) <= 1e-4
        )
        stationary = max(progress.stationarity, progress.balance) <= dual
        return settled and stationary and progress.mismatch <= primal

    def _tolerances(self, outer: int) -> tuple[float, float]:
        return self._first[0] / 2 ** (outer - 1), self._first[1] / 2 ** (outer - 1)

    def _scaled(self, tolerance: float) -> float:
        """Subsolvers measure the gradient against the cost's scale."""
        return float(np.clip(tolerance / self._network.first.cost.typical, self._network.exact, 1))


def settings_for(preset: str, variant: str, network: Network) -> Settings:
    return (Published if preset == "paper" else Settings)(network, inexact=variant != "ell")
