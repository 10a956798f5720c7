"""A programme around one point: its derivatives, the sizes of its terms, and their rounding."""

import numpy as np

from pyomo_dmpc.core import settings
from pyomo_dmpc.core.arrays import Array, Mask, finite_or_zero, joined
from pyomo_dmpc.core.problem import Measurable
from pyomo_dmpc.core.scaling import powers_of_two, scale, variable_scales
from pyomo_dmpc.core.standard_form import StandardForm


class LocalModel:
    """The quadratic model of a programme at ``x`` and ``y``, which are in the user's units.

    The attributes are scaled and in standard form: ``v`` holds the variables and then the slacks.
    Each slack has its row's value, within bounds or not. A "force" is a term of the gradient of
    the Lagrangian.
    """

    def __init__(self, nlp: Measurable, x: Array, y: Array) -> None:
        self.x, self.team, self._nlp = x, nlp.team, nlp
        scales = powers_of_two(variable_scales(x, nlp.lower, nlp.upper))
        scaling = scale(nlp, x, scales, steepest=1.0)
        self.form = form = StandardForm(nlp, scaling)
        self.v, self.y = form.v_at(x), y * scaling.rows / scaling.cost
        cost, self.residual = form.values(self.v)
        self.slopes = form.slopes(self.v)
        self.hessian = finite_or_zero(form.hessian(self.v, self.y))

        of_rows = self.residual + form.pattern.times(self.slopes.rows, np.ones(form.n))
        #: The rows, and then the cost, whose value or slope is not a number.
        self.unevaluable: Mask = ~np.isfinite(joined(of_rows, [cost + self.slopes.cost.sum()]))
        (self.cost,), (failed,) = self.team.reduce([cost], [self.unevaluable.any()])
        self.is_evaluable = not failed
        if self.is_evaluable:
            self._measure_terms()

    def _measure_terms(self) -> None:
        form, team, magnitude = self.form, self.team, np.abs(self.v)
        terms = self._nlp.terms(self.x, np.abs(self.x) + self._nlp.least_size)
        self._steepness = np.abs(self.slopes.rows)
        self.least_sizes = self._nlp.least_size / form.units
        #: What an error in each variable is relative to.
        self.sizes = magnitude + self.least_sizes
        #: The sum of the magnitudes of each row's terms, to first order.
        self.row_terms = terms[:-1] / form.scaling.rows
        #: The same for the row as the user wrote it. Presolve may have replaced a flow in it by
        #: the difference of two large pressures, which must not loosen the test.
        self.own_terms = (terms - self._nlp.inherited_terms(self.x))[:-1] / form.scaling.rows
        self.row_rounding = settings.EPSILON * self.row_terms
        #: A change in cost far below this matters to nobody. A steep penalty cannot inflate it.
        self.cost_unit = min(1.0, 1 / form.scaling.cost)
        of_rows = np.abs(form.row_forces(self._steepness, np.abs(self.y)))
        #: The sum of the magnitudes of the forces that balance in each variable.
        self.forces = (
            team.add_shared(np.abs(self.slopes.cost) + of_rows)
            + settings.LEAST_FORCE * self.cost_unit
        )
        #: The force that moving all variables by their own size would cause.
        self.bending = team.add_shared(self._hessian_times(np.abs(self.hessian), magnitude))
        self.force_rounding = settings.EPSILON * (self.forces + self.bending)
        (cost_terms,) = team.sum(terms[-1] / form.scaling.cost)
        self.cost_rounding = settings.EPSILON * (cost_terms + self.cost_unit)

    def row_sums(self, sizes: Array) -> Array:
        """``|J| sizes``, over the model's variables."""
        return self.form.pattern.times(self._steepness, sizes[: self.form.n])

    def gradient(self, y: Array, move: Array | None = None) -> Array:
        """Of ``f + y'c``, to first order after a move."""
        gradient = self.slopes.cost + self.form.row_forces(self.slopes.rows, y)
        if move is not None:
            gradient += self._hessian_times(self.hessian, move)
        return self.team.add_shared(gradient)

    def residual_after(self, move: Array) -> Array:
        form = self.form
        change = form.pattern.times(self.slopes.rows, move[: form.n])
        change[form.slack_rows] -= move[form.n :]
        return self.residual + change

    def cost_change(self, move: Array) -> float:
        """The magnitudes of the first-order and the second-order change along a move, added up."""
        second_order = self._hessian_times(self.hessian, move) @ move / 2
        parts = self.team.sum(self.slopes.cost @ move, second_order)
        return abs(parts[0]) + abs(parts[1])

    def violations(self) -> Array:
        """How far each row is outside its bounds."""
        form, violations = self.form, np.abs(self.residual)
        outside = np.maximum(np.maximum(form.lower - self.v, self.v - form.upper), 0)
        violations[form.slack_rows] += outside[form.n :]
        return violations

    def _hessian_times(self, hessian: Array, move: Array) -> Array:
        """``hessian`` holds one triangle, so its mirror image is added."""
        pattern, n = self.form.nlp.hessian_pattern, self.form.n
        product, mirrored = np.zeros(len(move)), hessian * (pattern.rows != pattern.columns)
        product[:n] = pattern.times(hessian, move[:n]) + pattern.transposed_times(
            mirrored, move[:n]
        )
        return product
