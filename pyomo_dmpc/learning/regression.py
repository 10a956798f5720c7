"""Fit a model's parameters to outputs and their derivatives."""

import logging
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import least_squares

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.estimation.derivatives import Derivatives
from pyomo_dmpc.estimation.observed import by_series
from pyomo_dmpc.learning.derivatives import measured_derivatives
from pyomo_dmpc.learning.experiments import data_of
from pyomo_dmpc.modeling.data.tables import Table, plain
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.horizon import horizon_of
from pyomo_dmpc.modeling.time.named_values import Named
from pyomo_dmpc.modeling.time.series import Series
from pyomo_dmpc.nlp.casadi_graph import column

logger = logging.getLogger("pyomo.dmpc")


def sobolev_regression(
    model: Any,
    data: Any,
    outputs: Any,
    estimate: Any,
    *,
    inputs: Any = None,
    derivatives: Any = True,
    lipschitz: Any = None,
) -> dict[str, float]:
    """Fit parameters ``p`` to data in which all states are measured, and return them by name.

    It minimises ``sum(((y^(r) - L_f^r h(x, u, p)) / noise_r)^2)`` over the rows, the outputs and
    the orders ``r`` from 0 to each relative degree, within the parameters' bounds. The model is
    not changed. The options are those of ``ExtendedKalmanFilter``, but the default noise is 1.

    Source: W. Tang, PhD thesis, University of Minnesota, 2020, equations (11.5) and (11.21).
    """
    table = Table(data)
    with horizon_of(model, inputs) as horizon:
        noise, parameters = (
            by_series(outputs, "outputs", horizon.output),
            data_of(horizon, estimate, "estimate"),
        )
        if not (noise and parameters):
            raise ValueError(
                "A regression needs outputs= and estimate=. List one of each at least."
            )
        lie = Derivatives(horizon, list(noise), parameters, derivatives, lipschitz)
    known = horizon.states + horizon.inputs
    names = [table.columns(**{"the regression": [s.name]})[0][0] for s in [*known, *noise]]
    n, count, rows = len(horizon.states), len(known), []
    for piece in table.pieces(names):
        values, rest = (
            piece.values,
            measured_derivatives(lie, table, piece, piece.values[:, count:]),
        )
        # A row is read just before its inputs take effect. A lone row has only its own.
        ended = np.roll(values[:, n:count], 1, axis=0)
        rows.append(np.hstack([values[:, :n], ended, values[:, count:], rest])[len(values) > 1 :])
    if not rows:
        raise table.too_little("no complete row")
    given, measured = np.split(np.vstack(rows), [count], axis=1)
    spread = np.array([1.0 if number is None else number for number in noise.values()])
    for series in [s for s, number in noise.items() if number == 0]:
        raise ValueError(f"The noise of '{series.name}' is zero. Give a positive number.")
    fitted = _fit(lie, parameters, given, measured, np.append(spread, lie.noise(spread, None)))
    return Named(horizon.catalogue, zip((s.name for s in parameters), fitted.tolist(), strict=True))


def _fit(
    lie: Derivatives, parameters: list[Series], given: Array, measured: Array, noise: Array
) -> Array:
    flow, known = lie.flow, np.isfinite(measured)
    n, count = flow.x.numel(), len(parameters)
    predicted = column([flow.outputs, lie.expressions]) / ca.DM(noise)
    values, slopes = flow.numeric(predicted), flow.numeric(flow.slopes(predicted, flow.p).T)
    points = np.tile(lie.start, (len(given), 1))
    points[:, :n], points[:, n + count : count + given.shape[1]] = given[:, :n], given[:, n:]

    def at(p: Array) -> Array:
        points[:, n : n + count] = p
        return points

    lower, upper = np.array([getattr(s.member, "bounds", (None,) * 2) for s in parameters], float).T
    lower, upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)
    start = np.clip(lie.start[n : n + count], lower, upper)
    if not np.isfinite(values(at(start))[known]).all():
        raise ValueError(
            f"The model cannot be evaluated on the data with the present {listed(parameters)}. "
            "Give them better starting values, and check the data's units."
        )
    with np.errstate(invalid="ignore"):
        fit = least_squares(
            lambda p: (values(at(p)) - measured / noise)[known],
            start,
            lambda p: slopes(at(p)).reshape(*known.shape, count)[known],
            (lower, upper),
            x_scale="jac",
            ftol=1e-13,
            xtol=1e-13,
            gtol=None,
        )
    sizes = np.linalg.norm(fit.jac, axis=0)
    unit = fit.jac / np.where(sizes > 0, sizes, 1)
    curvatures, axes = np.linalg.eigh(unit.T @ unit)
    if curvatures[0] < 1e-13:
        culprits = [
            plain(s.name) for s, a in zip(parameters, axes[:, 0], strict=True) if abs(a) > 0.1
        ]
        raise ValueError(
            f"The data does not determine {listed(culprits)}. Excite the plant more, fit more "
            "outputs or their derivatives, or estimate fewer parameters."
        )
    if not fit.success:
        logger.warning("The regression did not converge. Give the parameters better values.")
    return np.asarray(fit.x)
