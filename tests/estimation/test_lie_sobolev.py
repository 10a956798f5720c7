"""Estimation with Lie derivatives, against closed forms and the examples of chapter 11."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from learning_models import (
    SMALL_EXAMPLES,
    example_11_48,
    example_11_49,
    linear,
    observer_errors,
    plant,
)
from scipy.linalg import expm, solve_continuous_are

import pyomo_dmpc as dmpc
from dmpc_flowsheets import etherification, quadruple_tank

A, B = np.array([[0, 1], [-2, -0.3]]), np.array([[0], [1]])


def test_relative_degrees():
    m = plant(example_11_48, [0] * 4, theta=(1, 2, 1), output=lambda x, u, _: x[0] + u[0])
    degrees = dmpc.relative_degrees(m, [m.x1, m.x2, m.x4, m.y])
    assert list(degrees.values()) == [2, 1, 2, 0]
    assert dmpc.relative_degrees(linear(-np.eye(2), B), "x1") == {"x1[*]": None}


def test_lie_derivatives_through_an_implicit_equation():
    m = linear(A, B, start=[1, 0.5], limit=1)
    m.y = pyo.Var(m.time, initialize=1)
    m.implicit = pyo.Constraint(m.time, rule=lambda m, t: m.y[t] + m.y[t] ** 3 == m.x1[t])
    data = dmpc.excite(m, 2, 5, outputs=m.y, derivatives=True)
    y, slope = data["y[*]"], data["y[*]'"]
    assert (y + y**3).to_numpy() == pytest.approx(data["x1[*]"])
    assert (slope * (1 + 3 * y**2)).to_numpy() == pytest.approx(data["x2[*]"])
    force = (
        -2 * data["x1[*]"] - 0.3 * data["x2[*]"] + data.groupby("run")["u1[*]"].shift().fillna(0)
    )
    assert (data["y[*]''"] * (1 + 3 * y**2) + 6 * y * slope**2).to_numpy() == pytest.approx(force)


def test_regression_is_least_squares_on_values_and_slopes():
    random, powers = np.random.default_rng(0), np.arange(1, 6)
    x = random.uniform(0, 1, 100)
    wave = np.exp((2j * np.pi - 1) * x)
    y, slope = (part.imag + random.normal(0, 0.2, 100) for part in (wave, (2j * np.pi - 1) * wave))
    data = pd.DataFrame({"run": range(100), "time": 0, "x1": x, "u1": 1, "y": y, "y'": slope})
    m = plant(
        lambda x, u, _: u,
        [0.5],
        theta=[0] * 5,
        output=lambda x, _, theta: sum(c * x[0] ** (k + 1) for k, c in enumerate(theta)),
    )
    rows = np.vstack([x[:, None] ** powers, powers * x[:, None] ** (powers - 1)])
    for derivatives, count in ((True, 200), (False, 100)):
        fitted = dmpc.sobolev_regression(m, data, m.y, m.theta, derivatives=derivatives)
        expected = np.linalg.lstsq(rows[:count], np.append(y, slope)[:count])[0]
        assert list(fitted.values()) == pytest.approx(expected, rel=1e-6)
    assert m.theta[0].value == 0


def test_regression_finds_parameters_that_only_the_derivatives_show():
    data = dmpc.excite(
        plant(example_11_48, [0.3, 0.1, 0.2, 0], theta=(1, 2, 1), limit=1),
        3,
        8,
        outputs="x4",
        derivatives=True,
    )
    m = plant(example_11_48, [0] * 4, theta=(0.5, 1, 2))
    assert list(dmpc.sobolev_regression(m, data, "x4", m.theta).values()) == pytest.approx(
        [1, 2, 1]
    )
    with pytest.raises(ValueError, match="does not determine 'theta"):
        dmpc.sobolev_regression(m, data, "x4", m.theta, derivatives=False)


def test_the_differentiator_is_exact_on_polynomials_and_tames_noise():
    t = np.arange(0, 10, 0.005)
    noisy = np.sin(t) + np.random.default_rng(0).uniform(-1e-4, 1e-4, len(t))
    data = pd.DataFrame({"time": t, "square": 3 * t**2 - t, "sine": noisy})
    found = dmpc.differentiate(data, ["square"], 2).iloc[2:]
    assert found["square'"].to_numpy() == pytest.approx(6 * t[2:] - 1, rel=1e-6)
    plain, levant = (dmpc.differentiate(data, "sine", 2, bound)[t > 5] for bound in (None, 1.0))
    assert np.abs(levant["sine'"] - np.cos(levant["time"])).max() < 0.01
    errors = [np.abs(frame["sine''"] + np.sin(frame["time"])).max() for frame in (plain, levant)]
    assert errors[1] < 0.2 and errors[0] > 5


def test_the_luenberger_observer_has_the_riccati_gain():
    data = dmpc.excite(
        linear(A, B, start=[1, 0], limit=1, step=0.01),
        1,
        200,
        outputs="x1",
        start={},
        derivatives=True,
    )
    m, covariances = linear(A, B, step=0.01), []
    for orders, C in (([], np.eye(2)[:1]), ([3.0, 5.0], np.vstack([np.eye(2), A[1]]))):
        V = np.diag(np.square([2.0, *orders])) * 0.01
        covariances.append(solve_continuous_are(A.T, C.T, np.eye(2) * 0.05**2 / 0.01, V))
        closed = A - covariances[-1] @ C.T @ np.linalg.solve(V, C)
        observer = dmpc.LuenbergerObserver(
            {"x1": 2.0}, process_noise={"x1": 0.05, "x2": 0.05}, derivatives={"x1": orders}
        )
        error = (data - dmpc.estimate(m, data, observer).drop(columns="flags")).iloc[50]
        assert error[["x1[*]", "x2[*]"]].to_numpy() == pytest.approx(
            expm(closed / 2)[:, 0], abs=5e-4
        )
    assert np.linalg.eigvalsh(covariances[0] - covariances[1]).min() >= 0
    with pytest.raises(ValueError, match="No Luenberger gain exists"):
        dmpc.estimate(linear(np.eye(2), B), data, dmpc.LuenbergerObserver("x2"))


@pytest.mark.parametrize("starts", [3, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.parametrize("example", SMALL_EXAMPLES)
def test_lie_sobolev_beats_ordinary_estimation(example, starts):
    exact, sampled, ordinary = np.median(observer_errors(example, starts), axis=0)
    assert max(exact, sampled) < ordinary / 3


def test_the_moving_horizon_with_derivatives():
    options = {"outputs": "x4", "start": {}, "derivatives": True}
    true = plant(example_11_48, [0.4, 0.2, 0.1, 0], theta=(1, 2, 1), limit=0.5)
    data, states = dmpc.excite(true, 1, 12, **options), [f"x{i}[*]" for i in (1, 2, 3, 4)]

    def estimates(m, derivatives):
        estimator = dmpc.MovingHorizonEstimator(
            {"x4": 1e-3}, estimate=m.theta, window=4, derivatives=derivatives
        )
        return dmpc.estimate(m, data, estimator)[states].to_numpy()

    assert estimates(true, {"x4": [1e-3] * 2}) == pytest.approx(data[states].to_numpy(), abs=1e-6)
    wrong = plant(example_11_48, [0.44, 0.18, 0.11, 0], theta=(1.1, 2.2, 0.9))
    ordinary = estimates(wrong, False)
    assert estimates(wrong, {"x4": [1e9] * 2}) == pytest.approx(ordinary, abs=1e-6)
    errors = [
        np.abs(e - data[states])[1:].max(axis=None)
        for e in (estimates(wrong, {"x4": [1e-3] * 2}), ordinary)
    ]
    assert errors[0] < errors[1]


@pytest.mark.parametrize(
    "estimator",
    [
        None,
        dmpc.GradientObserver("x3", state_gain=5),
        dmpc.LuenbergerObserver("x3"),
        dmpc.MovingHorizonEstimator("x3", derivatives=True, lipschitz=10, window=3),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_linearising_control_gives_the_asked_response(estimator):
    m = plant(example_11_49, [0.2, 0, 0], step=0.02)
    law = dmpc.LinearizingLaw(m.x3, time_constant=0.5)
    controller = dmpc.FeedbackController(m, law, setpoints={m.x3: 0.3}, estimator=estimator)
    response = dmpc.simulate(controller, 60)[m.x3]
    t = response.index.to_numpy() / 0.5
    assert response.to_numpy() == pytest.approx(0.3 * (1 - (1 + t) * np.exp(-t)), abs=4e-3)


def test_linearising_control_uses_the_estimated_parameter():
    m = plant(lambda x, u, theta: [theta[0] * pyo.exp(x[0]) + u[0]], [0], theta=[1], step=0.05)
    law = dmpc.LinearizingLaw("x1", 0.5)
    observer = dmpc.GradientObserver(
        {"x1": 0.1}, estimate=m.theta, state_gain=10, derivatives={"x1": 1}
    )
    controllers = {
        "blind": dmpc.FeedbackController(m, law),
        "learning": dmpc.FeedbackController(m, law, estimator=observer),
    }
    runs = dmpc.compare(controllers, 200, mismatch={"theta": 1.4}).runs
    assert abs(runs["learning"]["x1"].iloc[-1]) < 0.01 < 0.2 < runs["blind"]["x1"].iloc[-1]
    assert runs["learning"]["theta[0] estimate"].iloc[-1] == pytest.approx(1.4, abs=0.02)


def test_an_observer_feeds_model_predictive_control():
    m = quadruple_tank(horizon=100, elements=10)
    observer = dmpc.LuenbergerObserver([m.unit[0].lo, m.unit[1].lo])
    run = dmpc.simulate(
        dmpc.Controller(m, solver="dmpc.ipopt", estimator=observer), 8, start={m.unit[0].lo: 11}
    )
    assert run["unit[0].lo estimate"].iloc[-1] == pytest.approx(
        run["unit[0].lo"].iloc[-1], abs=0.02
    )


def test_a_measured_disturbance_and_missing_outputs():
    m = plant(lambda x, u, theta: [theta[0] + u[0] - x[0]], [0], theta=[0], limit=1)
    data = dmpc.excite(m, 2, 10, disturbances=m.theta, amplitude={"theta": 1})
    holed = data.copy()
    holed.loc[3:8, "x1[*]"] = np.nan
    found = dmpc.estimate(m, holed, dmpc.ExtendedKalmanFilter("x1"), disturbances=m.theta)
    assert found["x1[*]"].to_numpy() == pytest.approx(data["x1[*]"], abs=1e-6)


def test_the_etherification_reactor():
    m = etherification(samples=1)
    expected = [0.003481, 0.726726, 0.043623, 0.104460, 0.015603, 0.088654]
    data = dmpc.excite(
        m,
        1,
        40,
        rows=10,
        outputs=m.y,
        start={},
        amplitude=0,
        feedback=lambda t, _: {"u": 50 * np.sin(2 * np.pi * t)},
    )
    x = data.filter(like="x[").to_numpy()
    assert x[0] == pytest.approx(expected, abs=5e-7)
    assert data["y[*]"][0] == pytest.approx(-72.872, abs=5e-4)
    assert 100 * np.abs(x / x[0] - 1).max(axis=0) == pytest.approx(
        [8.7, 1.9, 7.7, 4.5, 4.9, 4.5], abs=0.06
    )
    assert dmpc.relative_degrees(m, m.y) == {"y[*]": 1}
    ideal = dmpc.excite(etherification(ideal=True, samples=1), 1, 1, outputs="y", amplitude=0)
    assert ideal["y[*]"][0] == pytest.approx(-72.872, rel=5e-3)
