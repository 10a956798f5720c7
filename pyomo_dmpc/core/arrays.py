"""The array types, and the pattern of a sparse matrix."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


class Pattern:
    """The nonzeros of a sparse matrix in column order, and where given entries fall."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        keys, self.position = np.unique(columns * shape[0] + rows, return_inverse=True)
        self.columns, self.rows = np.divmod(keys, max(shape[0], 1))
        self.starts = np.searchsorted(self.columns, np.arange(shape[1] + 1))
        self.shape = shape


def sum_by(values: Array, groups: Indices, count: int) -> Array:
    """The sum of the values in each of ``count`` groups."""
    return np.bincount(groups, values, count).astype(float, copy=False)


def max_by(values: Array, groups: Indices, count: int) -> Array:
    """The largest of the values in each of ``count`` groups, and at least 0."""
    result = np.zeros(count)
    np.maximum.at(result, groups, values)
    return result


def max_norm(values: Array) -> float:
    return float(np.abs(values).max(initial=0))


def finite_or_zero(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
