"""Runs that start at rest, as scaled deviations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.data.tables import RecordTable, by_name

#: Noise moves a signal a little even at rest, so a run may start off by this share of its spread.
_REST_TOLERANCE = 0.3


@dataclass
class Experiment:
    """Each run has a row for each time, with the disturbances, the inputs and the outputs."""

    #: The names of the disturbances, of the inputs and of the outputs.
    roles: list[list[str]]
    runs: list[Array]
    #: For tracking: the inputs' references in each run, from the centre; otherwise zeros.
    references: list[Array]
    center: Array
    scale: Array
    step: float

    @property
    def sizes(self) -> list[int]:
        return [len(role) for role in self.roles]

    @property
    def duration(self) -> float:
        return float(np.median([len(run) - 1 for run in self.runs])) * self.step

    def moments(self, terms: str) -> Array:
        """For each run, the integral of ``w w'``. Time counts in durations of a run."""
        first_output, step = sum(self.sizes[:2]), self.step / self.duration
        found = []
        for run in self.runs:
            y = run[:, first_output:]
            before = np.vstack([y[:1], y[:-1]])
            more = {"I": np.cumsum(y + before, axis=0) * step / 2, "D": (y - before) / step}
            w = np.hstack([run, *(more[term] for term in terms[1:])])
            found.append(w.T @ w * step)
        return np.array(found)


def read_experiment(
    table: RecordTable, roles: list[list[str]], center: Any, scale: Any
) -> Experiment:
    """A run ends at its first gap, because what follows does not start at rest."""
    names = [name for role in roles for name in role]
    setpoints = [table.find(f"{name} setpoint") for name in names]
    tracked = np.array([column is not None for column in setpoints])
    first_rows = {run.run: run.rows[0] for run in table.runs(names)}
    pieces = table.pieces(names + [column for column in setpoints if column is not None], names)
    pieces = [p for p in pieces if p.rows[0] == first_rows[p.run] and len(p.times) > 2]
    if not pieces:
        raise table.too_little("no run that starts with three complete rows")
    table.require_even(pieces)
    starts = np.array([piece.values[0, : len(names)] for piece in pieces])
    rest = by_name(center, names, "center", np.median(starts, axis=0))
    sizes = by_name(scale, names, "scale", 1)
    if (invalid := sizes <= 0).any():
        i = int(np.argmax(invalid))
        raise ValueError(f"The scale of '{names[i]}' is {sizes[i]:g}. Make it positive.")
    d, u = len(roles[0]), len(roles[1])
    runs, references = [], []
    for piece in pieces:
        levels = np.tile(rest, (len(piece.times), 1))
        levels[:, tracked] = piece.values[:, len(names) :]
        runs.append((piece.values[:, : len(names)] - levels) / sizes)
        references.append(((levels - rest) / sizes)[:, d : d + u])
    offsets = np.median([np.abs(run[0]) for run in runs], axis=0)
    spread = np.vstack(runs).std(axis=0)
    is_given = np.isfinite(by_name(center, names, "center", np.nan)) | tracked
    for i in np.flatnonzero(offsets > _REST_TOLERANCE * spread).tolist():
        if i >= d + u or not is_given[i]:
            remedy = "Start each run at the steady state" if i >= d + u else "Give it in center="
            raise ValueError(
                f"The column '{names[i]}' does not start at one steady value in all runs. {remedy}."
            )
    return Experiment(roles, runs, references, rest, sizes, table.step)
