"""Values that change over time, and how they reach a model for a while."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.collocation import ROUNDING
from pyomo_dmpc.modeling.options import pairs
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import Assignments


class Signal:
    """A number, a function of time, or values that each hold from their time until the next."""

    def __init__(self, given: Any, what: str) -> None:
        self._what = what
        self._function: Callable[[float], float] | None = given if callable(given) else None
        if self._function is not None:
            return
        points = pd.Series(given) if hasattr(given, "items") else pd.Series({-np.inf: given})
        try:
            if points.index.dtype.kind in "Mm":
                raise TypeError
            points = points.dropna().astype(float).set_axis(points.dropna().index.astype(float))
        except (TypeError, ValueError):
            points = pd.Series([np.inf])
        if points.empty or not np.isfinite(points).all() or points.index.hasnans:
            raise ValueError(
                f"{what} cannot be read. Give a finite number, a function of time, or finite "
                "numbers indexed by the time in the model's own units."
            )
        points = points.sort_index(kind="stable")
        self._times, self._values = points.index.to_numpy(), points.to_numpy()

    def at(self, times: Array, just_before: Any = False) -> Array:
        """NaN before the first value."""
        if self._function is None:
            nudged = times + np.where(just_before, -ROUNDING, ROUNDING)
            return np.append(self._values, np.nan)[np.searchsorted(self._times, nudged) - 1]
        values = np.array([self._function(t) for t in times.tolist()], float)
        if not np.isfinite(values).all():
            when = times[np.argmin(np.isfinite(values))]
            raise ValueError(f"{self._what} is not finite at time {when:g}. Correct its function.")
        return values


def signals(given: Any, option: str) -> list[tuple[Any, Signal]]:
    """From a dict, a DataFrame indexed by time, or a data class of ``pyomo.contrib.mpc``."""
    if hasattr(given, "get_data"):
        data = given.get_data()
        if hasattr(given, "get_time_points"):
            given = pd.DataFrame(data, index=given.get_time_points())
        elif hasattr(given, "get_intervals"):
            given = pd.DataFrame(data, index=[start for start, _ in given.get_intervals()])
        else:
            given = data
    return [(key, Signal(own, f"{option} for '{key}'")) for key, own in pairs(given, option)]


def read_setpoints(horizon: Horizon, given: Any) -> dict[Series, Signal]:
    found = {
        series: signal
        for key, signal in signals(given, "setpoints")
        for series in horizon.output(key, "setpoints")
    }
    for series, signal in found.items():
        if np.isnan(signal.at(np.array([horizon.start]))[0]):
            raise ValueError(
                f"The set point of '{series.name}' starts after time {horizon.start:g}. "
                "Give it a value from the start."
            )
    return found


class Schedule:
    """Params and fixed variables, over a horizon that moves on."""

    def __init__(self, horizon: Horizon, entries: Iterable[tuple[Series, Signal]]) -> None:
        self._horizon, self.entries = horizon, list(entries)

    @classmethod
    def read(cls, horizon: Horizon, given: Any, option: str) -> "Schedule":
        entries = signals(given, option)
        return cls(horizon, ((s, v) for k, v in entries for s in horizon.catalogue.data(k, option)))

    def settings(self, now: float, preview: bool) -> Assignments:
        """Like an input, a value that starts at a sample's edge belongs to the sample after it."""
        horizon, settings = self._horizon, []
        for series, signal in self.entries:
            ahead = np.zeros(len(series.at))
            if preview and None not in series.at:
                ahead = np.array(list(series.at)) - horizon.start
            values = signal.at(now + ahead, just_before=(ahead > 0) & (not horizon.forward))
            given = zip(series.at.values(), values.tolist(), strict=True)
            settings += [(member, number) for member, number in given if number == number]
        return settings


def throughout(series: Series, number: float) -> Assignments:
    return [(member, number) for member in series.at.values()]
