"""Sontag's feedback law, and Lin and Sontag's for bounded inputs."""

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.roots import root_finder
from pyomo_dmpc.dynamics.continuous.sensitivity import total_jacobian
from pyomo_dmpc.lyapunov.inner_problem import STAND_IN_BOUND, InnerProblem
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.modeling.options import positive
from pyomo_dmpc.nlp.casadi_graph import column, numeric, substituted

#: The points that are tried on a line between two inputs. One call evaluates them all.
_SHARES = np.linspace(0, 1, 257)[:, None]
#: Added to ``|b|^2``, so that the formula is not 0/0 where the inputs have no effect.
_LEAST_EFFECT = 1e-30
#: Stands in for an infinite bound within a formula.
_NO_BOUND = 1e30
#: An input may break a row by this through rounding.
_ROW_TOLERANCE = 1e-9


def universal_formula(drift: ca.SX, effect: ca.SX, bounded: bool) -> ca.SX:
    """Makes ``drift + effect'u`` negative. If ``bounded``, within the unit ball where it can."""
    square = ca.sumsqr(effect) + _LEAST_EFFECT
    root = ca.sqrt(drift**2 + square**2)
    # The two forms are equal. Each avoids cancellation for its own sign of the drift.
    gain = ca.if_else(drift > 0, (drift + root) / square, square / (root - drift))
    return -effect * gain / (1 + ca.sqrt(1 + square) if bounded else 1)


def baseline_law(system: System, time_constant: float) -> ca.SX:
    """Lin and Sontag's law (10.11) for affine inputs, with time in units of ``time_constant``."""
    at_rest = np.zeros(system.u.numel())
    parts = (system.V / time_constant - system.descent, -ca.gradient(system.descent, system.u))
    drift, effect = (time_constant * substituted(part, system.u, at_rest) for part in parts)
    law = universal_formula(drift, effect, True)
    return ca.fmin(
        ca.fmax(law, np.fmax(system.u_lower, -_NO_BOUND)), np.fmin(system.u_upper, _NO_BOUND)
    )


class Sontag:
    def __init__(self, system: System) -> None:
        self._system, self._inner = system, InnerProblem.steepest_descent(system)
        inner, driven = self._inner, system.decision[system.u.numel() :, 0]
        effect = -total_jacobian(system.descent, system.u, system.driven_residuals, driven)
        rate = ca.SX.sym("rate")
        bounded = bool(np.isfinite(system.u_upper - system.u_lower).all())
        law = universal_formula(rate * system.V - system.descent, effect.T, bounded)
        self._law = numeric(law, system.point, system.decision, rate)
        self._roots = root_finder(system.driven_residuals, driven, column([system.point, system.u]))
        rows = column([system.descent, 0, inner.rows, ca.fabs(system.equalities)])
        self._rows = numeric(rows, system.point, system.decision)

    def __call__(self, state: Array, rate: float) -> Array:
        """The inputs in the model's units, for a scaled state."""
        system, count = self._system, self._system.u.numel()
        rate, point = positive(rate, "rate", or_zero=True), system.complete(state)
        needed = rate * system.value(state)[0]
        if needed == 0 and not state.any():
            return system.physical_inputs(np.zeros(count))
        move = self._law(point, self._decisions(point, np.zeros((1, count))), [rate])
        if not np.isfinite(move).all():
            raise ValueError(
                f"The model cannot be evaluated at {system.describe(state)}. Give a state at "
                "which its equations hold."
            )
        # The move shrinks towards the steady input until it meets the constraints between inputs.
        moves = (
            np.clip(
                move,
                np.fmax(system.u_lower, -STAND_IN_BOUND),
                np.fmin(system.u_upper, STAND_IN_BOUND),
            )
            * _SHARES[::-1]
        )
        descents, admissible = self._outcomes(point, moves)
        first = int(np.argmax(admissible))
        if admissible[first] and descents[first] >= needed:
            return system.physical_inputs(moves[first])
        # It falls short of the rate, so it goes on towards the steepest descent, if there is one.
        gain, steepest = self._inner.best(point)
        if not gain[0] > -np.inf or self._inner.is_cut_short(steepest, STAND_IN_BOUND)[0]:
            return system.physical_inputs(moves[first])
        moves = moves[first] + _SHARES * (steepest[:, :count] - moves[first])
        descents, admissible = self._outcomes(point, moves)
        enough = np.append(admissible[:-1] & (descents[:-1] >= needed), True)
        return system.physical_inputs(moves[np.argmax(enough)])

    def _decisions(self, point: Array, moves: Array) -> Array:
        known = np.hstack([np.repeat(point, len(moves), axis=0), moves])
        guess = np.zeros(self._system.decision.numel() - moves.shape[1])
        return np.hstack([moves, self._roots(guess, known)])

    def _outcomes(self, point: Array, moves: Array) -> tuple[Array, Array]:
        """For each move, ``-dV/dt`` and whether it is admissible."""
        rows = self._rows(np.repeat(point, len(moves), axis=0), self._decisions(point, moves))
        return rows[:, 0], rows[:, 1:].max(axis=1) <= _ROW_TOLERANCE
