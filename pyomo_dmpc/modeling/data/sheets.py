"""The one reader of tables over time: for schedules, set points and learning."""

import logging
import re
from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.core.arrays import Array, Mask
from pyomo_dmpc.modeling.data import cells, headers, timestamps
from pyomo_dmpc.modeling.data.files import read_cells
from pyomo_dmpc.modeling.data.quantities import (
    as_declared,
    bad_value_markers,
    in_units_of,
    is_quantity,
)
from pyomo_dmpc.modeling.data.timestamps import ModelClock
from pyomo_dmpc.modeling.names import listed

logger = logging.getLogger("pyomo.dmpc")


def is_table(given: Any) -> bool:
    return isinstance(given, pd.DataFrame | str | PathLike)


class Sheet:
    """A table's cells as they were given, with ``time`` among the columns, and where each is.

    ``frame`` keeps every row of a DataFrame, also titles and empty rows; ``is_data`` tells them
    apart. An index of whole numbers counts as time only with ``any_index``.
    """

    def __init__(
        self,
        table: Any,
        any_index: bool = False,
        time: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> None:
        self._decimal, self._separator, self._place = decimal, "", "row {}"
        self._tidied: dict[str, list[Any]] = {}
        self.is_file = not isinstance(table, pd.DataFrame)
        #: What a message calls the table.
        self.name = f"'{table}'" if self.is_file else "The data"
        if not is_table(table):
            raise TypeError(
                f"The data is a {type(table).__name__}. Give a DataFrame with a column 'time', the "
                "path of a CSV file, a list of those, or the result of excite() or run.to_frame()."
            )
        if self.is_file:
            file = read_cells(table, sheet)
            self._separator, self._place = file.separator, file.place
            width = len(file.headings)
            rows = [row[:width] + [None] * (width - len(row)) for row in file.rows]
            table, any_index = pd.DataFrame(rows, columns=file.headings, dtype=object), False
            self._lines: Sequence[int] = file.lines
        else:
            self._lines = range(len(table))
        if table.empty:
            raise ValueError(f"{self.name} has no rows. Give a table with a row for each time.")
        self.is_data = np.ones(len(table), bool)
        self._name_columns(table, any_index, time)
        self._set_text_rows_aside()

    @property
    def columns(self) -> list[str]:
        """Those beside the time that have a heading, or else more than the numbers of the rows."""
        return [column for column in self.frame if column != "time" and not self._is_idle(column)]

    def place(self, row: int) -> str:
        return self._place.replace("{}", str(self._lines[row]), 1)

    def complaint(self, column: str, row: int, remedy: str) -> ValueError:
        return ValueError(f"{self.cell(column, row)}. {remedy}")

    def cell(self, column: str, row: int) -> str:
        """The start of a sentence that names it."""
        cell = self._cells(column)[row]
        heading = self._time_heading if column == "time" else column
        content = "is empty" if cell is None else f"holds '{cell}'"
        rating = ", rated as bad," if column != "time" and self._rated_bad(column)[row] else ""
        return f"The column '{heading}' {content}{rating} in {self.place(row)}"

    def has_numbers(self, column: str) -> bool:
        given = (cell for cell in self._cells(column) if cell is not None)
        return any(is_quantity(c) or cells.is_number(c) for c in given)

    def numbers(self, column: str, component: Any = None) -> tuple[Array, Mask, Mask]:
        """In the units of ``component``, with NaN for no value.

        One mask shows the words such as ``Bad``, in the cell or in a column of quality beside it.
        The other shows the markers, such as -9999. Both are NaN.
        """
        numbers, words = self._parse(column, component)
        words |= self._rated_bad(column) & ~np.isnan(numbers)
        numbers[words] = np.nan
        markers = bad_value_markers(numbers)
        numbers[markers] = np.nan
        if component is not None and self.units[column]:
            what = f"The column '{column}'"
            numbers = as_declared(numbers, self.units[column], component, what)
        return numbers, words, markers

    def readings(self, column: str, component: Any = None) -> Array:
        """As ``numbers``, for a record in which a bad value is a gap."""
        numbers, words, markers = self.numbers(column, component)
        for bad in (words, markers):
            if bad.any():
                row, more = int(bad.argmax()), bad.sum() - 1
                cell = str(self._cells(column)[row]).removesuffix(".0")
                jump = f"The column '{column}' jumps to {cell} in {self.place(row)}"
                logger.warning(
                    "%s. That marks a bad value, and counts as missing%s.",
                    self.cell(column, row) if words[row] else jump,
                    f", as do {more} more such cells" if more else "",
                )
        return numbers

    def times(self, clock: ModelClock, form: str | None = None) -> Array:
        """On that clock, and NaN in the rows that are no data."""
        rows = np.flatnonzero(self.is_data)
        given = [self._cells("time")[row] for row in rows.tolist()]
        subject = f"The column '{self._time_heading}'"
        subject += f" of {self.name}" if self.is_file else ""

        def complaint(i: int, remedy: str) -> ValueError:
            return self.complaint("time", int(rows[i]), remedy)

        if empty := [i for i, cell in enumerate(given) if cell is None]:
            raise complaint(empty[0], "Fill it, or drop the row.")
        times, unit = np.full(len(self.frame), np.nan), self.units["time"]
        typical = given[len(given) // 2] if not cells.is_value(given[0]) else given[0]
        if self.frame["time"].dtype.kind == "M":
            times[rows] = clock.from_dates(pd.DatetimeIndex(self.frame["time"].iloc[rows]), subject)
        elif timestamps.is_date(typical):
            dates = timestamps.dates_in(given, form, clock.origin, complaint)
            times[rows] = clock.from_dates(dates, subject)
        elif timestamps.is_duration(typical):
            if re.match("m+:s", unit.lower()):
                raise complaint(0, "That would be read as hours and minutes. Write it as h:mm:ss.")
            seconds = timestamps.durations_in(given, complaint)
            times[rows] = clock.from_seconds(seconds, subject, "durations")
        else:
            numbers, words = self._parse("time", clock.time)
            # A late time such as 9999 is often meant.
            if (bad := words | (bad_value_markers(numbers) & (numbers < 0))).any():
                raise self.complaint("time", int(bad.argmax()), "Give a time, or drop the row.")
            is_dated = headers.keyword(self._time_heading) in headers.DATE_NAMES
            times[rows] = clock.from_numbers(numbers[rows], unit, subject, form, is_dated)
        return times

    def _rated_bad(self, column: str) -> Mask:
        quality = headers.quality_column(list(self.frame), column)
        if quality is None:
            return np.zeros(len(self.frame), bool)
        return np.array([str(cell).lower().startswith("bad") for cell in self._cells(quality)])

    def _parse(self, column: str, component: Any) -> tuple[Array, Mask]:
        """The numbers as they stand, and which cells are words."""
        given, words = self.frame[column], np.zeros(len(self.frame), bool)
        remedy = "Give a finite number, or " + (
            "drop the row." if column == "time" else "no value."
        )
        if given.dtype.kind in "biuf":
            numbers = np.where(self.is_data, given.to_numpy(float, na_value=np.nan), np.nan)
        else:
            numbers, mark = np.full(len(given), np.nan), self._decimal_mark(column)
            for row, cell in enumerate(self._cells(column)):
                if cell is None:
                    continue
                if (number := cells.number_in(cell, mark)) is not None:
                    numbers[row] = number
                elif cells.is_status(cell):
                    words[row] = True
                elif is_quantity(cell):
                    numbers[row] = in_units_of(cell, component, f"'{column}' in {self.place(row)}")
                else:
                    raise self.complaint(column, row, remedy)
        if np.isinf(numbers).any():
            raise self.complaint(column, int(np.isinf(numbers).argmax()), remedy)
        return numbers, words

    def _decimal_mark(self, column: str) -> str:
        """From the column's own cells, or else from the whole table's."""
        if self._decimal is not None:
            return self._decimal
        votes = cells.decimal_marks(self._cells(column))
        if any(votes.values()):
            return max(votes, key=votes.__getitem__)
        for row, cell in enumerate(self._cells(column)):
            if isinstance(cell, str) and cells.number_in(cell, ".") != cells.number_in(cell, ","):
                if len(self._marks_in_use) == 1:
                    return self._marks_in_use[0]
                # Where semicolons separate the cells, a point may well group thousands.
                if "," in cell or self._separator == ";" or self._marks_in_use:
                    raise self.complaint(
                        column,
                        row,
                        "Its mark may be a decimal one, or group thousands. Say which is decimal, "
                        "with read_table(table, decimal=',') or decimal='.'.",
                    )
        return "."

    @cached_property
    def _marks_in_use(self) -> list[str]:
        texts = (cell for c in self.frame for cell in self._cells(c) if isinstance(cell, str))
        return [mark for mark, count in cells.decimal_marks(texts).items() if count]

    def _cells(self, column: str) -> list[Any]:
        """Tidy, and None in the rows that are no data."""
        if column not in self._tidied:
            given = zip(self.frame[column].tolist(), self.is_data.tolist(), strict=True)
            self._tidied[column] = [cells.tidy(cell) if kept else None for cell, kept in given]
        return self._tidied[column]

    def _is_idle(self, column: str) -> bool:
        if not column.startswith("Unnamed: "):
            return False
        return column == self.frame.columns[0] or all(c is None for c in self._cells(column))

    def _name_columns(self, table: pd.DataFrame, any_index: bool, time: str | None) -> None:
        if not (self.is_file or time):
            table = self._below_title(_with_units_in_headings(table))
        names, index = _headings(table.columns), table.index
        frame = table.set_axis(names, axis=1).reset_index(drop=True)
        if faulty := frame.columns[frame.columns.duplicated()].tolist():
            raise ValueError(f"{self.name} has two columns '{faulty[0]}'. Rename or drop one.")
        levels = _headings(index.names)
        if "run" in levels and "run" not in frame:
            frame["run"] = index.get_level_values(levels.index("run"))
        self.frame = frame
        heading = self._find_time(index, levels, any_index, time)
        self._join_date_and_time(heading)
        if heading != "time" and "time" in frame:
            raise ValueError(f"{self.name} has a column 'time' beside '{heading}'. Rename it.")
        self._time_heading = "time" if heading.startswith("Unnamed: ") else heading
        self.units = {
            "time" if name == heading else name: headers.name_and_unit(name)[1]
            for name in self.frame
        }
        self.frame, self._tidied = self.frame.rename(columns={heading: "time"}), {}

    def _below_title(self, table: pd.DataFrame) -> pd.DataFrame:
        """Pandas takes a title for the headings, and the columns beyond its cells for an index."""
        if headers.time_column([*table.columns, *table.index.names]) is not None:
            return table
        flat = table.reset_index(drop=table.index.dtype.kind != "O", allow_duplicates=True)
        top = flat.head(headers.MOST_TITLE_ROWS).to_numpy().tolist()
        row = headers.header_row(top)
        if row is None or headers.time_column(top[row]) is None:
            return table
        self.is_data[: row + 1] = False
        return flat.set_axis(top[row], axis=1)

    def _find_time(self, index: pd.Index, levels: list[str], any_index: bool, time: Any) -> str:
        """Its heading. If the index holds the times, it becomes a column."""
        names = list(self.frame)
        if time is not None:
            matches = [n for n in names + levels if time in (n, headers.name_and_unit(n)[0])]
            if not matches:
                raise ValueError(f"{self.name} has no column '{time}', only {listed(names, 12)}.")
            column = names.index(matches[0]) if matches[0] in names else None
            level = levels.index(matches[0]) if column is None else None
        else:
            column, level = headers.time_column(names), headers.time_column(levels)
        if column is not None and (time or headers.keyword(names[column]) == "time"):
            return str(names[column])
        if level is None and levels != ["run"] and index.nlevels == 1:
            last = cells.tidy(index[-1])
            is_time = index.dtype.kind in "fMm" or timestamps.is_date(last)
            level = 0 if is_time or timestamps.is_duration(last) else None
        if level is None and column is not None:
            return str(names[column])
        if level is None:
            for name in names:
                given = [cell for cell in self._cells(name) if cell is not None]
                is_first = name == names[0] and name.startswith("Unnamed: ")
                is_counter = [str(cell) for cell in given] == [str(i) for i in range(len(given))]
                is_time = bool(given) and timestamps.is_date(given[-1])
                is_time |= is_first and not is_counter
                if is_time and (not any_index or isinstance(index, pd.RangeIndex)):
                    return str(name)
            level = 0 if any_index and index.nlevels == 1 else None
        if level is None:
            raise ValueError(
                f"{self.name} has no column 'time', only {listed(names, 12)}. Give that name to "
                "the column or the index that holds it, or use read_table(table, time=)."
            )
        heading = levels[level] if levels[level] not in names else "time"
        self.frame[heading] = index.get_level_values(level)
        return heading

    def _join_date_and_time(self, heading: str) -> None:
        """Some loggers save the day and the time of day in two columns."""
        day = next((n for n in self.frame if headers.keyword(n) in ("date", "datum")), None)
        names = ("time", "zeit", "uhrzeit")
        hour = next((n for n in self.frame if headers.keyword(n) in names), heading)
        if day is None or day == hour:
            return
        pairs = list(zip(self._cells(day), self._cells(hour), strict=True))
        is_date = timestamps.is_date
        if any(is_date(d) and ":" in str(h) and not is_date(h) for d, h in pairs):
            # A workbook's day comes with midnight as its time.
            self.frame[heading] = [
                f"{str(d).removesuffix(' 00:00:00')} {h}" if is_date(d) and h is not None else h
                for d, h in pairs
            ]
            self.frame = self.frame.drop(columns=hour if heading == day else day)

    def _set_text_rows_aside(self) -> None:
        """Empty rows, notes, totals, and the rows of units or descriptions under the headings."""
        time, is_top = list(self.frame).index("time"), True
        for row, stamp in enumerate(self._cells("time")):
            if cells.is_value(stamp):
                is_top = False
            elif self.is_data[row]:
                given = [cells.tidy(cell) for cell in self.frame.iloc[row].tolist()]
                filled = [cell for cell in given if cell is not None]
                if is_top and all(isinstance(c, str) and not cells.is_number(c) for c in filled):
                    self.is_data[row] = False
                    units = headers.units_in(given, time) or []
                    self.units |= {c: u for c, u in zip(self.frame, units, strict=False) if u}
                else:
                    is_note = filled == given[:1] and not cells.is_value(filled[0])
                    is_summary = str(stamp).lower().rstrip(":") in headers.SUMMARIES
                    self.is_data[row] = bool(filled) and not (is_note or is_summary)
        self._tidied = {}
        if not self.is_data.any():
            raise ValueError(f"{self.name} has no rows. Give a table with a row for each time.")


def _with_units_in_headings(table: pd.DataFrame) -> pd.DataFrame:
    """For a DataFrame that was read with two rows of headings: names and units."""
    if table.columns.nlevels != 2:
        return table

    def joined(name: Any, unit: Any) -> Any:
        is_blank = not unit or str(unit).startswith("Unnamed: ")
        return name if is_blank else f"{name} [{str(unit).strip('[()]')}]"

    flat = table.set_axis([joined(*labels) for labels in table.columns], axis=1)
    is_index_named = table.columns.names[0] is not None and table.index.names == [None]
    return flat.rename_axis(joined(*table.columns.names)) if is_index_named else flat


def _headings(labels: Any) -> list[str]:
    """As text. One that is missing gets the name that pandas gives it."""
    names = []
    for i, label in enumerate(labels):
        name = "" if label is None or label != label else str(label).strip().lstrip("\ufeff")
        # Each value may have a column of quality beside it.
        if name.lower() in ("quality", "status") and name in names:
            name = f"{name}.{i}"
        names.append(name.lower() if name.lower() in ("time", "run") else name or f"Unnamed: {i}")
    return names
