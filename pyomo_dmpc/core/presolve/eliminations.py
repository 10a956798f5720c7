"""Find the linear equations that can be solved for one of their variables without adding fill.

These are rows with one variable, aliases ``x = a y + b``, and definitions of a variable that
only one other row uses, such as a derivative. Rows that repeat others are dropped. Naik, Biegler,
Bent and Parker (arXiv 2502.13869) find that more aggressive elimination can cost more in the
Hessian than it saves.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Mask, Pattern, compact, max_by
from pyomo_dmpc.core.problem import scatter

#: An alias has at most this many variables, and a defined variable at most this many rows.
#: Within either limit, a substitution adds no nonzeros to the Jacobian.
_WITHOUT_FILL = 2
#: Any large factor does: it makes the second random projection unrelated to the first.
_SCRAMBLE = 1e3


class LinearEquations:
    """A programme's linear equations, with all else that the search for eliminations depends on.

    While these stay the same, so does its result. ``slopes`` are the nonzeros of the Jacobian.
    """

    def __init__(
        self,
        pattern: Pattern,
        slopes: Array,
        is_linear_equation: Mask,
        protected: Mask,
        bounded: Mask,
    ) -> None:
        jacobian = sparse.csc_array((slopes, pattern.rows, pattern.starts), shape=pattern.shape)
        #: The linear equations among the rows, and their coefficients.
        self.rows: Indices = np.flatnonzero(is_linear_equation)
        self.coefficients: sparse.csr_array = compact(jacobian.tocsr()[self.rows])
        #: The variables that must stay, and those whose bounds another would have to take over.
        self.protected, self.bounded = protected, bounded
        self._entries: Mask = np.append(is_linear_equation, False)[pattern.rows]
        self._inputs = slopes[self._entries], is_linear_equation, protected

    def match(
        self, slopes: Array, is_linear_equation: Mask, protected: Mask, bounded: Mask
    ) -> bool:
        """Whether the same eliminations are valid. A new bound prevents that, a lifted one not."""
        inputs = slopes[self._entries], is_linear_equation, protected
        return (
            all(map(np.array_equal, inputs, self._inputs)) and not (bounded & ~self.bounded).any()
        )


@dataclass
class Eliminations:
    """``x = substitution @ x[kept] + offset``. Rows are positions among the linear equations."""

    rows: Indices
    variables: Indices
    kept: Indices
    substitution: sparse.csr_array
    #: Rows that are ``multiples`` of their ``originals``, or that cancel altogether.
    duplicates: Indices
    originals: Indices
    multiples: Array


def find_eliminations(
    equations: LinearEquations, incidence: sparse.csr_array, curved: Mask, labels: Indices
) -> Eliminations:
    """``incidence`` has the pattern of all rows and the cost.

    Each round takes rows that do not interfere. Ties go by the labels, so the result for a
    subsystem does not depend on which others share its process.
    """
    count = len(labels)
    substitution = sparse.eye_array(count, format="csr")
    is_open, is_kept = np.ones(len(equations.rows), bool), np.ones(count, bool)
    rows, variables, priority = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)], scatter(labels)
    still_used = np.ones(incidence.shape[0])
    matrix = _substituted(equations.coefficients, substitution)
    for _ in range(settings.PRESOLVE_ROUNDS):
        spread = abs(substitution)
        uses = still_used @ (incidence @ spread > 0)
        is_bounded = equations.bounded @ spread > 0
        is_definable = (uses <= _WITHOUT_FILL) & ~is_bounded & ~(curved @ spread > 0)
        row, variable = _pivots(matrix, is_open, equations.protected, is_definable, priority)
        if len(row) == 0:
            break
        substitution = substitution @ _solved_for(matrix[row], variable)
        matrix = _substituted(equations.coefficients, substitution)
        is_open[row], is_kept[variable], still_used[equations.rows[row]] = False, False, 0
        rows.append(row)
        variables.append(variable)
    kept = np.flatnonzero(is_kept)
    return Eliminations(
        np.concatenate(rows),
        np.concatenate(variables),
        kept,
        compact(sparse.csr_array(substitution[:, kept])),
        *_duplicates(matrix, is_open, equations.protected, priority),
    )


def _substituted(
    coefficients: sparse.csr_array, substitution: sparse.csr_array
) -> sparse.csr_array:
    """Their product, without the entries that are only what rounding left of a cancellation."""
    product = coefficients @ substitution
    survives = abs(product) > settings.CANCELLED * (abs(coefficients) @ abs(substitution))
    matrix = sparse.csr_array(product.multiply(survives))
    matrix.eliminate_zeros()
    return matrix


def _pivots(
    matrix: sparse.csr_array, is_open: Mask, protected: Mask, is_definable: Mask, priority: Array
) -> tuple[Indices, Indices]:
    """Rows and their variables, such that no chosen variable is in another chosen row."""
    widths, size, column = np.diff(matrix.indptr), np.abs(matrix.data), matrix.indices
    row = np.repeat(np.arange(len(widths)), widths)
    share = size / max_by(size, row, len(widths))[row]
    fits = ((widths[row] <= _WITHOUT_FILL) | is_definable[column]) & (
        share >= settings.SMALLEST_PIVOT
    )
    entries = np.flatnonzero(fits & is_open[row] & ~protected[column])
    # Each row proposes one pivot: its largest coefficient that fits.
    entries = entries[np.lexsort((priority[column[entries]], -share[entries], row[entries]))]
    entries = entries[np.unique(row[entries], return_index=True)[1]]
    # Luby's rule: a row is taken if it comes before every row that it interferes with.
    entries = entries[np.lexsort((priority[column[entries]], widths[row[entries]]))]
    rank, pivot = np.zeros(len(widths)), np.full(len(widths), -1)
    rank[row[entries]], pivot[row[entries]] = np.arange(len(entries), 0, -1), column[entries]
    best_user = max_by(rank[row], column, len(priority))
    best_taker = max_by(rank[row[entries]], column[entries], len(priority))
    best_rival = max_by(best_taker[column], row, len(widths))
    chosen = row[entries]
    chosen = chosen[np.maximum(best_user[pivot[chosen]], best_rival[chosen]) == rank[chosen]]
    return chosen, pivot[chosen]


def _solved_for(rows: sparse.csr_array, variables: Indices) -> sparse.csr_array:
    """The substitution of each of these variables from its row. The others stay as they are."""
    entries, count = rows.tocoo(), rows.shape[1]
    is_pivot = entries.col == variables[entries.row]
    pivots = np.zeros(len(variables))
    pivots[entries.row[is_pivot]] = entries.data[is_pivot]
    row, stays = entries.row[~is_pivot], np.delete(np.arange(count), variables)
    data = np.append(-entries.data[~is_pivot] / pivots[row], np.ones(len(stays)))
    places = np.append(variables[row], stays), np.append(entries.col[~is_pivot], stays)
    return sparse.csr_array((data, places), shape=(count, count))


def _duplicates(
    matrix: sparse.csr_array, is_open: Mask, protected: Mask, priority: Array
) -> tuple[Indices, Indices, Array]:
    """Parallel rows have the same ratio of two projections. A row with no entry has multiple 0."""
    empty = np.flatnonzero(is_open & (np.diff(matrix.indptr) == 0))
    first, second = matrix @ (1 + priority), matrix @ np.cos(_SCRAMBLE * priority)
    rows = np.flatnonzero(is_open & (abs(matrix) @ ~protected > 0) & (first != 0))
    # Single precision makes ratios equal that differ by rounding. The rows are compared below.
    ratios = (second[rows] / first[rows]).astype(np.float32)
    _, earliest, group = np.unique(ratios, return_index=True, return_inverse=True)
    repeats = rows != rows[earliest[group]]
    rows, originals = rows[repeats], rows[earliest[group]][repeats]
    multiples = first[rows] / first[originals]
    difference = abs(matrix[rows] - matrix[originals] * multiples[:, None]).sum(axis=1)
    same = difference <= settings.CANCELLED * abs(matrix[rows]).sum(axis=1)
    return (
        np.append(empty, rows[same]),
        np.append(empty, originals[same]),
        np.append(np.zeros(len(empty)), multiples[same]),
    )
