"""Cut records into samples over which the inputs are held."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.data.tables import RecordTable
from pyomo_dmpc.modeling.names import listed

#: A recorded input is noisy even while it is held, so it may move by this share of its spread.
_HOLD_TOLERANCE = 0.02
#: Inputs that are held give one sample in each stretch of the sample time. With less than this
#: share of that number, the few that look held are taken to be so by chance.
_LEAST_HELD_SHARE = 0.2


@dataclass
class Samples:
    """The features at the start of each sample, the states at its steps, and its run's number."""

    features: Array
    states: Array
    runs: Any

    def __getitem__(self, chosen: Any) -> "Samples":
        return Samples(self.features[chosen], self.states[chosen], self.runs[chosen])

    @property
    def changes(self) -> Array:
        return self.states - self.features[:, None, : self.states.shape[2]]


def rows_in(table: RecordTable, sample_time: float) -> int:
    rows = table.whole_rows(sample_time)
    if rows is None:
        raise ValueError(
            f"The column 'time' has steps of {table.step:g}, so {sample_time:g} is no whole number "
            "of rows. Resample the data, or choose another sample_time."
        )
    return rows


def cut_samples(
    table: RecordTable, roles: list[list[str]], steps: int, stride: int, must_vary: bool
) -> Samples:
    """``roles`` has the columns of states, inputs and neighbours. A step is ``stride`` rows."""
    columns = [name for role in roles for name in role]
    n, m = len(roles[0]), len(roles[1])
    pieces = table.pieces(columns, columns if must_vary else ())
    pieces = [piece for piece in pieces if len(piece.times) > steps * stride]
    if not pieces:
        raise table.too_little(f"no {steps * stride + 1} consecutive rows, which one sample needs")
    table.require_even(pieces)
    blocks = [sliding_window_view(piece.values, steps * stride + 1, axis=0) for piece in pieces]
    labels: dict[Any, int] = {}
    runs = np.repeat([labels.setdefault(p.run, len(labels)) for p in pieces], [*map(len, blocks)])
    block = np.concatenate(blocks)  # The axes are the sample, the column and the row.
    inputs = block[:, n : n + m, :-1]
    held = np.ptp(inputs, axis=2) <= _HOLD_TOLERANCE * inputs.std(axis=(0, 2))
    possible, kept = len(block) / (steps * stride), int(held.all(axis=1).sum())
    if kept < _LEAST_HELD_SHARE * possible:
        least_held = roles[1][int(np.argmin(held.sum(axis=0)))]
        raise ValueError(
            f"The column {listed([least_held])} changes within "
            f"{'nearly ' * bool(kept)}every {steps * stride} rows, but an input must be held for a "
            "sample. Give the sample_time for which it was held, or a shorter one."
        )
    found = Samples(block[:, :, 0], block[:, :n, stride::stride].transpose(0, 2, 1), runs)
    return found[held.all(axis=1)]
