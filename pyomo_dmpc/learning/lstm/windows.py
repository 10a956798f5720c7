"""Cut records into samples over which the inputs are held."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.modeling.data.tables import Table
from pyomo_dmpc.modeling.names import listed

#: An input that moves by less than this share of its spread within a sample is held.
_HELD = 0.02
_FEWEST_HELD = 0.2


@dataclass
class Windows:
    """The features at the start of each sample, the states at its steps, and its run's number."""

    features: Array
    states: Array
    runs: Any

    def __getitem__(self, chosen: Any) -> "Windows":
        return Windows(self.features[chosen], self.states[chosen], self.runs[chosen])

    @property
    def changes(self) -> Array:
        return self.states - self.features[:, None, : self.states.shape[2]]


def rows_in(table: Table, sample_time: float) -> int:
    rows = sample_time / table.step
    if not rows > 0.5 or abs(rows / round(rows) - 1) > 0.02:
        raise ValueError(
            f"The column 'time' has steps of {table.step:g}, so {sample_time:g} is no whole number "
            "of rows. Resample the data, or choose another sample_time."
        )
    return round(rows)


def windows(
    table: Table, roles: list[list[str]], steps: int, stride: int, must_vary: bool
) -> Windows:
    """``roles`` has the columns of states, inputs and neighbours. A step is ``stride`` rows."""
    columns, (n, m, _) = [name for role in roles for name in role], map(len, roles)
    pieces = table.pieces(columns, columns if must_vary else ())
    pieces = [piece for piece in pieces if len(piece.times) > steps * stride]
    if not pieces:
        raise table.too_little(f"no {steps * stride + 1} consecutive rows, which one sample needs")
    table.require_even(pieces)
    blocks = [sliding_window_view(piece.values, steps * stride + 1, axis=0) for piece in pieces]
    labels: dict[Any, int] = {}
    runs = np.repeat([labels.setdefault(p.run, len(labels)) for p in pieces], [*map(len, blocks)])
    block = np.concatenate(blocks)
    inputs = block[:, n : n + m, :-1]
    held = np.ptp(inputs, axis=2) <= _HELD * inputs.std(axis=(0, 2))
    # Held inputs give a sample in each stretch of that length. Far fewer are held by chance.
    possible, kept = len(block) / (steps * stride), int(held.all(axis=1).sum())
    if kept < _FEWEST_HELD * possible:
        raise ValueError(
            f"The column {listed([roles[1][int(np.argmin(held.sum(axis=0)))]])} changes within "
            f"{'nearly ' * bool(kept)}every {steps * stride} rows, but an input must be held for a "
            "sample. Give the sample_time for which it was held, or a shorter one."
        )
    found = Windows(block[:, :, 0], block[:, :n, stride::stride].transpose(0, 2, 1), runs)
    return found[held.all(axis=1)]
