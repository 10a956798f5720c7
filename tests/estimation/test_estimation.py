"""Output feedback, against a textbook Kalman filter and closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import A, B, double_integrator, lag
from pyomo.dae import ContinuousSet, DerivativeVar
from support import snapshot

import pyomo_dmpc as dmpc
from dmpc_flowsheets import cstr_train, quadruple_tank

ESTIMATORS = [dmpc.ExtendedKalmanFilter, dmpc.MovingHorizonEstimator]


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_linear_plant_gets_the_kalman_filter(kind):
    m = double_integrator()
    estimator = kind(
        {m.mass.x: 0.2},
        process_noise={m.mass.x: 0.01, m.motor.x: 0.05},
        initial_error={m.mass.x: 1, m.motor.x: 2},
    )
    controller = dmpc.Controller(m, [m.motor.u], solver="dmpc.ipopt", estimator=estimator)
    x, P = np.array([1.0, 0.0]), np.diag([1.0, 4.0])
    readings = np.random.default_rng(0).normal(size=16)
    readings[[3, 4, 11]] = np.nan
    for y in readings:
        moves = controller.step({m.mass.x: y})
        if not np.isnan(y):
            gain = P[:, 0] / (P[0, 0] + 0.2**2)
            x, P = x + gain * (y - x[0]), P - np.outer(gain, P[0])
        assert moves.flags == (("missing mass.x[*]",) if np.isnan(y) else ())
        assert list(controller.estimates.values()) == pytest.approx(x, abs=1e-6)
        x, P = A @ x + B[:, 0] * moves[m.motor.u], A @ P @ A.T + np.diag([0.01, 0.05]) ** 2


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("estimate", [None, ["unit[*].pump_gain"]], ids=["biases", "parameters"])
def test_no_offset_under_a_parameter_error_with_outputs_only(kind, estimate):
    m = quadruple_tank(200, 20)
    levels, truth = [m.unit[0].lo, m.unit[1].lo], {"unit[0].pump_gain": 1.1 * 3.14}
    wanted = dict(zip(levels, (12.6, 13.0), strict=True))
    controller = dmpc.Controller(
        m, solver="dmpc.newton", setpoints=wanted, estimator=kind(levels, estimate=estimate)
    )
    before = snapshot(m)
    run = dmpc.simulate(controller, 120, mismatch=truth)
    assert snapshot(m) == before
    assert [run[level].iloc[-1] for level in levels] == pytest.approx([12.6, 13.0], abs=1e-4)
    if estimate:
        gains = [run[f"unit[{i}].pump_gain estimate"].iloc[-1] for i in range(2)]
        assert gains == pytest.approx([1.1 * 3.14, 3.29], rel=1e-4)

    naive = dmpc.simulate(
        dmpc.Controller(m, solver="dmpc.newton", setpoints=wanted), 60, mismatch=truth
    )
    assert abs(naive[levels[0]].iloc[-1] - 12.6) > 0.05


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_disturbance_from_a_slow_algebraic_output(kind):
    m = lag()
    m.x[0].fix(0.8)
    estimator = kind([m.y], estimate=[m.feed], every={m.y: 3})
    run = dmpc.simulate(dmpc.Controller(m, estimator=estimator), 40, mismatch={m.feed: {5: 0.3}})
    assert (run.to_frame()["flags"] == "").all()
    assert run["feed[*] estimate"][[5, 39]].tolist() == pytest.approx([0, 0.3], abs=5e-3)
    assert run[m.x].iloc[-1] == pytest.approx(1, abs=1e-4)


def test_a_parameter_on_the_right_hand_side():
    m = lag()
    m.duty = pyo.Param(initialize=0.5, mutable=True)
    for t, row in m.ode.items():
        row.set_value(m.dx[t] + m.x[t] - m.u[t] == m.duty)
    estimator = dmpc.ExtendedKalmanFilter([m.x], estimate=[m.duty])
    run = dmpc.simulate(dmpc.Controller(m, estimator=estimator), 25, mismatch=[(m.duty, 0.6)])
    assert run["duty estimate"].iloc[-1] == pytest.approx(0.6, abs=1e-4)


def test_the_window_keeps_to_the_physical_root_where_the_filter_does_not():
    """A gas-phase 2A -> B, of which only the total pressure is measured."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 0.3))
    m.a, m.b = (pyo.Var(m.time, bounds=(0, None), initialize=start) for start in (0.1, 4.5))
    m.p, m.u = pyo.Var(m.time, initialize=4), pyo.Var(m.time, initialize=0)
    m.da, m.db = DerivativeVar(m.a), DerivativeVar(m.b)
    m.used = pyo.Constraint(m.time, rule=lambda m, t: m.da[t] == m.u[t] - 0.32 * m.a[t] ** 2)
    m.made = pyo.Constraint(m.time, rule=lambda m, t: m.db[t] == 0.16 * m.a[t] ** 2)
    m.total = pyo.Constraint(m.time, rule=lambda m, t: m.p[t] == m.a[t] + m.b[t])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=3, ncp=2)
    m.a[0].fix()
    m.b[0].fix()
    m.cost = pyo.Objective(expr=dmpc.quadrature(m.time, lambda t: m.u[t] ** 2))
    errors = []
    for kind in ESTIMATORS:
        estimator = kind({m.p: 0.01}, initial_error={m.a: 6, m.b: 6})
        controller = dmpc.Controller(m, [m.u], solver="dmpc.ipopt", estimator=estimator)
        run = dmpc.simulate(controller, 10, start={m.a: 3, m.b: 1})
        assert run["a[*] estimate"].min() >= 0
        errors.append(abs(run["a[*] estimate"].iloc[-1] - run[m.a].iloc[-1]))
    assert errors[1] < min(1e-2, errors[0] / 3)


def test_an_idaes_flowsheet_with_temperatures_only():
    m = cstr_train(2)
    outlets = [reactor.outlet.temperature for reactor in m.fs.cstr.values()]
    controller = dmpc.Controller(
        m,
        solver="dmpc.newton",
        setpoints=dict(zip(outlets, (308, 311), strict=True)),
        estimator=dmpc.ExtendedKalmanFilter(outlets),
    )
    run = dmpc.simulate(controller, 40, mismatch={m.fs.cstr[0].inlet.flow_vol: 1.1e-3})
    assert [run[outlet].iloc[-1] for outlet in outlets] == pytest.approx([308, 311], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": []}, "has no outputs"),
        ({"outputs": ["gain"]}, "not a time-indexed variable"),
        ({"outputs": ["feed"]}, "no function of the states"),
        ({"outputs": {"x": 0}}, "cannot be zero"),
        ({"outputs": {"x": -1}}, r"outputs for 'x\[\*\]' is -1"),
        ({"outputs": ["x"], "estimate": ["u"]}, "which is a free variable"),
        ({"outputs": ["x"], "estimate": ["target"]}, "in none of the model's equations"),
        ({"outputs": ["x"], "every": {"y": 2}}, r"every names 'y\[\*\]'"),
        ({"outputs": ["x"], "every": {"x": 1.5}}, "whole numbers"),
        ({"outputs": ["x"], "window": 0}, "window must be"),
    ],
)
def test_a_wrong_estimator(options, message):
    with pytest.raises(ValueError, match=message):
        dmpc.Controller(lag(), estimator=dmpc.MovingHorizonEstimator(**options))
