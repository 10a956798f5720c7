"""Find the row that names a table's columns, and the units that it or the next row gives."""

import re
from collections.abc import Sequence
from itertools import islice
from typing import Any

from pyomo_dmpc.modeling.data.cells import is_value, tidy

#: Headings that promise dates, and all headings of time, in lower case and without separators.
DATE_NAMES = ("timestamp", "datetime", "date", "datum", "zeitstempel")
_TIME_NAMES = ("time", *DATE_NAMES, "zeit", "uhrzeit", "elapsedtime", "elapsed")
#: What a spreadsheet writes in the column of times, in a row that sums up the others.
SUMMARIES = ("total", "sum", "summe", "mean", "average", "min", "minimum", "max", "maximum")
#: Titles and notes above a table take fewer rows than this.
MOST_TITLE_ROWS = 200
#: Under a heading, longer text is a description of the column and no unit.
_LONGEST_UNIT = 14


def name_and_unit(heading: str) -> tuple[str, str]:
    """Of ``level [cm]`` or ``level (cm)``. Without the space, ``x[a]`` is an index and no unit."""
    found = re.fullmatch(r"(.+?)(?:\s+\[([^\[\]]*)\]|\s*\((.*)\))", heading)
    found = found or re.fullmatch(r"(?i)(time)\s*(?:\[([a-z]+)\]|[_/ ]\s*(m?s|min|h|d))", heading)
    return (found[1], (found[2] or found[3] or "").strip()) if found else (heading, "")


def keyword(heading: Any) -> str:
    """``timestamp`` for ``Time_Stamp (UTC)``."""
    return re.sub(r"[\s_/-]", "", name_and_unit(str(tidy(heading)))[0]).lower()


def time_column(headings: Sequence[Any]) -> int | None:
    """The position of the likeliest heading of time. ``T`` is a temperature, and only ``t`` is."""
    if exact := [i for i, heading in enumerate(headings) if str(heading).strip() == "time"]:
        return exact[0]
    words = [keyword(heading) if isinstance(heading, str) else "" for heading in headings]
    if name := next((name for name in _TIME_NAMES if name in words), None):
        return words.index(name)
    bare = [name_and_unit(str(heading).strip())[0] for heading in headings]
    return bare.index("t") if "t" in bare else None


def quality_column(headings: Sequence[str], column: str) -> str | None:
    """The heading under which a historian rates the values of ``column``, as Good or Bad.

    That is the next such heading, if it names this column or none.
    """
    own = keyword(column).replace("[*]", "")
    for heading in headings[headings.index(column) + 1 :]:
        found = re.fullmatch(r"(.*?)\.?(?:quality|status)(?:\.\d+)?", keyword(heading))
        if found and found[1].replace("[*]", "") in ("", own):
            return heading
    return None


def header_row(rows: Sequence[Sequence[Any]]) -> int | None:
    """The last row that names a time before the values begin; a title may say ``Date`` too.

    If no row does, it is the first of the rows of text just above the values.
    """
    top = [[tidy(cell) for cell in row] for row in islice(rows, MOST_TITLE_ROWS)]
    filled = [[cell for cell in row if cell is not None] for row in top]
    header, column = None, 0
    for i, row in enumerate(top):
        if header is not None and column < len(row) and is_value(row[column]):
            return header
        if len(filled[i]) > 1 and (found := time_column(row)) is not None:
            header, column = i, found
    for i, cells in enumerate(filled):
        if i and len(cells) > 1 and is_value(cells[0]):
            first = i
            while first and _may_be_headings(top[first - 1], len(cells)):
                first -= 1
            return first if first < i else header
    return header


def _may_be_headings(row: Sequence[Any], width: int) -> bool:
    """The column of times may lack its heading."""
    cells = [cell for cell in row if cell is not None]
    is_wide = len(cells) >= width or (len(cells) == width - 1 and row[0] is None)
    return is_wide and not is_value(cells[0])


def units_in(row: Sequence[Any], time: int) -> list[str] | None:
    """The units in a row of text under the headings, or None if it describes the columns."""
    texts = [re.sub(r"^[\[(](.*)[\])]$", r"\1", str(cell or "")).strip() for cell in row]
    if any(len(text) > _LONGEST_UNIT for i, text in enumerate(texts) if i != time):
        return None
    return ["" if text == "-" else text for text in texts]
