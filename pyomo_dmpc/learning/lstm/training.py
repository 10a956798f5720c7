"""Train a unit's LSTM with PyTorch."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.core.arrays import Mask
from pyomo_dmpc.learning.lstm.network import LstmNetwork, Standardisation, network_from_torch
from pyomo_dmpc.learning.lstm.samples import Samples, cut_samples, rows_in
from pyomo_dmpc.learning.lstm.unit import LearnedUnit
from pyomo_dmpc.modeling.data.tables import RecordTable, center_of
from pyomo_dmpc.modeling.extras import optional
from pyomo_dmpc.modeling.options import positive, whole
from pyomo_dmpc.report.terminal import progress_bar

logger = logging.getLogger("pyomo.dmpc")

#: An epoch has a fixed size, so that the time of training does not grow with the data.
_BATCH_SIZE, _BATCHES_PER_EPOCH = 128, 40
#: The top of the one-cycle schedule. A small network on standardised data bears a high rate.
_PEAK_LEARNING_RATE = 0.02
#: With fewer samples, too few are held out to judge the network.
_FEWEST_SAMPLES = 20
#: With fewer runs, holding out whole ones would give only a rough match of the asked share.
_FEWEST_RUNS_TO_SPLIT = 10
#: A network that leaves this share of the changes' variance unexplained has learned little.
_LARGEST_UNEXPLAINED_SHARE = 0.1


def train_lstm(
    data: Any,
    states: Any,
    inputs: Any,
    neighbors: Any = None,
    *,
    sample_time: float | None = None,
    steps: int | None = None,
    hidden: int = 12,
    epochs: int = 100,
    validation: float = 0.2,
    gamma: float | None = None,
    center: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> LearnedUnit:
    """Learn how a unit's states move over one sample, and return the best ``LearnedUnit``.

    Adam minimises the mean squared error of the standardised changes of the states. Every stretch
    of ``sample_time`` in which the inputs are held is a sample.

    Parameters
    ----------
    data : DataFrame, or list of them
    states, inputs, neighbors : lists of columns or components
        The neighbours are other units' states, or measured disturbances.
    sample_time : float, optional
        A whole number of rows. By default one.
    steps : int, optional
        The network's steps in a sample. By default one for each row.
    hidden : int
        The size of its one layer.
    epochs : int
        Each is 40 batches of 128 samples, whatever the size of the data.
    validation : float
        The share that is held out: whole runs, or the end of the data if there are under ten.
    gamma, center : optional
        The modelling-error test. Training ends once ``modeling_error`` on the held-out data is at
        most ``gamma``, and warns if it never is.
    progress : bool, optional
        Whether to show a bar. By default it shows in a terminal or a notebook.
    """
    table = RecordTable(data)
    roles = table.columns(states=states, inputs=inputs, neighbors=neighbors)
    if not roles[0]:
        raise ValueError("states= is empty. List the columns that the unit predicts.")
    rows = 1 if sample_time is None else rows_in(table, positive(sample_time, "sample_time"))
    steps = rows if steps is None else whole(steps, "steps")
    if rows % steps:
        raise ValueError(f"A sample has {rows} rows. Give steps= that divide it, not {steps}.")
    if not positive(validation, "validation") < 1:
        raise ValueError(f"validation is {validation}. Give a share between 0 and 1.")
    limit = None if gamma is None else positive(gamma, "gamma")
    hidden, epochs = whole(hidden, "hidden"), whole(epochs, "epochs")
    samples = cut_samples(table, roles, steps, rows // steps, must_vary=True)
    if len(samples.runs) < _FEWEST_SAMPLES:
        raise table.too_little(f"{len(samples.runs)} samples, and training needs {_FEWEST_SAMPLES}")
    features = [name for role in roles for name in role]
    if limit is not None or center is not None:
        origin = center_of(center, features, samples.features[:, : len(roles[0])])
    held_out = _held_out(samples, validation, np.random.default_rng(seed))
    training, checking = samples[~held_out], samples[held_out]
    lowest, highest = training.features.min(axis=0), training.features.max(axis=0)
    ranges = {name: (float(lowest[i]), float(highest[i])) for i, name in enumerate(features)}
    # The table's step is a difference of times. Twelve digits drop its rounding error.
    length = float(f"{table.step:.12g}") if sample_time is None else sample_time
    torch = optional("torch", "train_lstm", "learn")
    history, best = [], None
    with _seeded(torch, seed), progress_bar("training", epochs, progress) as advance:
        trainer = _Trainer(torch, training, hidden, epochs)
        for _ in range(epochs):
            loss = trainer.epoch()
            unit = LearnedUnit(trainer.network(), roles, length, ranges)
            errors = unit._network.unroll(checking.features)[0] - checking.states
            error = float(np.mean((errors / trainer.outputs.scale) ** 2))
            history.append({"training": loss, "validation": error})
            passes = limit is not None and unit._error_bound(checking, origin) <= limit
            if best is None or error < best[0] or passes:
                best = error, unit
            advance()
            if passes:
                break
    assert best is not None
    error, unit = best
    unit.history = pd.DataFrame(history, pd.RangeIndex(1, len(history) + 1, name="epoch"))
    if limit is not None and not passes:
        logger.warning(
            "The network fails the modelling-error test: gamma is %.3g, not %g. Raise epochs= or "
            "hidden=, or give more data.",
            unit._error_bound(checking, origin),
            limit,
        )
    elif not error <= _LARGEST_UNEXPLAINED_SHARE:
        logger.warning(
            "On held-out data the network leaves %.0f %% of the changes' variance unexplained. "
            "Check that the states, inputs and neighbors hold all that moves the unit, or give "
            "more data.",
            100 * error,
        )
    return unit


def _held_out(samples: Samples, share: float, random: np.random.Generator) -> Mask:
    """Neighbouring samples are alike, so a random choice of them would flatter the network."""
    runs = np.unique(samples.runs)
    if len(runs) >= _FEWEST_RUNS_TO_SPLIT:
        groups, order = samples.runs, random.permutation(runs)
    else:
        groups = np.arange(len(samples.runs))
        order = groups[::-1]
    count = np.clip(round(share * len(order)), 1, len(order) - 1)
    return np.isin(groups, order[:count])


@contextmanager
def _seeded(torch: Any, seed: int) -> Iterator[None]:
    """One thread is the fastest for so small a network. The user's random state is kept."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(seed)
            yield
    finally:
        torch.set_num_threads(threads)


class _Trainer:
    """Adam on one LSTM layer and a linear head, with a one-cycle schedule of the rate."""

    def __init__(self, torch: Any, samples: Samples, hidden: int, epochs: int) -> None:
        self._torch = torch
        features, changes = samples.features, samples.changes
        self._steps = changes.shape[1]
        self.features = Standardisation.of(features)
        self.outputs = Standardisation.of(changes.reshape(-1, changes.shape[2]))
        self._inputs = torch.tensor(self.features.apply(features), dtype=torch.float32)
        self._targets = torch.tensor(self.outputs.apply(changes), dtype=torch.float32)
        self._lstm = torch.nn.LSTM(features.shape[1], hidden, batch_first=True).float()
        self._head = torch.nn.Linear(hidden, changes.shape[2]).float()
        weights = [*self._lstm.parameters(), *self._head.parameters()]
        self._adam = torch.optim.Adam(weights, fused=True)
        self._schedule = torch.optim.lr_scheduler.OneCycleLR(
            self._adam, _PEAK_LEARNING_RATE, total_steps=epochs * _BATCHES_PER_EPOCH
        )

    def epoch(self) -> float:
        total = 0.0
        for batch in self._torch.randint(len(self._inputs), (_BATCHES_PER_EPOCH, _BATCH_SIZE)):
            sequence = self._inputs[batch, None].expand(-1, self._steps, -1)
            loss = (self._head(self._lstm(sequence)[0]) - self._targets[batch]).square().mean()
            self._adam.zero_grad()
            loss.backward()
            self._adam.step()
            self._schedule.step()
            total += loss.item()
        return total / _BATCHES_PER_EPOCH

    def network(self) -> LstmNetwork:
        return network_from_torch(
            self._lstm, self._head, self._steps, True, self.features, self.outputs
        )
