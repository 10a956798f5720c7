"""Repeated factorisation of a KKT matrix whose pattern stays."""

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_dmpc.exchange.messages import Array
from pyomo_dmpc.nlp.functions import Functions, Pattern
from pyomo_dmpc.nlp.scaling import footing

# QDLDL does not pivot, so no diagonal entry may be zero.
_REGULARISATION = 1e-8
_ACCURATE = 1e-7


class Ldl:
    """``[[H + diag(stiffness), J'], [J, -diag(compliance)]]``, with its symbolic analysis kept.

    The first solve after each factorisation is checked. If it is poor, solves are refined;
    if that is not enough, a pivoting solver takes over until the next factorisation.
    """

    def __init__(self, functions: Functions) -> None:
        n, m = self._n, self._m = functions.n, functions.m
        hessian, jacobian = functions.hessian_pattern, functions.jacobian_pattern
        in_rows, corner = jacobian.rows < m, n + np.arange(m)
        pattern = Pattern(
            np.concatenate([hessian.rows, jacobian.columns[in_rows], corner]),
            np.concatenate([hessian.columns, n + jacobian.rows[in_rows], corner]),
            (n + m, n + m),
        )
        # The cost's entries of the Jacobian are skipped on the way.
        sources = np.concatenate(
            [
                np.arange(len(hessian.rows)),
                len(hessian.rows) + np.flatnonzero(in_rows),
                np.zeros(m, int),
            ]
        )
        self._source = sources[np.argsort(pattern.position)]
        self.rows, self.columns = pattern.rows, pattern.columns
        self._diagonal = np.flatnonzero(pattern.rows == pattern.columns)
        self._slopes = np.flatnonzero((pattern.rows < n) & (pattern.columns >= n))
        self._sloped = pattern.rows[self._slopes]
        entries = (np.zeros(len(pattern.rows)), pattern.rows, pattern.starts)
        self._upper = sparse.csc_matrix(entries, shape=pattern.shape)
        self._solver: qdldl.Solver | None = None

    def assemble(self, hessian: Array, jacobian: Array, factors: Array) -> None:
        """``factors`` scales each entry, in the order of ``rows`` and ``columns``."""
        self._upper.data[:] = np.concatenate([hessian, jacobian])[self._source] * factors
        self._curvature = self._upper.data[self._diagonal[: self._n]]
        slopes = self._upper.data[self._slopes]
        self._curvature += _REGULARISATION * footing(slopes, self._sloped, self._n)

    def factorise(self, stiffness: Array, compliance: Array) -> bool:
        """Whether the matrix has the inertia of a minimum."""
        diagonal = np.append(self._curvature + stiffness, -compliance - _REGULARISATION)
        self._upper.data[self._diagonal] = self._diagonal_entries = diagonal
        self._refinements: int | None = None
        if not np.isfinite(self._upper.data).all():
            return False
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (RuntimeError, ValueError):
            return False
        self._solve = self._solver.solve
        pivots = self._solver.factors()[1]
        return bool(np.isfinite(pivots).all() and np.sum(pivots < 0) == self._m)

    def times(self, vector: Array) -> Array:
        return np.asarray(
            self._upper @ vector + vector @ self._upper - self._diagonal_entries * vector
        )

    def solve(self, right: Array) -> Array:
        solution = self._solve(right)
        if self._refinements is None and right.any():
            return self._checked(right, solution)
        for _ in range(self._refinements or 0):
            solution += self._solve(right - self.times(solution))
        return np.asarray(solution)

    def _checked(self, right: Array, solution: Array) -> Array:
        for self._refinements in range(3):
            residual = right - self.times(solution)
            if np.abs(residual).max() <= _ACCURATE * np.abs(right).max():
                return solution
            solution = solution + self._solve(residual)
        whole = sparse.csc_array(self._upper + sparse.triu(self._upper, 1).T)
        self._solve, self._refinements = splu(whole).solve, 0
        return np.asarray(self._solve(right))
