"""A monitor for each signal that a controller reads, and the flags that they raise."""

import math

import numpy as np

from pyomo_dmpc.control.operation.signal_quality import SignalMonitor
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.estimation.model import bounds_of
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import number_of


class Instruments:
    """Unless it ``validates``, every finite number is believed."""

    def __init__(self, inputs: list[Series], validates: bool) -> None:
        self._inputs, self._validates = set(inputs), validates
        self.monitors: dict[Series, SignalMonitor] = {}

    def monitor(self, series: Series) -> SignalMonitor:
        if series not in self.monitors:
            first, last = next(iter(series.at.values())), next(reversed(series.at.values()))
            lower, upper = (float(side[0]) for side in bounds_of([last]))
            typical = float(np.nan_to_num(number_of(first)))
            is_readback = series in self._inputs
            is_data = not is_readback and all(member.is_fixed() for member in series.at.values())
            self.monitors[series] = SignalMonitor(typical, (lower, upper), is_readback, is_data)
        return self.monitors[series]

    def screened(
        self,
        series: Series,
        reading: float,
        flags: list[str],
        predicted: float = math.nan,
        deviation: float = 0.0,
    ) -> float:
        """The reading, or NaN if it is bad. One that is NaN already is flagged by the caller."""
        if not self._validates:
            return reading
        if reading != reading:
            self.monitor(series).miss()
        elif fault := self.monitor(series).judge(reading, predicted, deviation):
            flags += [f"missing {series.name}", f"{fault.value} {series.name}"]
            return math.nan
        return reading

    def screen(
        self,
        signals: list[Series],
        readings: Array,
        flags: list[str],
        predicted: Array | float = math.nan,
        deviations: Array | float = 0.0,
    ) -> None:
        """Put NaN in the place of each bad one among the ``readings``."""
        expected = np.empty((2, len(signals)))
        expected[0], expected[1] = predicted, deviations
        readings[:] = [
            self.screened(series, reading, flags, *own)
            for series, reading, own in zip(
                signals, readings.tolist(), expected.T.tolist(), strict=True
            )
        ]

    def is_possible(self, series: Series, number: float) -> bool:
        """For one value of a forecast, which has no history to be judged by."""
        if not self._validates or number != number:
            return number == number
        monitor = self.monitor(series)
        return not monitor.is_implausible(number, monitor.history.accepted)

    def miss(self, samples: int) -> None:
        for monitor in self.monitors.values():
            monitor.history.gap += samples
