"""Random signals of unit amplitude, as arrays of runs by rows by channels."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter, savgol_filter

from pyomo_dmpc.core.arrays import Array

Shape = tuple[int, int, int]
_COSINES = 5


def steps(random: np.random.Generator, shape: Shape, rows: int) -> Array:
    """Uniform in each sample of ``rows`` rows."""
    runs, length, channels = shape
    levels = random.uniform(-1, 1, (runs, -(-length // rows), channels))
    return np.repeat(levels, rows, axis=1)[:, :length]


def offsets(random: np.random.Generator, shape: Shape, rows: int) -> Array:
    return steps(random, shape, shape[1])


def wiener(random: np.random.Generator, shape: Shape, rows: int) -> Array:
    """Random walks, whose standard deviation at the end is uniform between 0 and 1."""
    walks = np.cumsum(random.standard_normal(shape), axis=1) / np.sqrt(shape[1])
    return walks * random.uniform(0, 1, (shape[0], 1, shape[2]))


def smooth(random: np.random.Generator, shape: Shape, rows: int) -> Array:
    """An Ornstein-Uhlenbeck process with the run's length as its time constant, filtered."""
    noise = random.standard_normal(shape) / np.sqrt(shape[1])
    paths = lfilter([1], [1, -np.exp(-1 / shape[1])], noise, axis=1)
    if shape[1] >= 10:
        paths = savgol_filter(paths, shape[1] // 2, 3, axis=1)
    return np.asarray(np.tanh(paths))


def cosines(random: np.random.Generator, shape: Shape, rows: int) -> Array:
    """Cosine series with coefficients from the unit ball; slower terms get the larger ones."""
    runs, length, channels = shape
    weights = random.standard_normal((runs, _COSINES, channels))
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    weights *= random.uniform(0, 1, (runs, 1, channels)) ** (1 / _COSINES)
    weights = np.take_along_axis(weights, np.argsort(-np.abs(weights), axis=1), axis=1)
    terms = np.cos(np.pi * np.outer((np.arange(length) + 0.5) / length, np.arange(_COSINES)))
    terms[:, 1:] *= np.sqrt(2)
    return terms @ weights


SIGNALS: dict[str, Callable[[np.random.Generator, Shape, int], Array]] = {
    signal.__name__: signal for signal in (steps, offsets, wiener, smooth, cosines)
}
