"""Run an estimator along recorded data."""

import logging
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.control.schedule import throughout
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.equations import Unsolvable
from pyomo_dmpc.dynamics.discretized.sample import resting_inputs
from pyomo_dmpc.estimation.choose import RunningEstimator, start_filter
from pyomo_dmpc.estimation.observers import Observer
from pyomo_dmpc.learning.derivatives import measured_derivatives
from pyomo_dmpc.learning.experiments import data_of
from pyomo_dmpc.modeling.data.tables import Piece, RecordTable
from pyomo_dmpc.modeling.time.horizon import horizon_of
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.modeling.value_access import overridden
from pyomo_dmpc.nlp.threads import blas_threads

logger = logging.getLogger("pyomo.dmpc")


def estimate(
    model: Any, data: Any, estimator: Any, *, inputs: Any = None, disturbances: Any = None
) -> pd.DataFrame:
    """Run an estimator along recorded inputs and outputs, from the model's own start.

    The result has ``run``, ``time``, each state and parameter, and ``flags``. An observer steps
    from row to row. The Kalman filter and the moving horizon step by the model's sample time,
    which must be a whole number of rows. An output that is NaN is left out. Derivatives come from
    the columns ``NAME'`` where the data has them, and otherwise from its rows.

    ``disturbances`` lists Params or fixed variables that the data has columns for.
    """
    with horizon_of(model, inputs) as horizon, blas_threads(1):
        table = RecordTable(data, horizon.catalogue)
        running = start_filter(horizon, estimator, tracking=False)
        known = data_of(horizon, disturbances, "disturbances")
        outputs, moved, given = table.columns(
            outputs=[series.name for series in running.model.outputs],
            inputs=[series.name for series in horizon.inputs],
            disturbances=[series.name for series in known],
        )
        runs = table.runs(outputs + moved + given)
        _require_complete(table, runs, outputs, moved + given)
        if isinstance(running, Observer):
            # It works in continuous time, so it can step from row to row.
            running.period = table.step
        stride = table.whole_rows(running.period)
        if stride is None:
            raise ValueError(
                f"The column 'time' has steps of {table.step:g}, and the model's sample time is "
                f"{running.period:g}. Make that a whole number of steps."
            )
        resting = resting_inputs(horizon)
        rows = []
        for run in runs:
            rows += _follow(running, table, run, stride, known, resting)
    names = [series.name for series in running.model.quantities]
    if running.model.biased:
        names += [f"{series.name} bias" for series in running.model.outputs]
    return pd.DataFrame(rows, columns=["run", "time", *names, "flags"])


def _require_complete(
    table: RecordTable, runs: list[Piece], outputs: list[str], held: list[str]
) -> None:
    if np.isnan(table.step):
        raise ValueError("The column 'time' has one value in each run. Give a record over time.")
    table.require_even(runs)
    for name, values in zip(outputs, np.vstack([run.values for run in runs]).T, strict=False):
        if np.isnan(values).all():
            raise ValueError(f"The column '{name}' holds no number. Fill it, or leave it out.")
    for run in runs:
        if (missing := np.isnan(run.values[:-1, len(outputs) :])).any():
            row, which = np.argwhere(missing)[0]
            raise ValueError(
                f"The column '{held[which]}' is NaN at time {run.times[row]:g}, so the model "
                f"cannot go on from there. {table.cell(held[which], run.rows[row])}. Fill it, as "
                "with read_table(data).ffill(), or start a new run."
            )


def _follow(
    running: RunningEstimator,
    table: RecordTable,
    run: Piece,
    stride: int,
    known: list[Series],
    resting: Array,
) -> list[list[Any]]:
    """The result's rows for one run, in which the estimator steps every ``stride`` rows."""
    rows = []
    ends = [len(running.model.outputs), run.values.shape[1] - len(known)]
    outputs, inputs, data = np.split(run.values, ends, axis=1)
    derivatives: Any = [None] * len(outputs)
    if running.differentiator is not None:
        derivatives = measured_derivatives(running.differentiator, table, run, outputs)
    running.reset()

    def disturbed_as_in(part: slice) -> AbstractContextManager[None]:
        """The model has the disturbances' means over those rows, until the context ends."""
        levels = zip(known, data[part].mean(axis=0).tolist(), strict=True)
        return overridden([pair for level in levels for pair in throughout(*level)])

    for k in range(0, len(outputs), stride):
        # These are the rows of the sample that has just ended. At the start there is only one.
        ended = slice(max(k - stride, 0), max(k, 1))
        flag = ""
        moves = inputs[ended] if k else resting[None]
        with disturbed_as_in(ended):
            if k:
                running.note(moves[-1])
            try:
                running.update(outputs[k], moves.mean(axis=0), derivatives[k], moves[-1])
            except Unsolvable:
                flag = "estimator failed"
        rows.append([run.run, run.times[k], *running.mean, flag])
    if failures := sum(bool(row[-1]) for row in rows):
        logger.warning(
            "The estimator failed in %d steps of run %s, which are flagged.", failures, run.run
        )
    return rows
