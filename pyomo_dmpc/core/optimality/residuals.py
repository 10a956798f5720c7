"""The report on a point, and the part of it that needs no Newton system: its residuals."""

from dataclasses import dataclass, field

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices
from pyomo_dmpc.core.optimality.local_model import LocalModel
from pyomo_dmpc.core.problem import Model, Point
from pyomo_dmpc.core.team import Team


@dataclass
class KktReport:
    """A point, and how far it is from optimal. ``-point.z`` is the gradient of ``f + y'c``."""

    point: Point
    cost: float
    feasibility: float = np.inf
    #: The same without the rows that are only off by a trace.
    bulk_feasibility: float = np.inf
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
    has_point: bool = True

    @classmethod
    def without_point(cls) -> "KktReport":
        return cls(Point.nowhere(), np.nan, has_point=False)

    @classmethod
    def unchecked(cls, x: Array, rows: int, cost: float) -> "KktReport":
        return cls(Point(x, np.zeros(rows), np.full(len(x), np.nan)), cost)

    def fails_only_traces(self, tolerance: float) -> bool:
        """Whether rows fail against their terms, but by too little for Ipopt to notice."""
        return self.bulk_feasibility <= tolerance < self.feasibility

    @property
    def error(self) -> float:
        measures = self.feasibility, self.stationarity, self.distance, self.is_saddle
        return np.inf if np.isnan(sum(measures)) else float(max(measures))


@np.errstate(all="ignore")
def measure(nlp: Model, point: Point) -> KktReport:
    """The residuals alone, for a point that nobody claims to be optimal."""
    model = LocalModel(nlp, np.clip(point.x, nlp.lower, nlp.upper), point.y)
    report = feasibility_report(model)
    if model.is_evaluable:
        form, gradient = model.form, model.gradient(model.y)
        room = np.where(gradient > 0, model.v - form.lower, form.upper - model.v)
        errors = np.abs(gradient) * np.clip(room, 0, 1) / (model.forces + model.bending)
        report.stationarity, report.worst_variable = worst(nlp.team, errors[: form.n])
        report.distance = report.stationarity
        report.point.z = -(gradient * form.scaling.cost / form.units)[: form.n]
    return report


def feasibility_report(model: LocalModel, leeway: Array | None = None) -> KktReport:
    """A report on the rows alone. Moves of the variables by ``leeway`` may excuse a violation."""
    point = Point(model.x, model.form.y_of(model.y), np.zeros(len(model.x)))
    report = KktReport(point, model.cost * model.form.scaling.cost)
    if model.is_evaluable:
        errors = row_errors(model, leeway)
        report.feasibility, report.worst_row = worst(model.team, errors)
        is_bulk = model.violations() * model.form.scaling.rows > settings.TRACE_VIOLATION
        (report.bulk_feasibility,) = model.team.max(errors[is_bulk].max(initial=0))
    elif model.unevaluable.any():
        report.worst_row = int(np.argmax(model.unevaluable))
    return report


def worst(team: Team, errors: Array) -> tuple[float, int]:
    """The team's largest error, and its position if it is this member's."""
    own = float(errors.max(initial=0))
    (largest,) = team.max(own)
    return largest, int(np.argmax(errors)) if own == largest and len(errors) else -1


def row_errors(model: LocalModel, leeway: Array | None = None) -> Array:
    """Each row's violation, beyond rounding, against its terms or else in the user's units."""
    moved = 0.0 if leeway is None else model.row_sums(leeway)
    beyond = model.violations() - settings.ROUNDING_MARGIN * model.row_rounding - moved
    sizes = np.minimum(model.own_terms, 1 / model.form.scaling.rows)
    return np.maximum(beyond, 0) / np.maximum(sizes, settings.EPSILON * settings.ZERO_SIZE)
