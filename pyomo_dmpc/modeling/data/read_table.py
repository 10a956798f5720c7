"""The table reader as users call it, to settle what a table leaves open."""

from typing import Any

import pandas as pd

from pyomo_dmpc.modeling.data import headers, timestamps
from pyomo_dmpc.modeling.data.sheets import Sheet
from pyomo_dmpc.modeling.data.timestamps import ModelClock
from pyomo_dmpc.modeling.options import one_of, shown


def read_table(
    table: Any,
    time_unit: str | None = None,
    *,
    time: str | None = None,
    start: Any = None,
    dates: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV file, a workbook or a DataFrame into numbers, with the column ``time``.

    Whatever takes a table also takes its path. This is for what the table itself leaves open. In
    the result, a word such as ``Bad`` and a marker such as -9999 are NaN, with a warning.

    Parameters
    ----------
    table : path or DataFrame
    time_unit : str, optional
        The unit of the model's time, such as ``"min"``. Dates and durations need it.
    time : str, optional
        The column of times, if its heading does not say so.
    start : str or datetime, optional
        The date of time 0. By default it is the earliest in the table.
    dates : str, optional
        ``"day first"``, ``"month first"``, ``"year first"``, ``"day numbers"`` of a spreadsheet,
        ``"unix"``, or ``"none"`` for numbers that only look like dates.
    decimal : str, optional
        ``"."`` or ``","``.
    sheet : str, optional
        The sheet of a workbook that has several tables.
    """
    if time_unit is not None and timestamps.seconds_in(str(time_unit)) is None:
        raise ValueError(f"time_unit is {shown(time_unit)}. Give 'ms', 's', 'min', 'h' or 'd'.")
    if dates is not None:
        one_of(dates, timestamps.DATE_FORMS, "dates")
    if decimal is not None:
        one_of(decimal, (".", ","), "decimal")
    clock = ModelClock(str(time_unit or ""))
    if start is not None:
        if not timestamps.is_date(start) or (isinstance(start, str) and not start[:4].isdigit()):
            raise ValueError(f"start is {shown(start)}. Give a date such as '2026-01-31 08:00'.")
        clock.origin, clock.is_relative = pd.Timestamp(start), True
    source = Sheet(table, time=time, decimal=decimal, sheet=sheet)
    unit = "" if time_unit else source.units["time"]
    found = {
        f"time [{unit}]" if timestamps.seconds_in(unit) else "time": source.times(clock, dates)
    }
    for column in source.columns:
        name, unit = headers.name_and_unit(column)[0], source.units[column]
        is_numeric = column != "run" and source.has_numbers(column)
        values = source.readings(column) if is_numeric else source.frame[column].to_numpy()
        found[f"{name} [{unit}]" if unit else column] = values
    return pd.DataFrame(found)[source.is_data].reset_index(drop=True)
