"""Read a user's records over time into runs, and into pieces that have no gap."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array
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

    ``data`` is a DataFrame with ``time`` and optionally ``run``, as columns or as its index. It may
    also be a list of DataFrames, one for each run.
    """

    def __init__(self, data: Any) -> None:
        if isinstance(data, list | tuple) and data:
            parts = [_flat(part) for part in data]
            runs = [
                part.assign(run=[f"{i}/{run}" for run in part["run"]] if "run" in part else i)
                for i, part in enumerate(parts)
            ]
            self.frame = pd.concat(runs, ignore_index=True)
        else:
            self.frame = _flat(data)
        self._times = self.numbers("time")
        if faulty := np.flatnonzero(np.isnan(self._times)).tolist():
            row = faulty[0]
            raise ValueError(f"The column 'time' is empty in row {row}. Fill it, or drop the row.")
        labels = self.frame["run"] if "run" in self.frame else pd.Series(0, self.frame.index)
        self._run, self._labels = pd.factorize(labels, sort=True)
        if faulty := np.flatnonzero(self._run < 0).tolist():
            row = faulty[0]
            raise ValueError(f"The column 'run' is empty in row {row}. Fill it, or drop the row.")
        self._order = np.lexsort((self._times, self._run))
        steps = np.diff(self._times[self._order])[np.diff(self._run[self._order]) == 0]
        #: The usual time between rows, or NaN if every run has a single time.
        self.step = (
            float(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else np.nan
        )
        #: Why the latest call of ``pieces`` had to cut the runs, for a message. It may be empty.
        self.faults = ""

    def find(self, name: str) -> str | None:
        if name in self.frame:
            return name
        return next((column for column in self.frame if plain(column) == plain(name)), None)

    def columns(self, **roles: Any) -> list[list[str]]:
        """For each option, the columns that its names or components stand for."""
        found: list[list[str]] = []
        for option, keys in roles.items():
            found.append([])
            for name in names_of(keys):
                if (column := self.find(name)) is None:
                    close = get_close_matches(name, list(self.frame), n=1)
                    raise ValueError(
                        f"The data has no column '{name}' for {option}. "
                        + (f"Did you mean '{close[0]}'? " if close else "")
                        + f"Its columns are {listed(self.frame, 12)}."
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
            raise ValueError(
                f"The column 'time' repeats {times[again][row]:g}, with two values of "
                f"'{columns[column]}'. Keep one row, or tell experiments apart by a column 'run'."
            )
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
            if column in varying:
                _warn_of_spikes(column, numbers, np.concatenate([run.rows for run in runs]))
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
        cells = self.frame[column]
        if cells.dtype.kind in "Mm":
            raise ValueError(
                f"The column '{column}' holds dates or durations, whose unit is ambiguous. Convert "
                "it to numbers in the model's unit, as with (t - t.min()).dt.total_seconds()."
            )
        numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        if faulty := np.flatnonzero(~np.isfinite(numbers) & cells.notna().to_numpy()).tolist():
            row = faulty[0]
            raise ValueError(
                f"The column '{column}' holds '{cells.iloc[row]}' in row {row}. Give a finite "
                "number, or NaN where there is none."
            )
        return np.asarray(numbers)


def _warn_of_spikes(column: str, numbers: Array, rows: Any) -> None:
    """Historians write such codes as -9999 for a missing value."""
    low, high = np.nanquantile(numbers, _USUAL_RANGE)
    beyond = np.maximum(low - numbers, numbers - high) > _SPIKE * (high - low)
    # A response that starts far out comes back in steps.
    steps = np.abs(np.diff(numbers)) > _SPIKE * (high - low)
    jumps = beyond & (np.append(steps, False) | np.append(False, steps))
    if high > low and jumps.any() and np.ptp(numbers[jumps]) == 0:
        first = np.argmax(jumps)
        logger.warning(
            "The column '%s' jumps to %g in row %d, and otherwise lies between about %g and %g. "
            "If that is no measurement, replace it by NaN.",
            *(column, numbers[first], rows[first], low, high),
        )


def _between(cuts: Any, length: int) -> list[slice]:
    edges = [0, *cuts.tolist(), length]
    return [slice(*pair) for pair in pairwise(edges)]


def _flat(data: Any) -> pd.DataFrame:
    """With plain row numbers, and ``time`` and ``run`` among the columns."""
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"The data is a {type(data).__name__}. Give a DataFrame with a column 'time', or a "
            "list of them, or the result of excite() or run.to_frame()."
        )
    if data.empty:
        raise ValueError("The data has no rows. Give a DataFrame with a row for each time.")

    def standard(name: Any) -> str:
        label = str(name).strip()
        return label.lower() if label.lower() in ("time", "run") else label

    frame = data.rename(columns=standard).reset_index(drop=True)
    if faulty := frame.columns[frame.columns.duplicated()].tolist():
        column = faulty[0]
        raise ValueError(f"The data has two columns '{column}'. Rename or drop one.")
    for level, name in enumerate(map(standard, data.index.names)):
        is_time = data.index.nlevels == 1 and data.index.dtype.kind in "fMm"
        name = "time" if is_time and name != "run" else name
        if name in ("time", "run") and name not in frame:
            frame[name] = data.index.get_level_values(level)
    if "time" not in frame:
        raise ValueError(
            f"The data has no column 'time', only {listed(frame, 12)}. Give that name to the "
            "column or the index that holds it."
        )
    return frame


def _time_of(model: Any, members: list[Any]) -> Any:
    try:
        return time_set(model, members, "variable")
    except ValueError:
        return None
