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
_BESIDE = 1e-11
#: A centre may miss the steady state by this many scales, as a rounded one does.
_STEADY = 1e-2
#: A drift or a slope below this is a rounding error, and gives no scale.
_NEGLIGIBLE = 1e-9
#: An implicit variable is scaled by its steady value, but by no less than this.
_LEAST_SCALE = 1e-3
#: Where Newton's method fails, it follows the root out from the centre in these shares of the way.
_CONTINUATION = np.linspace(0.1, 1, 10)
#: Steady inputs are fitted if the drift exceeds the first, and to the second. Both are near the
#: machine's precision, because any drift outweighs the decay of V close to the centre.
_EXACT_DRIFT, _FIT_TOLERANCE = 1e-13, 1e-14
#: V counts as zero at the centre if it is below this share of its values at this radius.
_ZERO_SHARE, _NEARBY = 1e-6, 0.01
#: A message names at most this many states.
_MOST_NAMED = 8

#: Implicit equations, and the unknowns that they determine.
EquationBlock = tuple[ca.SX, ca.SX]


class System:
    """``x``, ``u``, ``w`` and ``z`` are scaled symbols. Expressions are at the nominal ``w``.

    A *point* is ``x`` with the implicit variables that it determines. A *decision* is ``u`` with
    the other implicit variables.
    """

    def __init__(self, plant: SymbolicPlant, frame: Frame, design: Array | None = None) -> None:
        self.plant, self.frame, self.n = plant, frame, len(plant.x)
        self.design = plant.d.guess if design is None else design
        self.x, self.u, self.w, self.z = (
            ca.SX.sym(name, len(getattr(plant, name))) for name in "xuwz"
        )
        self.lower, self.upper, rows = _input_bounds(plant)
        half_range = (self.upper - self.lower) / 2
        half_range = np.where((half_range > 0) & (half_range < np.inf), half_range, 1.0)
        self.input_scale = np.where(np.isnan(frame.input_scale), half_range, frame.input_scale)
        self.steady_inputs, self._steady_z = self._settled()
        self._z_scale = np.maximum(np.abs(self._steady_z), _LEAST_SCALE)
        self._z_scale[self._steady_z == 0] = 1
        self.lower, self.upper = (np.array([self.lower, self.upper]) - self.steady_inputs) / (
            self.input_scale
        )
        self.disturbed_rates = self.disturbed(plant.rates) / ca.DM(frame.scale)
        self.rates = self.scaled(plant.rates) / ca.DM(frame.scale)
        self.residuals = self.normalised(self.scaled(plant.residuals))
        #: The equations and unknowns that the states alone settle, block by block.
        self.outer_blocks, inner_blocks = self._sorted_blocks()
        self.outer_residuals = column(rows for rows, _ in self.outer_blocks)
        self.outer = column(unknowns for _, unknowns in self.outer_blocks)
        self.point = column([self.x, self.outer])
        self.inner_residuals = column(rows for rows, _ in inner_blocks)
        self.decision = column([self.u, *(unknowns for _, unknowns in inner_blocks)])
        self._outer_roots = root_finder(self.outer_residuals, self.outer, self.x)
        equalities = (self.scaled(row.expression) for row in plant.equalities)
        moving = column([self.x, self.u, self.z])
        self.equalities = self.normalised(column(e for e in equalities if depends(e, moving)))
        scaled = [Row(row.name, self.scaled(row.expression)) for row in rows]
        #: What the decisions must meet besides their bounds, each ``<= 0``.
        self.input_rows = [row for row in scaled if depends(row.expression, self.decision)]
        #: The rows that the states alone decide.
        self.limits = [
            row
            for row in scaled
            if depends(row.expression, self.point) and not depends(row.expression, self.decision)
        ]
        self.V = self._function()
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
        implicit = self._outer_roots(np.zeros(self.outer.numel()), states)
        lost = np.flatnonzero(np.isnan(implicit).any(axis=1))
        if len(lost):
            followed = np.zeros((len(lost), self.outer.numel()))
            for share in _CONTINUATION:
                followed = self._outer_roots(followed, share * states[lost])
            implicit[lost] = followed
        return np.hstack([states, implicit])

    def place(
        self, program: SymbolicProgram, x: ca.SX, u: ca.SX, *expressions: ca.SX
    ) -> list[ca.SX]:
        """Add the plant's equations and the limits on its inputs at (x, u) to a programme."""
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
        """The slopes of the scaled rates in ``x`` and in ``u``, at the centre."""
        both = column([self.x, self.u, self.z])
        slopes = self.at_center(ca.jacobian(column([self.rates, self.residuals]), both).T)
        total = total_slopes(slopes.reshape(-1, both.numel()), self.z.numel())
        return total[:, : self.n], total[:, self.n :]

    def at_center(self, expression: ca.SX) -> Array:
        evaluate = numeric(expression, self.x, self.u, self.z)
        rest = np.zeros(self.u.numel() + self.z.numel())
        values = evaluate(np.zeros(self.n), rest)[0]
        return np.where(np.isfinite(values), values, evaluate(np.full(self.n, _BESIDE), rest)[0])

    @cached_property
    def unsteady(self) -> str | None:
        """Says so if no admissible input holds the plant at the centre."""
        drift, (slopes, gains) = np.abs(self.at_center(self.rates)), self.linearisation()
        speed = np.nan_to_num(np.abs(np.hstack([slopes, gains]))).sum(axis=1)
        excess = np.nan_to_num(drift / (_STEADY * speed + _NEGLIGIBLE), nan=np.inf)
        if excess.max() <= 1:
            return None
        i = int(np.argmax(excess))
        return (
            f"The centre of the Lyapunov function is no steady state: '{self.plant.x.names[i]}' "
            f"changes there by {drift[i] * self.frame.scale[i]:.3g} per unit of time. "
            "Give center=, or assign the result of steady_state() to center."
        )

    def require_steady(self) -> None:
        if self.unsteady:
            raise ValueError(self.unsteady)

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
            self.design,
            self.physical_implicit(self.z),
        )

    def normalised(self, rows: ca.SX) -> ca.SX:
        """Each row divided by the largest of its value and its slopes at the centre."""
        if not rows.numel():
            return rows
        slopes = ca.jacobian(rows, column([self.u, self.z]))
        sizes = np.abs(self.at_center(ca.horzcat(slopes, rows).T)).reshape(rows.numel(), -1)
        sizes = np.nan_to_num(sizes, posinf=0).max(axis=1)
        return rows / ca.DM(np.where(sizes > _NEGLIGIBLE, sizes, 1.0))

    def _settled(self) -> tuple[Array, Array]:
        """The inputs that come closest to holding the centre, and the implicit variables there."""
        plant, frame = self.plant, self.frame
        rows = column([plant.rates / ca.DM(frame.scale), *(r.expression for r in plant.equalities)])
        evaluate = numeric(rows, plant.symbols)
        known = column(group.symbols for group in (plant.x, plant.u, plant.w, plant.d))
        roots = root_finder(plant.residuals, plant.z.symbols, known)
        free = np.isnan(frame.inputs) & (self.lower < self.upper)
        inputs = np.where(np.isnan(frame.inputs), plant.u.guess, frame.inputs)
        inputs = np.clip(inputs, self.lower, self.upper)

        def solved(chosen: Array) -> tuple[Array, Array]:
            inputs[free] = chosen
            for offset in (0, _BESIDE):
                given = [frame.center + offset * frame.scale, inputs, plant.w.guess, self.design]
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
        if free.any() and np.abs(drift).max() > _EXACT_DRIFT:
            fit = least_squares(
                lambda chosen: solved(chosen)[0],
                inputs[free],
                bounds=(self.lower[free], self.upper[free]),
                method="dogbox",
                x_scale=self.input_scale[free],
                ftol=_FIT_TOLERANCE,
                xtol=_FIT_TOLERANCE,
                gtol=_FIT_TOLERANCE,
            )
            z = solved(fit.x)[1]
        return inputs, z

    def _sorted_blocks(self) -> tuple[list[EquationBlock], list[EquationBlock]]:
        """The blocks that no input reaches, and those that one does."""
        symbols, rows, driven = entries(self.z), entries(self.residuals), [self.u]
        outer, inner = [], []
        for size in self.plant.block_sizes:
            equations, unknowns = column(rows[:size]), column(symbols[:size])
            rows, symbols = rows[size:], symbols[size:]
            if depends(equations, column(driven)):
                inner.append((equations, unknowns))
                driven.append(unknowns)
            else:
                outer.append((equations, unknowns))
        return outer, inner

    def _function(self) -> ca.SX:
        if self.frame.P is not None:
            return quadratic(self.frame.P, self.x)
        formula = self.scaled(self.plant.extras["V"])
        if depends(formula, column([self.u, self.z])):
            raise ValueError(
                "V depends on an input, or on a variable that has no formula in the states. "
                "Write it with the states."
            )
        at_center = self.at_center(formula)[0]
        nearby = numeric(formula, self.x)(_NEARBY * np.vstack([np.eye(self.n), -np.eye(self.n)]))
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
    """The bounds, with the rows that are bounds in disguise, and the other rows."""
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
    for i in np.flatnonzero(lower > upper).tolist():
        raise ValueError(
            f"'{plant.u.names[i]}' has no admissible value: it must be at least {lower[i]:g} and "
            f"at most {upper[i]:g}. Correct its bounds and constraints."
        )
    return lower, upper, rows
