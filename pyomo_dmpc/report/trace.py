"""The record of a closed loop, as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.names import spreadsheet_safe

_ALWAYS = ["time", "cost", "step_time", "rounds", "kkt_error", "optimal", "flags"]


@dataclass
class Panel:
    """A quantity that gets a plot of its own."""

    name: str
    unit: str
    group: str


@dataclass
class Trace:
    label: str
    model: str
    plant: str
    panels: list[Panel]
    sample_time: float
    time_unit: str
    deadline: float | None
    #: The iterations of the first step.
    history: pd.DataFrame | None = None
    stopped: str | None = None
    columns: list[str] = field(default_factory=lambda: list(_ALWAYS))
    #: For each step, its cells, and for each panel the two bounds and the two soft bounds.
    rows: list[tuple[tuple[Any, ...], Array]] = field(default_factory=list)

    def add(self, row: dict[str, Any], limits: Array) -> None:
        if not self.rows:
            self.columns = list(row)
        elif np.array_equal(limits, self.rows[-1][1], equal_nan=True):
            limits = self.rows[-1][1]
        # A set point, for one, may be given or taken away during the run.
        known = set(self.columns)
        if new := [column for column in row if column not in known]:
            self.columns += new
            self.rows = [(cells + (np.nan,) * len(new), own) for cells, own in self.rows]
        self.rows.append((tuple(row.get(column, np.nan) for column in self.columns), limits))

    def add_to_last_cost(self, cost: float) -> None:
        if self.rows and cost:
            (cells, limits), at = self.rows[-1], self.columns.index("cost")
            self.rows[-1] = (*cells[:at], cells[at] + cost, *cells[at + 1 :]), limits

    def column(self, name: str) -> Array:
        position = self.columns.index(name)
        return np.array([cells[position] for cells, _ in self.rows], float)

    def limits(self, name: str) -> Array:
        position = [panel.name for panel in self.panels].index(name)
        return np.array([limits[position] for _, limits in self.rows], float).reshape(-1, 4)

    def frame(self) -> pd.DataFrame:
        cells = [cells for cells, _ in self.rows]
        return pd.DataFrame(cells, columns=self.columns).set_index("time")


def summary(traces: Sequence[Trace]) -> pd.DataFrame:
    frames = [trace.frame() for trace in traces]
    table = pd.DataFrame(
        {
            "steps": [len(frame) for frame in frames],
            "cost": [float(np.sum(trace.column("cost"))) for trace in traces],
            "excess": np.nan,
            "rounds": [frame["rounds"].mean() for frame in frames],
            "step_time": [frame["step_time"].mean() for frame in frames],
            "flagged": [int((frame["flags"] != "").sum()) for frame in frames],
        },
        index=pd.Index([spreadsheet_safe(trace.label) for trace in traces], name="controller"),
    )
    first = table.iloc[0]
    if first["cost"]:
        # Costs over different durations do not compare.
        durations = table["steps"].to_numpy() * [trace.sample_time for trace in traces]
        excess = (table["cost"] - first["cost"]) / abs(first["cost"])
        table["excess"] = excess.where(np.isclose(durations, durations[0], rtol=1e-6, atol=0))
    return table if len(traces) > 1 else table.drop(columns="excess")
