"""Whether a point is a local optimum of the undivided problem.

A small residual proves little where large terms cancel, as in a recycle with a tiny purge. So
with ``L = f + y'c``, a point is optimal only if

1. the residuals are small: each row's violation against its terms, and each entry of the
   gradient of ``L`` against the forces that balance in it;
2. the Newton correction is small against each variable's own size, and its effect against the
   cost, or else lost in rounding;
3. the Hessian of ``L`` has no negative curvature along the active constraints.

The Newton system is that of the presolved programme, which is smaller and has no duplicate bounds.
Its correction is judged in all the user's variables, and the point on the user's own rows.

The KKT error is the largest of these relative measures. No scale of the user's enters it.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.optimality.polishing import NewtonPolisher, with_allowance
from pyomo_dmpc.core.optimality.residuals import KktReport, measure
from pyomo_dmpc.core.presolve.reduction import Presolved, as_written, presolve
from pyomo_dmpc.core.problem import Model, Point, is_guard
from pyomo_dmpc.core.scaling import variable_scales


@np.errstate(all="ignore")
def check(
    nlp: Model, point: Point, tolerance: float, correct: bool = True, is_final: bool = True
) -> KktReport:
    """Check a point. If it fails and ``correct`` is set, Newton corrections may mend it.

    The report holds the corrected point only if that passes. If the check ``is_final``, a point
    that fails is checked again on the rows as they are written, which can take far longer.
    """
    if correct:
        shared = np.zeros(len(point.x), bool)
        shared[nlp.team.shared] = True
        reduced = presolve(nlp, point.x, shared)
        report = check_presolved(reduced, reduced.apply(point), tolerance, found_as_written=True)
        if report.error <= tolerance or not (is_final and reduced.is_smaller):
            return report
    return check_presolved(as_written(nlp, point.x), point, tolerance, correct)


def check_if_close(nlp: Model, point: Point, close: float, tolerance: float) -> KktReport:
    """For a method that asks in every iteration. Residuals above ``close`` need no check."""
    report = measure(nlp, point)
    return check(nlp, point, tolerance) if report.error <= close else report


@np.errstate(all="ignore")
def check_presolved(
    nlp: Presolved,
    point: Point,
    tolerance: float,
    correct: bool = True,
    knows_active: bool = False,
    found_as_written: bool = False,
) -> KktReport:
    """``point`` is one of ``nlp``, and the report is on the model that this was made from.

    ``knows_active`` says that only the active bounds and rows have multipliers. A point that was
    ``found_as_written`` comes from a solver that relaxed the model's bounds, not those of ``nlp``.
    The two can differ by far: a holdup that stands for a temperature moves by its heat capacity.

    Property packages bound flows at 1e-12 to guard logarithms, and count on Ipopt's relaxation
    of bounds. So such a bound may be crossed by that much, and any other bound of a variable if
    the check cannot pass without it. Rows get no allowance.

    Some equations are only met in a limit, as a pressure that must equal its own smoothed minimum
    is. If corrections find no root, rows that hold to twelve digits count as met.
    """
    guards = is_guard(nlp.lower, nlp.upper)
    polisher = partial(NewtonPolisher, nlp, tolerance, found_as_written=found_as_written)
    strict = polisher(guards, np.zeros(len(guards), bool))
    first = _on_model(nlp, strict.run(point, correct, knows_active))
    if first.error <= tolerance or knows_active:
        return first
    outside = (point.x < nlp.lower) | (point.x > nlp.upper)
    at_zero = np.minimum(np.abs(nlp.lower), np.abs(nlp.upper)) <= settings.BOUND_RELAXATION
    at_zero &= np.abs(point.x) <= tolerance * variable_scales(point.x, nlp.lower, nlp.upper)
    if not (correct or nlp.team.any(outside | at_zero)):
        return first
    noise = settings.NOISE_IN_DATA if correct else 0.0
    lenient = polisher(guards | outside | at_zero, at_zero, noise)
    second = _on_model(nlp, lenient.run(point, correct))
    if second.error > tolerance and nlp.team.any(outside & ~at_zero):
        # States that ride their limits at more points than there are inputs cannot all be held
        # exactly. They then keep the places and forces that the relaxed bounds gave them.
        at_rest = outside | at_zero
        resting = polisher(guards | at_rest, at_rest, noise)
        third = _on_model(nlp, resting.run(point, correct))
        second = third if third.error <= tolerance else second
    return second if second.error < first.error else first


def _on_model(nlp: Presolved, report: KktReport) -> KktReport:
    """The report in the model's numbering. The eliminated rows and bounds must hold as well."""
    model, point = nlp.model, nlp.recover(report.point)
    terms = nlp.expand_sizes(np.abs(report.point.x))
    within = np.clip(point.x, model.lower, model.upper)
    is_rounding = np.abs(within - point.x) <= settings.ROUNDING_MARGIN * settings.EPSILON * terms
    point.x = np.where(is_rounding, within, point.x)
    lower, upper = with_allowance(model.lower, model.upper, ~is_rounding)
    is_outside = (point.x < lower) | (point.x > upper)
    is_broken = nlp.team.any(is_outside.any() or not nlp.meets_eliminated_rows(point.x, terms))
    return replace(
        report,
        point=point,
        distance=max(report.distance, float(is_broken)),
        worst_row=-1 if report.worst_row < 0 else int(nlp.reduction.rows[report.worst_row]),
        relaxed=(~is_rounding).nonzero()[0],
    )
