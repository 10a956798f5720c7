"""Moves, limits and data as users write them, which must act in the loop or be pointed out."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.mpc.examples.cstr.model import create_instance
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_dmpc as dmpc
from pyomo_dmpc.estimation.model import EstimationModel
from pyomo_dmpc.modeling.time.horizon import horizon_of


def tank(rate=lambda m, t: m.u[t], length=8, lag=0):
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(initialize=range(length + 1))
    m.x, m.u, m.y = (pyo.Var(m.time, initialize=0) for _ in range(3))
    m.dx, m.gain = DerivativeVar(m.x), pyo.Var(initialize=1, bounds=(0.5, 2))
    m.size = pyo.Param(initialize=1, mutable=True)
    m.cap = pyo.Param(m.time, initialize=lambda m, t: 2 + (t == 4), mutable=True)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=length)
    if lag:
        dmpc.delay(m.u, lag)
    m.ode = pyo.Constraint(m.time, rule=lambda m, t: 2 * m.dx[t] == rate(m, t) - m.x[t])
    m.x[0].fix(0)
    m.cost = pyo.Objective(expr=dmpc.quadrature(m.time, lambda t: (m.x[t] - 1) ** 2))
    return m


def steps(forward):
    m = pyo.ConcreteModel()
    m.k = pyo.RangeSet(0, 6)
    m.x, m.u, m.y = (pyo.Var(m.k, initialize=0) for _ in range(3))
    m.w = pyo.Param(m.k, default=0, mutable=True)
    own = int(not forward)
    m.step = pyo.Constraint(
        range(6), rule=lambda m, k: m.x[k + 1] == 0.8 * m.x[k] + m.u[k + own] + m.w[k + own]
    )
    m.output = pyo.Constraint(m.k, rule=lambda m, k: m.y[k] == m.x[k] + 2 * m.u[k])
    m.x[0].fix(0)
    m.cost = pyo.Objective(expr=sum((m.x[k] - 1) ** 2 + m.u[k] ** 2 for k in m.k))
    return m


def control(m, **options):
    return dmpc.Controller(m, inputs=[m.u], solver="dmpc.ipopt", **options)


def test_an_input_that_is_fixed_at_the_start_is_the_last_move(caplog):
    m = tank()
    m.u[0].fix(0)
    m.ramp = pyo.Constraint(m.time - [0], rule=lambda m, t: (-0.3, m.u[t] - m.u[t - 1], 0.3))
    m.cost.expr += sum(5 * (m.u[t] - m.u[t - 1]) ** 2 for t in m.time if t > 0)
    own = dmpc.simulate(control(m), 6)
    given = dmpc.simulate(control(tank(), rate_limit=0.3, move_penalty=5), 6)
    np.testing.assert_allclose(own["u"], given["u"], atol=1e-6)
    assert own.cost == pytest.approx(given.cost, rel=1e-6)
    assert m.u[0].value == 0 and not caplog.records


@pytest.mark.parametrize("forward", [True, False])
@pytest.mark.parametrize("name", ["u", "y", "x", "change", "budget"])
def test_a_rate_limit_that_forgets_the_last_move_is_named(forward, name, caplog):
    m = steps(forward)
    m.change, m.ramp = pyo.Var(m.k, bounds=(-0.1, 0.1)), pyo.ConstraintList()
    for k in range(1, 7):
        if name == "change":
            m.ramp.add(m.change[k] == m.u[k] - m.u[k - 1])
        elif name != "budget":
            m.ramp.add(m.component(name)[k] - m.component(name)[k - 1] <= 0.1)
    m.budget = pyo.Constraint(expr=sum(m.u.values()) <= 9)
    control(m)
    is_lost = name not in ("x", "budget")
    assert ("'ramp[" in caplog.text and "rate_limit=" in caplog.text) == is_lost
    assert len(caplog.records) == is_lost


def test_a_free_number_that_drives_the_states_is_named(caplog):
    m = tank()
    m.error = pyo.Constraint(m.time, rule=lambda m, t: m.y[t] == m.x[t] - m.gain)
    control(m)
    assert not caplog.records
    control(tank(lambda m, t: m.gain * m.u[t]))
    assert "'gain' is free and drives the states" in caplog.text


@pytest.mark.parametrize(
    "edit",
    [
        lambda m: [m.x[t].setub(2 + (t == 4)) for t in m.time],
        lambda m: m.x[4].setlb(2),
        lambda m: m.x[4].fix(2),
        lambda m: m.add_component("due", pyo.Constraint(expr=m.x[4] >= 2)),
        lambda m: m.add_component(
            "wave", pyo.Constraint(m.time, rule=lambda m, t: m.y[t] == m.size * math.cos(t))
        ),
    ],
)
def test_a_limit_that_follows_the_clock_is_named(edit, caplog):
    m = tank()
    edit(m)
    control(m)
    assert "changes with time" in caplog.text


def test_limits_that_start_later_or_end_the_plan_get_no_warning(caplog):
    m = tank()
    for t in range(3, 9):
        m.x[t].setub(2 if t < 8 else 1)
    for t in range(6, 9):
        m.u[t].fix(1)
    dmpc.simulate(control(m), 2)
    assert not caplog.records


@pytest.mark.parametrize("where", ["row", "bound", "soft"])
@pytest.mark.parametrize("scheduled", [False, True])
def test_a_profile_of_limits_that_never_moves_on_is_named(where, scheduled, caplog):
    m = tank()
    if where == "row":
        m.limit = pyo.Constraint(m.time, rule=lambda m, t: m.u[t] <= 2 * m.cap[t])
    for t in m.time if where == "bound" else ():
        m.u[t].setub(m.cap[t])
    options = {"soft_bounds": {"x": (None, m.cap)}} if where == "soft" else {}
    dmpc.simulate(control(m, schedule={"cap": {0: 2, 4: 3}} if scheduled else None, **options), 2)
    assert ("'cap[*]' varies along the horizon" in caplog.text) != scheduled


def test_a_lagged_param_on_the_side_of_a_row_is_named(caplog):
    m = tank(lambda m, t: m.u[t] + m.y[t])
    m.feed = pyo.Constraint(m.time, rule=lambda m, t: m.y[t] == m.cap[max(t - 2, 0)])
    control(m)
    assert "reads a Param from an earlier sample" in caplog.text


def test_a_run_in_forward_steps_meets_the_output_equation_in_each_row():
    run = dmpc.simulate(control(steps(forward=True)), 4, watch=["y"])
    np.testing.assert_allclose(run["y"], run["x"] + 2 * run["u"], atol=1e-9)


@pytest.mark.parametrize(("forward", "first"), [(True, 1), (False, 0), (False, 1)])
def test_a_table_that_is_numbered_by_backward_steps_is_named(forward, first, caplog):
    control(steps(forward), schedule={"w": dict(enumerate([1, 2, 3, 4], first))})
    assert ("count the times from 0" in caplog.text) == (first == 1 and not forward)


def test_a_plant_may_have_its_inputs_fixed():
    m, plant = create_instance(horizon=4, ntfe=4), create_instance(horizon=1, ntfe=2)
    m.flow_in.unfix()
    law = dmpc.FeedbackController(m, lambda t, y: {"flow_in": 3}, inputs=[m.flow_in])
    level = dmpc.simulate(law, 3, plant=plant)["conc[*,A]"]
    np.testing.assert_allclose(level, 3.75 - 2.75 * np.exp(-4 * np.arange(3)), atol=1e-7)
    assert all(flow.fixed for flow in plant.flow_in.values())


def test_a_plant_may_be_shorter_than_its_dead_time(caplog):
    m, plant = (tank(lambda m, t: m.u_delayed[t], length, lag=2) for length in (8, 1))
    run = dmpc.simulate(control(m, move_penalty=1), 4, plant=plant)
    assert run["x"].iloc[3] == pytest.approx(run["u"].iloc[0] * (1 - math.exp(-0.5)))
    assert not caplog.records


def test_methods_that_need_a_vector_field_name_the_dead_time():
    m = tank(lambda m, t: m.u_delayed[t], lag=2)
    message = "'u_delayed' is a dead time of 2.*ExtendedKalmanFilter"
    with pytest.raises(ValueError, match=message):
        dmpc.linearize(m, inputs=[m.u])
    with pytest.raises(ValueError, match=message):
        control(m, estimator=dmpc.LuenbergerObserver(["x"]))


def test_the_stored_past_of_an_input_has_next_to_no_noise():
    m = tank(lambda m, t: m.u_delayed[t], lag=2)
    dmpc.delay(m.x, 1)
    with horizon_of(m, [m.u]) as horizon:
        model = EstimationModel(horizon, dmpc.ExtendedKalmanFilter(["x_delayed"]), False)
    is_known = np.array([name.startswith("u_past") for name in model.names])
    assert is_known.any()
    np.testing.assert_allclose(model.process_noise / model.scales, np.where(is_known, 1e-6, 1e-3))


@pytest.mark.parametrize("name", ["cap", "size"])
def test_the_plant_follows_a_table_within_a_sample(name):
    m = tank(lambda m, t: m.u_delayed[t] + m.cap[t] * m.size, lag=0.5)
    m.cap[:] = 1
    law = dmpc.FeedbackController(m, lambda t, y: {"u": 1}, inputs=[m.u])
    level = dmpc.simulate(law, 5, mismatch={name: {1.25: 3, 1.5: 0, 3: 2}})["x"]
    changes = {0: 1, 0.5: 1, 1.25: 2, 1.5: -3, 3: 2}
    since = np.maximum(np.arange(5)[:, None] - list(changes), 0)
    np.testing.assert_allclose(level, (1 - np.exp(-since / 2)) @ list(changes.values()), atol=1e-8)
