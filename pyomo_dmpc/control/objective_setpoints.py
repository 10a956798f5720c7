"""The set points that an objective states, as the centres of its squares."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.repn import generate_standard_repn

from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.time.series import Series


class ObjectiveSetpoints:
    """A term ``w (y - r)^2`` of the first sample makes ``r`` the set point of ``y``."""

    def __init__(self, horizon: Horizon) -> None:
        expressions, rows = horizon.expressions, horizon.first_terms()
        varying = np.bincount(horizon.trajectory, expressions.free())[horizon.trajectory] > 0
        incidence = expressions.incidence(varying & ~np.isnan(horizon.times))
        self._squares: dict[Series, tuple[Any, Any]] = {}
        seen = set()
        for row in rows[np.diff(incidence.indptr)[rows] == 1]:
            position = incidence.indices[incidence.indptr[row]]
            if horizon.is_input[position] or horizon.trajectory[position] in seen:
                continue
            variable = expressions.variables[position]
            square = _square(expressions.cost_terms[row - expressions.n_constraints], variable)
            if square is not None:
                seen.add(horizon.trajectory[position])
                self._squares[horizon.catalogue.distinct([variable])[0]] = square

    def __iter__(self) -> Iterator[Series]:
        return iter(self._squares)

    def read(self) -> dict[Series, float]:
        found = {}
        for series, (slope, curvature) in self._squares.items():
            weight = value(curvature)
            found[series] = 0.0 - value(slope) / (2 * weight) if weight else np.nan
        return found


def _square(term: Any, variable: Any) -> tuple[Any, Any] | None:
    """The coefficients of ``variable`` and of its square, as expressions of the Params."""
    fixed, variable.fixed = variable.fixed, False
    try:
        if term.polynomial_degree() != 2:
            return None
        form = generate_standard_repn(term, compute_values=False, quadratic=True)
    finally:
        variable.fixed = fixed
    if len(form.quadratic_coefs) != 1 or form.nonlinear_expr is not None:
        return None
    return (form.linear_coefs[0] if form.linear_coefs else 0), form.quadratic_coefs[0]
