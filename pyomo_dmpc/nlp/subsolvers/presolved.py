"""The compiled functions of a presolved programme, for Ipopt."""

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_dmpc.core.presolve.reduction import Reduction
from pyomo_dmpc.nlp.functions import BufferedFunction, CompiledFunctions, gather


class PresolvedFunctions:
    """Like ``CompiledFunctions``, at ``x = T u + offset``. The offset ends the parameters."""

    def __init__(self, whole: CompiledFunctions, reduction: Reduction) -> None:
        self.n, self.m = len(reduction.found.kept), len(reduction.rows) - 1
        self.n_parameters = whole.n_parameters + whole.n
        self.jacobian_pattern = reduction.jacobian_pattern
        self.hessian_pattern = reduction.hessian_pattern
        u, y = ca.MX.sym("u", self.n), ca.MX.sym("y", self.m + 1)
        parameters = ca.MX.sym("p", self.n_parameters)
        p, offset = ca.vertsplit(parameters, [0, whole.n_parameters, self.n_parameters])
        x = _times(reduction.found.substitution, u) + offset
        weights = _times(sparse.eye_array(whole.m + 1, format="csc")[:, reduction.rows], y)
        values = gather(whole.values.function(x, p), reduction.rows)
        jacobian = _times(reduction.jacobian_map, whole.jacobian.function(x, p))
        hessian = _times(reduction.hessian_map, whole.hessian.function(x, p, weights))
        self.values = BufferedFunction(ca.Function("values", [u, parameters], [values]))
        self.jacobian = BufferedFunction(ca.Function("jacobian", [u, parameters], [jacobian]))
        self.hessian = BufferedFunction(ca.Function("hessian", [u, parameters, y], [hessian]))
        self.derived: dict[Any, Any] = {}

    @classmethod
    def of(cls, whole: CompiledFunctions, reduction: Reduction) -> "PresolvedFunctions":
        if cls not in reduction.derived:
            reduction.derived[cls] = cls(whole, reduction)
        found: PresolvedFunctions = reduction.derived[cls]
        return found


def _times(matrix: sparse.sparray, vector: ca.MX) -> ca.MX:
    columns = sparse.csc_array(matrix).sorted_indices()
    pattern = ca.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return ca.densify(ca.mtimes(ca.DM(pattern, ca.DM(np.asarray(columns.data, float))), vector))
