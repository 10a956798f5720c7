"""A plant and its Lyapunov function, in scaled deviations from the centre."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import least_squares

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.instant import Row
from pyomo_dmpc.dynamics.continuous.plant import SymbolicPlant
from pyomo_dmpc.dynamics.continuous.roots import root_finder
from pyomo_dmpc.dynamics.continuous.sensitivity import total_slopes
from pyomo_dmpc.lyapunov.declaration import Frame
from pyomo_dmpc.modeling.time.named_values import ValuesByName
from pyomo_dmpc.nlp.casadi_graph import column, depends, entries, incidence, numeric, substituted
from pyomo_dmpc.nlp.symbolic_program import SymbolicProgram

#: Some models are 0/0 at the centre itself, but continuous. They are evaluated this far beside it.
_CENTER_OFFSET = 1e-11
#: The centre counts as steady if an error of this size in each scaled state and input can explain
#: its rates. That allows for a centre that was typed with few digits.
_CENTER_ERROR = 1e-2
#: A rate or an entry of a Jacobian below this is a rounding error, and gives no scale.
_NEGLIGIBLE = 1e-9
#: An implicit variable is scaled by its steady value, but by no less than this.
_LEAST_SCALE = 1e-3
#: Where Newton's method fails, it follows the root out from the centre in these shares of the way.
_CONTINUATION = np.linspace(0.1, 1, 10)
#: The steady inputs are fitted if a scaled rate at the centre exceeds this. It is near machine
#: precision, because any such rate outweighs the decay of V close to the centre.
_STEADY_RATE = 1e-13
#: The tolerance of that fit.
_FIT_TOLERANCE = 1e-14
#: V counts as zero at the centre if ``|V(0)| <= share * max V(x)``, with ``x`` at this radius.
_ZERO_SHARE, _NEARBY_RADIUS = 1e-6, 0.01
#: A message names at most this many states.
_MOST_NAMED = 8

#: Implicit equations, and the unknowns that they determine.
EquationBlock = tuple[ca.SX, ca.SX]


class System:
    """``x``, ``u``, ``w`` and ``z`` are scaled symbols. Expressions are at the nominal ``w``.

    An implicit variable in ``z`` is *driven* if it depends on an input. A *point* is ``x`` with the
    undriven ones, which it determines. A *decision* is ``u`` with the driven ones.
    """

    def __init__(
        self, plant: SymbolicPlant, frame: Frame, design_values: Array | None = None
    ) -> None:
        self.plant, self.frame, self.n = plant, frame, len(plant.x)
        #: The values of the design variables ``plant.p``.
        self.design_values = plant.p.guess if design_values is None else design_values
        self.x, self.u, self.w, self.z = (
            ca.SX.sym(name, len(getattr(plant, name))) for name in "xuwz"
        )
        lower, upper, rows = _input_bounds(plant)
        half_range = (upper - lower) / 2
        half_range = np.where((half_range > 0) & (half_range < np.inf), half_range, 1.0)
        self.input_scale = np.where(np.isnan(frame.input_scale), half_range, frame.input_scale)
        self.steady_inputs, self._steady_z = self._steady_point(lower, upper)
        self._z_scale = np.maximum(np.abs(self._steady_z), _LEAST_SCALE)
        self._z_scale[self._steady_z == 0] = 1
        #: The bounds of the scaled inputs.
        self.u_lower = (lower - self.steady_inputs) / self.input_scale
        self.u_upper = (upper - self.steady_inputs) / self.input_scale
        self.disturbed_rates = self.disturbed(plant.rates) / ca.DM(frame.scale)
        self.rates = self.scaled(plant.rates) / ca.DM(frame.scale)
        self.residuals = self.normalised(self.scaled(plant.residuals))
        self.undriven_blocks, driven_blocks = self._split_blocks()
        self.undriven_residuals = column(rows for rows, _ in self.undriven_blocks)
        self.undriven_z = column(unknowns for _, unknowns in self.undriven_blocks)
        self.point = column([self.x, self.undriven_z])
        self.driven_residuals = column(rows for rows, _ in driven_blocks)
        self.decision = column([self.u, *(unknowns for _, unknowns in driven_blocks)])
        self._undriven_roots = root_finder(self.undriven_residuals, self.undriven_z, self.x)
        equalities = (self.scaled(row.expression) for row in plant.equalities)
        moving = column([self.x, self.u, self.z])
        self.equalities = self.normalised(column(e for e in equalities if depends(e, moving)))
        scaled = [Row(row.name, self.scaled(row.expression)) for row in rows]
        #: What the decisions must meet besides their bounds, each ``<= 0``.
        self.input_rows = [row for row in scaled if depends(row.expression, self.decision)]
        #: The inequalities that no input enters, each ``<= 0``.
        self.state_limits = [
            row
            for row in scaled
            if depends(row.expression, self.point) and not depends(row.expression, self.decision)
        ]
        self.V = self._lyapunov_expression()
        self.gradient = ca.gradient(self.V, self.x)
        #: ``-dV/dt``.
        self.descent = -ca.dot(self.gradient, self.rates)
        self._value = numeric(self.V, self.x)

    def scaled(self, expression: ca.SX) -> ca.SX:
        return self._scaled(expression, np.zeros(self.w.numel()))

    def disturbed(self, expression: ca.SX) -> ca.SX:
        return self._scaled(expression, self.w)

    def physical_implicit(self, z: ca.SX) -> ca.SX:
        return _affine(self._steady_z, self._z_scale, z)

    def value(self, states: Array) -> Array:
        return self._value(states)[:, 0]

    def complete(self, states: Array) -> Array:
        """The points of these states. NaN where the equations have no solution."""
        states = np.atleast_2d(states)
        implicit = self._undriven_roots(np.zeros(self.undriven_z.numel()), states)
        lost = np.flatnonzero(np.isnan(implicit).any(axis=1))
        if len(lost):
            followed = np.zeros((len(lost), self.undriven_z.numel()))
            for share in _CONTINUATION:
                followed = self._undriven_roots(followed, share * states[lost])
            implicit[lost] = followed
        return np.hstack([states, implicit])

    def add_equations(
        self, program: SymbolicProgram, x: ca.SX, u: ca.SX, *expressions: ca.SX
    ) -> list[ca.SX]:
        """Add the algebraic equations and ``input_rows`` at (x, u). Return ``expressions`` there.

        The bounds of ``u`` are left to the caller.
        """
        z = program.variables(-np.inf, np.inf, size=self.z.numel())
        old, new = column([self.x, self.u, self.z]), column([x, u, z])
        program.zero(substituted(column([self.residuals, self.equalities]), old, new))
        rows = self.normalised(column(row.expression for row in self.input_rows))
        program.at_most_zero(substituted(rows, old, new))
        return [substituted(expression, old, new) for expression in expressions]

    def named_state(self, point: Array) -> ValuesByName:
        values = self.frame.physical(point[: self.n])
        return ValuesByName(
            self.plant.catalogue, zip(self.plant.x.names, values.tolist(), strict=True)
        )

    def named_inputs(self, decision: Array) -> ValuesByName:
        values = self.physical_inputs(decision).tolist()
        return ValuesByName(self.plant.catalogue, zip(self.plant.u.names, values, strict=True))

    def physical_inputs(self, decision: Array) -> Array:
        values = self.steady_inputs + self.input_scale * decision[: self.u.numel()]
        return np.asarray(np.clip(values, self.plant.u.lower, self.plant.u.upper))

    def describe(self, point: Array) -> str:
        shown = [f"{name} = {value:.6g}" for name, value in self.named_state(point).items()]
        return ", ".join(shown[:_MOST_NAMED]) + (", ..." if len(shown) > _MOST_NAMED else "")

    def linearisation(self) -> tuple[Array, Array]:
        """The Jacobians of the scaled rates in ``x`` and in ``u``, at the centre."""
        both = column([self.x, self.u, self.z])
        partial = self.at_center(ca.jacobian(column([self.rates, self.residuals]), both).T)
        total = total_slopes(partial.reshape(-1, both.numel()), self.z.numel())
        return total[:, : self.n], total[:, self.n :]

    def at_center(self, expression: ca.SX) -> Array:
        evaluate = numeric(expression, self.x, self.u, self.z)
        rest = np.zeros(self.u.numel() + self.z.numel())
        values = evaluate(np.zeros(self.n), rest)[0]
        return np.where(
            np.isfinite(values), values, evaluate(np.full(self.n, _CENTER_OFFSET), rest)[0]
        )

    @cached_property
    def unsteady_message(self) -> str | None:
        """None if an admissible input holds the plant at the centre."""
        drift = np.abs(self.at_center(self.rates))
        sensitivity = np.nan_to_num(np.abs(np.hstack(self.linearisation()))).sum(axis=1)
        excess = np.nan_to_num(drift / (_CENTER_ERROR * sensitivity + _NEGLIGIBLE), nan=np.inf)
        if excess.max() <= 1:
            return None
        i = int(np.argmax(excess))
        return (
            f"The centre of the Lyapunov function is no steady state: '{self.plant.x.names[i]}' "
            f"changes there by {drift[i] * self.frame.scale[i]:.3g} per unit of time. "
            "Give center=, or assign the result of steady_state() to center."
        )

    def require_steady(self) -> None:
        if self.unsteady_message:
            raise ValueError(self.unsteady_message)

    def require_autonomous(self) -> None:
        if self.plant.varying:
            raise ValueError(
                f"{self.plant.varying} differs between time points, but a Lyapunov function is "
                "analysed for a plant that does not change. Give it one value at all times."
            )

    def _scaled(self, expression: ca.SX, w: Any) -> ca.SX:
        frame, plant = self.frame, self.plant
        return plant.at(
            expression,
            _affine(frame.center, frame.scale, self.x),
            _affine(self.steady_inputs, self.input_scale, self.u),
            _affine(plant.w.guess, frame.disturbance_scale, w),
            self.design_values,
            self.physical_implicit(self.z),
        )

    def normalised(self, rows: ca.SX) -> ca.SX:
        """Each row ``g`` divided by ``max(|g|, |dg/du|, |dg/dz|)`` at the centre."""
        if not rows.numel():
            return rows
        jacobian = ca.jacobian(rows, column([self.u, self.z]))
        sizes = np.abs(self.at_center(ca.horzcat(jacobian, rows).T)).reshape(rows.numel(), -1)
        sizes = np.nan_to_num(sizes, posinf=0).max(axis=1)
        return rows / ca.DM(np.where(sizes > _NEGLIGIBLE, sizes, 1.0))

    def _steady_point(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The inputs that come closest to holding the centre, and the implicit variables there.

        Unlike ``steady_point``, it may not move the states, so it is a fit with a residual.
        """
        plant, frame = self.plant, self.frame
        rows = column([plant.rates / ca.DM(frame.scale), *(r.expression for r in plant.equalities)])
        evaluate = numeric(rows, plant.symbols)
        known = column(group.symbols for group in (plant.x, plant.u, plant.w, plant.p))
        roots = root_finder(plant.residuals, plant.z.symbols, known)
        free = np.isnan(frame.inputs) & (lower < upper)
        inputs = np.where(np.isnan(frame.inputs), plant.u.guess, frame.inputs)
        inputs = np.clip(inputs, lower, upper)

        def solved(chosen: Array) -> tuple[Array, Array]:
            inputs[free] = chosen
            for offset in (0, _CENTER_OFFSET):
                given = [
                    frame.center + offset * frame.scale,
                    inputs,
                    plant.w.guess,
                    self.design_values,
                ]
                z = roots(plant.z.guess, np.concatenate(given))[0]
                if np.isfinite(drift := evaluate(*given, z)[0]).all():
                    break
            return drift, z

        drift, z = solved(inputs[free])
        if not np.isfinite(np.append(drift, z)).all():
            raise ValueError(
                "The model cannot be evaluated at the centre of the Lyapunov function. Give a "
                "center= at which its equations hold, and its algebraic variables values near it."
            )
        if free.any() and np.abs(drift).max() > _STEADY_RATE:
            fit = least_squares(
                lambda chosen: solved(chosen)[0],
                inputs[free],
                bounds=(lower[free], upper[free]),
                method="dogbox",
                x_scale=self.input_scale[free],
                ftol=_FIT_TOLERANCE,
                xtol=_FIT_TOLERANCE,
                gtol=_FIT_TOLERANCE,
            )
            z = solved(fit.x)[1]
        return inputs, z

    def _split_blocks(self) -> tuple[list[EquationBlock], list[EquationBlock]]:
        """The blocks of implicit equations that no input reaches, and those that one does."""
        symbols, rows, reached = entries(self.z), entries(self.residuals), [self.u]
        undriven, driven = [], []
        for size in self.plant.block_sizes:
            equations, unknowns = column(rows[:size]), column(symbols[:size])
            rows, symbols = rows[size:], symbols[size:]
            if depends(equations, column(reached)):
                driven.append((equations, unknowns))
                reached.append(unknowns)
            else:
                undriven.append((equations, unknowns))
        return undriven, driven

    def _lyapunov_expression(self) -> ca.SX:
        if self.frame.P is not None:
            return quadratic(self.frame.P, self.x)
        formula = self.scaled(self.plant.extras["V"])
        if depends(formula, column([self.u, self.z])):
            raise ValueError(
                "V depends on an input, or on a variable that has no formula in the states. "
                "Write it with the states."
            )
        at_center = self.at_center(formula)[0]
        nearby = numeric(formula, self.x)(
            _NEARBY_RADIUS * np.vstack([np.eye(self.n), -np.eye(self.n)])
        )
        if not abs(at_center) <= _ZERO_SHARE * np.nan_to_num(nearby).max():
            raise ValueError(
                f"V is {at_center:.3g} at the centre, and must be zero there and positive around "
                "it. Give center=, or correct V."
            )
        return formula


def quadratic(matrix: Array, x: ca.SX) -> ca.SX:
    """As a sum of squares, which a global solver can bound from both sides."""
    return ca.sumsqr(ca.mtimes(ca.sparsify(ca.DM(np.linalg.cholesky(matrix).T)), x))


def _affine(offset: Array, scale: Array, symbols: Any) -> ca.SX:
    return column(float(offset[i]) + float(scale[i]) * symbols[i] for i in range(len(offset)))


def _input_bounds(plant: SymbolicPlant) -> tuple[Array, Array, list[Row]]:
    """The inputs' bounds, tightened by rows such as ``2 u <= 1``, and the other inequalities."""
    lower, upper, rows = plant.u.lower.copy(), plant.u.upper.copy(), []
    for row in plant.inequalities:
        used = incidence(row.expression, plant.symbols).indices - len(plant.x)
        if len(used) == 1 and 0 <= (i := int(used[0])) < len(plant.u):
            slope = ca.densify(ca.jacobian(row.expression, plant.u.symbols[i]))
            if slope.is_constant() and float(slope):
                limit = -float(substituted(row.expression, plant.u.symbols[i], 0)) / float(slope)
                if float(slope) > 0:
                    upper[i] = min(upper[i], limit)
                else:
                    lower[i] = max(lower[i], limit)
                continue
        rows.append(row)
    if (crossed := lower > upper).any():
        i = int(np.argmax(crossed))
        raise ValueError(
            f"'{plant.u.names[i]}' has no admissible value: it must be at least {lower[i]:g} and "
            f"at most {upper[i]:g}. Correct its bounds and constraints."
        )
    return lower, upper, rows
