"""What it takes to call a programme infeasible."""

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, finite_or_zero, sum_by
from pyomo_dmpc.core.problem import Nlp


def is_on_hump(nlp: Nlp, x: Array) -> bool:
    """Whether a violation only stays because its slope vanishes, as for ``F**2 == 1e14`` at 0.

    The restoration phase converges there, but has found no minimum of the violation.
    """
    values, pattern = nlp.values(x)[:-1], nlp.jacobian_pattern
    excess = np.append(finite_or_zero(values - np.clip(values, nlp.row_lower, nlp.row_upper)), 0)
    terms = np.abs(finite_or_zero(nlp.jacobian(x)) * x[pattern.columns])
    excess[np.abs(excess) <= settings.HUMP * sum_by(terms, pattern.rows, len(excess))] = 0
    counts = terms > settings.HUMP * np.abs(excess[pattern.rows])
    is_idle = sum_by(counts * np.abs(excess[pattern.rows]), pattern.columns, len(x)) == 0
    is_idle &= nlp.lower < nlp.upper
    curvature = nlp.hessian(x, np.sign(excess))
    one, other = nlp.hessian_pattern.rows, nlp.hessian_pattern.columns
    falls = np.where(one == other, curvature < 0, curvature != 0)
    return nlp.team.any(falls & np.isfinite(curvature) & is_idle[one] & is_idle[other])
