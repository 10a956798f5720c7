"""One quantity over time, from a number, a function, pairs of time and value, or a table."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.collocation import ROUNDING
from pyomo_dmpc.modeling.data.cells import tidy
from pyomo_dmpc.modeling.data.quantities import (
    bad_value_markers,
    in_units_of,
    is_quantity,
    units_of,
)
from pyomo_dmpc.modeling.data.sheets import Sheet
from pyomo_dmpc.modeling.data.timestamps import ModelClock
from pyomo_dmpc.modeling.options import shown
from pyomo_dmpc.modeling.time.horizon import time_set
from pyomo_dmpc.modeling.time.series import Series

logger = logging.getLogger("pyomo.dmpc")

_FORMS = (
    "Give a finite number, a function of time, or finite numbers indexed by the time in the "
    "model's own units."
)


@dataclass
class TableColumn:
    """A column, with the table's times on the model's clock."""

    sheet: Sheet
    name: str
    times: Array


class Signal:
    """A number, a function of time, or values that each hold from their time until the next.

    Values and times with units are converted to those of ``series``. Dates need a ``clock``.
    """

    def __init__(
        self, given: Any, what: str, series: Series | None = None, clock: ModelClock | None = None
    ) -> None:
        self._what, self._member = what, None if series is None else series.member
        self._function: Callable[[float], Any] | None = None
        self._times = self._values = np.zeros(0)
        #: Whether it is a function of time. An expression of Params is only read anew.
        self.depends_on_time = callable(given) and not hasattr(given, "is_expression_type")
        try:
            if self.depends_on_time:
                self._function = given
            elif _can_change(given):
                in_units_of(given, self._member, "It")
                self._function = lambda _: given
            else:
                self._times, self._values = self._points_of(given, clock)
        except ValueError as error:
            raise ValueError(f"{what} cannot be read. {error}") from None

    def at(self, times: Array, just_before: Any = False) -> Array:
        """NaN before the first value."""
        if self._function is None:
            nudged = times + np.where(just_before, -ROUNDING, ROUNDING)
            return np.append(self._values, np.nan)[np.searchsorted(self._times, nudged) - 1]
        values = np.array([self._number(self._function(t), t) for t in times.tolist()])
        if not np.isfinite(values).all():
            when = times[np.argmin(np.isfinite(values))]
            raise ValueError(f"{self._what} is not finite at time {when:g}. Correct its function.")
        return values

    def times_within(self, start: float, end: float) -> Array:
        """The times strictly between these two at which a new value begins."""
        first, last = np.searchsorted(self._times, [start + ROUNDING, end - ROUNDING])
        return self._times[first:last]

    def points(self) -> tuple[list[float], list[float]] | None:
        """The times and the values, or None for a function. A constant's time is minus infinity.

        ``Signal(dict(zip(times, values)), what)`` gives the same signal again.
        """
        if self._function is not None:
            return None
        return self._times.tolist(), self._values.tolist()

    def _number(self, value: Any, time: float) -> float:
        if isinstance(value, Real):
            return float(value)
        if tidy(value) is None:
            return np.nan
        if isinstance(value, str):
            with suppress(ValueError):
                return float(value)
        what = f"{self._what} at time {time:g}" if self._function else f"Its value at time {time:g}"
        return in_units_of(value, self._member, what)

    def _points_of(self, given: Any, clock: ModelClock | None) -> tuple[Array, Array]:
        if isinstance(given, pd.Series):
            name = str(given.name)
            given = given.to_frame("value" if name.lower() in ("none", "time") else name)
        if isinstance(given, pd.DataFrame | PathLike) or (
            isinstance(given, str) and Path(given).suffix[1:].isalpha()
        ):
            sheet = Sheet(given, any_index=True)
            if len(sheet.columns) != 1:
                raise ValueError(f"It has {len(sheet.columns)} columns of values. Give one.")
            given = TableColumn(sheet, sheet.columns[0], sheet.times(clock or self._own_clock()))
        if isinstance(given, TableColumn):
            return self._from_column(given)
        if hasattr(given, "items") and not is_quantity(given):
            return self._from_pairs(list(given.items()), clock)
        if isinstance(given, list) and all(isinstance(p, tuple) and len(p) == 2 for p in given):
            return self._from_pairs(given, clock)
        number = np.nan
        if is_quantity(given):
            number = in_units_of(given, self._member, "It")
        elif np.isscalar(given) or getattr(given, "ndim", None) == 0:
            with suppress(TypeError, ValueError):
                number = float(given)
        if not np.isfinite(number):
            raise ValueError(f"It is {shown(given)[:60]}. {_FORMS}")
        return np.array([-np.inf]), np.array([number])

    def _own_clock(self) -> ModelClock:
        """It has the unit of the model's time, but no date."""
        time = None
        if self._member is not None:
            with suppress(ValueError):
                time = time_set(self._member.model(), [self._member], "quantity")
        return ModelClock(units_of(time), start=None, time=time)

    def _from_pairs(
        self, items: list[tuple[Any, Any]], clock: ModelClock | None
    ) -> tuple[Array, Array]:
        stamps = [stamp for stamp, _ in items]
        if all(isinstance(stamp, Real) and stamp == stamp for stamp in stamps):
            times = np.array(stamps, float)
        else:
            table = pd.DataFrame({"time": pd.Series(stamps, dtype=object), "value": 0})
            times = Sheet(table).times(clock or self._own_clock())
        values = np.array(
            [self._number(value, t) for t, (_, value) in zip(times.tolist(), items, strict=True)]
        )
        if faulty := np.flatnonzero(np.isinf(values)).tolist():
            raise ValueError(f"Its value at time {times[faulty[0]]:g} is infinite. {_FORMS}")
        # Someone may well have typed a large number on purpose, as to lift a limit.
        if suspect := np.flatnonzero(bad_value_markers(values) & (len(values) > 1)).tolist():
            logger.warning(
                "%s is %g at time %g, which historians write for a bad value. If it is one, leave "
                "it out.",
                *(self._what, values[suspect[0]], times[suspect[0]]),
            )
        return _in_order(times, values, lambda i: f"entry {i}")

    def _from_column(self, column: TableColumn) -> tuple[Array, Array]:
        sheet, name = column.sheet, column.name
        values, words, markers = sheet.numbers(name, self._member)
        # Unlike a gap in a record, the value that is missing here would be acted on.
        if (bad := words | markers).any():
            raise sheet.complaint(
                name,
                int(bad.argmax()),
                "That marks a bad value. Give the true number, or empty the cell to keep the value "
                "before it, as read_table(table) does."
                + ("" if words.any() else " If it is meant, give the column as {time: value}."),
            )
        return _in_order(column.times, values, sheet.place)


def _in_order(times: Array, values: Array, place: Callable[[int], str]) -> tuple[Array, Array]:
    """Sorted, and without empty or repeated entries."""
    rows = np.flatnonzero(~np.isnan(values))
    if not len(rows):
        raise ValueError(f"It holds no number. {_FORMS}")
    rows = rows[np.argsort(times[rows], kind="stable")]
    times, values = times[rows], values[rows]
    is_new = np.append(True, times[1:] != times[:-1])
    if faulty := np.flatnonzero(~is_new & (values != np.roll(values, 1))).tolist():
        i = faulty[0]
        raise ValueError(
            f"It has two values at time {times[i]:g}: {values[i - 1]:g} in {place(rows[i - 1])} "
            f"and {values[i]:g} in {place(rows[i])}. Keep one. A value holds until the next, so "
            "a step takes one row."
        )
    return times[is_new], values[is_new]


def _can_change(given: Any) -> bool:
    """Whether it is a Pyomo expression of mutable Params or of variables, which is read anew."""
    if not is_quantity(given) or not callable(given) or hasattr(given, "_get_pint_unit"):
        return False
    leaves = (*identify_mutable_parameters(given), *identify_variables(given))
    return any(not hasattr(leaf, "_get_pint_unit") for leaf in leaves)
