"""Read a user's records over time into runs, and into pieces that have no gap."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.data.cells import tidy
from pyomo_dmpc.modeling.data.headers import name_and_unit
from pyomo_dmpc.modeling.data.quantities import units_of
from pyomo_dmpc.modeling.data.sheets import Sheet
from pyomo_dmpc.modeling.data.timestamps import ModelClock
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import finite, pairs
from pyomo_dmpc.modeling.time.horizon import as_list, time_set
from pyomo_dmpc.modeling.time.series import Catalogue, members_of

logger = logging.getLogger("pyomo.dmpc")

#: A time step of more than this many usual ones is a gap: it is nearer to two than to one.
_GAP = 1.5
#: The usual range of a column lies between these quantiles, which a few bad rows cannot move.
_USUAL_RANGE = (0.02, 0.98)
#: A value that lies this many usual ranges from the rest is suspect. No noise reaches that far.
_SPIKE = 20
#: Steps may differ from the usual one by this share, as rounded time stamps make them.
_JITTER = 0.02


@dataclass
class Piece:
    """Consecutive rows of one run. ``rows`` are their positions in the user's frame."""

    run: Any
    times: Array
    values: Array
    rows: Any

    def __getitem__(self, part: Any) -> "Piece":
        return Piece(self.run, self.times[part], self.values[part], self.rows[part])


def plain(name: Any) -> str:
    """Without the index of time: ``x[1]`` for ``x[1,*]``, and ``T`` for ``T[*]``."""
    return re.sub(r"\[\*\]|,\*|\*,", "", str(name).strip())


def names_of(keys: Any) -> list[str]:
    """Names stay as they are. Components and slices give the names of their trajectories."""
    if keys is None:
        return []
    names = []
    for key in list(keys) if isinstance(keys, pd.Index) else as_list(keys):
        first: Any = next(iter(key), None) if isinstance(key, IndexedComponent_slice) else key
        if hasattr(first, "is_reference") and first.is_reference():
            first = next(iter(first.values()))
        if not hasattr(first, "model"):
            names.append(str(key))
            continue
        members = members_of(first.model(), key)
        catalogue = Catalogue(first.model(), _time_of(first.model(), members))
        names += [series.name for series in catalogue.distinct(members)]
    return names


def by_name(given: Any, names: Sequence[str], option: str, default: Any) -> Array:
    """A number for each name, from a dict that may leave some out."""
    numbers, known = np.array(np.broadcast_to(default, len(names)), float), [*map(plain, names)]
    for key, number in pairs(given, option):
        for name in names_of([key]):
            if plain(name) not in known:
                raise ValueError(f"{option} names '{name}'. It takes {listed(names, 12)}.")
            numbers[known.index(plain(name))] = finite(number, f"The {option} of '{name}'")
    return numbers


def center_of(given: Any, names: Sequence[str], values: Array) -> Array:
    """A steady state, zero by default. ``values`` has a column for each name, or for the first."""
    center = by_name(given, names, "center", np.nan)[: values.shape[1]]
    lowest, highest = values.min(axis=0), values.max(axis=0)
    is_far_from_zero = np.maximum(lowest, -highest) > highest - lowest
    if faulty := np.flatnonzero(np.isnan(center) & is_far_from_zero).tolist():
        i = faulty[0]
        raise ValueError(
            f"center lacks '{names[int(i)]}', whose data lies between {lowest[i]:g} and "
            f"{highest[i]:g}, far from the default of 0. Give its steady value in center=."
        )
    return np.nan_to_num(center)


class RecordTable:
    """A user's records over time.

    ``data`` is a table with ``time`` and optionally ``run``, as columns or as its index. It may
    also be a list of tables, one for each run. Dates and units are converted to those of the
    ``catalogue``'s model.
    """

    def __init__(self, data: Any, catalogue: Catalogue | None = None) -> None:
        is_list = isinstance(data, list | tuple) and len(data) > 0
        self._sheets = [Sheet(part) for part in (data if is_list else [data])]
        self._catalogue = catalogue
        self._numbers: dict[str, Array] = {}
        self._checked_for_spikes: set[str] = set()
        time = None if catalogue is None else catalogue.time
        clock = ModelClock(units_of(time), time=time, is_relative=True)
        parts = [s.frame.assign(time=s.times(clock)) for s in self._sheets]
        for i, (sheet, part) in enumerate(zip(self._sheets, parts, strict=True)):
            if "run" in part:
                part["run"] = _run_labels(sheet)
            if is_list:
                part["run"] = [f"{i}/{run}" for run in part["run"]] if "run" in part else i
        self._cells = pd.concat(parts, ignore_index=True)
        self._require_same_units("time", is_converted=bool(clock.unit))
        self._times = self._cells["time"].to_numpy(float)
        rows = np.flatnonzero(~np.isnan(self._times))
        self._run = np.full(len(self._times), -1)
        labels = self._cells.get("run", pd.Series(0, self._cells.index))
        self._run[rows], self._labels = pd.factorize(labels.iloc[rows], sort=True)
        self._order = rows[np.lexsort((self._times[rows], self._run[rows]))]
        steps = np.diff(self._times[self._order])[np.diff(self._run[self._order]) == 0]
        #: The usual time between rows, or NaN if every run has a single time.
        self.step = (
            float(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else np.nan
        )
        #: Why the latest call of ``pieces`` had to cut the runs, for a message. It may be empty.
        self.faults = ""

    @property
    def frame(self) -> pd.DataFrame:
        """All rows, with numbers in the columns of which every cell is one."""
        frame = self._cells.copy()
        for column in frame.select_dtypes(exclude="number"):
            with suppress(ValueError):
                parsed = [sheet.numbers(column) for sheet in self._sheets if column in sheet.frame]
                if column != "run" and not any(words.any() for _, words, _ in parsed):
                    frame[column] = np.concatenate([numbers for numbers, _, _ in parsed])
        return frame

    def find(self, name: str) -> str | None:
        if name in self._cells:
            return name
        for spelling in (plain, lambda column: plain(name_and_unit(column)[0])):
            if found := [column for column in self._cells if spelling(column) == plain(name)]:
                return str(found[0])
        return None

    def columns(self, **roles: Any) -> list[list[str]]:
        """For each option, the columns that its names or components stand for."""
        found: list[list[str]] = []
        for option, keys in roles.items():
            found.append([])
            for name in names_of(keys):
                if (column := self.find(name)) is None:
                    close = get_close_matches(name, list(self._cells), n=1)
                    raise ValueError(
                        f"The data has no column '{name}' for {option}. "
                        + (f"Did you mean '{close[0]}'? " if close else "")
                        + f"Its columns are {listed(self._cells, 12)}."
                    )
                if any(column in role for role in found):
                    raise ValueError(f"The column '{column}' is listed twice. Give it one role.")
                found[-1].append(column)
        return found

    def runs(self, columns: Sequence[str]) -> list[Piece]:
        """In the order of time, without repeated rows. NaN stays."""
        order = self._order
        values = np.column_stack([self.numbers(column) for column in columns])[order]
        times, run = self._times[order], self._run[order]
        again = np.append(False, (np.diff(times) == 0) & (np.diff(run) == 0))
        ours, theirs = values[again], values[np.flatnonzero(again) - 1]
        differs = (ours != theirs) & ~(np.isnan(ours) & np.isnan(theirs))
        if faulty := np.argwhere(differs).tolist():
            row, column = faulty[0]
            second = np.flatnonzero(again)[row]
            raise ValueError(
                f"The column 'time' repeats {times[second]:g}, with two values of "
                f"'{columns[column]}', in {self._place(order[second - 1])} and "
                f"{self._place(order[second])}. Keep one row, or tell experiments apart by a "
                "column 'run'."
            )
        for name, numbers in zip(columns, values[~again].T, strict=True):
            self._warn_of_spikes(name, numbers, order[~again])
        whole, run = Piece(None, times, values, order)[~again], run[~again]
        pieces = [whole[part] for part in _between(np.flatnonzero(np.diff(run)) + 1, len(run))]
        for piece, label in zip(pieces, self._labels, strict=True):
            piece.run = label
        return pieces

    def _cut_at_gaps(self, run: Piece) -> list[Piece]:
        cuts = np.flatnonzero(np.diff(run.times) > _GAP * self.step) + 1
        return [run[part] for part in _between(cuts, len(run.times))]

    def pieces(self, columns: Sequence[str], varying: Sequence[str] = ()) -> list[Piece]:
        """The runs, cut at each gap and each row with NaN. ``varying`` may not be constant."""
        runs, pieces, gaps = self.runs(columns), [], 0
        values = np.vstack([run.values for run in runs])
        for column, numbers in zip(columns, values.T, strict=True):
            if np.isnan(numbers).all():
                raise ValueError(
                    f"The column '{column}' holds no number. Fill it, or leave it out."
                )
            spread = np.nanmax(numbers) - np.nanmin(numbers)
            if column in varying and spread <= settings.NOISE_IN_DATA * np.nanmax(np.abs(numbers)):
                raise ValueError(
                    f"The column '{column}' is constant at {np.nanmax(numbers):g}, so the data "
                    "says nothing about it. Vary it in the experiment, or leave it out."
                )
        for run in runs:
            parts = self._cut_at_gaps(run)
            gaps += len(parts) - 1
            for part in parts:
                whole = np.asarray(~np.isnan(part.values).any(axis=1))
                stretches = _between(np.flatnonzero(np.diff(whole)) + 1, len(whole))
                pieces += [part[stretch] for stretch in stretches if whole[stretch.start]]
        holes = zip(columns, np.isnan(values).sum(axis=0), strict=True)
        faults = [f"'{column}' is NaN in {count} rows" for column, count in holes if count]
        if gaps:
            faults.append(f"'time' has {gaps} gaps")
        self.faults = ", ".join(faults)
        if self.faults:
            logger.warning("The data is cut where it is incomplete: %s.", self.faults)
        return pieces

    def too_little(self, what: str) -> ValueError:
        cause = f" It is cut because {self.faults}." if self.faults else ""
        return ValueError(f"The data has {what}.{cause} Give more complete data.")

    def whole_rows(self, duration: float) -> int | None:
        """The number of time steps in ``duration``; None if that is no whole number."""
        rows = duration / self.step
        return round(rows) if rows > 0.5 and abs(rows / round(rows) - 1) <= _JITTER else None

    def require_even(self, pieces: Sequence[Piece]) -> None:
        for piece in pieces:
            if faulty := np.flatnonzero(
                np.abs(np.diff(piece.times) / self.step - 1) > _JITTER
            ).tolist():
                i = faulty[0]
                raise ValueError(
                    f"The column 'time' is uneven: it goes from {piece.times[i]:g} to "
                    f"{piece.times[i + 1]:g}, and its usual step is {self.step:g}. Resample the "
                    "data on an even grid."
                )

    def numbers(self, column: str) -> Array:
        """NaN for a word such as ``Bad``, and for a marker such as -9999."""
        if column not in self._numbers:
            component = self._component(column)
            self._require_same_units(column, is_converted=bool(units_of(component)))
            self._numbers[column] = np.concatenate(
                [
                    sheet.readings(column, component)
                    if column in sheet.frame
                    else np.full(len(sheet.frame), np.nan)
                    for sheet in self._sheets
                ]
            )
        return self._numbers[column]

    def _component(self, column: str) -> Any:
        with suppress(ValueError):
            if self._catalogue is not None:
                return self._catalogue.one(name_and_unit(column)[0]).member
        return None

    def _require_same_units(self, column: str, is_converted: bool) -> None:
        units = sorted({sheet.units.get(column, "") for sheet in self._sheets} - {""})
        if len(units) > 1 and not is_converted:
            raise ValueError(
                f"The tables give the column '{column}' in {listed(units)}. Give it in one unit."
            )

    def cell(self, column: str, row: int) -> str:
        """A sentence on what the user has written there, without its full stop."""
        sheet, own = self._locate(row)
        return sheet.cell(column, own) if column in sheet.frame else f"{sheet.name} lacks it"

    def _place(self, row: int) -> str:
        sheet, own = self._locate(row)
        return sheet.place(own)

    def _locate(self, row: int) -> tuple[Sheet, int]:
        """From a row of all tables together, to its table and its row there."""
        for sheet in self._sheets:
            if row < len(sheet.frame):
                break
            row -= len(sheet.frame)
        return sheet, row

    def _warn_of_spikes(self, column: str, numbers: Array, rows: Any) -> None:
        """A historian's code for a missing value need not be one of the usual ones."""
        if column in self._checked_for_spikes or np.isnan(numbers).all():
            return
        self._checked_for_spikes.add(column)
        low, high = np.nanquantile(numbers, _USUAL_RANGE)
        beyond = np.maximum(low - numbers, numbers - high) > _SPIKE * (high - low)
        # A response that starts far out comes back in steps.
        steps = np.abs(np.diff(numbers)) > _SPIKE * (high - low)
        jumps = beyond & (np.append(steps, False) | np.append(False, steps))
        if high > low and jumps.any() and np.ptp(numbers[jumps]) == 0:
            first = np.argmax(jumps)
            logger.warning(
                "The column '%s' jumps to %g in %s, and otherwise lies between about %g and %g. "
                "If that is no measurement, replace it by NaN.",
                *(column, numbers[first], self._place(rows[first]), low, high),
            )


def _run_labels(sheet: Sheet) -> pd.Series:
    """Numbers where they all are, so that run 10 of a file comes after run 9."""
    labels = sheet.frame["run"].map(tidy).where(sheet.is_data)
    if faulty := np.flatnonzero(labels.isna() & sheet.is_data).tolist():
        raise sheet.complaint("run", faulty[0], "Fill it, or drop the row.")
    with suppress(ValueError, TypeError):
        if sheet.is_file:
            return pd.to_numeric(labels)
    return labels


def _between(cuts: Any, length: int) -> list[slice]:
    edges = [0, *cuts.tolist(), length]
    return [slice(*pair) for pair in pairwise(edges)]


def _time_of(model: Any, members: list[Any]) -> Any:
    try:
        return time_set(model, members, "variable")
    except ValueError:
        return None
