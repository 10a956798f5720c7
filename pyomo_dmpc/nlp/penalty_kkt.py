"""The KKT matrix of a solved subproblem, in which springs stand for bounds and penalties.

The core's ``KktSystem`` finds a minimum, and needs the inertia for that. This one is at a minimum
already, and serves hundreds of right sides at once, which SuperLU solves faster.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_dmpc.core.arrays import Array, Pattern
from pyomo_dmpc.nlp.compiled import EvaluatedPoint
from pyomo_dmpc.nlp.functions import CompiledFunctions
from pyomo_dmpc.nlp.local_scales import regularisation_weights

#: In scaled terms: what stands for a rigid constraint, and what keeps the matrix regular when
#: rows are dependent or a variable has no effect.
_RIGID = 1e14
_REGULARISATION = 1e-14
#: The scaled distance within which a bound counts as active.
TOUCHING = 1e-6


class PenaltyKktSystem:
    """``[[H + diag(stiffness), J'], [J, -diag(1 / row_stiffness)]]``.

    Stiffnesses are in the user's units, and infinite for what is held exactly. Raises
    ``RuntimeError`` if the matrix is singular or not finite.
    """

    def __init__(
        self,
        point: EvaluatedPoint,
        y: Array,
        stiffness: Array,
        row_stiffness: Array,
        cost_scale: float,
    ) -> None:
        functions = point.instance.functions
        scaling = point.scaling(by_user=False)
        columns, rows = scaling.variables, scaling.rows
        self._scales = np.concatenate([columns, cost_scale / rows]) / np.sqrt(cost_scale)
        pattern = _pattern(functions)
        jacobian = point.jacobian[functions.jacobian_pattern.rows < functions.m]
        hessian = point.hessian(y)
        mirrored = np.delete(hessian, functions.diagonal)
        entries = np.concatenate([hessian, mirrored, jacobian, jacobian, np.zeros(functions.m)])
        entries = np.bincount(pattern.position, entries).astype(float, copy=False)
        entries *= self._scales[pattern.rows] * self._scales[pattern.columns]
        with np.errstate(divide="ignore"):
            diagonal = np.concatenate([stiffness, 1 / row_stiffness]) * self._scales**2
        of_rows = pattern.rows >= functions.n
        least = _REGULARISATION * regularisation_weights(
            entries[of_rows], pattern.columns[of_rows], len(diagonal)
        )
        diagonal = np.clip(diagonal, least, _RIGID)
        #: What the variables' stiffnesses became.
        self.stiffness = (diagonal / self._scales**2)[: functions.n]
        diagonal[functions.n :] *= -1
        entries[pattern.rows == pattern.columns] += diagonal
        if not np.isfinite(entries).all():
            raise RuntimeError("The KKT matrix is not finite.")
        matrix = sparse.csc_array((entries, pattern.rows, pattern.starts), shape=pattern.shape)
        # Padded supernodes would double the cost of each back-solve.
        self._factors = splu(matrix, relax=1)

    def solve(self, right: Array) -> Array:
        return self._scales * self._factors.solve(self._scales * right)

    def moves_under(self, selection: sparse.csr_array, forces: Array) -> Array:
        """``U K^-1 U' forces``, where ``U`` has a column for each variable."""
        n = selection.shape[1]
        scaled = sparse.csr_array(selection * self._scales[:n])
        right = np.zeros((len(self._scales), forces.shape[1]), order="F")
        right[:n] = scaled.T @ forces
        return np.asarray(scaled @ self._factors.solve(right)[:n])


def _pattern(functions: CompiledFunctions) -> Pattern:
    if "kkt" not in functions.derived:
        n, m = functions.n, functions.m
        hessian, jacobian = functions.hessian_pattern, functions.jacobian_pattern
        off, in_rows = hessian.rows != hessian.columns, jacobian.rows < m
        below, beside, corner = (
            n + jacobian.rows[in_rows],
            jacobian.columns[in_rows],
            n + np.arange(m),
        )
        functions.derived["kkt"] = Pattern(
            np.concatenate([hessian.rows, hessian.columns[off], below, beside, corner]),
            np.concatenate([hessian.columns, hessian.rows[off], beside, below, corner]),
            (n + m, n + m),
        )
    pattern: Pattern = functions.derived["kkt"]
    return pattern
