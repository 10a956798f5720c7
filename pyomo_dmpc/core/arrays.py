"""The array types, and the pattern of a sparse matrix."""

from functools import cached_property, lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from scipy import sparse

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
#: Added to a divisor that may be zero. It changes no number that means anything.
TINY = 1e-300


class Pattern:
    """The nonzeros of a sparse matrix in column order. Entries may be given more than once."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        # Entries come in long ascending runs. A stable sort uses these, and np.unique does not.
        keys = np.sort(_keys(rows, columns, shape), kind="stable")
        is_first = np.ones(len(keys), bool)
        is_first[1:] = keys[1:] != keys[:-1]
        self.columns, self.rows = np.divmod(keys[is_first], max(shape[0], 1))
        self.starts = np.searchsorted(self.columns, np.arange(shape[1] + 1))
        self.shape = shape

    def positions_of(self, rows: Indices, columns: Indices) -> Indices:
        """Where these entries are among the nonzeros."""
        own = _keys(self.rows, self.columns, self.shape)
        return np.searchsorted(own, _keys(rows, columns, self.shape))

    @classmethod
    def placing(
        cls, rows: Indices, columns: Indices, shape: tuple[int, int]
    ) -> tuple["Pattern", Indices]:
        """The pattern of these entries, and their positions in it."""
        pattern = cls(rows, columns, shape)
        return pattern, pattern.positions_of(rows, columns)

    def times(self, entries: Array, vector: Array) -> Array:
        """The product of the matrix that has these nonzeros with a vector."""
        self._matrix.data = entries
        return self._matrix @ vector

    def transposed_times(self, entries: Array, vector: Array) -> Array:
        self._transposed.data = entries
        return self._transposed @ vector

    def matrix(self) -> "sparse.csc_array":
        """Of zeros, for a caller to give it its ``data``."""
        from scipy import sparse  # Importing the package must not load SciPy.

        places = self.rows.astype(np.int32), self.starts.astype(np.int32)
        return sparse.csc_array((np.zeros(len(self.rows)), *places), shape=self.shape)

    @cached_property
    def _matrix(self) -> "sparse.csc_array":
        """It is kept, because SciPy takes longer to make a matrix than to multiply by it."""
        return self.matrix()

    @cached_property
    def _transposed(self) -> "sparse.csr_array":
        return self._matrix.T


def _keys(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Indices:
    """Numbers that rise in column order."""
    return np.asarray(columns, np.intp) * shape[0] + rows


def compact(matrix: "sparse.csr_array") -> "sparse.csr_array":
    """The same matrix with indices of four bytes. SciPy keeps the eight that it is given."""
    if max(matrix.nnz, *matrix.shape) <= np.iinfo(np.int32).max:
        matrix.indices = matrix.indices.astype(np.int32)
        matrix.indptr = matrix.indptr.astype(np.int32)
    return matrix


def sum_by(values: Array, groups: Indices, count: int) -> Array:
    """The sum of the values in each of ``count`` groups."""
    return np.bincount(groups, values, count).astype(float, copy=False)


def max_by(values: Array, groups: Indices, count: int) -> Array:
    """The largest of the values in each of ``count`` groups, and at least 0."""
    result = np.zeros(count)
    np.maximum.at(result, groups, values)
    return result


def max_norm(values: Array) -> float:
    return float(np.maximum.reduce(np.abs(values), initial=0))


def distinct(positions: NDArray[np.integer]) -> Indices:
    """The same as ``np.unique``, which takes ten times as long, for positions in an array."""
    return np.flatnonzero(np.bincount(positions))


def by_first_use(keys: NDArray[np.integer]) -> tuple[Indices, Indices]:
    """Number equal keys alike, in order of first use. Where each is first, and all the numbers."""
    _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return firsts[order], np.argsort(order)[numbers]


def members_by(groups: Indices, count: int) -> list[Indices]:
    """For each of ``count`` groups, the positions at which ``groups`` names it."""
    order = np.argsort(groups, kind="stable")
    starts = np.searchsorted(groups[order], np.arange(count + 1))
    return [order[start:end] for start, end in pairwise(starts.tolist())]


def finite_or_zero(values: Array) -> Array:
    """The same array, if it is all finite."""
    is_finite = np.isfinite(values)
    return values if is_finite.all() else np.where(is_finite, values, 0.0)


def joined(*parts: ArrayLike) -> NDArray:
    """One vector after the other. It has a third of the overhead of ``np.append``."""
    return np.concatenate(parts)


@lru_cache(maxsize=16)
def normal_samples(count: int, size: int) -> Array:
    """Rows of standard normal numbers, which are the same in every call."""
    samples = np.random.default_rng(0).normal(size=(count, size))
    samples.flags.writeable = False
    return samples
