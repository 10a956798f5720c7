"""The table that ``tee=True`` prints."""

from collections.abc import Mapping, Sequence
from typing import IO, Any

_COLUMNS = {
    "iteration": ("iter", "5d"),
    "rounds": ("rounds", "6d"),
    "objective": ("objective", "15.8e"),
    "primal_residual": ("primal", "8.1e"),
    "dual_residual": ("dual", "8.1e"),
    "penalty": ("penalty", "8.1e"),
    "time": ("time", "7.2f"),
}
#: The titles are repeated after this many lines, so that a screen always shows them.
_LINES_PER_HEADING = 25


class IterationTable:
    def __init__(self, streams: Sequence[IO[str]]) -> None:
        self._streams = streams

    def add(self, record: Mapping[str, Any]) -> None:
        if not self._streams:
            return
        cells = [format(record[key], layout) for key, (_, layout) in _COLUMNS.items()]
        if record["iteration"] % _LINES_PER_HEADING == 1:
            titles = zip(_COLUMNS.values(), cells, strict=True)
            self._print(" ".join(title.rjust(len(cell)) for (title, _), cell in titles) + "  step")
        self._print(f"{' '.join(cells)}  {record['step']}")

    def _print(self, line: str) -> None:
        for stream in self._streams:
            print(line, file=stream, flush=True)
