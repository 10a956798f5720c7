"""The ways in which a dynamic model may be written, and those that a controller must point out."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.linalg import solve_discrete_are

import pyomo_dmpc as dmpc


def plant(rate=lambda m, t: m.u[t] - m.x[t], points=range(9), scheme="BACKWARD", hold=True):
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(initialize=points)
    m.x, m.u, m.feed = (pyo.Var(m.time, initialize=0) for _ in range(3))
    m.demand = pyo.Param(m.time, default=0, mutable=True)
    m.dx = DerivativeVar(m.x)
    if scheme == "RADAU":
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=len(points) - 1, ncp=3)
    else:
        differences = pyo.TransformationFactory("dae.finite_difference")
        differences.apply_to(m, nfe=len(points) - 1, scheme=scheme)
    m.ode = pyo.Constraint(m.time, rule=lambda m, t: m.dx[t] == rate(m, t))
    m.x[0].fix(0)
    m.feed.fix()
    if hold:
        dmpc.hold_input(m.u)
    stage = lambda t: (m.x[t] - 1) ** 2 + (m.u[t] - 1) ** 2  # noqa: E731
    m.cost = pyo.Objective(expr=dmpc.quadrature(m.time, stage))
    return m


def loop(m, steps=4, **options):
    return dmpc.simulate(dmpc.Controller(m, solver="dmpc.ipopt", **options), steps)


def test_a_growing_grid_gives_nearly_the_moves_of_a_fine_one(caplog):
    coarse = loop(plant(points=[0, 1, 2, 3, 4, 6, 10, 16], scheme="RADAU"))
    fine = loop(plant(points=range(17), scheme="RADAU"))
    np.testing.assert_allclose(coarse["u"], fine["u"], atol=1e-4)
    assert not caplog.records


@pytest.mark.parametrize("sample_time", [None, 1 / 60, 0.016667])
@pytest.mark.parametrize("tail", [[], [0.25, 0.5]])
def test_the_clock_does_not_drift_on_a_rounded_grid(sample_time, tail, caplog):
    m = plant(points=[round(k / 60, 6) for k in range(7 if not tail else 8)] + tail)
    controller = dmpc.FeedbackController(m, lambda t, y: {"u": 1}, sample_time=sample_time)
    run = dmpc.simulate(controller, 4)
    np.testing.assert_allclose(run["x"].index, np.arange(4) / 60, atol=1e-9)
    np.testing.assert_allclose(run["x"], 1 - np.exp(-np.arange(4) / 60), atol=1e-8)
    assert not caplog.records


def test_the_default_sample_is_the_shortest_that_was_declared():
    m = plant(lambda m, t: m.u[t] + m.feed[t] - m.x[t], hold=False)
    m.feed.unfix()
    dmpc.hold_input(m.feed, 4)
    dmpc.hold_input(m.u, 2)
    assert list(dmpc.simulate(dmpc.FeedbackController(m), 2)["x"].index) == [0, 2]


def test_central_differences_plan_and_simulate_the_differential_equation():
    points = np.arange(33) / 4
    run, exact = (loop(plant(points=points, scheme=scheme)) for scheme in ("CENTRAL", "RADAU"))
    x, u = run["x"].to_numpy(), run["u"].to_numpy()
    np.testing.assert_allclose(x[1:], (u + (x - u) * math.exp(-0.25))[:-1], atol=1e-8)
    np.testing.assert_allclose(u, exact["u"], atol=0.1)


@pytest.mark.parametrize("as_row", [False, True])
def test_a_terminal_condition_binds_the_plan_and_not_the_plant(as_row):
    m = plant(points=range(4), scheme="RADAU")
    if as_row:
        m.end = pyo.Constraint(expr=m.x[3] == 2)
    else:
        m.x[3].fix(2)
    controller = dmpc.Controller(m, solver="dmpc.ipopt")
    horizon = controller._horizon
    assert (len(horizon.terminal), len(horizon.terminal_rows)) == (not as_row, as_row)
    assert not controller.step({"x": 0.5}).flags
    assert (m.x[0].value, m.x[3].value) == pytest.approx((0.5, 2))
    run = dmpc.simulate(dmpc.FeedbackController(m, lambda t, y: {"u": 1}, sample_time=3), 2)
    assert run["x"].iloc[1] == pytest.approx(1 - 0.5 * math.exp(-3))


@pytest.mark.parametrize("form", ["number", "param", "list", "rule", "steady", "output"])
def test_an_initial_condition_may_be_a_constraint(form, caplog):
    fixed, m = plant(), plant()
    fixed.x[0].fix(3)
    m.x[0].unfix()
    m.x0 = pyo.Param(initialize=3, mutable=True)
    if form == "list":
        m.conditions = pyo.ConstraintList()
        m.conditions.add(2 * m.x[0] == 6)
    elif form == "rule":
        m.ode[0].set_value(m.x[0] == 3)
    elif form == "steady":
        m.u[0].value, m.start = 3, pyo.Constraint(expr=m.dx[0] == 0)
    elif form == "output":
        m.y = pyo.Var(m.time, initialize=0)
        m.sensor = pyo.Constraint(m.time, rule=lambda m, t: m.y[t] == 2 * m.x[t])
        m.start = pyo.Constraint(expr=m.y[0] == 6)
    else:
        m.start = pyo.Constraint(expr=m.x[0] == (3 if form == "number" else m.x0))
    controller = dmpc.Controller(m, solver="dmpc.ipopt")
    horizon, run = controller._horizon, dmpc.simulate(controller, 4, watch=["x"])
    np.testing.assert_allclose(run["x"], loop(fixed)["x"], atol=1e-6)
    assert controller._horizon is horizon and not caplog.records
    assert not m.x[0].fixed and all(row.active for row in m.component_data_objects(pyo.Constraint))


def test_a_stand_in_at_the_first_point_makes_no_state():
    m = plant()
    m.move = pyo.Var(m.time)
    rule = lambda m, t: m.move[t] == (m.u[t] - m.u[t - 1] if t else 0)  # noqa: E731
    m.moving = pyo.Constraint(m.time, rule=rule)
    assert not dmpc.Controller(m, solver="dmpc.ipopt").step({"x": 0}).flags


A, B = np.array([[1, 0.5], [0, 0.9]]), np.array([0.1, 0.5])


def stepped(forward, sets):
    m, count = pyo.ConcreteModel(), 25
    m.points = pyo.RangeSet(0, count) if sets != "set" else pyo.Set(initialize=range(count + 1))
    m.moves = pyo.RangeSet(1 - forward, count - forward)
    m.x = pyo.Var(range(2), m.points, initialize=0)
    m.u = pyo.Var({"short": m.moves, "range": list(m.moves)}.get(sets, m.points), initialize=0)
    m.rows = pyo.ConstraintList()
    for k in range(count):
        for i in range(2):
            drift = sum(A[i, j] * m.x[j, k] for j in range(2))
            m.rows.add(m.x[i, k + 1] == drift + B[i] * m.u[k + 1 - forward])
    m.x[0, 0].fix(1)
    m.start = pyo.Constraint(expr=m.x[1, 0] == 0)
    dmpc.hold_input(m.u)
    stage = lambda k: m.x[0, k] ** 2 + m.x[1, k] ** 2 + m.u[k] ** 2  # noqa: E731
    m.cost = pyo.Objective(expr=dmpc.quadrature(m.points, stage))
    return m


@pytest.mark.parametrize("sets", ["same", "short", "set", "range"])
@pytest.mark.parametrize("forward", [True, False])
def test_a_model_in_discrete_time_gives_the_lqr_loop(forward, sets, caplog):
    P = solve_discrete_are(A, B[:, None], np.eye(2), 1)
    run, x = loop(stepped(forward, sets)), np.array([1.0, 0])
    for move in run["u"]:
        assert move == pytest.approx(-B @ P @ A @ x / (1 + B @ P @ B), abs=1e-5)
        x = A @ x + B * move
    assert not caplog.records


@pytest.mark.parametrize("forward", [True, False])
def test_estimators_and_set_points_work_in_discrete_time(forward):
    estimator = dmpc.ExtendedKalmanFilter(outputs=["x[0,*]"], bias=False)
    controller = dmpc.Controller(
        stepped(forward, "short"), solver="dmpc.ipopt", setpoints={"x[0,*]": 2}, estimator=estimator
    )
    run = dmpc.simulate(controller, 20, start={"x[1,*]": 0.3})
    assert run["x[0,*]"].iloc[-1] == pytest.approx(2, abs=5e-3) and not any(run["flags"])


@pytest.mark.parametrize("forward", [True, False])
def test_an_input_in_discrete_time_can_be_held_for_several_steps(forward):
    m = stepped(forward, "same")
    dmpc.hold_input(m.u, 5)
    dmpc.Controller(m, sample_time=5, solver="dmpc.ipopt").step({"x[0,*]": 1, "x[1,*]": 0})
    moves = np.array([m.u[k].value for k in m.moves]).reshape(5, 5)
    assert np.ptp(moves, axis=1).max() < 1e-8 and abs(moves[0, 0] - moves[1, 0]) > 0.01


@pytest.mark.parametrize(
    "scheme, rate",
    [
        ("BACKWARD", lambda m, t: m.u[max(t - 1, 0)] - m.x[t]),
        ("BACKWARD", lambda m, t: m.u[t] - m.x[max(t - 3, 0)]),
        ("FORWARD", lambda m, t: m.u[max(t - 1, 0)] - m.x[t]),
        ("RADAU", lambda m, t: m.u[max(math.ceil(t) - 2, 0)] - m.x[t]),
    ],
)
def test_a_hand_written_lag_is_refused_by_its_name(scheme, rate):
    with pytest.raises(ValueError, match=r"'ode\[.*dmpc\.delay"):
        dmpc.Controller(plant(rate, scheme=scheme))


@pytest.mark.parametrize("scheme", ["BACKWARD", "FORWARD"])
def test_a_lag_by_way_of_another_variable_is_refused(scheme):
    m = plant(lambda m, t: m.feed[t] - m.x[t], scheme=scheme)
    m.feed.unfix()
    m.pipe = pyo.Constraint(m.time, rule=lambda m, t: m.feed[t] == m.u[max(t - 1, 0)])
    with pytest.raises(ValueError, match=r"'pipe\["):
        dmpc.Controller(m)


def test_a_lag_that_no_state_depends_on_gets_a_warning(caplog):
    m = plant()
    m.y = pyo.Var(m.time)
    m.analyser = pyo.Constraint(m.time, rule=lambda m, t: m.y[t] == m.x[max(t - 3, 0)])
    dmpc.Controller(m)
    assert "'analyser[" in caplog.text and "dmpc.delay" in caplog.text


@pytest.mark.parametrize(
    "forcing",
    [
        lambda m, t: math.cos(t),
        lambda m, t: 1 if t > 4 else 0,
        lambda m, t: 7e10 * m.feed[t] + 1e-7 * (1 + t),
        lambda m, t: m.demand[max(math.ceil(t) - 2, 0)],
        lambda m, t: m.feed[max(math.ceil(t) - 2, 0)],
    ],
)
@pytest.mark.parametrize("scheme", ["RADAU", "FORWARD"])
def test_a_row_that_follows_the_clock_is_named(forcing, scheme, caplog):
    dmpc.Controller(plant(lambda m, t: m.u[t] - m.x[t] + forcing(m, t), scheme=scheme))
    assert "'ode[" in caplog.text


def test_a_set_point_that_follows_the_clock_is_named(caplog):
    m = plant()
    m.cost.expr = sum((m.x[t] - (t > 4)) ** 2 for t in m.time)
    dmpc.Controller(m)
    assert "'cost' changes with time" in caplog.text


@pytest.mark.parametrize("name", ["demand", "feed"])
def test_a_profile_that_never_moves_on_is_named(name, caplog):
    m = plant(lambda m, t: m.u[t] - m.x[t] + m.demand[t] + m.feed[t])

    def write(now):
        for t in m.time:
            m.component(name)[t].set_value(math.cos(now + t))

    write(0)
    controller = dmpc.FeedbackController(m)
    dmpc.simulate(dmpc.FeedbackController(m, schedule={name: math.cos}), 3)
    dmpc.simulate(controller, 3, callback=lambda row: write(row["time"] + 1))
    assert not caplog.records
    dmpc.simulate(controller, 3)
    assert caplog.text.count(f"'{name}[*]' varies along the horizon") == 1


def test_weights_moves_and_skipped_rows_get_no_warning(caplog):
    m = plant(lambda m, t: m.u[t] - m.x[max(t - 1, 0)], hold=False)
    m.ode[0].deactivate()
    m.u[0].fix()
    dmpc.hold_input(m.u)
    m.weight = pyo.Param(m.time, initialize=lambda m, t: 1 + t, mutable=True)
    m.move, m.total = pyo.Var(m.time), pyo.Var()
    m.moving, m.limits = pyo.ConstraintList(), pyo.ConstraintList()
    for t in range(1, 9):
        m.moving.add(m.move[t] == m.u[t] - m.u[t - 1])
        m.limits.add(m.x[t] <= 5 if t > 3 else m.u[t] - m.u[t - 1] <= 2)
    m.adding = pyo.Constraint(expr=m.total == sum(m.u.values()))
    terms = (m.weight[t] * (m.x[t] - 1) ** 2 + t * 0.9**t * m.u[t] ** 2 for t in m.time)
    m.cost.expr = sum(terms) + 10 * (m.x[8] - 1) ** 2
    assert not any(loop(m)["flags"]) and not caplog.records


@pytest.mark.parametrize("forward", [True, False])
def test_an_earlier_move_in_discrete_time_is_refused(forward):
    m = stepped(forward, "same")
    for k in range(2, 25):
        moves = m.u[k + 1 - forward] + m.u[k - forward]
        m.rows[2 * k + 2].set_value(m.x[1, k + 1] == 0.9 * m.x[1, k] + moves)
    with pytest.raises(ValueError, match=r"'rows\[.*dmpc\.delay"):
        dmpc.Controller(m)


def test_the_time_of_an_input_is_told_from_a_longer_set_of_zones():
    m = pyo.ConcreteModel()
    m.k, m.hours, m.zones = pyo.RangeSet(0, 3), pyo.RangeSet(0, 2), pyo.RangeSet(6)
    m.x, m.u = pyo.Var(m.zones, m.k), pyo.Var(m.zones, m.hours)
    m.step = pyo.Constraint(
        m.zones, m.hours, rule=lambda m, z, k: m.x[z, k + 1] == 0.5 * m.x[z, k] + m.u[z, k]
    )
    m.x[:, 0].fix(0)
    dmpc.hold_input(m.u)
    m.cost = pyo.Objective(expr=sum((m.x[z, k] - z) ** 2 for z, k in m.x))
    np.testing.assert_allclose(loop(m, 3)["u[4,*]"], [4, 2, 2], atol=1e-6)
