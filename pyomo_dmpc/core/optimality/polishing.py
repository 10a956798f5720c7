"""Newton's method from a converged point, until the correction shows it to be optimal."""

from dataclasses import replace

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Mask, joined, max_norm
from pyomo_dmpc.core.linalg.kkt import KktSystem
from pyomo_dmpc.core.optimality.active_set import (
    ActiveSetSolver,
    Correction,
    RoundingSamples,
    inside_gap,
)
from pyomo_dmpc.core.optimality.local_model import LocalModel
from pyomo_dmpc.core.optimality.multipliers import deflated_multipliers
from pyomo_dmpc.core.optimality.residuals import KktReport, feasibility_report, worst
from pyomo_dmpc.core.presolve.reduction import Presolved
from pyomo_dmpc.core.problem import Point, ipopt_relaxation, is_guard

#: In scales. A longer correction shows that the point is not close to a solution, and there is
#: no line search here that would make it safe.
_LONGEST_CORRECTION = 1.0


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


class _Progress:
    """Counts the corrections in a row that have cut neither the KKT error nor the step."""

    def __init__(self) -> None:
        self._least_error = self._least_length = np.inf
        self._without_gain = 0

    def record(self, error: float, length: float) -> None:
        gain = settings.CORRECTION_GAIN
        is_closer = error < gain * self._least_error or length < gain * self._least_length
        self._without_gain = 0 if is_closer else self._without_gain + 1
        self._least_error = min(self._least_error, error)
        self._least_length = min(self._least_length, length)

    @property
    def has_stalled(self) -> bool:
        return self._without_gain >= settings.CORRECTION_PATIENCE


class NewtonPolisher:
    """Applies one correction after the other to a solver's point, and judges each result.

    The ``lenient`` variables may cross their bounds, and the ``resting`` ones keep their places.
    A row that holds to the share ``noise`` of its terms counts as met. ``found_as_written`` is
    that of ``check_presolved``.
    """

    def __init__(
        self,
        nlp: Presolved,
        tolerance: float,
        lenient: Mask,
        resting: Mask,
        noise: float = 0.0,
        found_as_written: bool = False,
    ) -> None:
        self._resting, self._noise = resting, noise
        self._nlp, self._team, self._tolerance = nlp, nlp.team, tolerance
        self._lower, self._upper = with_allowance(nlp.lower, nlp.upper, lenient)
        self._kkt = KktSystem(nlp)
        self._relaxations: tuple[Array, Array] | None = None
        if found_as_written:
            self._relax_as_written(lenient & ~is_guard(nlp.lower, nlp.upper))

    def _relax_as_written(self, lenient: Mask) -> None:
        """Follow the model's bounds, both for Ipopt's relaxation and for our allowance."""
        nlp, lower, upper = self._nlp, self._nlp.model.lower, self._nlp.model.upper
        self._relaxations = nlp.relaxations(
            lower - ipopt_relaxation(lower), upper + ipopt_relaxation(upper)
        )
        below, above = nlp.relaxations(*with_allowance(lower, upper, lower < upper))
        self._lower = np.minimum(self._lower, nlp.lower - lenient * below)
        self._upper = np.maximum(self._upper, nlp.upper + lenient * above)

    def run(self, start: Point, correct: bool, knows_active: bool = False) -> KktReport:
        """The report on the first point that passes, or else on the first that failed.

        It is on the presolved programme, but ``worst_variable`` is the model's.
        """
        model, side = self._starting_model(start, knows_active)
        first, excused, deflations, progress = None, None, 0, _Progress()
        for number in range(settings.MOST_CORRECTIONS + 1):
            correction = self._correction_at(model, side)
            report, is_excused = self._report(model, correction)
            report.corrections = number - deflations + knows_active
            if correction is not None and report.error <= self._tolerance:
                # Inflated multipliers let any feasible point pass, so it is judged without them.
                if (y := self._deflated_multipliers(model, correction)) is not None:
                    deflations += 1
                    if deflations > settings.CORRECTION_PATIENCE:
                        break
                    model, side = self._model_at(model.x, model.form.y_of(y)), None
                    continue
                if not is_excused or report.corrections or not correct:
                    return report
                # The estimate of rounding can be far too high, so the move may be a real error.
                # Applying it removes such an error. If that fails, this report still stands.
                excused = report
            first = first or report
            if correction is None or not correct or self._gives_up(progress, report, correction):
                break
            model, side = self._corrected(model, correction), correction.side
        if excused is not None:
            return excused
        first = first or replace(report, distance=np.inf)
        return replace(first, is_saddle=first.is_saddle or report.is_saddle)

    def _starting_model(self, start: Point, knows_active: bool) -> tuple[LocalModel, Array | None]:
        """The model at the start, moved within the bounds, and a guess at the active ones."""
        given, side = LocalModel(self._nlp, start.x, start.y), None
        if knows_active:
            side = np.sign(joined(start.z, start.y[given.form.slack_rows])) * ~given.form.pinned
        elif given.is_evaluable:
            side = self._active_set_solver(given).likely_active()
        is_outside = self._team.any((start.x < self._lower) | (start.x > self._upper))
        if is_outside or side is None:
            return self._model_at(start.x, start.y), side
        return given, side

    def _correction_at(self, model: LocalModel, side: Array | None) -> Correction | None:
        if not model.is_evaluable:
            return None
        solver = self._active_set_solver(model)
        return solver.correction(solver.likely_active() if side is None else side)

    def _deflated_multipliers(self, model: LocalModel, correction: Correction) -> Array | None:
        held = (correction.side != 0) | correction.resting | model.form.pinned
        return deflated_multipliers(model, self._kkt, held)

    def _gives_up(self, progress: _Progress, report: KktReport, correction: Correction) -> bool:
        """Whether the corrections have stalled, are too long to trust, or have met a limit."""
        (length,) = self._team.max(max_norm(correction.move[: len(report.point.x)]))
        progress.record(report.error, length)
        if progress.has_stalled or length > _LONGEST_CORRECTION:
            return True
        return bool(self._team.proceed())

    def _corrected(self, model: LocalModel, correction: Correction) -> LocalModel:
        """The model at the next point, where each held variable lies exactly on its bound."""
        x = model.x + model.form.x_of(correction.move)
        side = correction.side[: len(x)]
        x = np.where(side > 0, self._nlp.upper, np.where(side < 0, self._nlp.lower, x))
        return self._model_at(x, model.form.y_of(correction.y))

    def _model_at(self, x: Array, y: Array) -> LocalModel:
        nlp, x = self._nlp, np.clip(x, self._lower, self._upper)
        model = LocalModel(nlp, x, y)
        if model.is_evaluable:
            return model
        # A power such as x**0.6 has no slope on its bound.
        gap = inside_gap(x) * (nlp.lower < nlp.upper)
        return LocalModel(nlp, np.clip(x, nlp.lower + gap, nlp.upper - gap), y)

    def _active_set_solver(self, model: LocalModel) -> ActiveSetSolver:
        form = model.form
        model.residual[np.abs(model.residual) <= self._noise * model.row_terms] = 0
        lower, upper = form.lower.copy(), form.upper.copy()
        lower[: form.n] = self._lower / form.scaling.variables
        upper[: form.n] = self._upper / form.scaling.variables
        resting = joined(self._resting, np.zeros(len(form.slack_rows), bool))
        disagreement = settings.DEPENDENT_ROWS_DISAGREE if self._noise else settings.NOISE_IN_DATA
        return ActiveSetSolver(
            model, self._kkt, lower, upper, resting, disagreement, self._relaxations
        )

    def _report(self, model: LocalModel, correction: Correction | None) -> tuple[KktReport, bool]:
        """The report, and whether the estimate of rounding was needed to excuse the move."""
        form, n, report = model.form, len(model.x), feasibility_report(model)
        if correction is None:
            return report, False
        if report.feasibility > self._tolerance:
            report = feasibility_report(model, correction.rounding.leeway)

        free = (correction.side == 0) & ~form.pinned & ~correction.resting
        imbalance = (
            np.abs(model.gradient(model.y)) - settings.ROUNDING_MARGIN * model.force_rounding
        )
        report.stationarity, _ = worst(
            self._team, free * imbalance / (model.forces + model.bending)
        )
        in_variables, report.worst_variable = worst(
            self._team, self._errors(model, correction.move)
        )
        if is_excused := in_variables > self._tolerance:
            errors = self._errors(model, correction.move, correction.rounding)
            in_variables, report.worst_variable = worst(self._team, errors)
        in_cost = self._error_in_cost(model, correction)
        trusted = correction.is_consistent and correction.is_settled
        report.distance = max(in_variables, in_cost, 0.0 if trusted else 1.0)
        report.is_saddle = correction.has_negative_curvature and (
            report.distance <= self._tolerance
            or (trusted and self._is_negligible(model, correction))
        )
        if report.error <= self._tolerance:
            report.point.y = form.y_of(correction.y)
        forces = np.where(free, 0, correction.gradient) * form.scaling.cost / form.units
        report.point.z = -forces[:n]
        return report, is_excused

    def _error_in_cost(self, model: LocalModel, correction: Correction) -> float:
        """The relative change of the cost by the move, or by closing the gaps to the bounds."""
        (gap,) = self._team.sum(correction.gap)
        change = model.cost_change(correction.move) - settings.ROUNDING_MARGIN * model.cost_rounding
        by_move = change / (abs(model.cost) + model.cost_rounding)
        by_gaps = gap / (abs(model.cost) + settings.LEAST_COST * model.cost_unit)
        return max(by_move, by_gaps)

    def _is_negligible(self, model: LocalModel, correction: Correction) -> bool:
        """Next to a saddle at zero, the move is as large as the variables and yet negligible."""
        length = np.abs(model.form.x_of(correction.move))
        sizes = np.abs(model.x) + settings.NEGLIGIBLE_START
        return not self._team.any(length > self._tolerance * sizes)

    def _errors(
        self, model: LocalModel, move: Array, rounding: RoundingSamples | None = None
    ) -> Array:
        """The relative error of each of the user's variables, the eliminated ones too.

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
