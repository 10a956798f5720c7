"""What the ``dmpc`` command shows. Names from the user's model are never read as markup."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

#: About a screenful. Further subsystems are only counted, unless details are asked for.
_MOST_ROWS = 24


def show_table(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    rows = list(rows)
    for number, title in enumerate(titles):
        numeric = all(isinstance(row[number], int | float) for row in rows)
        table.add_column(Text(title), justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(f"{c:.7g}" if isinstance(c, float) else str(c)) for c in row))
    console = Console()
    # A file or a pipe has no width to fit.
    (console if console.is_terminal else Console(width=200)).print(table)
    console.print()


def show_subsystems(records: Sequence[Mapping[str, Any]], in_detail: bool) -> None:
    sizes = ["subsystem", "variables", "copies", "equations", "inequalities", "freedom"]
    shown = records if in_detail else records[:_MOST_ROWS]
    rows = [[*(r[key] for key in sizes), ", ".join(r["reads_from"]) or "-"] for r in shown]
    show_table([*sizes, "reads from"], rows)
    if len(shown) < len(records):
        print(f"and {len(records) - len(shown)} more subsystems\n")
    if in_detail:
        titles = ["subsystem", "variable scales", "row scales", "start violation", "in row"]
        show_table(titles, map(_scaling_row, records))


def _scaling_row(record: Mapping[str, Any]) -> list[str]:
    ranges = [record["variable_scales"], record["row_scales"]]
    spans = [" to ".join(f"{end:.0e}" for end in ends) for ends in ranges]
    violation = f"{record['start_violation']:.0e}"
    return [record["subsystem"], *spans, violation, record["worst_row"] or "-"]


def show_splits(records: Sequence[Mapping[str, Any]], reason: str) -> None:
    titles = [title for title in records[0] if title not in ("note", "optimal")]
    digits = {"modularity": 3, "balance": 2, "seconds": 2}

    def cell(record: Mapping[str, Any], title: str) -> Any:
        if record[title] is None:
            return "-"
        return round(record[title], digits[title]) if title in digits else record[title]

    show_table(titles, [[cell(r, title) for title in titles] for r in records if r["subsystems"]])
    print(*(f"{r['split']}: {r['note']}" for r in records if r["note"]), reason, sep="\n")


@contextmanager
def progress_bar(label: str, steps: int, shown: bool | None) -> Iterator[Callable[[], None]]:
    """Yields the function that advances the bar. Standard output stays clean for results."""
    console = Console(stderr=True)
    if shown is None:
        shown = console.is_terminal or console.is_jupyter
    if not shown:
        yield lambda: None
        return
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn())
    with Progress(
        *columns,
        TimeRemainingColumn(),
        console=console,
        refresh_per_second=4,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(label, total=steps)
        yield lambda: bar.advance(task)
