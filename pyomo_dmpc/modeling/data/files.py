"""Split a CSV file or a workbook into cells, whatever its encoding and its separator."""

import codecs
import csv
import io
import re
from dataclasses import dataclass
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

from pyomo_dmpc.modeling.data.cells import tidy
from pyomo_dmpc.modeling.data.headers import MOST_TITLE_ROWS, header_row
from pyomo_dmpc.modeling.names import listed

#: The comma comes late, since a file with another separator may have decimal commas.
_SEPARATORS = "\t;|, "
_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass
class FileCells:
    """A file's headings, and the rows below them with their numbers in the file."""

    headings: list[Any]
    rows: list[list[Any]]
    lines: list[int]
    #: How a message names a row, with ``{}`` for its number.
    place: str
    separator: str = ""


def read_cells(path: str | PathLike[str], sheet: str | None = None) -> FileCells:
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read '{path}': {error.strerror}. Check the path.") from None
    if content.startswith(_OLD_WORKBOOK):
        raise ValueError(f"'{path}' is an old or locked workbook. Save it as .xlsx or as CSV.")
    if content.startswith(_ZIP):
        return _from_workbook(content, str(path), sheet)
    return _from_text(_decoded(content), str(path))


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if 0 in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _from_text(text: str, path: str) -> FileCells:
    # Old programs end a file with Ctrl-Z, and a logger that lost power leaves zeros.
    text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a\0"))
    for separator in _SEPARATORS:
        source = re.sub(r"(?m)^ +| +$", "", text) if separator == " " else text
        reader = csv.reader(io.StringIO(source), delimiter=separator, skipinitialspace=True)
        numbered = ((reader.line_num, row) for row in reader)
        try:
            top = list(islice(numbered, MOST_TITLE_ROWS))
            header = header_row([_whole_names(row, separator) for _, row in top])
            if header is None:
                continue
            body = [*top[header + 1 :], *numbered]
        except csv.Error as error:
            raise ValueError(
                f"Line {reader.line_num} of '{path}' is no CSV: {error}. Check its quotes."
            ) from None
        headings = _whole_names(top[header][1], separator)
        body = [(line, row) for line, row in body if row and not row[0].startswith("# ")]
        for line, row in body:
            if any(cell.strip() for cell in row[len(headings) :]):
                raise ValueError(
                    f"Line {line} of '{path}' has {len(row)} cells, and the headings are "
                    f"{len(headings)}. Name every column, and quote cells that hold '{separator}'."
                )
            # The rows that an open quote has swallowed would be lost in silence.
            if re.search(rf"\n\d.*{re.escape(separator)}", row[-1]):
                raise ValueError(f"A quote is open up to line {line} of '{path}'. Close it.")
        lines, rows = [line for line, _ in body], [row for _, row in body]
        return FileCells(headings, rows, lines, f"line {{}} of '{path}'", separator)
    raise _no_table(path)


def _whole_names(row: list[str], separator: str) -> list[str]:
    """A heading such as ``x[1,2]`` is one cell, even if nobody has quoted it."""
    cells: list[str] = []
    for i, cell in enumerate(row):
        is_open = cells and cells[-1].count("[") > cells[-1].count("]")
        if is_open and any("]" in later for later in row[i:]):
            cells[-1] += separator + cell
        else:
            cells.append(cell)
    return cells


def _from_workbook(content: bytes, path: str, sheet: str | None) -> FileCells:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise ImportError(
            f"Reading '{path}' needs openpyxl. Run 'pip install openpyxl', or save it as CSV."
        ) from None
    try:
        pages = load_workbook(io.BytesIO(content), data_only=True).worksheets
    except Exception as error:
        # A damaged archive fails in zipfile, in the XML parser or in openpyxl.
        raise ValueError(f"'{path}' is no .xlsx workbook: {error}. Save it again.") from None
    if sheet is not None and sheet not in (titles := [page.title for page in pages]):
        raise ValueError(f"'{path}' has no sheet '{sheet}'. It has {listed(titles)}.")
    found = {}
    for page in pages:
        rows = [list(row) for row in page.iter_rows(min_row=1, values_only=True)]
        header = header_row(rows) if sheet in (None, page.title) else None
        if header is not None and any(tidy(c) is not None for r in rows[header + 1 :] for c in r):
            lines = list(range(header + 2, len(rows) + 1))
            place = f"row {{}} of sheet '{page.title}' in '{path}'"
            found[page.title] = FileCells(rows[header], rows[header + 1 :], lines, place)
    if len(found) > 1:
        raise ValueError(
            f"'{path}' has tables in the sheets {listed(found)}. Choose one with "
            f"read_table(path, sheet='{next(iter(found))}')."
        )
    if not found:
        raise _no_table(path)
    return next(iter(found.values()))


def _no_table(path: str) -> ValueError:
    return ValueError(
        f"'{path}' holds no table. Give it a row of headings, such as 'time,level', and below "
        "that a row for each time."
    )
