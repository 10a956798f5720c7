"""From dates, durations and day numbers to the time of a model."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, time, timedelta
from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.core.arrays import Array

logger = logging.getLogger("pyomo.dmpc")

DATE_FORMS = ("day first", "month first", "year first", "day numbers", "unix", "none")

_DAY = 86400.0
#: These need no pint.
_SECONDS = {
    name: seconds
    for seconds, names in {
        1e-3: "ms msec millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        _DAY: "d day days",
        7 * _DAY: "week weeks",
        365.25 * _DAY: "a yr year years",
    }.items()
    for name in names.split()
}
#: The years from 1990 to 2070, in seconds of Unix time. Numbers outside are taken for no dates.
_ERA = (6.3e8, 3.2e9)
#: A spreadsheet's number of 1 January 1970.
_UNIX_DAY = 25569
#: As a share of a day, a time of day has at least so many decimals. Typed times have fewer.
_DECIMALS_OF_DAYS = 4
_NUMERIC_DATE = re.compile(r"(\d{1,4})([./-])(\d{1,2})\2(\d{1,4})\.?,?(?!\d)(.*)")
_NAMED_MONTH = re.compile(r"(?i)\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b")
_DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_OFFSET = re.compile(r":\d\d(?:\.\d+)?(?: ?[AaPp][Mm])? ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$")
_HOURS_FROM_UTC = re.compile(r" ?\(?(?:UTC|GMT) ?([+-])(\d\d?):?(\d\d)?\)?$")
_ZONE_NAME = re.compile(r" (?!UTC|GMT)([A-Z]{3,5})$")

#: Makes the error for the cell at a position, from what is wrong with it and the remedy.
Complaint = Callable[[int, str], ValueError]


@dataclass
class ModelClock:
    """A model's time, with its ``unit`` if that is known.

    The date ``origin`` is the time ``start``. The first table with dates sets it, so that all
    tables of one controller agree. Without a ``start``, dates have no place on the clock.
    """

    unit: str = ""
    start: float | None = 0.0
    origin: pd.Timestamp | None = None
    #: The model's set of times, for values that carry their own units.
    time: Any = None
    #: Whether only the differences of times matter, as in data for learning.
    is_relative: bool = False

    def from_seconds(self, seconds: Array, subject: str, kind: str) -> Array:
        if (length := seconds_in(self.unit)) is None:
            known = f"the unknown unit '{self.unit}'" if self.unit else "no unit"
            raise ValueError(
                f"{subject} holds {kind}, but the model's time has {known}. Give numbers in "
                "the model's own units, or declare the unit, as in ContinuousSet(..., "
                "doc='[min]'), or convert the table with read_table(table, time_unit='min')."
            )
        return np.asarray(seconds / length)

    def from_dates(self, dates: pd.DatetimeIndex, subject: str) -> Array:
        if self.start is None:
            raise ValueError(
                f"{subject} holds dates, and the date of the model's start is not known. Give "
                "numbers in the model's own units, as from read_table(table, time_unit=, start=)."
            )
        first = dates.min()
        origin = first if self.origin is None else self.origin
        if (origin.tz is None) != (dates.tz is None):
            raise ValueError(
                f"{subject} begins at {first}, and the model's start is at {origin}. Give a time "
                "zone to both or to neither."
            )
        seconds = np.asarray((dates - origin) / pd.Timedelta(seconds=1), float)
        times = self.start + self.from_seconds(seconds, subject, "dates")
        if first < origin and not self.is_relative:
            logger.warning(
                "%s begins at %s, but an earlier table has made %s the time %g. To choose another "
                "start, read each table with read_table(table, time_unit=, start=).",
                *(subject, first, origin, self.start),
            )
        self.origin = origin
        return times

    def from_numbers(
        self, numbers: Array, unit: str, subject: str, form: str | None, promises_dates: bool
    ) -> Array:
        """``unit`` is what the table says. Numbers that can hardly be other are read as dates."""
        if form not in ("day numbers", "unix", "none"):
            form = self._guessed_form(numbers, unit, subject, promises_dates)
        if form == "none":
            own, length = seconds_in(unit), seconds_in(self.unit)
            if unit and length and not own:
                logger.warning(
                    "%s is in '%s', which is no known unit of time, and is taken to be in %s. "
                    "Write its unit as s, min, h or d.",
                    *(subject, unit, self.unit),
                )
            return numbers * own / length if own and length and own != length else numbers
        if form == "unix":
            seconds = numbers / _per_second(numbers)
        else:
            seconds = _whole_seconds(numbers) - _UNIX_DAY * _DAY
        dates = pd.to_datetime(np.round(seconds * 1e6).astype(np.int64), unit="us")
        has_zone = self.origin is not None and self.origin.tz is not None
        if has_zone and form == "unix":
            dates = dates.tz_localize("UTC")
        return self.from_dates(dates, subject)

    def _guessed_form(self, numbers: Array, unit: str, subject: str, promises_dates: bool) -> str:
        low, high = numbers.min(), numbers.max()
        # A model may count its own time from 1970 or 1900.
        if self.start is None or self.start > low / 2:
            return "none"
        per_second, length = _per_second(numbers), seconds_in(self.unit)
        if _ERA[0] < low / per_second and high / per_second < _ERA[1]:
            if length is None or (self.is_relative and length * per_second == 1):
                return "none"
            form, name = "unix", "Unix time"
        else:
            first, last = (np.array([low, high]) - _UNIX_DAY) * _DAY
            if not _ERA[0] < first <= last < _ERA[1] or seconds_in(unit) not in (None, _DAY):
                return "none"
            decimals = _decimals(numbers)
            if not (promises_dates or decimals):
                return "none"
            form, name = "day numbers", "a spreadsheet's day numbers"
            if length is None or not (promises_dates or decimals >= _DECIMALS_OF_DAYS):
                logger.warning(
                    "%s begins at %.12g, and is taken for the model's own time. If it holds %s, "
                    "convert it with read_table(table, time_unit=, dates='day numbers').",
                    *(subject, low, name),
                )
                return "none"
        logger.warning(
            "%s begins at %.12g, so it is read as %s. To confirm that, use read_table(table, "
            "time_unit='%s', dates='%s'), or dates='none' for plain numbers.",
            *(subject, low, name, self.unit, form),
        )
        return form


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(unit.strip().rstrip(".").lower())


def is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        has_month = _NAMED_MONTH.search(cell) and len(re.findall(r"\d+", cell)) > 1
        return bool(has_month or _NUMERIC_DATE.fullmatch(cell) or re.match(r"\d{8}T\d", cell))
    return isinstance(cell, date | np.datetime64)


def is_duration(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_DURATION.fullmatch(cell))
    return isinstance(cell, time | timedelta | np.timedelta64)


def durations_in(cells: Sequence[Any], complaint: Complaint) -> Array:
    """In seconds. As in ISO 8601, ``01:30`` is an hour and a half."""
    seconds = np.zeros(len(cells))
    for i, cell in enumerate(cells):
        if not is_duration(cell):
            raise complaint(i, "Give a duration such as 01:30:00, as in the other rows.")
        if parts := isinstance(cell, str | time) and _DURATION.fullmatch(str(cell)):
            numbers = [float((part or "0").replace(",", ".")) for part in parts.groups()]
            seconds[i] = np.dot(numbers, [_DAY, 3600, 60, 1])
            if i and seconds[i - 1] - seconds[i] > _DAY / 2 and seconds[i - 1] < _DAY:
                raise complaint(i, "That may be on the next day. Give each time its date.")
        else:
            seconds[i] = pd.Timedelta(cell) / pd.Timedelta(seconds=1)
    return seconds


def dates_in(
    cells: Sequence[Any], form: str | None, origin: pd.Timestamp | None, complaint: Complaint
) -> pd.DatetimeIndex:
    """In UTC if they have time zones. The order of day and month must follow from the cells."""
    for i, cell in enumerate(cells):
        if not is_date(cell):
            raise complaint(i, "Give a date such as 2026-01-31 08:00, or drop the row.")
    texts, zoned = _with_plain_zones(cells, complaint)
    parts = [_NUMERIC_DATE.fullmatch(text) for text in texts]
    short = next((part for part in parts if part and len(part[1]) <= 2), None)
    orders = ["day first", "month first"]
    if short is None:
        orders = ["year first"]
    elif form in DATE_FORMS[:3]:
        orders = [str(form)]
    elif short[2] == ".":
        # No country writes the month first with dots.
        orders = ["day first"]
    elif short[2] == "-" and len(short[4]) <= 2:
        orders.append("year first")
    readings = [
        _parsed([_iso(part, order) if part else t for t, part in zip(texts, parts, strict=True)])
        for order in orders
    ]
    readings = [dates if zoned else dates.tz_localize(None) for dates in readings]
    valid = [dates for dates in readings if not dates.hasnans]
    if not valid:
        missing = min((dates.isna() for dates in readings), key=np.sum)
        raise complaint(int(missing.argmax()), "Give a date such as 2026-01-31 08:00.")
    if all(dates.equals(valid[0]) for dates in valid):
        return valid[0]
    # Within one day, the order makes no difference to the time since the first row.
    if all((dates - dates[0]).equals(valid[0] - valid[0][0]) for dates in valid):
        for dates in valid:
            if origin is None or dates.min().date() == origin.date():
                return dates
    raise complaint(
        int(np.argmax(valid[0] != valid[-1])),
        "The day or the month may come first. Write dates as 2026-01-31, or use "
        "read_table(table, time_unit=, dates='day first') or dates='month first'.",
    )


def _with_plain_zones(cells: Sequence[Any], complaint: Complaint) -> tuple[list[str], bool]:
    """The cells as text, and whether they have offsets. A name such as CST has several."""
    texts = [re.sub(r"(:\d\d),(\d)", r"\1.\2", str(cell)) for cell in cells]
    # By UTC+1 people mean an hour ahead, and dateutil an hour behind.
    texts = [
        _HOURS_FROM_UTC.sub(lambda found: f"{found[1]}{int(found[2]):02}:{found[3] or '00'}", text)
        for text in texts
    ]
    zones = [
        name[1] if (name := _ZONE_NAME.search(text)) else bool(_OFFSET.search(text))
        for text in texts
    ]
    if faulty := [i for i, zone in enumerate(zones) if zone != zones[0]]:
        raise complaint(
            faulty[0], "Its time zone is not that of the first row. Give all an offset, as +01:00."
        )
    return [_ZONE_NAME.sub("", text) for text in texts], zones[0] is True


def _iso(part: re.Match[str], order: str) -> str:
    first, _, second, third, rest = part.groups()
    if len(first) > 2 or order == "year first":
        year, month, day = first, second, third
    else:
        year, month, day = (
            (third, second, first) if order == "day first" else (third, first, second)
        )
    # The fallback on dateutil would swap a month of 13 with the day.
    if int(month) > 12:
        return ""
    return f"{int(year) + (2000 if len(year) <= 2 else 0)}-{int(month):02}-{int(day):02}{rest}"


def _parsed(texts: list[str]) -> pd.DatetimeIndex:
    dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    if dates.hasnans and all(texts):
        dates = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")
    return dates


def _per_second(numbers: Array) -> float:
    """Unix time comes in seconds, or in thousandths, millionths or billionths of one."""
    return next((rate for rate in (1e9, 1e6, 1e3) if numbers.min() > _ERA[0] * rate), 1.0)


def _decimals(days: Array) -> int:
    """How many were saved. A float has about ten to spare for a day number."""
    return next((n for n in range(10) if np.abs(np.round(days, n) - days).max() < 1e-10), 10)


def _whole_seconds(days: Array) -> Array:
    """Undoes the rounding of day numbers, which would make a change come a sample late."""
    seconds, error = days * _DAY, _DAY * (10.0 ** -_decimals(days) / 2 + 1e-10)
    for step in (60, 1, 1e-3):
        if np.abs((rounded := np.round(seconds / step) * step) - seconds).max() <= error:
            return np.asarray(rounded)
    return np.asarray(seconds)
