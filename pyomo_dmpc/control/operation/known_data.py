"""What a controller knows of the Params and fixed variables: its schedule, and what it was told."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_dmpc.control.schedule import Schedule, Signal
from pyomo_dmpc.modeling.collocation import ROUNDING
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import Assignments, are_same


@dataclass
class Told:
    """Of one quantity. Each field overrules those above it. Times are on the controller's clock."""

    #: What the model held at the time. A later edit of it overrules all that was told.
    model_values: list[Any]
    forecast: Signal | None = None
    reading: float = math.nan
    #: When the forecast or the schedule next changes, and so takes over from the reading.
    until: float = math.inf
    points: dict[float, float] = field(default_factory=dict)


class KnownData:
    def __init__(self, horizon: Horizon, schedule: Schedule, preview: bool) -> None:
        self._horizon, self.schedule, self._preview = horizon, schedule, preview
        self.told: dict[Series, Told] = {}

    def take_forecast(self, series: Series, forecast: Signal) -> None:
        self.told[series] = Told(_values_of(series), forecast)

    def take_reading(self, series: Series, number: float, now: float) -> None:
        told = self.about(series)
        expected = told.forecast or dict(self.schedule.entries).get(series)
        told.reading, told.until = number, self._next_change(expected, now)
        if told.points:
            told.until = min(told.until, now + self._horizon.sample_time)
            told.points = {t: v for t, v in told.points.items() if not self._is_within(t, told)}

    def take_points(self, series: Series, points: dict[float, float], now: float) -> None:
        """``points`` are those of the horizon that starts ``now``."""
        told, elapsed = self.about(series), now - self._horizon.start
        fresh = {t + elapsed: number for t, number in points.items()}
        kept = {t: v for t, v in told.points.items() if t > now - ROUNDING}
        told.points = {t: v for t, v in kept.items() if math.isnan(_near(fresh, t))} | fresh

    def about(self, series: Series) -> Told:
        if series not in self.told or self._is_overruled(series):
            self.told[series] = Told(_values_of(series))
        return self.told[series]

    def current(self) -> dict[Series, Told]:
        for series in [series for series in self.told if self._is_overruled(series)]:
            del self.told[series]
        return self.told

    def settings(self, now: float) -> Assignments:
        settings = self.schedule.settings(now, self._preview)
        for series, told in self.current().items():
            if told.forecast is not None:
                settings += Schedule(self._horizon, [(series, told.forecast)]).settings(now, True)
            is_ahead_known = self._preview or told.forecast is not None
            has_reading = told.reading == told.reading and now < told.until - ROUNDING
            for point, member in series.at.items():
                when = now if point is None else now + point - self._horizon.start
                if has_reading and (not is_ahead_known or self._is_within(when, told)):
                    settings.append((member, told.reading))
                if told.points and not math.isnan(number := _near(told.points, when)):
                    settings.append((member, number))
        return settings

    def _is_overruled(self, series: Series) -> bool:
        return not are_same(_values_of(series), self.told[series].model_values)

    def _is_within(self, when: float, told: Told) -> bool:
        """Like an input, a value at a sample's edge belongs to the sample before it."""
        return when < told.until + (-ROUNDING if self._horizon.forward else ROUNDING)

    def _next_change(self, expected: Signal | None, now: float) -> float:
        if expected is None:
            return math.inf
        if (points := expected.points()) is None:
            return now + self._horizon.sample_time
        present = expected.at(np.array([now]))[0]
        later = (t for t, v in zip(*points, strict=True) if t > now + ROUNDING and v != present)
        return next(later, math.inf)


def _near(points: dict[float, float], when: float) -> float:
    """The value at that time, or NaN."""
    return next((v for t, v in points.items() if abs(t - when) <= 2 * ROUNDING), math.nan)


def _values_of(series: Series) -> list[Any]:
    return [member._value for member in series.at.values()]
