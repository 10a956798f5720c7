"""Get a nested dissection out of a solver that only orders by minimum degree.

On a grid of many units by many times, nested dissection takes a fraction of the work (A. George,
SIAM Journal on Numerical Analysis 10, 1973). QDLDL accepts no ordering. But a matrix that has
zeros wherever an ordering would fill in can be eliminated without any further fill, and minimum
degree then finds an order that is as good.
"""

import feral
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_dmpc.core.arrays import Indices, Pattern, joined

_WEAK_LINK = 1e-3


def work_of(lower: sparse.csc_matrix) -> float:
    """The multiplications and additions in computing this factor."""
    lengths = np.diff(lower.indptr).astype(float)
    return float(lengths @ lengths)


def dissected(upper: Pattern, last: Indices) -> tuple[Pattern, float]:
    """``upper`` with the fill of a nested dissection that ends in ``last``, and its work."""
    order = _dissection_order(upper, last)
    places = np.argsort(order)
    # The factors of a diagonally dominant M-matrix need no pivoting, and nothing in them cancels.
    rows, columns = places[upper.rows], places[upper.columns]
    links = sparse.csc_array((-1.0 * (rows != columns), (rows, columns)), shape=upper.shape)
    links = links + links.T
    matrix = sparse.csc_array(links + sparse.diags_array(1 - links.sum(axis=0)))
    symmetric = {"SymmetricMode": True}
    factors = splu(matrix, "NATURAL", diag_pivot_thresh=0, relax=1, options=symmetric)
    lower, unknowns = factors.L, order[np.argsort(factors.perm_c)]
    first, second = unknowns[np.array(lower.nonzero())]
    rows, columns = np.minimum(first, second), np.maximum(first, second)
    filled = Pattern(joined(upper.rows, rows), joined(upper.columns, columns), upper.shape)
    return filled, work_of(lower)


def _dissection_order(upper: Pattern, last: Indices) -> Indices:
    is_last = np.zeros(upper.shape[0], bool)
    is_last[last] = True
    is_kept = (upper.rows == upper.columns) | ~(is_last[upper.rows] | is_last[upper.columns])
    lower = Pattern(upper.columns[is_kept], upper.rows[is_kept], upper.shape)
    # Without a dominant diagonal, feral would tie unknowns together for pivots of order two.
    entries = np.where(lower.rows == lower.columns, 1.0, _WEAK_LINK)
    graph = feral.CscMatrix(upper.shape[0], lower.starts, lower.rows, entries)
    order = np.array(feral.analyze(graph, ordering="scotch").perm, np.intp)
    return joined(order[~is_last[order]], last)
