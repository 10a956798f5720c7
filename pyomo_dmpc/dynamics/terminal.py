"""Terminal costs and constraints that stand for the time after the horizon."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Expression, Objective, value
from scipy import linalg

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.sample import Sample
from pyomo_dmpc.dynamics.single_shooting import ShootingProblem, Simulation
from pyomo_dmpc.modeling.arcs import arcs_expanded
from pyomo_dmpc.modeling.expressions.table import ExpressionTable, sides_of
from pyomo_dmpc.modeling.options import positive
from pyomo_dmpc.modeling.problem import read_problem, require_concrete
from pyomo_dmpc.modeling.record import NO_UNIT, SCOPE
from pyomo_dmpc.modeling.time.horizon import Horizon
from pyomo_dmpc.modeling.value_access import overridden, read_values


@dataclass
class _Local:
    """A sample near the steady ``z = (x, u)``: ``x+ = Ax + Bu``, at a cost ``z'Hz / 2``."""

    z: Array
    A: Array
    B: Array
    H: Array
    is_linear: bool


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
    weight, objectives = (
        positive(weight, "weight"),
        list(model.component_data_objects(Objective, active=True)),
    )
    if hasattr(model, "terminal") or len(objectives) != 1:
        raise ValueError(
            f"Model '{model.name}' must have one objective, and no component 'terminal' yet. "
            "Add the terminal cost once, after the objective."
        )
    with arcs_expanded(model):
        horizon = Horizon(ExpressionTable(read_problem(model)), inputs, sample_time)
        local = _at_the_best_steady_state(horizon)
        _require_limits(horizon, local.z)
    P, K, modes = _ingredients(local, not local.is_linear if feedback is None else feedback)
    n, last = len(P), horizon.time.last()
    errors = [
        series.at[last] - level
        for series, level in zip(horizon.states, local.z.tolist(), strict=False)
    ]

    def times_errors(row: Array) -> Any:
        return sum(
            a * error
            for a, error in zip(row.tolist(), errors, strict=True)
            if abs(a) > 1e-13 * np.abs(row).max()
        )

    block = model.terminal = Block()
    setattr(block, NO_UNIT, True)
    terms = [(i, j, weight * P[i, j] / (1 + (i == j))) for i in range(n) for j in range(i, n)]
    block.cost = Expression(
        expr=sum(float(a) * errors[i] * errors[j] for i, j, a in terms if abs(a) > 1e-14 * P.max())
    )
    block.modes = Constraint(range(len(modes)), rule=lambda _, i: times_errors(modes[i]) == 0)
    names = [series.name for series in horizon.states + horizon.inputs]
    block.P, block.K, block.steady_state = P, K, dict(zip(names, local.z.tolist(), strict=True))
    laws = [level + times_errors(row) for level, row in zip(local.z[n:].tolist(), K, strict=True)]
    block.private_data(SCOPE)["laws"] = [
        (s.at, law) for s, law in zip(horizon.inputs, laws, strict=True)
    ]
    objectives[0].expr = objectives[0].expr + horizon.expressions.problem.sign * block.cost
    return block


def _at_the_best_steady_state(horizon: Horizon) -> _Local:
    """Newton's method on ``min cost`` subject to ``x+ = x``."""
    sample, quantities = Sample(horizon, horizon.first_terms()), horizon.states + horizon.inputs
    places, n, values = sample.states + sample.inputs, len(horizon.states), sample.read()
    given = np.isin(np.arange(len(sample.unknown)), np.concatenate(places))
    instance = sample.compile(True, True, sample.unknown | given)
    variables = instance.program.variables
    moves = np.flatnonzero(given[variables])
    basis = np.array([np.isin(variables[moves], at) for at in places], float).T
    ends = [np.flatnonzero(variables == end)[0] for end in sample.ends]
    last = [series.at[horizon.time.last()] for series in quantities]
    z = np.nan_to_num(read_values(last))
    start = sample.load(instance, sample.place(values, z[:n], z[n:]), False)
    plant, x = ShootingProblem(start, moves, np.ones(len(sample.rows), bool)), start.x
    for _ in range(50):
        x[plant.moves] = basis @ z
        if (point := plant.simulate(x)) is None:
            break
        plan = Simulation(plant, point)
        x, effects = plan.x.copy(), plan.effects(basis)
        costates = plan.pulled_back(point.cost_gradient)[1]
        H, slopes = effects.T @ (plan.hessian(costates) @ effects), effects[ends]
        rest = slopes - np.eye(n, len(z))
        step = np.linalg.lstsq(rest, z[:n] - x[ends])[0]
        free = linalg.null_space(rest)
        step -= (
            free @ np.linalg.lstsq(free.T @ H @ free, (plan.gradient @ basis + H @ step) @ free)[0]
        )
        z, sizes = z + step, np.abs(z) + 1e-3 * np.abs(z).max() + 1e-6
        if np.all(np.abs(np.append(step, z[:n] - x[ends])) <= 1e-9 * np.append(sizes, sizes[:n])):
            _require_within_bounds(z, last, quantities)
            return _Local(z, slopes[:, :n], slopes[:, n:], (H + H.T) / 2, plant.is_linear)
    raise ValueError(
        f"No steady state of least cost was found for model '{horizon.model.name}'. Give its "
        "states and inputs values near one at the last time point."
    )


def _require_within_bounds(z: Array, variables: list[Any], quantities: list[Any]) -> None:
    lower, upper = np.array([variable.bounds for variable in variables], float).T
    for i in np.flatnonzero(np.fmax(lower - z, z - upper) > 1e-8 * (1 + np.abs(z))):
        raise ValueError(
            f"The steady state of least cost has '{quantities[i].name}' at {z[i]:.6g}, beyond its "
            "bound. Choose targets that can be reached."
        )


def _require_limits(horizon: Horizon, z: Array) -> None:
    """Of the inequalities in the states and inputs alone."""
    expressions, quantities = horizon.expressions, horizon.states + horizon.inputs
    known = np.isin(horizon.trajectory, [horizon.number(series) for series in quantities])
    has_known, has_other = (
        np.diff(expressions.incidence(expressions.free() & k).indptr) > 0 for k in (known, ~known)
    )
    rows = np.flatnonzero(
        (has_known & ~has_other & ~horizon.is_equation)[: expressions.n_constraints]
    )
    levels = zip(quantities, z.tolist(), strict=True)
    with overridden([(v, level) for series, level in levels for v in series.at.values()]):
        for row in rows.tolist():
            constraint = expressions.problem.constraints[row]
            lower, body, upper = sides_of(expressions.problem.relations[row])
            pairs = [
                (a, b) for a, b in ((lower, body), (body, upper)) if a is not None and b is not None
            ]
            if any(value(a - b) > 1e-8 * (1 + abs(value(body))) for a, b in pairs):
                raise ValueError(
                    f"The steady state of least cost violates '{constraint.name}'. Choose "
                    "targets that can be reached."
                )


def _ingredients(local: _Local, feedback: bool) -> tuple[Array, Array, Array]:
    """``P``, ``K``, and the rows of the modes that must vanish."""
    A, B, n = local.A, local.B, len(local.A)
    Q, cross, R = local.H[:n, :n], local.H[:n, n:], local.H[n:, n:]
    if np.linalg.eigvalsh(local.H).min() < -1e-9 * np.abs(local.H).max():
        raise ValueError(
            "The cost of a sample is not convex at the steady state. Add tracking terms."
        )
    if not feedback:
        form, vectors, count = linalg.schur(A, sort=lambda re, im: np.hypot(re, im) < 1 - 1e-9)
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
    return P * (1 if local.is_linear else 2), K, np.zeros((0, n))
