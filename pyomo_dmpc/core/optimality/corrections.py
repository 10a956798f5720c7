"""Newton's method from a converged point, until the correction shows it to be optimal."""

from dataclasses import replace

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Mask, joined, max_norm
from pyomo_dmpc.core.linalg.kkt import KktSystem
from pyomo_dmpc.core.optimality.correction import Correction, Corrector, Rounding, inside_gap
from pyomo_dmpc.core.optimality.local_model import LocalModel
from pyomo_dmpc.core.optimality.multipliers import deflated
from pyomo_dmpc.core.optimality.residuals import KktReport, feasibility_report, worst
from pyomo_dmpc.core.presolve.reduction import Presolved
from pyomo_dmpc.core.problem import Point


def with_allowance(lower: Array, upper: Array, lenient: Mask) -> tuple[Array, Array]:
    """The bounds, with those of the ``lenient`` variables relaxed."""
    lenient = lenient & (lower < upper)
    if not lenient.any():
        return lower, upper
    most = settings.RELAXATION_OF_WIDTH * (upper - lower)
    below, above = _allowance(lower, -1), _allowance(upper, 1)
    return lower - lenient * np.minimum(below, most), upper + lenient * np.minimum(above, most)


def _allowance(bound: Array, outwards: float) -> Array:
    """Ipopt's relaxation. Away from zero it is only relative: 1e-10 stays a limit on a trace."""
    magnitude = np.where(np.isfinite(bound), np.abs(bound), 0)
    size = np.where(outwards * bound > 0, magnitude, np.maximum(magnitude, 1))
    return np.minimum(settings.BOUND_RELAXATION * size, settings.LARGEST_RELAXATION)


class Corrections:
    """Newton's method from a converged point.

    The ``lenient`` variables may cross their bounds, and the ``resting`` ones keep their places.
    A row that holds to the share ``noise`` of its terms counts as met.
    """

    def __init__(
        self, nlp: Presolved, tolerance: float, lenient: Mask, resting: Mask, noise: float = 0.0
    ) -> None:
        self._resting, self._noise = resting, noise
        self._nlp, self._team, self._tolerance = nlp, nlp.team, tolerance
        self._lower, self._upper = with_allowance(nlp.lower, nlp.upper, lenient)
        self._kkt = KktSystem(nlp)

    def run(self, start: Point, correct: bool, knows_active: bool = False) -> KktReport:
        """The report is on the presolved programme, but ``worst_variable`` is the model's."""
        given, side = LocalModel(self._nlp, start.x, start.y), None
        if knows_active:
            side = np.sign(joined(start.z, start.y[given.form.slack_rows])) * ~given.form.pinned
        elif given.is_evaluable:
            side = self._corrector(given).likely_active()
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
            report, is_excused = self._report(model, correction)
            report.corrections = number - deflations + knows_active
            if correction is not None and report.error <= self._tolerance:
                held = (correction.side != 0) | correction.resting | model.form.pinned
                if (y := deflated(model, self._kkt, held)) is not None:
                    if (deflations := deflations + 1) > settings.CORRECTION_PATIENCE:
                        break
                    model, side = self._model_at(model.x, model.form.y_of(y)), None
                    continue
                # The estimate of rounding can be far too high. A move that is real goes away.
                if not is_excused or report.corrections or not correct:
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
        resting = joined(self._resting, np.zeros(len(form.slack_rows), bool))
        disagreement = settings.DEPENDENT_ROWS_DISAGREE if self._noise else settings.NOISE_IN_DATA
        return Corrector(model, self._kkt, lower, upper, resting, disagreement)

    def _report(self, model: LocalModel, correction: Correction | None) -> tuple[KktReport, bool]:
        """And whether it takes the estimate of rounding to excuse the move."""
        form, n, report = model.form, len(model.x), feasibility_report(model)
        if correction is None:
            return report, False
        if report.feasibility > self._tolerance:
            report = feasibility_report(model, correction.rounding.leeway)

        free = (correction.side == 0) & ~form.pinned & ~correction.resting
        margin = settings.ROUNDING_MARGIN
        imbalance = np.abs(model.gradient(model.y)) - margin * model.force_rounding
        report.stationarity, _ = worst(
            self._team, free * imbalance / (model.forces + model.bending)
        )
        in_variables, report.worst_variable = worst(
            self._team, self._errors(model, correction.move)
        )
        if is_excused := in_variables > self._tolerance:
            errors = self._errors(model, correction.move, correction.rounding)
            in_variables, report.worst_variable = worst(self._team, errors)
        (gap,) = self._team.sum(correction.gap)
        change = model.cost_change(correction.move) - margin * model.cost_rounding
        in_cost = change / (abs(model.cost) + model.cost_rounding)
        in_cost = max(in_cost, gap / (abs(model.cost) + settings.LEAST_COST * model.cost_unit))
        trusted = correction.is_consistent and correction.is_settled
        report.distance = max(in_variables, in_cost, 0.0 if trusted else 1.0)
        report.is_saddle = correction.has_negative_curvature and (
            report.distance <= self._tolerance or (trusted and self._is_nothing(model, correction))
        )
        if report.error <= self._tolerance:
            report.point.y = form.y_of(correction.y)
        forces = np.where(free, 0, correction.gradient) * form.scaling.cost / form.units
        report.point.z = -forces[:n]
        return report, is_excused

    def _is_nothing(self, model: LocalModel, correction: Correction) -> bool:
        """Next to a saddle at zero, the move is as large as the variables and yet negligible."""
        length = np.abs(model.form.x_of(correction.move))
        sizes = np.abs(model.x) + settings.NEGLIGIBLE_START
        return not self._team.any(length > self._tolerance * sizes)

    def _errors(self, model: LocalModel, move: Array, rounding: Rounding | None = None) -> Array:
        """Of all the user's variables, the eliminated ones too.

        A trace that is not on its way to zero is judged by its own size, however small that is.
        """
        nlp = self._nlp

        def length_of(move: Array) -> Array:
            return np.abs(nlp.expand_move(model.form.x_of(move)))

        length, magnitude = length_of(move), np.abs(nlp.expand(model.x))
        is_lasting = length < settings.TOWARDS_ZERO * magnitude
        # An eliminated variable may be a small difference, and is then no finer than its terms.
        lost = settings.EPSILON * (nlp.expand_sizes(np.abs(model.x)) - magnitude)
        for samples in (rounding.by_rows, rounding.by_forces) if rounding else ():
            lost += np.max([length_of(sample) for sample in samples], axis=0)
        sizes = np.where(is_lasting, magnitude, magnitude + nlp.least_size)
        return (length - settings.ROUNDING_MARGIN * lost) / sizes
