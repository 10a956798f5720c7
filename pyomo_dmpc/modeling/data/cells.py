"""Numbers as people and spreadsheets write them in the cells of a table."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import date, time, timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.modeling.data.quantities import is_quantity

_EXPONENT = r"(?:[eE][+-]?\d+)?"
#: For each decimal mark, a number. Its thousands may be grouped by the other mark, or by spaces.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT
    )
    for mark, other in (".,", ",.")
}
_EMPTY = ("", "nan", "na", "n/a", "#n/a", "null", "none", "nat", "<na>")
_SWITCH = {"true": 1.0, "false": 0.0}


def tidy(cell: Any) -> Any:
    """Text without padding or typographic forms, and None for a cell that holds nothing."""
    if isinstance(cell, str):
        if not cell.isascii():
            cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
        return None if cell.strip().lower() in _EMPTY else cell.strip()
    if isinstance(cell, pd.Period):
        return cell.start_time
    is_missing = cell is pd.NA or cell is pd.NaT or (isinstance(cell, Real) and cell != cell)
    return None if is_missing else cell


def number_in(cell: Any, mark: str) -> float | None:
    """Of a tidy cell, with that decimal mark. It is None if the cell is no number."""
    if not isinstance(cell, str):
        try:
            return None if is_quantity(cell) else float(cell)
        except (TypeError, ValueError):
            return None
    if not _NUMBER[mark].fullmatch(cell):
        return _SWITCH.get(cell.lower())
    return float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", "."))


def is_number(cell: Any) -> bool:
    return any(number_in(cell, mark) is not None for mark in ".,")


def decimal_marks(cells: Iterable[Any]) -> dict[str, int]:
    """For each mark, how many tidy cells are numbers only if it is the decimal mark."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        if isinstance(cell, str):
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                votes[fits[0]] += 1
        elif isinstance(cell, float | np.floating) and not cell.is_integer():
            votes["."] += 1
    return votes


def is_status(cell: Any) -> bool:
    """Whether it is a word in place of a value, such as ``Bad``, and no mistyped number."""
    if not isinstance(cell, str) or cell.lower().lstrip("+-") in ("inf", "infinity"):
        return False
    return cell.startswith("#") or not re.search(r"\d", cell)


def is_value(cell: Any) -> bool:
    """Whether a tidy cell may be a number, a date or a duration, as opposed to a heading."""
    if isinstance(cell, str):
        return bool(re.match(r"[+-]?[.,]?\d|(?:[A-Za-z]{3,9}[.,]? ){1,2}\d{1,2}\b.*\d{4}", cell))
    return isinstance(cell, Real | date | time | timedelta) or is_quantity(cell)
