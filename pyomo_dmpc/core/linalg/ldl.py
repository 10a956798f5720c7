"""LDL' factorisations of a sparse symmetric matrix whose pattern stays."""

import threading
import weakref
from typing import Protocol

import feral
import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import solve_triangular

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Pattern
from pyomo_dmpc.core.inertia import SINGULAR, Inertia
from pyomo_dmpc.core.linalg.dissection import dissected, work_of

#: Enough for a solver to work on blocks, and few enough to need little memory.
_COLUMNS_AT_ONCE = 64
#: A nested dissection takes as long to find as about 15,000 operations for each row, and saves half
#: of the work. From this work for each row and in all, it is repaid within 50 factorisations.
_HEAVY_WORK_PER_ROW, _HEAVY_WORK = 600, 1e7
#: The zeros that impose it have to be copied too, so it must cut the work to this share.
_DISSECTED_WORK = 0.7


class Ldl(Protocol):
    def factorise(self, entries: Array) -> Inertia:
        """``entries`` are those of the upper triangle's pattern."""

    def solve(self, right: Array) -> Array:
        """For a vector, or for each column of a matrix."""

    def inverse_block(self, positions: Indices) -> Array:
        """These rows and columns of the inverse."""


class _FeralSolvers(threading.local):
    """Only the thread that made one of feral's solvers may use it, or free it."""

    def __init__(self) -> None:
        self._solvers: dict[tuple[weakref.ref, float, str], feral.Solver] = {}

    def of(self, owner: object, threshold: float, ordering: str) -> feral.Solver:
        key = (weakref.ref(owner), threshold, ordering)
        if key not in self._solvers:
            self._solvers = {k: solver for k, solver in self._solvers.items() if k[0]() is not None}
            self._solvers[key] = feral.Solver(
                parallel=False, pivot_threshold=threshold, scaling="infnorm", ordering=ordering
            )
        return self._solvers[key]


_FERAL = _FeralSolvers()


class PivotingLdl:
    """Bunch-Kaufman pivoting, by feral. It suits any symmetric matrix."""

    def __init__(self, upper: Pattern) -> None:
        lower, position = Pattern.placing(upper.columns, upper.rows, upper.shape)
        self._order, self._size = np.argsort(position), upper.shape[0]
        self._matrix = feral.CscMatrix(
            upper.shape[0], lower.starts, lower.rows, np.ones(len(lower.rows))
        )
        #: A pivot must be at least this share of its column's largest entry.
        self.threshold = settings.PIVOT_THRESHOLDS[0]
        self._ordering, self._is_ordering_chosen = "auto", False

    def factorise(self, entries: Array) -> Inertia:
        if len(entries) == 0:
            return Inertia(0, False)
        if not np.isfinite(entries).all():
            return SINGULAR
        self._matrix.set_values(entries[self._order])
        inertia = self._factorised()
        if not (self._is_ordering_chosen or inertia.singular):
            self._is_ordering_chosen = True
            inertia = self._with_nested_dissection(len(entries)) or inertia
        return inertia

    def _with_nested_dissection(self, nonzeros: int) -> Inertia | None:
        """Keep that ordering if it leaves less fill, as on a grid of many units by many times."""
        fill = self._solver.factor_nnz
        if fill < max(settings.HEAVY_FILL * nonzeros, settings.LEAST_HEAVY_FILL):
            return None
        self._ordering = "scotch"
        inertia = self._factorised()
        if not inertia.singular and self._solver.factor_nnz < fill:
            return inertia
        self._ordering = "auto"
        return None

    @property
    def _solver(self) -> feral.Solver:
        return _FERAL.of(self, self.threshold, self._ordering)

    def _factorised(self) -> Inertia:
        try:
            status, inertia = self._solver.factor(self._matrix)
        except feral.FeralError:
            return SINGULAR
        if status != feral.FactorStatus.SUCCESS:
            return SINGULAR
        return Inertia(inertia.n_neg, inertia.n_zero > 0)

    def solve(self, right: Array) -> Array:
        if right.size == 0:
            return right.copy()
        return np.asarray(self._solver.solve(right))

    def inverse_block(self, positions: Indices) -> Array:
        """By solves, as the factors that feral 0.22 exports lack the order of its pivots."""
        return _inverse_block_by_solves(self, self._size, positions)


class QuasiDefiniteLdl:
    """Fixed pivots, by QDLDL: several times as fast, but only safe on a quasi-definite matrix.

    So it factorises the matrix with a small shift of the diagonal, up for the first ``positive``
    entries and down for the rest. Iterative refinement must remove that shift, and shows
    whether the factors can be trusted. ``inverse_block`` needs ``keeps_lower``, a copy of ``L``.
    """

    def __init__(self, upper: Pattern, positive: int, keeps_lower: bool) -> None:
        self._upper, self._keeps_lower = upper, keeps_lower
        self._shift = settings.STATIC_SHIFT * np.where(np.arange(upper.shape[0]) < positive, 1, -1)
        self._hold(upper, slice(None))
        self._has_sought_order = False

    def seek_better_order(self, last: Indices) -> None:
        """For a pattern that will be factorised very often. The ``last`` unknowns stay at the end.

        It takes as long as twenty factorisations, and the present factors may be lost.
        """
        if self._has_sought_order or len(self._upper.rows) == 0:
            return
        self._has_sought_order, upper = True, self._upper
        if self._solver is None:
            self.factorise(1.0 * (upper.rows == upper.columns))
        assert self._solver is not None
        present = work_of(self._solver.factors()[0])
        if present >= max(_HEAVY_WORK, _HEAVY_WORK_PER_ROW * upper.shape[0]):
            filled, work = dissected(upper, last)
            if work <= _DISSECTED_WORK * present:
                self._hold(filled, filled.positions_of(upper.rows, upper.columns))

    def _hold(self, pattern: Pattern, places: Indices | slice) -> None:
        """The matrix has its entries at these ``places`` of the pattern, and else zeros."""
        entries = (np.zeros(len(pattern.rows)), pattern.rows, pattern.starts)
        self._matrix, self._places = sparse.csc_matrix(entries, shape=pattern.shape), places
        self._diagonal: Indices = np.flatnonzero(pattern.rows == pattern.columns)
        self._solver: qdldl.Solver | None = None

    def factorise(self, entries: Array) -> Inertia:
        if len(entries) == 0:
            return Inertia(0, False)
        self._matrix.data[self._places] = entries
        self._matrix.data[self._diagonal] += self._shift
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            else:
                self._solver.update(self._matrix, upper=True)
        except (RuntimeError, ValueError):
            return SINGULAR
        # An update does not report its failure, so the pivots have to show it.
        lower, self._pivots, self._order = self._solver.factors()
        self._lower = lower if self._keeps_lower else None
        is_regular = np.isfinite(self._pivots).all() and self._pivots.all()
        return Inertia(int(np.count_nonzero(self._pivots < 0)), not is_regular)

    def solve(self, right: Array) -> Array:
        if right.size == 0:
            return right.copy()
        assert self._solver is not None
        if right.ndim == 1:
            return np.asarray(self._solver.solve(right))
        return np.array([self._solver.solve(column) for column in right.T]).T

    def inverse_block(self, positions: Indices) -> Array:
        """From the columns of ``L`` that they reach, which are few if they were eliminated last."""
        if len(positions) == 0:
            return np.zeros((0, 0))
        assert self._lower is not None
        lower, columns = self._lower, np.argsort(self._order)[positions]
        reach = _reach(lower, columns)
        if len(reach) ** 2 > settings.DENSE_SPEEDUP * (lower.nnz + len(self._pivots)):
            return _inverse_block_by_solves(self, len(self._pivots), positions)
        triangle = lower[:, reach][reach].toarray()
        unit_vectors = _unit_vectors(len(reach), np.searchsorted(reach, columns))
        halfway = solve_triangular(
            triangle, unit_vectors, lower=True, unit_diagonal=True, check_finite=False
        )
        return np.asarray(halfway.T @ (halfway / self._pivots[reach, None]))


def _reach(lower: sparse.csc_matrix, columns: Indices) -> Indices:
    """These columns, and all that a forward substitution from them touches."""
    is_reached = np.zeros(lower.shape[0], bool)
    while len(columns):
        is_reached[columns] = True
        rows = lower[:, columns].indices
        columns = np.unique(rows[~is_reached[rows]])
    return np.flatnonzero(is_reached)


def _inverse_block_by_solves(ldl: Ldl, size: int, positions: Indices) -> Array:
    block = np.empty((len(positions),) * 2)
    for first in range(0, len(positions), _COLUMNS_AT_ONCE):
        some = slice(first, first + _COLUMNS_AT_ONCE)
        block[:, some] = ldl.solve(_unit_vectors(size, positions[some]))[positions]
    return block


def _unit_vectors(size: int, positions: Indices) -> Array:
    vectors = np.zeros((size, len(positions)), order="F")
    vectors[positions, np.arange(len(positions))] = 1
    return vectors
