"""Whether a point is a local optimum of the undivided problem.

A small residual proves little where large terms cancel, as in a recycle with a tiny purge. So
with ``L = f + y'c``, a point is optimal only if

1. the residuals are small: each row's violation against its terms, and each entry of the
   gradient of ``L`` against the forces that balance in it;
2. the Newton correction is small against each variable's own size, and its effect against the
   cost, or else lost in rounding;
3. the Hessian of ``L`` has no negative curvature along the active constraints.

The KKT error is the largest of these relative measures. No scale of the user's enters it.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Mask, max_norm
from pyomo_dmpc.core.linalg.kkt import KktSystem
from pyomo_dmpc.core.optimality.correction import Correction, Corrector, inside_gap
from pyomo_dmpc.core.optimality.local_model import LocalModel
from pyomo_dmpc.core.optimality.multipliers import deflated
from pyomo_dmpc.core.problem import Model, Point, is_guard
from pyomo_dmpc.core.scaling import variable_scales
from pyomo_dmpc.core.team import Team


@dataclass
class KktReport:
    """A point, and how far it is from optimal. ``-point.z`` is the gradient of ``f + y'c``."""

    point: Point
    cost: float
    feasibility: float = np.inf
    stationarity: float = np.inf
    #: The relative size of the Newton correction, in the variables or in the cost.
    distance: float = np.inf
    is_saddle: bool = False
    #: Where the errors are largest, or -1. The cost is the row after the last.
    worst_row: int = -1
    worst_variable: int = -1
    #: The variables that lie outside a bound, by no more than Ipopt would allow.
    relaxed: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    #: The Newton corrections that were applied to reach this point.
    corrections: int = 0

    @classmethod
    def unchecked(cls, x: Array, rows: int, cost: float) -> "KktReport":
        return cls(Point(x, np.zeros(rows), np.full(len(x), np.nan)), cost)

    @property
    def error(self) -> float:
        error = float(np.max([self.feasibility, self.stationarity, self.distance, self.is_saddle]))
        return np.inf if np.isnan(error) else error


@np.errstate(all="ignore")
def check(nlp: Model, point: Point, tolerance: float, correct: bool = True) -> KktReport:
    """Check a point. If it fails and ``correct`` is set, Newton corrections may mend it.

    The report holds the corrected point only if that passes.

    Property packages bound flows at 1e-12 to guard logarithms, and count on Ipopt's relaxation
    of bounds. So such a bound may be crossed by that much, and any other bound of a variable if
    the check cannot pass without it. Rows get no allowance.

    Some equations are only met in a limit, as a pressure that must equal its own smoothed minimum
    is. If corrections find no root, rows that hold to twelve digits count as met.
    """
    guards = is_guard(nlp.lower, nlp.upper)
    first = _Corrections(nlp, tolerance, guards, np.zeros(len(guards), bool)).run(point, correct)
    outside = (point.x < nlp.lower) | (point.x > nlp.upper)
    at_zero = np.minimum(np.abs(nlp.lower), np.abs(nlp.upper)) <= settings.BOUND_RELAXATION
    at_zero &= np.abs(point.x) <= tolerance * variable_scales(point.x, nlp.lower, nlp.upper)
    if first.error <= tolerance or not (correct or nlp.team.any(outside | at_zero)):
        return first
    noise = settings.NOISE_IN_DATA * correct
    second = _Corrections(nlp, tolerance, guards | outside | at_zero, at_zero, noise).run(
        point, correct
    )
    return second if second.error < first.error else first


@np.errstate(all="ignore")
def measure(nlp: Model, point: Point) -> KktReport:
    """The residuals alone, for a point that nobody claims to be optimal."""
    model = LocalModel(nlp, np.clip(point.x, nlp.lower, nlp.upper), point.y)
    report = _feasibility_report(model, np.zeros(len(model.v)))
    if model.is_evaluable:
        form, gradient = model.form, model.gradient(model.y)
        room = np.where(gradient > 0, model.v - form.lower, form.upper - model.v)
        errors = np.abs(gradient) * np.clip(room, 0, 1) / (model.forces + model.bending)
        report.stationarity, report.worst_variable = _worst(nlp.team, errors[: form.n])
        report.distance = report.stationarity
        report.point.z = -(gradient * form.scaling.cost / form.units)[: form.n]
    return report


def check_if_close(nlp: Model, point: Point, close: float, tolerance: float) -> KktReport:
    """For a method that asks in every iteration. Residuals above ``close`` need no check."""
    report = measure(nlp, point)
    return check(nlp, point, tolerance) if report.error <= close else report


def _allowance(bound: Array, outwards: float) -> Array:
    """Ipopt's relaxation. Away from zero it is only relative: 1e-10 stays a limit on a trace."""
    magnitude = np.where(np.isfinite(bound), np.abs(bound), 0)
    size = np.where(outwards * bound > 0, magnitude, np.maximum(magnitude, 1))
    return np.minimum(settings.BOUND_RELAXATION * size, settings.LARGEST_RELAXATION)


class _Corrections:
    """Newton's method from a converged point.

    The ``lenient`` variables may cross their bounds, and the ``resting`` ones stay short of them.
    A row that holds to the share ``noise`` of its terms counts as met.
    """

    def __init__(
        self, nlp: Model, tolerance: float, lenient: Mask, resting: Mask, noise: float = 0.0
    ) -> None:
        self._resting, self._noise = resting, noise
        self._nlp, self._team, self._tolerance = nlp, nlp.team, tolerance
        lenient = lenient & (nlp.lower < nlp.upper)
        most = settings.RELAXATION_OF_WIDTH * (nlp.upper - nlp.lower)
        self._lower = nlp.lower - lenient * np.minimum(_allowance(nlp.lower, -1), most)
        self._upper = nlp.upper + lenient * np.minimum(_allowance(nlp.upper, 1), most)
        self._kkt = KktSystem(nlp)

    def run(self, start: Point, correct: bool) -> KktReport:
        given = LocalModel(self._nlp, start.x, start.y)
        side = self._corrector(given).likely_active() if given.is_evaluable else None
        is_outside = self._team.any((start.x < self._lower) | (start.x > self._upper))
        model = self._model_at(start.x, start.y) if is_outside or side is None else given
        first, least_error, least_length, waited = None, np.inf, np.inf, 0
        deflations, excused = 0, None
        for number in range(settings.MOST_CORRECTIONS + 1):
            correction = None
            if model.is_evaluable:
                corrector = self._corrector(model)
                correction = corrector.correction(
                    corrector.likely_active() if side is None else side
                )
            report = replace(self._report(model, correction), corrections=number - deflations)
            if correction is not None and report.error <= self._tolerance:
                held = (correction.side != 0) | correction.resting | model.form.pinned
                if (y := deflated(model, self._kkt, held)) is not None:
                    if (deflations := deflations + 1) > settings.CORRECTION_PATIENCE:
                        break
                    model, side = self._model_at(model.x, model.form.y_of(y)), None
                    continue
                # The estimate of rounding can be far too high. A move that is real goes away.
                is_small = not self._team.any(_errors(model, correction.move) > self._tolerance)
                if is_small or report.corrections or not correct:
                    return report
                excused = report
            first = first or report
            if correction is None or not correct:
                break
            (length,) = self._team.max(max_norm(correction.move[: len(model.x)]))
            gain = settings.CORRECTION_GAIN
            closer = report.error < gain * least_error or length < gain * least_length
            least_error, least_length = min(least_error, report.error), min(least_length, length)
            waited = 0 if closer else waited + 1
            if waited >= settings.CORRECTION_PATIENCE or length > 1 or self._team.proceed():
                break
            side, form = correction.side, model.form
            x = model.x + form.x_of(correction.move)
            lands = side[: len(x)]
            x = np.where(lands > 0, self._nlp.upper, np.where(lands < 0, self._nlp.lower, x))
            model = self._model_at(x, form.y_of(correction.y))
        if excused is not None:
            return excused
        first = first or replace(report, distance=np.inf)
        return replace(first, is_saddle=first.is_saddle or report.is_saddle)

    def _model_at(self, x: Array, y: Array) -> LocalModel:
        nlp, x = self._nlp, np.clip(x, self._lower, self._upper)
        model = LocalModel(nlp, x, y)
        if model.is_evaluable:
            return model
        # A power such as x**0.6 has no slope on its bound.
        gap = inside_gap(x) * (nlp.lower < nlp.upper)
        return LocalModel(nlp, np.clip(x, nlp.lower + gap, nlp.upper - gap), y)

    def _corrector(self, model: LocalModel) -> Corrector:
        form = model.form
        model.residual[np.abs(model.residual) <= self._noise * model.row_terms] = 0
        lower, upper = form.lower.copy(), form.upper.copy()
        lower[: form.n] = self._lower / form.scaling.variables
        upper[: form.n] = self._upper / form.scaling.variables
        resting = np.append(self._resting, np.zeros(len(form.slack_rows), bool))
        disagreement = settings.DEPENDENT_ROWS_DISAGREE if self._noise else settings.NOISE_IN_DATA
        return Corrector(model, self._kkt, lower, upper, resting, disagreement)

    def _report(self, model: LocalModel, correction: Correction | None) -> KktReport:
        nlp, form, x, n = self._nlp, model.form, model.x, len(model.x)
        leeway = np.zeros(len(model.v)) if correction is None else correction.leeway
        report = _feasibility_report(model, leeway)
        if correction is None:
            return report

        free = (correction.side == 0) & ~form.pinned & ~correction.resting
        margin = settings.ROUNDING_MARGIN
        imbalance = np.abs(model.gradient(model.y)) - margin * model.force_rounding
        report.stationarity, _ = _worst(
            self._team, free * imbalance / (model.forces + model.bending)
        )
        errors = _errors(model, correction.move, correction.rounding)
        in_variables, report.worst_variable = _worst(self._team, errors)
        (gap,) = self._team.sum(correction.gap)
        change = model.cost_change(correction.move) - margin * model.cost_rounding
        in_cost = change / (abs(model.cost) + model.cost_rounding)
        in_cost = max(in_cost, gap / (abs(model.cost) + settings.LEAST_COST * model.cost_unit))
        trusted = correction.is_consistent and correction.is_settled
        report.distance = max(in_variables, in_cost, 0.0 if trusted else 1.0)
        report.is_saddle = correction.has_negative_curvature and report.distance <= self._tolerance
        report.relaxed = np.flatnonzero((x < nlp.lower) | (x > nlp.upper))
        if report.error <= self._tolerance:
            report.point.y = form.y_of(correction.y)
        forces = np.where(free, 0, correction.gradient) * form.scaling.cost / form.units
        report.point.z = -forces[:n]
        return report


def _errors(model: LocalModel, move: Array, rounding: Array | float = 0.0) -> Array:
    """A trace that is not on its way to zero is judged by its own size, however small that is."""
    length, magnitude = np.abs(move), np.abs(model.v)
    sizes = np.where(length < settings.TOWARDS_ZERO * magnitude, magnitude, model.sizes)
    return ((length - rounding) / sizes)[: len(model.x)]


def _feasibility_report(model: LocalModel, leeway: Array) -> KktReport:
    point = Point(model.x, model.form.y_of(model.y), np.zeros(len(model.x)))
    report = KktReport(point, model.cost * model.form.scaling.cost)
    if model.is_evaluable:
        report.feasibility, report.worst_row = _worst(model.team, row_errors(model, leeway))
    elif model.unevaluable.any():
        report.worst_row = int(np.argmax(model.unevaluable))
    return report


def _worst(team: Team, errors: Array) -> tuple[float, int]:
    """The team's largest error, and its position if it is this member's."""
    own = float(errors.max(initial=0))
    (largest,) = team.max(own)
    return largest, int(np.argmax(errors)) if own == largest and len(errors) else -1


def row_errors(model: LocalModel, leeway: Array) -> Array:
    """Each row's violation, beyond rounding, against its terms or else in the user's units."""
    moved = model.row_sums(leeway)
    beyond = model.violations() - settings.ROUNDING_MARGIN * model.row_rounding - moved
    sizes = np.minimum(model.row_terms, 1 / model.form.scaling.rows)
    return np.maximum(beyond, 0) / np.maximum(sizes, settings.EPSILON * settings.ZERO_SIZE)
