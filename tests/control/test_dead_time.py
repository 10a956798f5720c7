"""Dead time, against closed forms and against chains of states written by hand."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_dmpc as dmpc

SCHEMES = ["LAGRANGE-RADAU", "LAGRANGE-LEGENDRE", "BACKWARD", "FORWARD", "CENTRAL"]


def discretise(m, scheme, elements=12):
    if scheme.startswith("LAGRANGE"):
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3, scheme=scheme)
    else:
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=elements, scheme=scheme)


def first_order(lag, scheme="LAGRANGE-RADAU", early=True, points=(0, 12), **options):
    """4 x' = u(t - lag) - x, with the delay declared before or after discretising."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(initialize=points)
    m.x, m.u = pyo.Var(m.time, initialize=0), pyo.Var(m.time, initialize=0, bounds=(-3, 3))
    m.dx = DerivativeVar(m.x)
    if not early:
        discretise(m, scheme)
    late = dmpc.delay(m.u, lag, **options)
    m.ode = pyo.Constraint(m.time, rule=lambda m, t: 4 * m.dx[t] == late[t] - m.x[t])
    if early:
        discretise(m, scheme)
    m.x[0].fix(0)
    dmpc.hold_input(m.u)
    stage = lambda t: (m.x[t] - 1) ** 2 + 0.1 * (m.u[t] - 1) ** 2  # noqa: E731
    m.cost = pyo.Objective(expr=dmpc.quadrature(m.time, stage))
    return m


def response(moves, lag, times):
    """Of that plant to moves that are held for one unit of time each."""
    steps = enumerate(np.diff(moves, prepend=0))
    return sum(size * (1 - np.exp(-np.maximum(times - k - lag, 0) / 4)) for k, size in steps)


def open_loop(m, moves, **options):
    law = lambda t, y: {"u": moves[round(t)]}  # noqa: E731
    return dmpc.simulate(dmpc.FeedbackController(m, law), len(moves), **options)


MOVES = np.random.default_rng(0).uniform(-1, 1, 7)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("lag, early", [(3, True), (2.3, False), (0.4, True)])
def test_a_plant_with_a_delayed_input_matches_its_closed_form(scheme, lag, early, caplog):
    run = open_loop(first_order(lag, scheme, early), MOVES)
    np.testing.assert_allclose(run["x"], response(MOVES, lag, np.arange(7)), atol=1e-8)
    assert not caplog.records


def test_a_sample_may_have_several_elements():
    controller = dmpc.FeedbackController(first_order(2.5), lambda t, y: {"u": 1}, sample_time=2)
    run = dmpc.simulate(controller, 5)
    np.testing.assert_allclose(run["x"], response([1], 2.5, np.arange(0, 10, 2)), atol=1e-8)


def recycle(lag, scheme, algebraic):
    """x' = -x(t - lag) / 2 from a past of one, perhaps by way of y = x / 2."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 12))
    m.x, m.y, m.u = (pyo.Var(m.time, initialize=0) for _ in range(3))
    m.dx = DerivativeVar(m.x)
    m.half = pyo.Constraint(m.time, rule=lambda m, t: m.y[t] == m.x[t] / 2)
    late, gain = (dmpc.delay(m.y, lag), 1) if algebraic else (dmpc.delay(m.x, lag), 0.5)
    m.ode = pyo.Constraint(m.time, rule=lambda m, t: m.dx[t] == m.u[t] - gain * late[t])
    discretise(m, scheme)
    m.x[0].fix(1)
    dmpc.hold_input(m.u)
    return m


def by_steps(lag, t):
    """The series that the method of steps gives for that equation."""
    factorials = np.cumprod([1.0, *range(1, 30)])
    return sum((-0.5 * max(t - (k - 1) * lag, 0)) ** k / factorials[k] for k in range(30))


@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize(
    "scheme, lag, error",
    [("LAGRANGE-RADAU", 2, 1e-8), ("LAGRANGE-RADAU", 0.6, 1e-3), ("BACKWARD", 2, 3e-2)],
)
def test_a_delayed_state_or_algebraic_variable_follows_the_method_of_steps(
    scheme, lag, error, algebraic
):
    run = open_loop(recycle(lag, scheme, algebraic), np.zeros(7), start={"x": 2})
    np.testing.assert_allclose(run["x"] / 2, [by_steps(lag, t) for t in range(7)], atol=error)


@pytest.mark.parametrize("algebraic", [False, True])
def test_a_plain_solve_starts_from_a_resting_past(algebraic):
    m = recycle(2, "LAGRANGE-RADAU", algebraic)
    m.cost = pyo.Objective(expr=dmpc.quadrature(m.time, lambda t: m.u[t] ** 2))
    solver = pyo.SolverFactory("dmpc.ipopt")
    for level in (1, 3):
        m.x[0].fix(level)
        solver.solve(m)
        assert m.x[6].value == pytest.approx(level * by_steps(2, 6), abs=1e-6)


@pytest.mark.parametrize("lag, error", [(3, 1e-6), (2.4, 5e-3)])
@pytest.mark.parametrize("copy", [lambda m: m, lambda m: m.clone()])
def test_an_optimiser_cannot_choose_the_past_of_an_input(lag, error, copy):
    m = copy(first_order(lag))
    for _ in range(2):
        pyo.SolverFactory("dmpc.ipopt").solve(m)
        moves, path = [m.u[k + 1].value for k in range(12)], [m.x[k].value for k in range(13)]
        assert moves[0] > 2
        np.testing.assert_allclose(path, response(moves, lag, np.arange(13)), atol=error)


def test_a_model_can_be_cloned_or_pickled_before_it_is_discretised():
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(initialize=range(13))
    m.v = pyo.Var(["a", "b"], m.time, initialize=1)
    dmpc.delay(m.v, 2)
    for twin in (m.clone(), pickle.loads(pickle.dumps(m))):
        discretise(twin, "BACKWARD")
        assert str(twin.v_delayed_eq["b", 5].expr) == "v_delayed[b,5]  ==  v[b,3]"
    assert len(m.v_delayed_eq) == 0


@pytest.mark.parametrize("past", [1.0, lambda t: float(t > -1)])
def test_the_past_may_be_given(past):
    run = open_loop(first_order(2, past=past), np.zeros(5))
    moves = [1, 1, 0] if past == 1.0 else [0, 1, 0]
    np.testing.assert_allclose(run["x"], response(moves, 0, np.arange(5)), atol=1e-8)


def chain(scheme):
    """The first-order plant with a lag of three, as three states."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 12))
    m.x, m.u = pyo.Var(m.time, initialize=0), pyo.Var(m.time, initialize=0, bounds=(-3, 3))
    m.dx = DerivativeVar(m.x)
    discretise(m, scheme)
    # A backward difference gives each move to the end of its sample, where the chain starts.
    stages = range(0 if scheme == "BACKWARD" else 1, 4)
    m.z = pyo.Var(stages, m.time, initialize=0)
    m.chain = pyo.ConstraintList()
    for j in stages:
        m.z[j, 0].fix()
        for t in range(1, 13):
            m.chain.add(m.z[j, t] == (m.z[j - 1, t - 1] if j > stages[0] else m.u[t - j]))
    m.ode = pyo.Constraint(m.time, rule=lambda m, t: 4 * m.dx[t] == m.z[3, t] - m.x[t])
    m.x[0].fix(0)
    dmpc.hold_input(m.u)
    stage = lambda t: (m.x[t] - 1) ** 2 + 0.1 * (m.u[t] - 1) ** 2  # noqa: E731
    m.cost = pyo.Objective(expr=dmpc.quadrature(m.time, stage))
    return m


@pytest.mark.parametrize("scheme", ["BACKWARD", "FORWARD"])
def test_the_closed_loop_matches_that_of_a_hand_written_chain(scheme, caplog):
    ours, theirs = (
        dmpc.simulate(dmpc.Controller(m, solver="dmpc.ipopt"), 8)
        for m in (first_order(3, scheme), chain(scheme))
    )
    np.testing.assert_allclose(ours["u"], theirs["u"], atol=1e-5)
    np.testing.assert_allclose(ours["x"], theirs["x"], atol=1e-5)
    assert not caplog.records and not any(ours["flags"])


@pytest.mark.parametrize("scheme", ["LAGRANGE-RADAU", "LAGRANGE-LEGENDRE", "FORWARD"])
def test_set_points_are_reached_on_a_growing_grid(scheme):
    m = first_order(2.5, scheme, points=[*range(8), 9, 11, 14, 18, 24])
    run = dmpc.simulate(dmpc.Controller(m, solver="dmpc.ipopt", setpoints={"x": 2}), 14)
    assert run["x"].iloc[-1] == pytest.approx(2, abs=0.02) and not any(run["flags"])


def test_a_filter_finds_the_state_from_a_late_analyser():
    m = first_order(1)
    m.reading = pyo.Reference(dmpc.delay(m.x, 2.5)[:])
    estimator = dmpc.ExtendedKalmanFilter(outputs=["x_delayed"], initial_error={"x": 1})
    controller = dmpc.FeedbackController(m, lambda t, y: {"u": np.sin(t)}, estimator=estimator)
    run = dmpc.simulate(controller, 10, start={"x": 0.5})
    errors = (run["x[*] estimate"] - run["x"]).abs()
    assert errors.iloc[0] > 0.1 and errors.iloc[-1] < 1e-2


def pipeline():
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 12))
    m.tank = pyo.Block([1, 2])
    for tank in m.tank.values():
        tank.x, tank.u = pyo.Var(m.time, initialize=1), pyo.Var(m.time, initialize=0)
        tank.dx = DerivativeVar(tank.x)
    for i, tank in m.tank.items():
        feed = dmpc.delay(m.tank[3 - i].x, 1.5 * i)
        rule = lambda b, t, feed=feed: b.dx[t] == 0.5 * pyo.tanh(feed[t]) - b.x[t] + b.u[t]  # noqa: E731
        tank.ode = pyo.Constraint(m.time, rule=rule)
    discretise(m, "LAGRANGE-RADAU", 8)
    for i, tank in m.tank.items():
        tank.x[0].fix(i)
        dmpc.hold_input(tank.u)
    stage = lambda t: sum(b.x[t] ** 2 + b.u[t] ** 2 for b in m.tank.values())  # noqa: E731
    m.cost = pyo.Objective(expr=dmpc.quadrature(m.time, stage))
    return m


def test_a_dead_time_between_subsystems_gives_the_central_loop():
    m = pipeline()
    pyo.TransformationFactory("dmpc.decompose").apply_to(m)
    assert len(m.dmpc.subsystem) == 2
    distributed = dmpc.simulate(dmpc.Controller(m), 4)
    central = dmpc.simulate(dmpc.Controller(pipeline(), solver="dmpc.ipopt"), 4)
    assert all(distributed["optimal"])
    np.testing.assert_allclose(distributed["tank[2].u"], central["tank[2].u"], atol=1e-4)


@pytest.mark.parametrize("short", [False, True])
@pytest.mark.parametrize("forward", [True, False])
def test_a_delay_in_discrete_time_matches_the_recursion(forward, short):
    m = pyo.ConcreteModel()
    m.k = pyo.RangeSet(0, 8)
    m.steps = pyo.RangeSet(0, 7) if forward else pyo.RangeSet(1, 8)
    m.x, m.u = pyo.Var(m.k, initialize=0), pyo.Var(m.steps if short else m.k, initialize=0)
    late = dmpc.delay(m.u, 2.25)
    step = lambda m, k: m.x[k + forward] == 0.8 * m.x[k + forward - 1] + late[k]  # noqa: E731
    m.step = pyo.Constraint(m.steps, rule=step)
    m.x[0].fix()
    dmpc.hold_input(m.u)
    path, moves = [0.0], np.append(np.zeros(3), MOVES)
    for k in range(6):
        path.append(0.8 * path[-1] + 0.75 * moves[k + 1] + 0.25 * moves[k])
    np.testing.assert_allclose(open_loop(m, MOVES)["x"], path, atol=1e-9)


def test_bad_arguments_are_named_and_leave_the_model_alone():
    m = first_order(0)
    m.lag = pyo.Param(initialize=1, mutable=True)
    before = list(m.component_objects())
    for arguments, message in [
        ((m.u, -1), "The lag of 'u' is -1"),
        ((m.u, m.lag), "cannot be a mutable Param"),
        ((m.u, 1, "flat"), "The past of 'u'"),
        ((m.ode, 1), "delay takes a Var"),
        ((m.u, 1, lambda: 0), "positional argument"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            dmpc.delay(*arguments)
    assert list(m.component_objects()) == before


def test_a_lag_beyond_the_horizon_gets_a_warning(caplog):
    dmpc.Controller(first_order(12, "BACKWARD"))
    assert "'u[*]' acts 12 late, which is beyond the horizon" in caplog.text


def test_the_first_step_takes_the_past_from_its_measurement():
    m = recycle(2, "LAGRANGE-RADAU", algebraic=True)
    m.cost = pyo.Objective(expr=dmpc.quadrature(m.time, lambda t: m.x[t] ** 2 + m.u[t] ** 2))
    dmpc.Controller(m, solver="dmpc.ipopt").step({"x": 3})
    assert m.y_delayed[1].value == pytest.approx(1.5)
