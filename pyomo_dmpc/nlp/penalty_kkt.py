"""The KKT matrix of a subproblem, in which springs stand for bounds and penalties.

It has two factorisations. One with fixed pivots is ten times as quick and shows the inertia, but
is inexact. SuperLU's is exact even if rows are dependent, and serves hundreds of right sides.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_dmpc.core.arrays import Array, Indices, Pattern, joined
from pyomo_dmpc.core.inertia import Inertia
from pyomo_dmpc.core.linalg.ldl import QuasiDefiniteLdl
from pyomo_dmpc.core.linalg.many_sides import solve_between
from pyomo_dmpc.core.scaling import Scaling
from pyomo_dmpc.nlp.compiled import EvaluatedPoint
from pyomo_dmpc.nlp.functions import CompiledFunctions
from pyomo_dmpc.nlp.local_scales import regularisation_weights

#: In scaled terms: what stands for a rigid constraint, and what keeps the matrix regular when
#: rows are dependent or a variable has no effect.
_RIGID = 1e14
_REGULARISATION = 1e-14
#: The scaled distance within which a bound counts as active.
TOUCHING = 1e-6
#: Each one removes most of what is left of the fixed pivots' shift, and costs a tenth of a step.
_REFINEMENTS = 2


class PenaltyKktMatrix:
    """``[[H + diag(stiffness), J'], [J, -diag(1 / row_stiffness)]]``, scaled on both sides.

    ``stiffness`` has the variables' and then the rows'. It is in the user's units, and infinite
    for what is held exactly. Raises ``RuntimeError`` if the matrix is not finite.
    """

    def __init__(
        self, point: EvaluatedPoint, y: Array, stiffness: Array, scaling: Scaling, cost_scale: float
    ) -> None:
        self.structure = structure = _PenaltyKktStructure.of(point.instance.functions)
        pattern, n = structure.pattern, len(point.x)
        self.scales = joined(scaling.variables, cost_scale / scaling.rows) / np.sqrt(cost_scale)
        self.entries = entries = joined(point.hessian(y), point.jacobian, [0.0])[structure.sources]
        entries *= self.scales[pattern.rows] * self.scales[pattern.columns]
        with np.errstate(divide="ignore"):
            diagonal = joined(stiffness[:n], 1 / stiffness[n:]) * self.scales**2
        #: What any regularisation of each variable and row has to be multiplied by.
        self.weights = regularisation_weights(
            entries[structure.in_rows], pattern.columns[structure.in_rows], len(diagonal)
        )
        diagonal = np.clip(diagonal, _REGULARISATION * self.weights, _RIGID)
        #: What the variables' stiffnesses became.
        self.stiffness = (diagonal / self.scales**2)[:n]
        diagonal[n:] *= -1
        entries[structure.diagonal] += diagonal
        if not np.isfinite(entries).all():
            raise RuntimeError("The KKT matrix is not finite.")


class PivotedFactors:
    """Raises ``RuntimeError`` if the matrix is singular."""

    def __init__(self, matrix: PenaltyKktMatrix) -> None:
        self._scales = matrix.scales
        self._places, reordered, sources = matrix.structure.reordered
        reordered.data = matrix.entries[sources]
        # The factors are too sparse for panels, and padded supernodes double each back-solve.
        self._factors = splu(reordered, permc_spec="NATURAL", relax=1, panel_size=1)

    def solve(self, right: Array) -> Array:
        return self._scales * self._factors.solve(self._scales * right)[self._places]

    def moves_under(self, selection: sparse.csr_array, forces: Array) -> Array:
        """``U K^-1 U' forces``, for the ``selection`` U."""
        slopes, starts = selection.data * self._scales[selection.indices], selection.indptr
        pushed = sparse.csc_array((slopes, selection.indices, starts), selection.shape[::-1])
        seen = sparse.csr_array((slopes, self._places[selection.indices], starts), selection.shape)
        return solve_between(seen, self._factors, pushed, forces)


class FixedPivotFactors:
    """Raises ``RuntimeError`` unless the inertia is that of a minimum.

    They only last until the next matrix of the same functions is factorised in this way.
    """

    def __init__(self, matrix: PenaltyKktMatrix) -> None:
        structure, stretch = matrix.structure, 1 / np.sqrt(matrix.weights)
        self._pattern, self._ldl = structure.pattern, structure.fixed_pivots
        self._scales = matrix.scales * stretch
        self._entries = (
            matrix.entries * stretch[self._pattern.rows] * stretch[self._pattern.columns]
        )
        if self._ldl.factorise(self._entries[structure.upper]) != Inertia(structure.m, False):
            raise RuntimeError("The KKT matrix is not that of a minimum.")

    def solve(self, right: Array) -> Array:
        right = self._scales * right
        step = self._ldl.solve(right)
        for _ in range(_REFINEMENTS):
            step += self._ldl.solve(right - self._pattern.times(self._entries, step))
        return self._scales * step


class _PenaltyKktStructure:
    """What depends on the matrix's pattern alone."""

    def __init__(self, functions: CompiledFunctions) -> None:
        self.n, self.m = n, m = functions.n, functions.m
        hessian, jacobian = functions.hessian_pattern, functions.jacobian_pattern
        off = np.flatnonzero(hessian.rows != hessian.columns)
        slopes = np.flatnonzero(jacobian.rows < m)
        below, beside, corner = (
            n + jacobian.rows[slopes],
            jacobian.columns[slopes],
            n + np.arange(m),
        )
        pattern, position = Pattern.placing(
            joined(hessian.rows, hessian.columns[off], below, beside, corner),
            joined(hessian.columns, hessian.rows[off], beside, below, corner),
            (n + m, n + m),
        )
        count = len(hessian.rows)
        sources = joined(np.arange(count), off, count + slopes, count + slopes, np.full(m, -1))
        #: Each nonzero's number among the Hessian's, the Jacobian's and a final zero.
        self.pattern, self.sources = pattern, sources[np.argsort(position)]
        self.in_rows = np.flatnonzero(pattern.rows >= n)
        self.diagonal = np.flatnonzero(pattern.rows == pattern.columns)
        self.upper = np.flatnonzero(pattern.rows <= pattern.columns)

    @classmethod
    def of(cls, functions: CompiledFunctions) -> "_PenaltyKktStructure":
        if cls not in functions.derived:
            functions.derived[cls] = cls(functions)
        structure: _PenaltyKktStructure = functions.derived[cls]
        return structure

    @cached_property
    def fixed_pivots(self) -> QuasiDefiniteLdl:
        pattern = self.pattern
        upper = Pattern(pattern.rows[self.upper], pattern.columns[self.upper], pattern.shape)
        return QuasiDefiniteLdl(upper, self.n, keeps_lower=False)

    @cached_property
    def reordered(self) -> tuple[Indices, sparse.csc_array, Indices]:
        """The columns' places in SuperLU's order, a matrix in it, and its nonzeros' numbers.

        Finding the order takes as long as a factorisation.
        """
        pattern, regular = self.pattern, self.pattern.matrix()
        regular.data[:] = 1
        regular.data[self.diagonal] = pattern.shape[0]
        places = splu(regular, relax=1).perm_c.astype(np.intp)
        reordered, position = Pattern.placing(pattern.rows, places[pattern.columns], pattern.shape)
        return places, reordered.matrix(), np.argsort(position)
