"""Say how a run ended, in the user's own names, and what to try."""

from pyomo_dmpc.coordination.options import NlpOptions
from pyomo_dmpc.coordination.session import SolveCall
from pyomo_dmpc.core.driver import Termination
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.status import Status
from pyomo_dmpc.modeling.expressions.table import ExpressionTable
from pyomo_dmpc.modeling.names import listed

#: A point whose rows are violated by more is too far off for its other errors to say anything.
_TELLING_VIOLATION = 1e-3


def explain_run(
    expressions: ExpressionTable, ended: Termination, call: SolveCall[NlpOptions], remark: str
) -> str:
    """For a distributed run. ``remark`` is a further sentence, if that has found no optimum."""
    options, log = call.options, call.log
    if ended.status is Status.SOLVED:
        text = f"Optimal after {log.rounds} rounds: {explain_optimum(expressions, ended.report)}"
        # A consensus method's name does not tell that the coordinator's steps did its work.
        steps = [row["step"] for row in log.history]
        if "newton" in steps and "interior" not in steps:
            newton = steps.count("newton") + steps.count("rejected")
            text += (
                f" {newton} of its {len(steps)} iterations were Newton steps of the coordinator."
            )
        return text
    cause, advice = {
        Status.ITERATION_LIMIT: (f"max_iter={options.max_iter} was reached", "Raise max_iter"),
        Status.TIME_LIMIT: (f"time_limit={options.time_limit} was reached", "Raise time_limit"),
        Status.INACCURATE: ("The accuracy stopped improving", "Loosen tol"),
        Status.STOPPED: ("The callback stopped the run", "Solve again to go on"),
        Status.APPROXIMATE: (
            "The published stopping test was met",
            "Leave out preset= and stop_below=",
        ),
    }.get(ended.status, ("Convergence stalled", "Loosen tol"))
    sentences = [
        f"{cause} after {log.rounds} rounds.",
        explain_error(expressions, ended.report, options.tol) if ended.report.has_point else "",
        remark,
        f"{advice}, start from a simulation, or merge tightly coupled units.",
    ]
    return " ".join(filter(None, sentences))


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


def explain_model_failure(
    expressions: ExpressionTable, status: Status, report: KktReport, detail: str
) -> str:
    """The same for the undivided problem."""
    if status is Status.UNBOUNDED:
        detail = f"most of all '{expressions.variables[int(abs(report.point.x).argmax())].name}'"
    row = report.worst_row if report.worst_row >= 0 else expressions.n_constraints
    return explain_failure("The model", status, expressions.row_name(row), detail)


def explain_optimum(expressions: ExpressionTable, report: KktReport) -> str:
    """The end of a sentence, for a point that passes the KKT check."""
    text = f"the KKT error is {report.error:.1e}."
    if len(report.relaxed):
        names = listed(expressions.variables[i] for i in report.relaxed)
        text += f" As in Ipopt, bounds had to be relaxed by about 1e-8: those of {names}."
    return text


def explain_error(expressions: ExpressionTable, report: KktReport, tolerance: float) -> str:
    """For a point that fails the KKT check."""
    if report.error <= tolerance:
        return "The last point was not checked."
    text = f"The KKT error is {report.error:.1e}, above tol={tolerance:g}"
    telling = max(tolerance, min(report.error / 2, _TELLING_VIOLATION))
    if report.fails_only_traces(tolerance):
        row = expressions.row_name(report.worst_row)
        text += (
            f": only rows on trace quantities fail, most '{row}'. "
            "None is off by over 1e-8, but do not trust the traces"
        )
    elif not report.feasibility <= telling and report.worst_row >= 0:
        text += f": '{expressions.row_name(report.worst_row)}' is the most violated constraint"
    elif report.is_saddle:
        text += ": the point is a saddle or a maximum of the cost"
    elif report.worst_variable >= 0:
        name = expressions.variables[report.worst_variable].name
        text += f": the cost can still be improved, most through '{name}'"
    if expressions.has_kinks:
        text += ". A kink of abs, min, max or Expr_if at the optimum also causes this"
    return f"{text}."
