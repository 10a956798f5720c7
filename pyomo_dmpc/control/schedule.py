"""Values that change over time, and how they reach a model for a while."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from pyomo.core import Param, Var

from pyomo_dmpc.modeling.collocation import ROUNDING
from pyomo_dmpc.modeling.data.headers import name_and_unit
from pyomo_dmpc.modeling.data.quantities import units_of
from pyomo_dmpc.modeling.data.sheets import Sheet, is_table
from pyomo_dmpc.modeling.data.signals import Signal, TableColumn
from pyomo_dmpc.modeling.data.timestamps import ModelClock
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import pairs
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Catalogue, Series, members_of
from pyomo_dmpc.modeling.value_access import Assignments

logger = logging.getLogger("pyomo.dmpc")

#: A schedule that says nothing for so many samples is more likely on another clock than meant.
_LATEST_FIRST_SAMPLE = 1000

#: For each controller, the date of its start, which its first table with dates has given.
_ORIGINS: WeakKeyDictionary[Catalogue, pd.Timestamp] = WeakKeyDictionary()


def signals(given: Any, option: str) -> list[tuple[Any, Signal]]:
    """From a dict, a table or its path, or a data class of ``pyomo.contrib.mpc``."""
    sources = _sources(given, option, ModelClock(start=None))
    return [(key, Signal(source, f"{option} for '{key}'")) for key, source in sources]


def read_setpoints(
    horizon: Horizon,
    given: Any,
    now: float | None = None,
    earlier: dict[Series, Signal] | None = None,
) -> dict[Series, Signal]:
    """In a running controller, a set point keeps its ``earlier`` value until the new ones begin."""
    found = dict(_entries(horizon, given, "setpoints", horizon.output, horizon.catalogue))
    start = np.array([horizon.start if now is None else now])
    for series, signal in found.items():
        if not np.isnan(signal.at(start)[0]):
            continue
        times, values = signal.points() or ([np.nan], [])
        if earlier is None or series not in earlier:
            raise ValueError(
                f"The set point of '{series.name}' starts after time {start[0]:g}, at "
                f"{times[0]:.12g}. Give it a value from the start."
            )
        points = {-np.inf: earlier[series].at(start)[0], **dict(zip(times, values, strict=True))}
        found[series] = Signal(points, f"setpoints for '{series.name}'")
    if now is None:
        _warn_of_another_clock(horizon, found.items(), "setpoints")
    return found


class Schedule:
    """Params and fixed variables, over a horizon that moves on."""

    def __init__(self, horizon: Horizon, entries: Iterable[tuple[Series, Signal]]) -> None:
        self._horizon, self.entries = horizon, list(entries)
        self._option, self._awaits_first_use = "schedule", False

    @classmethod
    def read(
        cls, horizon: Horizon, given: Any, option: str, named_in: Catalogue | None = None
    ) -> "Schedule":
        """For a plant, ``named_in`` is its controller's, whose components and dates it shares."""
        entries = _entries(
            horizon, given, option, horizon.catalogue.data, named_in or horizon.catalogue
        )
        schedule = cls(horizon, entries)
        schedule._option, schedule._awaits_first_use = option, option == "schedule"
        _warn_of_another_clock(horizon, schedule.entries, option)
        _warn_of_rows_numbered_by_step(horizon, schedule.entries, option)
        return schedule

    def settings(self, now: float, preview: bool) -> Assignments:
        """Like an input, a value that starts at a sample's edge belongs to the sample after it."""
        horizon, settings = self._horizon, []
        # The first use is the controller's. A simulated plant always looks ahead.
        if self._awaits_first_use and preview:
            self._warn_of_missing_preview()
        self._awaits_first_use = False
        for series, signal in self.entries:
            ahead = np.zeros(len(series.at))
            if preview and None not in series.at:
                ahead = np.array(list(series.at)) - horizon.start
            values = signal.at(now + ahead, just_before=(ahead > 0) & (not horizon.forward))
            given = zip(series.at.values(), values.tolist(), strict=True)
            settings += [(member, number) for member, number in given if number == number]
        return settings

    def warn_if_unreached(self, end: float) -> None:
        """For a run that ends then, of the entries that neither it nor its last plan gets to."""
        horizon = self._horizon
        reach = end + horizon.edges[-1] - horizon.start
        for series, signal in self.entries:
            first = (signal.points() or ([-np.inf], []))[0][0]
            # Later ones were warned of when they were read.
            if reach < first <= horizon.start + _LATEST_FIRST_SAMPLE * horizon.sample_time:
                logger.warning(
                    "%s for '%s' begins at time %g, and the run ends at %g. Give its times in the "
                    "model's own units, or run for longer.",
                    *(self._option, series.name, first, end),
                )

    def _warn_of_missing_preview(self) -> None:
        start = self._horizon.start
        blind = [s for s, signal in self.entries if None in s.at and _changes_after(signal, start)]
        if blind:
            logger.warning(
                "The schedule changes %s, which has no time index, so a plan cannot see a change "
                "coming: it has the present value throughout. Index it by time, or set "
                "preview=False.",
                listed(blind),
            )


def throughout(series: Series, number: float) -> Assignments:
    return [(member, number) for member in series.at.values()]


def _entries(
    horizon: Horizon,
    given: Any,
    option: str,
    find: Callable[[Any, str], list[Series]],
    named_in: Catalogue,
) -> Iterator[tuple[Series, Signal]]:
    if given is None:
        return
    clock = ModelClock(units_of(horizon.time), horizon.start, _ORIGINS.get(named_in), horizon.time)
    for key, source in _sources(given, option, clock):
        is_column = isinstance(source, TableColumn)
        try:
            found = find(
                key if named_in is horizon.catalogue else named_in.name_or_key(key), option
            )
        except ValueError as error:
            if not is_column:
                raise
            if source.sheet.has_numbers(source.name):
                table = source.sheet.name if source.sheet.is_file else "the table"
                cause = _other_case(named_in.model, str(key)) or error
                raise ValueError(f"{option} has the column '{key}' in {table}. {cause}") from None
            # It is a column of remarks.
            continue
        _refuse_one_time_point(named_in, key, option)
        for series in found:
            yield series, Signal(source, f"{option} for '{key}'", series, clock)
    # A mismatch belongs to one run, and the next may be on another day.
    if clock.origin is not None and option != "mismatch":
        _ORIGINS[named_in] = clock.origin


def _sources(given: Any, option: str, clock: ModelClock) -> list[tuple[Any, Any]]:
    """Each key, with what a Signal is made from."""
    if hasattr(given, "get_data"):
        data = given.get_data()
        if hasattr(given, "get_time_points"):
            times = given.get_time_points()
        elif hasattr(given, "get_intervals"):
            times = [start for start, _ in given.get_intervals()]
        else:
            return list(data.items())
        return [(key, list(zip(times, values, strict=True))) for key, values in data.items()]
    if not is_table(given):
        items = pairs(given, option)
        if not any(_is_column_of_times(*item) for item in items):
            return items
        given = pd.DataFrame({str(key): column for key, column in items})
    if isinstance(given, pd.DataFrame) and given.columns.empty:
        return []
    try:
        sheet = Sheet(given, any_index=True)
        times = sheet.times(clock)
    except ValueError as error:
        raise ValueError(f"{option} cannot be read. {error}") from None
    if not any(map(sheet.has_numbers, sheet.columns)):
        cells = [f"{sheet.cell(name, int(sheet.is_data.argmax()))}. " for name in sheet.columns]
        raise ValueError(
            f"{option} cannot be read. {sheet.name} holds no numbers beside its times. "
            + "".join(cells[:1])
            + ("Give numbers." if sheet.is_file else "Give numbers, or for a file give the path.")
        )
    # A DataFrame's labels may be components.
    labels = {} if sheet.is_file else {str(c).strip(): c for c in given if not isinstance(c, str)}
    return [
        (labels.get(name, name_and_unit(name)[0]), TableColumn(sheet, name, times))
        for name in sheet.columns
    ]


def _other_case(model: Any, name: str) -> str:
    """It is only a hint, since ``p`` and ``P`` are often two things."""
    stem = name.partition("[*")[0]
    for component in model.component_objects((Var, Param)):
        if component.name != stem and component.name.lower() == stem.lower():
            return f"Names keep their case. Did you mean '{component.name}'?"
    return ""


def _is_column_of_times(key: Any, values: Any) -> bool:
    is_column = isinstance(values, list | np.ndarray | pd.Series | pd.Index)
    return is_column and isinstance(key, str) and key.strip().lower() == "time"


def _refuse_one_time_point(catalogue: Catalogue, key: Any, option: str) -> None:
    """In a horizon that moves on, ``w[3]`` might mean the time 3, or 3 ahead of each step."""
    members = []
    with suppress(ValueError):
        members = members_of(catalogue.model, key)
    found = catalogue.distinct(members)
    if len(members) == len(found) and (whole := next((s for s in found if len(s.at) > 1), None)):
        time = catalogue.trajectories.locate(members[0])[1][0]
        raise ValueError(
            f"{option} names '{members[0].name}', which is one time point of '{whole.name}'. Name "
            f"the whole, and give the time with the value: {{'{whole.name}': {{{time:g}: value}}}}."
        )


def _changes_after(signal: Signal, start: float) -> bool:
    if (points := signal.points()) is None:
        return signal.depends_on_time
    times, values = np.array(points)
    is_change = values != np.append(np.nan, values[:-1])
    return bool(np.any(is_change & (times > start + ROUNDING)))


def _warn_of_rows_numbered_by_step(
    horizon: Horizon, entries: Iterable[tuple[Series, Signal]], option: str
) -> None:
    """With ``x[k] == f(x[k-1], w[k])``, the value from time 0 on is ``w[1]``."""
    if not horizon.is_discrete or horizon.forward:
        return
    first_steps = list(horizon.time)[1:4]
    for series, signal in entries:
        if None not in series.at and list((signal.points() or ([], []))[0][:3]) == first_steps:
            logger.warning(
                "%s for '%s' begins at time %g. A value acts in the step after its time, so this "
                "one is for the index %g. If it is meant for the first step, count the times from "
                "%g.",
                *(option, series.name, *first_steps[:2], horizon.start),
            )


def _warn_of_another_clock(
    horizon: Horizon, entries: Iterable[tuple[Series, Signal]], option: str
) -> None:
    start, sample = horizon.start, horizon.sample_time
    suspects: dict[str, list[Series]] = {}
    for series, signal in entries:
        times = (signal.points() or ([-np.inf], []))[0]
        first, last = times[0], times[-1]
        if first > start + _LATEST_FIRST_SAMPLE * sample:
            fault = f"begins at time {first:.12g}, after {(first - start) / sample:.0f} samples"
        elif len(times) > 1 and last < start - ROUNDING:
            fault = f"ends at time {last:.12g}, before the model's start at {start:g}"
        elif len(times) > 2 and last - first < sample - ROUNDING:
            fault = f"has all its {len(times)} times within one sample of {sample:g}"
        else:
            continue
        suspects.setdefault(fault, []).append(series)
    for fault, found in suspects.items():
        logger.warning(
            "%s for %s %s. Give times on the model's clock, in its own unit and from its start.",
            *(option, listed(found), fault),
        )
