"""Say why a run failed, in the user's own names, and what to try."""

import numpy as np

from pyomo_dmpc.exchange.messages import Status
from pyomo_dmpc.exchange.optimality import Verdict
from pyomo_dmpc.plugins.session import Session


def explain_failure(subject: str, status: Status, row: str, detail: str) -> str:
    """For a solve that failed on its own rows. ``row`` is the one in the worst state."""
    if status is Status.INFEASIBLE:
        return (
            f"{subject} is infeasible near the start: '{row}' cannot be met ({detail}). Check "
            "the bounds and fixed values of its variables, or start from other values."
        )
    if status is Status.EVALUATION_ERROR:
        return (
            f"{subject} has an evaluation error: '{row}' or its derivative is not a number "
            f"({detail}). Bound the arguments of log, sqrt, powers and divisions, and start "
            "from values inside those bounds."
        )
    if status is Status.UNBOUNDED:
        return (
            f"{subject} seems unbounded: its variables grow without limit ({detail}). "
            "Check the sense of the objective, and add the missing bounds."
        )
    return (
        f"{subject} could not be solved ({detail}); '{row}' is furthest from being met. "
        "Start from better values, for example a simulation."
    )


def explain_verdict(session: Session, verdict: Verdict, tolerance: float) -> str:
    """For a point that fails the KKT check."""
    text = f"The KKT error is {verdict.error:.1e}, above tol={tolerance:g}: "
    if not verdict.feasibility <= max(tolerance, min(verdict.error / 2, 1e-3)):
        part = int(np.argmax([residuals.violation for residuals in verdict.parts]))
        row = session.row_name(part, verdict.parts[part].worst_row, checked=True)
        return f"{text}'{row}' is the most violated constraint."
    variable = session.algebra.variables[verdict.worst_variable].name
    text += f"the cost can still be improved, most through '{variable}'."
    if session.algebra.has_kinks:
        text += " A kink of abs, min, max or Expr_if at the optimum also causes this."
    return text
