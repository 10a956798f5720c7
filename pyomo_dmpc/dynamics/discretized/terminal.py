"""Terminal costs and constraints that stand for the time after the horizon."""

from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Expression, Objective, value
from scipy import linalg

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.discretized.excerpt import rows_using
from pyomo_dmpc.dynamics.discretized.steady import SteadySample, least_cost_steady_state
from pyomo_dmpc.modeling.arcs import arcs_expanded
from pyomo_dmpc.modeling.expressions.table import ExpressionTable, sides_of
from pyomo_dmpc.modeling.options import positive
from pyomo_dmpc.modeling.problem import read_problem, require_concrete
from pyomo_dmpc.modeling.record import NO_UNIT, SCOPE
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.value_access import overridden

#: An entry of ``K`` or of a mode below this share of its row's largest is a rounding error.
#: Leaving it out keeps subsystems that do not interact apart.
_ROUNDING_IN_ROW = 1e-13
#: The same for a coefficient of the cost, as a share of the largest entry of ``P``.
_ROUNDING_IN_COST = 1e-14
#: A steady state that lies on a limit may pass it by this share, through its own error.
_LIMIT_TOLERANCE = 1e-8
#: The relative error allowed in an eigenvalue. Without it, an integrator could count as stable,
#: and a semidefinite cost as not convex.
_EIGENVALUE_TOLERANCE = 1e-9
#: Riccati's cost falls by exactly the stage cost in the linear model. This factor leaves a margin
#: for the error of the linearisation (Stewart's thesis, section 6.3).
_NONLINEAR_MARGIN = 2


def add_terminal_cost(
    model: Any,
    inputs: Any = None,
    sample_time: float | None = None,
    *,
    feedback: bool | None = None,
    weight: float = 1.0,
) -> Any:
    """Add ``weight (x - xs)'P(x - xs) / 2`` at the horizon's end to the objective.

    ``xs`` is the steady state of least cost near the model's last values. The dynamics and the
    weights are the model's own, linearised there. Source: Stewart's thesis, sections 3.2 and 6.3.

    Parameters
    ----------
    inputs, sample_time
        As for ``Controller``.
    feedback : bool, optional
        False: the inputs then rest at their targets. ``P`` solves a Lyapunov equation on the stable
        modes, and the constraint ``modes`` brings the others to zero. True: they follow the LQR law
        ``u - us = K (x - xs)``, and ``P`` is Riccati's, doubled for a nonlinear plant. By default,
        True for a nonlinear plant.

    Returns
    -------
    Block
        ``model.terminal``, with ``cost``, ``modes``, ``P``, ``K`` and ``steady_state``.
    """
    require_concrete(model)
    weight = positive(weight, "weight")
    objectives = list(model.component_data_objects(Objective, active=True))
    if hasattr(model, "terminal") or len(objectives) != 1:
        raise ValueError(
            f"Model '{model.name}' must have one objective, and no component 'terminal' yet. "
            "Add the terminal cost once, after the objective."
        )
    with arcs_expanded(model):
        horizon = Horizon(ExpressionTable(read_problem(model)), inputs, sample_time)
        if (steady := least_cost_steady_state(horizon)) is None:
            raise ValueError(
                f"No steady state of least cost was found for model '{model.name}'. Give its "
                "states and inputs values near one at the last time point."
            )
        _require_within_bounds(horizon, steady.z)
        _require_limits(horizon, steady.z)
    P, K, modes = _terminal_ingredients(
        steady, not steady.is_linear if feedback is None else feedback
    )
    n, last = len(P), horizon.time.last()
    errors = [
        series.at[last] - level
        for series, level in zip(horizon.states, steady.z.tolist(), strict=False)
    ]

    def times_errors(row: Array) -> Any:
        return sum(
            a * error
            for a, error in zip(row.tolist(), errors, strict=True)
            if abs(a) > _ROUNDING_IN_ROW * np.abs(row).max()
        )

    block = model.terminal = Block()
    setattr(block, NO_UNIT, True)
    # P is symmetric, so a term above the diagonal stands for the one below it too.
    coefficients = weight * (np.triu(P) - np.diag(np.diag(P)) / 2)
    kept = np.argwhere(np.abs(coefficients) > _ROUNDING_IN_COST * max(P.max(), 0)).tolist()
    block.cost = Expression(
        expr=sum(float(coefficients[i, j]) * errors[i] * errors[j] for i, j in kept)
    )
    block.modes = Constraint(range(len(modes)), rule=lambda _, i: times_errors(modes[i]) == 0)
    names = [series.name for series in horizon.states + horizon.inputs]
    block.P, block.K, block.steady_state = P, K, dict(zip(names, steady.z.tolist(), strict=True))
    laws = [level + times_errors(row) for level, row in zip(steady.z[n:].tolist(), K, strict=True)]
    block.private_data(SCOPE)["laws"] = [
        (s.at, law) for s, law in zip(horizon.inputs, laws, strict=True)
    ]
    objectives[0].expr = objectives[0].expr + horizon.expressions.problem.sign * block.cost
    return block


def _require_within_bounds(horizon: Horizon, z: Array) -> None:
    quantities, last = horizon.states + horizon.inputs, horizon.time.last()
    lower, upper = np.array([series.at[last].bounds for series in quantities], float).T
    beyond = np.fmax(lower - z, z - upper) > _LIMIT_TOLERANCE * (1 + np.abs(z))
    if beyond.any():
        i = int(np.argmax(beyond))
        raise ValueError(
            f"The steady state of least cost has '{quantities[i].name}' at {z[i]:.6g}, beyond its "
            "bound. Choose targets that can be reached."
        )


def _require_limits(horizon: Horizon, z: Array) -> None:
    """Check the inequalities that involve only states and inputs."""
    expressions, quantities = horizon.expressions, horizon.states + horizon.inputs
    known = np.isin(horizon.trajectory, [horizon.number(series) for series in quantities])
    has_known = rows_using(horizon, expressions.free() & known)
    has_other = rows_using(horizon, expressions.free() & ~known)
    is_checked = has_known & ~has_other & ~horizon.is_equation
    rows = np.flatnonzero(is_checked[: expressions.n_constraints])
    levels = zip(quantities, z.tolist(), strict=True)
    with overridden([(v, level) for series, level in levels for v in series.at.values()]):
        for row in rows.tolist():
            constraint = expressions.problem.constraints[row]
            lower, body, upper = sides_of(expressions.problem.relations[row])
            pairs = [
                (a, b) for a, b in ((lower, body), (body, upper)) if a is not None and b is not None
            ]
            tolerance = _LIMIT_TOLERANCE * (1 + abs(value(body)))
            if any(value(a - b) > tolerance for a, b in pairs):
                raise ValueError(
                    f"The steady state of least cost violates '{constraint.name}'. Choose "
                    "targets that can be reached."
                )


def _terminal_ingredients(steady: SteadySample, feedback: bool) -> tuple[Array, Array, Array]:
    """``P``, ``K``, and the rows of the modes that must vanish."""
    A, B, n = steady.A, steady.B, len(steady.A)
    Q, cross, R = steady.H[:n, :n], steady.H[:n, n:], steady.H[n:, n:]
    if np.linalg.eigvalsh(steady.H).min() < -_EIGENVALUE_TOLERANCE * np.abs(steady.H).max():
        raise ValueError(
            "The cost of a sample is not convex at the steady state. Add tracking terms."
        )
    if not feedback:
        radius = 1 - _EIGENVALUE_TOLERANCE
        form, vectors, count = linalg.schur(A, sort=lambda re, im: np.hypot(re, im) < radius)
        stable = vectors[:, :count]
        inner = linalg.solve_discrete_lyapunov(form[:count, :count].T, stable.T @ Q @ stable)
        return stable @ inner @ stable.T, np.zeros(B.T.shape), vectors[:, count:].T
    try:
        P = linalg.solve_discrete_are(A, B, Q, R, s=cross)
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + cross.T)
    except (np.linalg.LinAlgError, ValueError):
        raise ValueError(
            "No LQR law stabilises the plant at its steady state. Weight every input, and every "
            "unstable state, in the objective; or give feedback=False."
        ) from None
    return P * (1 if steady.is_linear else _NONLINEAR_MARGIN), K, np.zeros((0, n))
