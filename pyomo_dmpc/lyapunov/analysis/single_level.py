"""Replace the inner maximum by rows of the outer problem.

Each function returns an expression whose least value, over the variables that it adds, is the
greatest payoff at ``point`` divided by ``unit``. So the outer problem must want it small.
"""

import casadi as ca
import numpy as np

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.lyapunov.inner_problem import InnerProblem
from pyomo_dmpc.lyapunov.level_set import LevelSet
from pyomo_dmpc.nlp.casadi_graph import column, entries, substituted
from pyomo_dmpc.nlp.symbolic_program import SymbolicProgram

#: Added under the root of a norm. It changes the norm by 1e-7 at most.
_SMOOTHING = 1e-14
#: A row this near to zero counts as active in the first guess of the multipliers.
_ACTIVE = 1e-4
#: Added to that guess, because an interior-point method needs positive multipliers.
_LEAST_MULTIPLIER = 1e-3


def support_function(
    program: SymbolicProgram, inner: InnerProblem, point: ca.SX, unit: float, smooth: bool
) -> ca.SX:
    """For a payoff that is affine in the inputs, and inputs within ``inner.input_set``.

    A norm bound gives the dual norm: Hölder's inequality, equation (8.20). Where several limits
    bind the same input, they share its slope in the cheapest way, which is the dual problem.
    """
    input_set, rest = inner.input_set, np.zeros(len(inner.lower))
    assert input_set is not None
    total = inner.at(point, ca.SX(rest))[0] / unit
    gradient = ca.densify(ca.jacobian(inner.payoff, inner.decision).T / unit)
    gradient = substituted(gradient, column([inner.point, inner.decision]), column([point, rest]))
    for normal, limit, is_equation in input_set.planes:
        multiplier = program.variables(-np.inf if is_equation else 0, np.inf)
        total += multiplier * limit
        gradient -= multiplier * ca.DM(normal)
    boxed = np.ones(len(rest), bool)
    for ellipsoid in input_set.ellipsoids:
        members = ellipsoid.members.tolist()
        if inner.has_closed_form:
            own, boxed[members] = gradient[members], False
        else:
            own = program.variables(-np.inf, np.inf, size=len(members))
            gradient[members] -= own
        pull = ca.mtimes(ca.sparsify(ca.DM(ellipsoid.shape.T)), own)
        radius = ca.sqrt(substituted(ellipsoid.room, inner.point, point))
        total += ca.dot(ca.DM(ellipsoid.middle), own) + radius * _norm(program, pull, smooth)
    for i in np.flatnonzero(boxed).tolist():
        ends = [float(end) for end in (inner.lower[i], inner.upper[i])]
        choices = column(gradient[i] * end for end in ends if np.isfinite(end))
        if choices.numel() == 2:
            largest = program.variables(-np.inf, np.inf, ca.mmax(choices))
            program.at_most_zero(choices - largest)
            total += largest
        elif choices.numel() == 1:
            # With the other sign of the slope, the unbounded side would give an infinite payoff.
            program.at_most_zero(gradient[i] if np.isinf(ends[1]) else -gradient[i])
            total += choices
        else:
            program.zero(gradient[i])
    return total


def _norm(program: SymbolicProgram, vector: ca.SX, smooth: bool) -> ca.SX:
    if smooth:
        # The norm has a kink at zero, where the worst state often lies.
        return ca.sqrt(ca.sumsqr(vector) + _SMOOTHING)
    parts = program.variables(-np.inf, np.inf, size=vector.numel())
    length = program.variables(0, np.inf)
    program.zero(parts - vector)
    program.at_most_zero(ca.norm_2(parts) - length)
    return length


def dual_form(
    program: SymbolicProgram, inner: InnerProblem, point: ca.SX, unit: float, seed: ca.SX
) -> ca.SX:
    """The Lagrangian where it is stationary. It is smooth, and exact for a convex inner problem."""
    decision = program.variables(-np.inf, np.inf, seed, len(inner.lower))
    payoff, rows, equalities = inner.at(point, decision)
    # The dual problem leaves the decision free. Loose limits keep it near the admissible set.
    program.at_most_zero(
        column([rows, _bound_rows(decision, inner.lower - 1, inner.upper + 1)]) - 1
    )
    rows = column([rows, _bound_rows(decision, inner.lower, inner.upper)])
    gradient = ca.gradient(payoff / unit, decision)
    alignment = ca.mtimes(ca.jacobian(rows, decision), gradient)
    guess = ca.fmax(alignment, 0) * (rows > -_ACTIVE) + _LEAST_MULTIPLIER
    multipliers = program.variables(0, np.inf, guess, rows.numel())
    free_multipliers = program.variables(-np.inf, np.inf, size=equalities.numel())
    lagrangian = payoff / unit - ca.dot(multipliers, rows) - ca.dot(free_multipliers, equalities)
    program.zero(ca.gradient(lagrangian, decision))
    return lagrangian


def optimality_conditions(
    program: SymbolicProgram,
    inner: InnerProblem,
    point: ca.SX,
    unit: float,
    region: LevelSet,
    steepness: float,
) -> ca.SX:
    """Equations (8.15), with a multiplier on the payoff too, as Fritz John has them.

    The multipliers then sum to one. So they always exist, and no bound on them can be too small.
    ``steepness`` is the usual size of the payoff's gradient, and only scales the rows.
    """
    decision = program.variables(*inner.bounds_in(region))
    payoff, rows, equalities = inner.at(point, decision)
    rows = column([rows, _bound_rows(decision, inner.lower, inner.upper)])
    slacks = program.variables(0, np.inf, size=rows.numel())
    multipliers = program.variables(0, 1, size=rows.numel())
    payoff_multiplier = program.variables(0, 1)
    free_multipliers = program.variables(-np.inf, np.inf, size=equalities.numel())
    program.zero(
        column(
            [rows + slacks, equalities, payoff_multiplier + ca.sum1(column([0, multipliers])) - 1]
        )
    )
    lagrangian = (
        payoff_multiplier * payoff / steepness
        - ca.dot(multipliers, rows)
        - ca.dot(free_multipliers, equalities)
    )
    program.zero(ca.gradient(lagrangian, decision))
    program.complements += zip(entries(multipliers), entries(slacks), entries(-rows), strict=True)
    return payoff / unit


def _bound_rows(decision: ca.SX, lower: Array, upper: Array) -> ca.SX:
    rows = [lower[i] - decision[i] for i in np.flatnonzero(np.isfinite(lower)).tolist()]
    rows += [decision[i] - upper[i] for i in np.flatnonzero(np.isfinite(upper)).tolist()]
    return column(rows)
