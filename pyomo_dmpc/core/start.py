"""What is done to a start before the first iteration. As a rule, nothing."""

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Mask, finite_or_zero, max_by, sum_by
from pyomo_dmpc.core.optimality.residuals import KktReport
from pyomo_dmpc.core.problem import Model, Nlp, scatter
from pyomo_dmpc.core.roots import feasible_point
from pyomo_dmpc.core.scaling import own_sizes, variable_scales


def unevaluable(nlp: Nlp, x: Array) -> Mask:
    """For the rows and then the cost: whether the value or a slope is not a number."""
    found = ~np.isfinite(nlp.values(x))
    found[nlp.jacobian_pattern.rows[~np.isfinite(nlp.jacobian(x))]] = True
    return found


@np.errstate(all="ignore")
def evaluable_start(nlp: Nlp, x: Array) -> Array:
    """Move the variables of rows such as ``log(x)`` and ``1 / (x - y)``, if that helps."""
    pattern, team, failing = nlp.jacobian_pattern, nlp.team, unevaluable(nlp, x)
    (before,) = team.sum(failing.sum())
    if before == 0:
        return x
    suspects = (
        team.add_shared(sum_by(failing[pattern.rows].astype(float), pattern.columns, len(x))) > 0
    )
    width = np.minimum(nlp.upper - nlp.lower, variable_scales(x, nlp.lower, nlp.upper))
    inward = (x <= nlp.lower).astype(float) - (x >= nlp.upper)
    inside = np.where(x == 0, settings.OFF_ZERO, settings.OFF_BOUND)
    move = np.where(inward == 0, inside, settings.OFF_BOUND * inward)
    # Unequal moves, since differences of variables are common denominators.
    move *= width * (1 - scatter(nlp.labels) / 2)
    moved = np.clip(x + suspects * move, nlp.lower, nlp.upper)
    return moved if team.sum(unevaluable(nlp, moved).sum())[0] < before else x


def after_failure(nlp: Model, report: KktReport, tolerance: float) -> tuple[Array, Array]:
    """The start and the scales of a run that follows a failed one, from where that ended."""
    x = report.point.x
    if report.is_saddle:
        return _off_saddle(nlp, x), variable_scales(x, nlp.lower, nlp.upper)
    if report.feasibility > tolerance and (feasible := feasible_point(nlp, x)) is not None:
        x = feasible
    x = evaluable_start(nlp, np.clip(x, nlp.lower, nlp.upper))
    return x, own_sizes(variable_scales(x, nlp.lower, nlp.upper), x, nlp.least_size)


def _off_saddle(nlp: Nlp, x: Array) -> Array:
    """A start nearby that shares no symmetry with ``x``."""
    scales = variable_scales(x, nlp.lower, nlp.upper)
    moved = x + settings.SADDLE_PUSH * scales * (2 * scatter(nlp.labels) - 1)
    return np.clip(moved, nlp.lower, nlp.upper)


def relative_violations(nlp: Nlp, x: Array, sizes: Array) -> Array:
    """Each row's violation over its largest term, if the variables have these sizes."""
    pattern, values = nlp.jacobian_pattern, nlp.values(x)[:-1]
    terms = np.abs(finite_or_zero(nlp.jacobian(x))) * sizes[pattern.columns]
    largest = max_by(terms, pattern.rows, len(values) + 1)[:-1]
    violations = np.abs(values - np.clip(values, nlp.row_lower, nlp.row_upper))
    return np.nan_to_num(violations / np.maximum(largest, settings.ZERO_SIZE), nan=np.inf)


@np.errstate(all="ignore")
def rough_rows(nlp: Nlp, x: Array) -> Mask:
    """The rows that are far from met."""
    sizes = np.maximum(np.abs(x), settings.NEGLIGIBLE_START)
    return relative_violations(nlp, x, sizes) > settings.ROUGH


def is_guessed(nlp: Nlp, x: Array) -> bool:
    """Whether so many rows are rough that ``x`` cannot come from a simulation."""
    is_rough = rough_rows(nlp, x)
    rough, rows = nlp.team.sum(is_rough.sum(), len(is_rough))
    return rough > settings.ROUGH_ROWS * rows
