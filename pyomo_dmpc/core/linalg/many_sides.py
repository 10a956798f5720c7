"""Solve for many right sides at once with SuperLU's factors.

Its own solve is made for supernodes, and is several times slower than need be on factors that have
a few entries a column. SciPy's kernel for ``Y += A X`` goes through the columns of ``A`` in order,
and works on whole rows of ``X``. With ``Y`` the same array as ``X`` and ``A`` strictly lower
triangular, that is a forward substitution. The kernel is not public, so it is tried before use.
"""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from pyomo_dmpc.core.arrays import Array

#: For fewer right sides, fetching the factors takes longer than it saves.
_FEWEST_SIDES = 12


def solve_between(
    left: sparse.csr_array, factors: SuperLU, right: sparse.csc_array, forces: Array
) -> Array:
    """``left @ factors.solve(right @ forces)``, for a matrix of ``forces``."""
    if forces.shape[1] < _FEWEST_SIDES or not _substitutes_in_place():
        return np.asarray(left @ factors.solve(right @ forces))
    lower, upper, last = factors.L, factors.U, right.shape[0] - 1
    # The permutations and the pivots go into the sparse matrices, where they cost far less.
    right = sparse.csc_array((right.data, factors.perm_r[right.indices], right.indptr), right.shape)
    sides = np.ascontiguousarray(right @ forces)
    _substitute(lower.indptr, lower.indices, _eliminating(lower)[0], sides)
    # An upper triangular matrix is a lower one with its rows and columns reversed.
    entries, pivots = _eliminating(upper)
    sides = np.ascontiguousarray(sides[::-1])
    _substitute(upper.nnz - upper.indptr[::-1], last - upper.indices[::-1], entries[::-1], sides)
    places = factors.perm_c[left.indices]
    left = sparse.csr_array((left.data / pivots[places], last - places, left.indptr), left.shape)
    return np.asarray(left @ sides)


def _eliminating(triangle: sparse.csc_array) -> tuple[Array, Array]:
    """The nonzeros of ``I - T inv(D)``, and the diagonal ``D`` of that triangle ``T``."""
    columns = np.repeat(np.arange(triangle.shape[1]), np.diff(triangle.indptr))
    pivots = triangle.diagonal()
    return np.where(triangle.indices == columns, 0, triangle.data / -pivots[columns]), pivots


def _substitute(starts: np.ndarray, rows: np.ndarray, entries: Array, sides: Array) -> None:
    """Overwrite ``sides`` with the solution ``X`` of ``X = sides + A X``."""
    from scipy.sparse._sparsetools import csc_matvecs

    size, count = sides.shape
    flat = sides.reshape(-1)
    csc_matvecs(size, size, count, starts, rows, np.ascontiguousarray(entries), flat, flat)


@cache
def _substitutes_in_place() -> bool:
    chain, sides = sparse.csc_array(2 * np.eye(3, k=-1)), np.ones((3, _FEWEST_SIDES))
    try:
        _substitute(chain.indptr, chain.indices, chain.data, sides)
    except (ImportError, TypeError, ValueError):
        return False
    return bool((sides.T == [1, 3, 7]).all())
