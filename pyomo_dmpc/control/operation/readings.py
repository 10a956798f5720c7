"""What ``step`` is given, sorted into readings, forecasts and values at single time points."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import ComponentUID

from pyomo_dmpc.control.schedule import Signal
from pyomo_dmpc.modeling.data.quantities import in_units_of, is_sentinel
from pyomo_dmpc.modeling.options import pairs
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series

logger = logging.getLogger("pyomo.dmpc")


@dataclass
class Readings:
    """NaN stands for whatever is no number."""

    numbers: dict[Series, float] = field(default_factory=dict)
    #: Of Params and fixed variables, as they were given.
    forecasts: dict[Series, Any] = field(default_factory=dict)
    #: Of the same, by the time points of the horizon.
    points: dict[Series, dict[float, float]] = field(default_factory=dict)


def read_measurements(
    given: Any, horizon: Horizon, is_data: Callable[[Series, Any], bool]
) -> Readings:
    """Only a key can be refused. ``is_data`` does that, or says that it names no measurement."""
    if hasattr(given, "get_time_points"):
        given = pd.DataFrame(given.get_data(), index=given.get_time_points())
    elif hasattr(given, "get_data"):
        given = given.get_data()
    readings = Readings()
    for key, reading in pairs(given, "step"):
        series = horizon.catalogue.one(key)
        point = None if _is_own_name(key, series) else _point_of(key, horizon)
        if not is_data(series, key):
            if point is not None and point > horizon.next:
                raise ValueError(
                    f"'{key}' names a time to come, which cannot be measured. Give '{series.name}'."
                )
            readings.numbers[series] = number_in(reading, series)
        elif point is not None:
            readings.points.setdefault(series, {})[point] = number_in(reading, series)
        elif _is_forecast(reading):
            readings.forecasts[series] = reading
        else:
            readings.numbers[series] = number_in(reading, series)
    return readings


def number_in(reading: Any, series: Series) -> float:
    """NaN for text such as 'I/O Timeout', and for all else that is no finite number."""
    try:
        if isinstance(reading, Real | str | bytes):
            number = float(reading)
        elif isinstance(reading, np.ndarray):
            number = float(reading.item())
        else:
            number = _converted(reading, series)
    except (OverflowError, TypeError, ValueError):
        return math.nan
    return number if math.isfinite(number) else math.nan


def _converted(reading: Any, series: Series) -> float:
    if reading is None or reading is pd.NA or reading is pd.NaT:
        return math.nan
    try:
        return in_units_of(reading, series.member, f"The reading of '{series.name}'")
    except ValueError as error:
        logger.warning("%s It counts as missing.", error)
        return math.nan


def forecast_signal(
    given: Any, series: Series, horizon: Horizon, now: float
) -> tuple[Signal | None, bool]:
    """The forecast without its bad entries, if any are left; and whether it was whole."""
    what, elapsed = f"The forecast of '{series.name}'", now - horizon.start
    try:
        if callable(given):
            # A function is sampled now, so that it cannot fail in a later step, and can be saved.
            times = [t + elapsed for t in series.at if t is not None] or [now]
            values = [given(t) for t in times]
            times = _starts_of(times, horizon)
        elif hasattr(given, "items"):
            if isinstance(given, pd.Series) and len(given) > 1 and given.index.max() < now:
                raise ValueError(
                    f"It ends before the present time, {now:g}. Index it by the controller's "
                    "clock, or give a list with a value for each sample from now."
                )
            times, values = (list(column) for column in zip(*given.items(), strict=True))
        elif len(given) == len(series.at) > len(horizon.intervals) + 1:
            times, values = _starts_of([t + elapsed for t in series.at], horizon), list(given)
        else:
            times, values = [now + k * horizon.sample_time for k in range(len(given))], list(given)
        numbers = np.array([number_in(value, series) for value in values])
        is_good = np.isfinite(numbers) & ~is_sentinel(numbers)
        signal = Signal(pd.Series(numbers, times)[is_good], what) if is_good.any() else None
    except Exception as error:
        # It may be the user's own function that fails.
        logger.warning("%s is left out. %s", what, error)
        return None, False
    return signal, bool(is_good.all())


def _starts_of(points: list[float], horizon: Horizon) -> list[float]:
    """A value at a time point holds since the point before it, unless differences go forward."""
    if horizon.forward or len(points) == 1:
        return points
    return [2 * points[0] - points[1], *points[:-1]]


def _is_forecast(reading: Any) -> bool:
    if hasattr(reading, "is_expression_type") or hasattr(reading, "magnitude"):
        return False
    is_list = isinstance(reading, list | tuple) or np.size(reading) > 1
    return is_list or hasattr(reading, "items") or callable(reading)


def _is_own_name(key: Any, series: Series) -> bool:
    """The usual key, which spares each step the parsing of a name."""
    return isinstance(key, str) and series.name in (key, f"{key}[*]")


def _point_of(key: Any, horizon: Horizon) -> float | None:
    """The time of a key that names one time point."""
    is_name = isinstance(key, str | ComponentUID)
    if is_name and ("*" in str(key) or "[" not in str(key)):
        return None
    member = horizon.model.find_component(key) if is_name else key
    if not hasattr(type(member), "is_indexed") or member.is_indexed():
        return None
    point = horizon.catalogue.trajectories.locate(member)[1]
    return point[0] if point else None
