"""Random signals of unit amplitude, as arrays of runs by rows by channels."""

from collections.abc import Callable
from math import ceil

import numpy as np
from scipy.signal import lfilter, savgol_filter

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.lyapunov.level_set import uniform_in_ball

Shape = tuple[int, int, int]
#: The terms of a cosine series. With few, the signal is slow and the runs span few directions.
_COSINES = 5
#: The Savitzky-Golay filter fits polynomials of this degree over half a run.
_SMOOTHING_DEGREE = 3
#: From this many rows on, that window exceeds the four points which a cubic merely interpolates.
_FEWEST_ROWS_TO_SMOOTH = 10


def steps(random: np.random.Generator, shape: Shape, rows: int) -> Array:
    """Uniform in each sample of ``rows`` rows."""
    runs, length, channels = shape
    levels = random.uniform(-1, 1, (runs, ceil(length / rows), channels))
    return np.repeat(levels, rows, axis=1)[:, :length]


def offsets(random: np.random.Generator, shape: Shape, rows: int) -> Array:
    """One uniform level for a whole run."""
    return steps(random, shape, shape[1])


def wiener(random: np.random.Generator, shape: Shape, rows: int) -> Array:
    """Random walks, whose standard deviation at the end is uniform between 0 and 1."""
    walks = np.cumsum(random.standard_normal(shape), axis=1) / np.sqrt(shape[1])
    return walks * random.uniform(0, 1, (shape[0], 1, shape[2]))


def smooth(random: np.random.Generator, shape: Shape, rows: int) -> Array:
    """An Ornstein-Uhlenbeck process with the run's length as its time constant, filtered."""
    noise = random.standard_normal(shape) / np.sqrt(shape[1])
    paths = lfilter([1], [1, -np.exp(-1 / shape[1])], noise, axis=1)
    if shape[1] >= _FEWEST_ROWS_TO_SMOOTH:
        paths = savgol_filter(paths, shape[1] // 2, _SMOOTHING_DEGREE, axis=1)
    return np.asarray(np.tanh(paths))


def cosines(random: np.random.Generator, shape: Shape, rows: int) -> Array:
    """Cosine series with coefficients from the unit ball; slower terms get the larger ones."""
    runs, length, channels = shape
    weights = uniform_in_ball(random, (runs, _COSINES, channels))
    weights = np.take_along_axis(weights, np.argsort(-np.abs(weights), axis=1), axis=1)
    terms = np.cos(np.pi * np.outer((np.arange(length) + 0.5) / length, np.arange(_COSINES)))
    terms[:, 1:] *= np.sqrt(2)
    return terms @ weights


SIGNALS: dict[str, Callable[[np.random.Generator, Shape, int], Array]] = {
    signal.__name__: signal for signal in (steps, offsets, wiener, smooth, cosines)
}
