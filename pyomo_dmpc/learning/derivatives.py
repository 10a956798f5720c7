"""The derivatives of outputs: how many a model has, and their values in data."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_dmpc.control.binding import outputs_of
from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.batch import first_point
from pyomo_dmpc.dynamics.continuous.flow import VectorField
from pyomo_dmpc.estimation.derivatives import OutputDifferentiator, primed
from pyomo_dmpc.estimation.levant import HIGHEST_ORDER, LevantDifferentiator
from pyomo_dmpc.modeling.data.tables import Piece, RecordTable
from pyomo_dmpc.modeling.options import positive, whole
from pyomo_dmpc.modeling.time.horizon import horizon_of
from pyomo_dmpc.modeling.time.named_values import ValuesByName


def relative_degrees(model: Any, outputs: Any, inputs: Any = None) -> dict[str, int | None]:
    """How often each output must be differentiated in time until an input shows; None if never.

    It is the least ``r`` with ``d(L_f^r h)/du != 0`` near the model's start.
    """
    with horizon_of(model, inputs) as horizon:
        chosen = outputs_of(horizon, outputs, "outputs")
        flow = VectorField(horizon, chosen)
        start = first_point(horizon, flow)
        degrees: Any = ((s.name, flow.relative_degree(i, start)) for i, s in enumerate(chosen))
        found: Any = ValuesByName(horizon.catalogue, degrees)
    return found


def differentiate(
    data: Any, outputs: Any, order: int = 1, lipschitz: float | None = None
) -> pd.DataFrame:
    """A copy of ``data`` with the columns ``NAME'``, ``NAME''`` and so on, by Levant's method.

    The differentiator is causal. It starts afresh after each gap or NaN, and has no value in its
    first ``order`` rows. ``lipschitz`` bounds the size of the derivative of ``order + 1``: a lower
    bound passes less noise, and a bound that is too low loses the signal. Without one, the result
    is the backward difference that is exact for polynomials of degree ``order``.

    Source: A. Levant, *Higher-order sliding modes, differentiation and output-feedback control*,
    Int. J. Control 76 (2003).
    """
    if whole(order, "order") > HIGHEST_ORDER:
        raise ValueError(f"order is {order}. Give at most {HIGHEST_ORDER}.")
    bound = np.inf if lipschitz is None else positive(lipschitz, "lipschitz")
    table = RecordTable(data)
    result = (data if isinstance(data, pd.DataFrame) else table.frame).copy()
    for name in table.columns(outputs=outputs)[0]:
        derivatives, pieces = np.full((len(result), order), np.nan), table.pieces([name])
        table.require_even(pieces)
        for piece in pieces:
            differentiator = LevantDifferentiator(order, table.step, bound)
            derivatives[piece.rows] = [differentiator(value) for value in piece.values[:, 0]]
        for r in range(order):
            result[primed(name, r + 1)] = derivatives[:, r]
    return result


def measured_derivatives(
    derivatives: OutputDifferentiator, table: RecordTable, run: Piece, outputs: Array
) -> Array:
    """The data's own columns, or else those of the differentiator."""
    found = np.full((len(outputs), len(derivatives.names)), np.nan)
    columns = [table.find(name) for name in derivatives.names]
    if None in columns and np.isfinite(table.step):
        table.require_even([run])
        derivatives.restart(table.step)
        found[:] = [derivatives.measure(row) for row in outputs]
    for i, name in enumerate(columns):
        if name is not None:
            found[:, i] = table.numbers(name)[run.rows]
    return found
