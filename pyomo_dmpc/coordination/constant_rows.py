"""No solver sees a constraint whose variables are all fixed, so those are checked here."""

import numpy as np
from pyomo.core import value

from pyomo_dmpc.coordination.session import Outcome
from pyomo_dmpc.coordination.whole_problem import WholeProblem
from pyomo_dmpc.core import settings
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.expressions.terms import additive_terms
from pyomo_dmpc.modeling.values.model_values import ModelValues


def violated_constant_row(
    problem: WholeProblem, numbers: ModelValues, tolerance: float
) -> Outcome | None:
    expressions = problem.expressions
    for row in problem.constant_rows.tolist():
        terms = [value(term, exception=False) for term in additive_terms(expressions.body(row), {})]
        if not all(isinstance(term, int | float) and np.isfinite(term) for term in terms):
            return Outcome(
                Status.EVALUATION_ERROR,
                f"'{expressions.row_name(row)}' cannot be evaluated, and all its variables are "
                "fixed. Check their values.",
            )
        total, limits = sum(terms), (numbers.row_lower[row], numbers.row_upper[row])
        excess = max(limits[0] - total, total - limits[1])
        sizes = [settings.ZERO_SIZE, *map(abs, terms), *np.nan_to_num(np.abs(limits), posinf=0)]
        if excess > tolerance * max(sizes):
            return Outcome(
                Status.INFEASIBLE,
                f"'{expressions.row_name(row)}' is violated by {excess:.3g}, and all its variables "
                "are fixed. Change or unfix one of them, or deactivate the constraint.",
            )
    return None
