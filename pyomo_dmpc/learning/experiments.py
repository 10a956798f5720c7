"""Data from seeded excitation of a model."""

import logging
from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.control.binding import BoundLaw, outputs_of
from pyomo_dmpc.control.laws import Law
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.estimation.derivatives import primed
from pyomo_dmpc.learning.signals import SIGNALS
from pyomo_dmpc.learning.simulator import BatchSimulator
from pyomo_dmpc.lyapunov.function import Lyapunov
from pyomo_dmpc.lyapunov.level_set import uniform_in_ball
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.options import finite, one_of, pairs, positive, whole
from pyomo_dmpc.modeling.time.horizon import Horizon, as_list, horizon_of
from pyomo_dmpc.modeling.time.series import Series

logger = logging.getLogger("pyomo.dmpc")


def excite(
    model: Any,
    runs: int = 100,
    samples: int = 10,
    *,
    inputs: Any = None,
    sample_time: float | None = None,
    rows: int = 1,
    outputs: Any = None,
    disturbances: Any = None,
    amplitude: Any = None,
    signal: str = "steps",
    start: Any = None,
    feedback: Any = None,
    tracking: Any = None,
    derivatives: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate ``runs`` experiments of ``samples`` samples, with random inputs and disturbances.

    The result has the columns ``run`` and ``time``, the states, the ``outputs``, the disturbances
    and the inputs. As in ``run.to_frame()``, a row's inputs hold until the next row. Without
    ``start``, each run begins with one more sample, at rest. The model is not changed.

    Parameters
    ----------
    model, inputs
        As for ``Controller``.
    sample_time : float, optional
        Any length. By default the model's.
    rows : int
        The rows of each sample.
    outputs : list, optional
        More variables to record.
    disturbances : list, optional
        Mutable Params or fixed variables to excite too.
    amplitude : float or dict, optional
        Of each input and disturbance, around its starting value. By default an input covers its
        bounds. The bounds always hold.
    signal : {"steps", "offsets", "wiener", "smooth", "cosines"}
        A level for each sample or for each run, a random walk, filtered noise, or a cosine series.
    start : dict, optional
        State -> a number, or a range to draw from; or ``Lyapunov`` -> a level to draw within.
    feedback : optional
        A law, as for ``FeedbackController``. It acts at each row, and the signal is added to it.
    tracking : dict, optional
        Input -> the amplitude of a random reference, which is added to it. Each column then has a
        twin ``NAME setpoint``: the run under the reference alone.
    derivatives : bool
        Adds the outputs' exact derivatives up to their relative degree, as ``NAME'``, ``NAME''``.
    """
    shape = whole(runs, "runs"), whole(samples, "samples") * whole(rows, "rows") + 1
    draw = SIGNALS[one_of(signal, SIGNALS, "signal")]
    random = np.random.default_rng(seed)
    with horizon_of(model, inputs) as horizon:
        length = horizon.sample_time if sample_time is None else sample_time
        step = positive(length, "sample_time") / rows
        recorded, law = outputs_of(horizon, outputs, "outputs"), None
        if feedback is not None:
            law = BoundLaw(feedback, horizon, step, list(dict.fromkeys(horizon.states + recorded)))
            recorded += law.measured if isinstance(feedback, Law) else []
        disturbed = data_of(horizon, disturbances, "disturbances")
        simulator = BatchSimulator(horizon, disturbed, recorded, derivatives)
        starts = _starts(simulator, start, runs, random)

        def drawn(middle: Any, size: Array) -> Array:
            signals = middle + size * draw(random, (*shape, len(size)), rows)
            if start is None:  # Each run begins with one sample at rest.
                signals = np.pad(signals, ((0, 0), (rows, 0), (0, 0)))
            return signals

        signals = drawn(*_ranges(simulator, amplitude, around_rest=law is not None))
        reference = (
            0 * signals
            if tracking is None
            else drawn(0, _amplitudes(simulator, tracking, "tracking"))
        )
        names = [series.name for series in simulator.recorded]
        names += [primed(names[i], order) for i, order in simulator.terms]
        names += [series.name for series in simulator.channels]
        table = _run(simulator, starts, reference + signals, step, law)
        if tracking is not None:
            table = np.dstack([table, _run(simulator, starts, reference, step, law)])
            names += [f"{name} setpoint" for name in names]
    return _frame(table, names, horizon.start, step)


def data_of(horizon: Horizon, keys: Any, option: str) -> list[Series]:
    """The mutable Params or fixed variables that ``keys`` names, each once."""
    keys = as_list([] if keys is None else keys)
    return list(dict.fromkeys(s for key in keys for s in horizon.catalogue.data(key, option)))


def _run(
    simulator: BatchSimulator, starts: Array, signals: Array, step: float, law: BoundLaw | None
) -> Array:
    if law is None:
        return np.dstack(simulator.run(starts, signals, step))
    law.restart()
    found = simulator.run(starts, signals, step, law.measured, lambda t, seen: law(t, seen, {}))
    return np.dstack(found)


def _amplitudes(simulator: BatchSimulator, given: Any, option: str, default: float = 0.0) -> Array:
    if isinstance(given, int | float | np.number):
        given = {series.name: given for series in simulator.channels}
    sizes = np.full(len(simulator.channels), default)
    for key, size in pairs(given, option):
        for series in simulator.horizon.catalogue.all(key):
            if series not in simulator.channels:
                raise ValueError(
                    f"{option} names '{series.name}', but the inputs and disturbances are "
                    f"{listed(simulator.channels)}. Add it to inputs= or disturbances=."
                )
            what = f"The {option} of '{series.name}'"
            sizes[simulator.channels.index(series)] = positive(size, what, or_zero=True)
    return sizes


def _ranges(simulator: BatchSimulator, amplitude: Any, around_rest: bool) -> tuple[Array, Array]:
    """The middle of each signal, from its resting value, and its amplitude."""
    sizes = _amplitudes(simulator, amplitude, "amplitude", np.nan)
    middles = np.zeros(len(sizes))
    for i in np.flatnonzero(np.isnan(sizes)):
        if not np.isfinite(simulator.upper[i] - simulator.lower[i]):
            raise ValueError(
                f"'{simulator.channels[i].name}' lacks a bound, so its range is unknown. Give it "
                "an amplitude=."
            )
        sizes[i] = (simulator.upper[i] - simulator.lower[i]) / 2
        middles[i] = 0 if around_rest else simulator.lower[i] + sizes[i] - simulator.resting[i]
    return middles, sizes


def _starts(simulator: BatchSimulator, start: Any, runs: int, random: np.random.Generator) -> Array:
    states, catalogue = simulator.horizon.states, simulator.horizon.catalogue
    starts = np.tile(simulator.states, (runs, 1))
    for key, given in pairs(start, "start"):
        if isinstance(key, Lyapunov):
            chosen = catalogue.distinct(s.member for s in key._declaration().states)
            values = _within_level(key, positive(given, f"The level of '{key.name}'"), runs, random)
        else:
            chosen = catalogue.all(key)
            ends = [finite(end, f"The start of '{chosen[0].name}'") for end in np.ravel(given)]
            if not 1 <= len(ends) <= 2:
                raise ValueError(
                    f"The start of '{key}' is {given!r}. Give a number or (low, high)."
                )
            values = random.uniform(min(ends), max(ends), (runs, len(chosen)))
        if others := [series.name for series in chosen if series not in states]:
            raise ValueError(f"start names '{others[0]}'. The states are {listed(states)}.")
        starts[:, [states.index(series) for series in chosen]] = values
    return starts


def _within_level(
    function: Lyapunov, level: float, runs: int, random: np.random.Generator
) -> Array:
    if function.P is None:
        raise ValueError(
            f"'{function.name}' is not quadratic. Give ranges of its states in start=."
        )
    ball = uniform_in_ball(random, (runs, len(function.P)), np.sqrt(level))
    deviations = ball @ np.linalg.inv(np.linalg.cholesky(function.P))
    return np.asarray(function.center + function.scale * deviations)


def _frame(table: Array, names: list[str], start: float, step: float) -> pd.DataFrame:
    """Each run ends before the row in which it failed."""
    good = np.logical_and.accumulate(np.isfinite(table).all(axis=2), axis=1)
    if not good[:, 1].any():
        culprits = np.array(names)[~np.isfinite(table[0, :2]).all(axis=0)]
        raise ValueError(
            f"No run can be simulated: {listed(culprits)} have no finite value. Check the initial "
            "states, or lower amplitude=."
        )
    if failed := int((~good[:, -1]).sum()):
        logger.warning(
            "%d of %d runs end early, because the model cannot be simulated further. Lower "
            "amplitude=, or stabilise the plant with feedback=.",
            failed,
            len(table),
        )
    run, row = np.nonzero(good)
    columns = dict(zip(names, table[good].T, strict=True))
    return pd.DataFrame({"run": run, "time": start + step * row, **columns})
