"""``run.cost`` against sums over the recorded path."""

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import discretise, lag
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_dmpc as dmpc


def loop(m, steps, scenario=None, **options):
    controller = dmpc.Controller(m, solver="dmpc.newton", **options)
    return dmpc.simulate(controller, steps, **(scenario or {}))


def ends(run, gain=1):
    """Of ``lag``: the state at the end of each sample, and the move in it."""
    x, u = run["x"].to_numpy(), run["u"].to_numpy()
    return gain * u + (x - gain * u) / np.e, u


@pytest.mark.parametrize("sense", [1, -1])
def test_set_points_centre_the_cost_on_the_true_plants_target(sense):
    m = lag("BACKWARD", input_weight=0.5)
    m.objective.set_value(sense * m.objective.expr)
    m.objective.sense = pyo.minimize if sense == 1 else pyo.maximize
    options = {"setpoints": {m.x: {0: 2, 4: 3}}, "move_penalty": 0.3}
    run = loop(m, 8, {"mismatch": {"gain": 0.8}}, **options)
    (x, u), wanted = ends(run, 0.8), run["x setpoint"].to_numpy()
    moves = 0.3 * np.diff(u, prepend=0) ** 2
    expected = (x - wanted) ** 2 + 0.5 * (u - wanted / 0.8) ** 2 + moves
    assert np.allclose(run["cost"], sense * expected, atol=1e-6)
    assert np.allclose(run["penalties"], moves)


def test_a_biased_sensor_does_not_hide_the_offset():
    m = lag("BACKWARD")
    scenario = {"sensor": lambda _, seen: {m.x: seen[m.x] + 0.5}}
    run = loop(m, 25, scenario, setpoints={m.x: 2}, estimator=dmpc.ExtendedKalmanFilter([m.x]))
    assert run["cost"].iloc[-1] == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("plant", [None, lag("BACKWARD", input_weight=0.5)])
def test_a_feedback_law_is_priced_like_a_controller(plant):
    m = lag("BACKWARD", input_weight=0.5)
    law = dmpc.FeedbackController(m, dmpc.PID(m.x, m.u, -0.5, -0.5), setpoints={m.x: 2})
    run = dmpc.simulate(law, 6, plant)
    x, u = ends(run)
    assert run.cost == pytest.approx(np.sum((x - 2) ** 2 + 0.5 * (u - 2) ** 2), rel=1e-6)


@pytest.mark.parametrize("plant", [None, lag("BACKWARD"), "function"])
def test_only_a_soft_bound_with_a_weight_has_a_price(plant):
    m = lag("BACKWARD")
    if plant == "function":
        plant = lambda _, state, moves: {m.x: moves[m.u] + (state[m.x] - moves[m.u]) / np.e}  # noqa: E731
    scenario = {"start": {"x": 4}, "plant": plant}
    for limits, weight in (((None, 0.5, 0.4), 0.4), ((None, 0.5), 0)):
        run = loop(m, 5, scenario, soft_bounds={m.x: limits}, rate_limit=0.2)
        x, _ = ends(run)
        expected = (x - 1) ** 2 + weight * np.maximum(x - 0.5, 0)
        assert x[0] > 1 and np.allclose(run["cost"], expected, atol=1e-7)


def integrator(scheme, objective, spent=0):
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 4))
    m.x, m.u, m.J = (pyo.Var(m.time, initialize=0) for _ in range(3))
    m.dx, m.dJ = DerivativeVar(m.x), DerivativeVar(m.J)
    m.ode = pyo.Constraint(m.time, rule=lambda m, t: m.dx[t] == m.u[t])
    m.rate = pyo.Constraint(m.time, rule=lambda m, t: m.dJ[t] == m.x[t] ** 2 + 9 * m.u[t] ** 2)
    m.area = Integral(m.time, wrt=m.time, rule=lambda m, t: m.x[t] ** 2 + 9 * m.u[t] ** 2)
    discretise(m, scheme, 4)
    m.x[0].fix(1)
    m.J[0].fix(spent)
    dmpc.hold_input(m.u)
    m.objective = pyo.Objective(expr=objective(m))
    return m


def stages(m):
    return dmpc.quadrature(m.time, lambda t: m.x[t] ** 2 + 9 * m.u[t] ** 2)


@pytest.mark.parametrize("scheme", ["LAGRANGE-RADAU", "LAGRANGE-LEGENDRE", "BACKWARD", "FORWARD"])
@pytest.mark.parametrize(
    ("objective", "spent"), [(lambda m: m.J[4], 0), (lambda m: m.J[4] - m.J[0], 7)]
)
def test_a_cost_that_a_state_integrates(scheme, objective, spent):
    run = loop(integrator(scheme, objective, spent), 3)
    x, u = run["x"], run["u"]
    assert np.allclose(run["cost"], x**2 + x * u + u**2 / 3 + 9 * u**2, atol=1e-7)


@pytest.mark.parametrize(
    ("scheme", "objective", "weight"),
    [
        ("BACKWARD", lambda m: stages(m) + 5 * m.x[4] ** 2, 5),
        ("BACKWARD", lambda m: 5 * m.x[4] ** 2 + stages(m), 5),
        ("BACKWARD", lambda m: stages(m) + m.x[4] ** 2, 1),
        ("BACKWARD", stages, 0),
        ("BACKWARD", lambda m: m.area, 0),
        (
            "BACKWARD",
            lambda m: sum((6 if t == 4 else 1) * m.x[t] ** 2 + 9 * m.u[t] ** 2 for t in m.time),
            5,
        ),
        ("FORWARD", lambda m: stages(m) + 5 * m.x[4] ** 2, 5),
        ("FORWARD", lambda m: sum(m.x[t] ** 2 + 9 * m.u[t] ** 2 for t in m.time), 0),
    ],
)
def test_a_terminal_cost_counts_once(scheme, objective, weight):
    run = loop(integrator(scheme, objective), 3)
    x, u = run["x"].to_numpy(), run["u"].to_numpy()
    counted = x if scheme == "FORWARD" else x + u
    expected = np.sum(counted**2 + 9 * u**2) + weight * (x + u)[-1] ** 2
    assert run.cost == pytest.approx(expected, rel=1e-7)


def test_a_terminal_cost_has_the_set_point_of_the_runs_end():
    m = lag("BACKWARD", input_weight=1)
    m.objective.expr += 5 * (m.x[8] - m.target[8]) ** 2
    run = loop(m, 3, schedule={m.target: {2: 2, 5: 3}})
    x, u = ends(run)
    assert run.cost == pytest.approx(np.sum((x - [1, 1, 2]) ** 2 + u**2) + 5 * (x[-1] - 2) ** 2)


@pytest.mark.parametrize("scheme", ["BACKWARD", "FORWARD"])
def test_the_cost_of_the_time_after_the_horizon_is_no_cost_of_the_run(scheme):
    m = lag(scheme, input_weight=1)
    dmpc.add_terminal_cost(m)
    run = loop(m, 2, {"start": {"x": 4}})
    x, u = ends(run)
    assert run.cost == pytest.approx(
        np.sum(((run["x"] if scheme == "FORWARD" else x) - 1) ** 2 + u**2)
    )


def test_an_objective_that_has_no_share_in_a_sample_is_not_called_zero():
    assert np.isnan(loop(integrator("BACKWARD", lambda m: pyo.log(1 + stages(m))), 2).cost)


def in_discrete_time(objective):
    """x+ = 0.9 x + u, over six steps."""
    m = pyo.ConcreteModel()
    m.time, m.steps = pyo.RangeSet(0, 6), pyo.RangeSet(0, 5)
    m.x, m.u = pyo.Var(m.time, initialize=1), pyo.Var(m.steps, initialize=0)
    m.next = pyo.Constraint(m.steps, rule=lambda m, k: m.x[k + 1] == 0.9 * m.x[k] + m.u[k])
    m.x[0].fix()
    m.objective = pyo.Objective(expr=objective(m) + sum(9 * m.u[k] ** 2 for k in m.steps))
    return m


@pytest.mark.parametrize("ahead", [0, 1])
@pytest.mark.parametrize("terminal", [0, 5])
def test_a_sum_over_steps_may_start_at_either_end_of_the_first(ahead, terminal):
    def objective(m):
        return sum(m.x[k + ahead] ** 2 for k in m.steps) + (terminal and terminal * m.x[6] ** 2)

    m = in_discrete_time(objective)
    run = loop(m, 3, inputs=[m.u], move_penalty=2, move_blocking=[1, 2], rate_limit=0.1)
    x, u = run["x"].to_numpy(), run["u"].to_numpy()
    after = 0.9 * x + u
    stages = (after if ahead else x) ** 2 + 9 * u**2 + 2 * np.diff(u, prepend=0) ** 2
    assert run.cost == pytest.approx(stages.sum() + terminal * after[-1] ** 2)
