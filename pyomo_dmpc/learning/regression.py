"""Fit a model's parameters to outputs and their derivatives."""

import logging
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import least_squares

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.estimation.derivatives import OutputDifferentiator
from pyomo_dmpc.estimation.model import bounds_of, by_series
from pyomo_dmpc.learning.derivatives import measured_derivatives
from pyomo_dmpc.learning.experiments import data_of
from pyomo_dmpc.modeling.data.tables import RecordTable, plain
from pyomo_dmpc.modeling.names import listed
from pyomo_dmpc.modeling.time.horizon import horizon_of
from pyomo_dmpc.modeling.time.named_values import ValuesByName
from pyomo_dmpc.modeling.time.series import Series

logger = logging.getLogger("pyomo.dmpc")

#: The fit's relative tolerance. It is near machine precision, because the fit is cheap.
_FIT_TOLERANCE = 1e-13
#: Below this eigenvalue, the normal matrix with a unit diagonal is singular but for rounding.
_LEAST_EIGENVALUE = 1e-13
#: The error names the parameters that have at least this share in the undetermined direction.
_NAMED_SHARE = 0.1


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
    with horizon_of(model, inputs) as horizon:
        table = RecordTable(data, horizon.catalogue)
        noise = by_series(outputs, "outputs", horizon.output)
        parameters = data_of(horizon, estimate, "estimate")
        if not (noise and parameters):
            raise ValueError(
                "A regression needs outputs= and estimate=. List one of each at least."
            )
        lie = OutputDifferentiator(horizon, list(noise), parameters, derivatives, lipschitz)
    known = horizon.states + horizon.inputs
    names = [table.columns(**{"the regression": [s.name]})[0][0] for s in [*known, *noise]]
    n, count = len(horizon.states), len(known)
    blocks = []
    for piece in table.pieces(names):
        states, held, measured = np.split(piece.values, [n, count], axis=1)
        rates = measured_derivatives(lie, table, piece, measured)
        # A row is read just before its inputs take effect, so it goes with those of the row before.
        # The first row has none and is left out, unless it is the only one.
        block = np.hstack([states, np.roll(held, 1, axis=0), measured, rates])
        blocks.append(block[1:] if len(block) > 1 else block)
    if not blocks:
        raise table.too_little("no complete row")
    given, measured = np.split(np.vstack(blocks), [count], axis=1)
    if exact := [series.name for series, number in noise.items() if number == 0]:
        raise ValueError(f"The noise of '{exact[0]}' is zero. Give a positive number.")
    fitted = _fit(lie, parameters, given, measured, lie.unscaled_noise(noise.values()))
    return ValuesByName(
        horizon.catalogue, zip((s.name for s in parameters), fitted.tolist(), strict=True)
    )


def _fit(
    lie: OutputDifferentiator, parameters: list[Series], given: Array, measured: Array, noise: Array
) -> Array:
    flow, known = lie.flow, np.isfinite(measured)
    n, count = flow.x.numel(), len(parameters)
    predicted = lie.with_outputs / ca.DM(noise)
    values, jacobian = flow.numeric(predicted), flow.numeric(flow.slopes(predicted, flow.p).T)
    points = np.tile(lie.start, (len(given), 1))
    # A point has the states, the parameters and then the inputs.
    points[:, :n] = given[:, :n]
    points[:, n + count : count + given.shape[1]] = given[:, n:]

    def at(p: Array) -> Array:
        points[:, n : n + count] = p
        return points

    lower, upper = bounds_of([series.member for series in parameters])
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
            lambda p: jacobian(at(p)).reshape(*known.shape, count)[known],
            (lower, upper),
            x_scale="jac",
            ftol=_FIT_TOLERANCE,
            xtol=_FIT_TOLERANCE,
            gtol=None,
        )
    _require_identifiable(parameters, fit.jac)
    if not fit.success:
        logger.warning("The regression did not converge. Give the parameters better values.")
    return np.asarray(fit.x)


def _require_identifiable(parameters: list[Series], jacobian: Array) -> None:
    norms = np.linalg.norm(jacobian, axis=0)
    scaled = jacobian / np.where(norms > 0, norms, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(scaled.T @ scaled)
    if eigenvalues[0] < _LEAST_EIGENVALUE:
        involved = np.flatnonzero(np.abs(eigenvectors[:, 0]) > _NAMED_SHARE)
        culprits = [plain(parameters[i].name) for i in involved]
        raise ValueError(
            f"The data does not determine {listed(culprits)}. Excite the plant more, fit more "
            "outputs or their derivatives, or estimate fewer parameters."
        )
