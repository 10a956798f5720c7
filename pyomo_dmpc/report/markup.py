"""Pieces of HTML. Every text is escaped here, so users' names stay text."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from numbers import Integral, Real
from typing import Any


def element(tag: str, text: Any) -> str:
    return f"<{tag}>{escape(str(text))}</{tag}>"


def table(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    rows = list(rows)
    numeric = [all(isinstance(row[i], Real) for row in rows) for i in range(len(titles))]

    def line(tag: str, cells: Sequence[Any]) -> str:
        sides = ("right" if is_number else "left" for is_number in numeric)
        pairs = zip(sides, map(_text, cells), strict=True)
        return "".join(f'<{tag} style="text-align:{s}">{escape(t)}</{tag}>' for s, t in pairs)

    body = "".join(f"<tr>{line('td', row)}</tr>" for row in rows)
    head = f"<thead><tr>{line('th', titles)}</tr></thead>"
    return f'<div style="overflow-x:auto"><table>{head}<tbody>{body}</tbody></table></div>'


def _text(cell: Any) -> str:
    if isinstance(cell, Real) and not isinstance(cell, Integral):
        return "-" if math.isnan(cell) else f"{cell:.7g}"
    return str(cell)
