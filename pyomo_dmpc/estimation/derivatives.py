"""The outputs' derivatives in time: what the model predicts, and what the samples show."""

from collections.abc import Iterable
from math import comb
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.batch import first_point
from pyomo_dmpc.dynamics.continuous.flow import VectorField
from pyomo_dmpc.estimation.levant import HIGHEST_ORDER, LevantDifferentiator
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import pairs, positive
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.nlp.casadi_graph import column


def primed(name: str, order: int) -> str:
    """The name of the data's column for a derivative, such as ``y''``."""
    return name + "'" * order


class OutputDifferentiator:
    """Measures the outputs' derivatives from samples, and has the model's formulas for them.

    Vectors list the first output's derivatives from the first order on, then the next's.

    ``wanted`` is True for those up to each relative degree, False for none, or a dict from outputs
    to the noise of each order.
    """

    def __init__(
        self,
        horizon: Horizon,
        outputs: list[Series],
        parameters: list[Series],
        wanted: Any,
        lipschitz: Any = None,
    ) -> None:
        self._horizon, self._outputs = horizon, outputs
        self.flow = flow = VectorField(horizon, outputs, parameters)
        self.start = first_point(horizon, flow, parameters)
        noise: dict[Series, list[float]] = {series: [] for series in outputs}
        if wanted is True:
            for i, series in enumerate(outputs):
                degree = flow.relative_degree(i, self.start)
                noise[series] = [np.nan] * min(1 if degree is None else degree, HIGHEST_ORDER)
        elif wanted is not False:
            for series, given in self._by_output(wanted, "derivatives"):
                what = f"The noise of a derivative of '{series.name}'"
                noise[series] = [positive(number, what) for number in np.ravel(given).tolist()]
                if len(noise[series]) > HIGHEST_ORDER:
                    raise ValueError(
                        f"Give at most {HIGHEST_ORDER} derivatives of '{series.name}'."
                    )
        self.orders = [len(own) for own in noise.values()]
        #: NaN where the user gives none.
        self._noise = np.array([number for own in noise.values() for number in own])
        #: The output and the order of each derivative.
        self.terms = [(i, r + 1) for i, order in enumerate(self.orders) for r in range(order)]
        self.names = [primed(outputs[i].name, order) for i, order in self.terms]
        self.expressions = column(flow.lie(*term) for term in self.terms)
        self.with_outputs = column([flow.outputs, self.expressions])
        self._lipschitz = dict.fromkeys(outputs, np.inf)
        if isinstance(lipschitz, int | float | np.number):
            lipschitz = {series.name: lipschitz for series in outputs}
        for series, bound in self._by_output(lipschitz, "lipschitz"):
            self._lipschitz[series] = positive(bound, f"lipschitz for '{series.name}'")
        self.restart(horizon.sample_time)

    def sampled_noise(self, of_outputs: Array, step: float) -> Array:
        """The noise of ``with_outputs``. By default a derivative has that of backward differences.

        A difference of order ``r`` multiplies the variance of white noise by ``comb(2r, r)``.
        """
        default = [of_outputs[i] * (np.sqrt(comb(2 * r, r)) / step**r) for i, r in self.terms]
        return np.append(of_outputs, np.where(np.isnan(self._noise), default, self._noise))

    def unscaled_noise(self, given: Iterable[float | None]) -> Array:
        """The noise of ``with_outputs``. By default an output has 1, and a derivative the same."""
        of_outputs = np.array([1.0 if number is None else number for number in given])
        default = [of_outputs[i] for i, _ in self.terms]
        return np.append(of_outputs, np.where(np.isnan(self._noise), default, self._noise))

    def restart(self, step: float) -> None:
        self._levant = [
            LevantDifferentiator(order, step, self._lipschitz[series])
            for series, order in zip(self._outputs, self.orders, strict=True)
        ]

    def continue_from(self, earlier: "OutputDifferentiator") -> None:
        if earlier.orders == self.orders:
            self._levant = earlier._levant

    def measure(self, outputs: Array) -> Array:
        """The derivatives at the next sample. The differentiators keep state, so call it once."""
        found = zip(self._levant, outputs.tolist(), strict=True)
        return np.concatenate([differentiator(value) for differentiator, value in found])

    def _by_output(self, given: Any, option: str) -> list[tuple[Series, Any]]:
        find = self._horizon.catalogue.all
        found = [(series, item) for key, item in pairs(given, option) for series in find(key)]
        if others := [series.name for series, _ in found if series not in self._outputs]:
            raise ValueError(f"{option} names '{others[0]}'. Name one of {listed(self._outputs)}.")
        return found
