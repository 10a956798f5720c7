"""A programme scaled, and with a slack for each inequality: ``min f(v)``, ``c(v) = 0``."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Indices, Mask, Pattern, joined, sum_by
from pyomo_dmpc.core.linalg.factors import KktMatrix
from pyomo_dmpc.core.problem import Nlp
from pyomo_dmpc.core.scaling import Scaling


@dataclass
class Slopes:
    """This member's part of the cost's gradient, and the nonzeros of the rows' Jacobian in x."""

    cost: Array
    rows: Array


class _RowsAndCost:
    """The nonzeros of the Jacobian of ``[c; f]``, split into those of ``c`` and those of ``f``."""

    def __init__(self, whole: Pattern) -> None:
        in_rows = whole.rows < whole.shape[0] - 1
        self.of_rows, self.of_cost = np.flatnonzero(in_rows), np.flatnonzero(~in_rows)
        self.cost_columns, shape = whole.columns[~in_rows], (whole.shape[0] - 1, whole.shape[1])
        self.pattern = Pattern(whole.rows[in_rows], whole.columns[in_rows], shape)


class StandardForm:
    """``v`` is ``x`` and then the slacks, so every limit is a bound on ``v``."""

    def __init__(self, nlp: Nlp, scaling: Scaling) -> None:
        self.nlp, self.team, self.scaling = nlp, nlp.team, scaling
        self.n, self.m = len(nlp.lower), len(nlp.row_lower)
        is_equation = nlp.row_lower == nlp.row_upper
        self.slack_rows: Indices = (~is_equation).nonzero()[0]
        self.slack_signs = np.full(len(self.slack_rows), -1.0)
        self._targets = np.where(is_equation, nlp.row_lower, 0.0)
        #: What each entry of v is multiplied by to give the user's units.
        self.units = joined(scaling.variables, scaling.rows[self.slack_rows])
        self.lower = joined(nlp.lower, nlp.row_lower[self.slack_rows]) / self.units
        self.upper = joined(nlp.upper, nlp.row_upper[self.slack_rows]) / self.units
        self.pinned: Mask = self.lower == self.upper

        jacobian, hessian = nlp.jacobian_pattern, nlp.hessian_pattern
        if _RowsAndCost not in nlp.derived:
            nlp.derived[_RowsAndCost] = _RowsAndCost(jacobian)
        self._split: _RowsAndCost = nlp.derived[_RowsAndCost]
        #: Of the rows' Jacobian in x.
        self.pattern = self._split.pattern
        self._row_units = joined(scaling.rows, [scaling.cost])
        self._slope_factors = scaling.variables[jacobian.columns] / self._row_units[jacobian.rows]
        self._curvature_factors = (
            scaling.variables[hessian.rows] * scaling.variables[hessian.columns]
        )

    def x_of(self, v: Array) -> Array:
        """The model's variables in the user's units."""
        return v[: self.n] * self.scaling.variables

    def y_of(self, y: Array) -> Array:
        """The rows' multipliers in the user's units."""
        return y * self.scaling.cost / self.scaling.rows

    def v_at(self, x: Array) -> Array:
        """With slacks that meet their rows, whatever their bounds."""
        rows = self.nlp.values(x)[self.slack_rows] if len(self.slack_rows) else np.zeros(0)
        return joined(x, rows) / self.units

    def values(self, v: Array) -> tuple[float, Array]:
        """This member's part of the cost, and its rows' residuals."""
        values = self.nlp.values(self.x_of(v))
        residual = (values[:-1] - self._targets) / self.scaling.rows
        if len(self.slack_rows):
            residual += sum_by(self.slack_signs * v[self.n :], self.slack_rows, self.m)
        return float(values[-1] / self.scaling.cost), residual

    def slopes(self, v: Array) -> Slopes:
        entries = self.nlp.jacobian(self.x_of(v)) * self._slope_factors
        cost = np.zeros(len(v))
        cost[self._split.cost_columns] = entries[self._split.of_cost]
        return Slopes(cost, entries[self._split.of_rows])

    def hessian(self, v: Array, y: Array, cost_weight: float = 1.0) -> Array:
        weights = joined(y, [cost_weight]) / self._row_units
        return self.nlp.hessian(self.x_of(v), weights) * self._curvature_factors

    def row_forces(self, jacobian: Array, y: Array) -> Array:
        """This member's part of ``J'y``."""
        of_x = self.pattern.transposed_times(jacobian, y)
        return joined(of_x, self.slack_signs * y[self.slack_rows]) if len(self.slack_rows) else of_x

    def matrix(self, hessian: Array, slopes: Slopes, stiffness: Array) -> KktMatrix:
        return KktMatrix(
            hessian,
            slopes.rows,
            self.slack_rows,
            self.slack_signs,
            stiffness,
            np.zeros(self.m),
            self.pinned,
            self._matrix_scales,
        )

    @cached_property
    def _matrix_scales(self) -> Array:
        scaling, root = self.scaling, np.sqrt(self.scaling.cost)
        units = joined(scaling.variables, scaling.rows[self.slack_rows])
        return joined(units / root, root / scaling.rows)

    def ipopt_relaxation(self, bound: Array) -> Array:
        """How far Ipopt moves a bound outwards: equation (35), in the user's units."""
        size = np.maximum(1 / self.units, np.where(np.isfinite(bound), np.abs(bound), 0))
        return np.minimum(
            settings.BOUND_RELAXATION * size, settings.LARGEST_RELAXATION / self.units
        )

    def adopt_barrier(self, mu: float) -> bool:
        """Say whether the cost changes with the barrier parameter."""
        return False
