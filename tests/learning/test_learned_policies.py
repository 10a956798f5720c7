"""Adaptive dynamic programming, against the Hamilton-Jacobi-Bellman and Riccati solutions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from learning_models import example_12_1, example_12_2, example_12_4, linear, plant
from scipy.linalg import solve_continuous_are

import pyomo_dmpc as dmpc
from pyomo_dmpc.learning.adp.pieces import PieceGroup

METHODS = ["accelerated", "linearized", "exact"]
STATES = ["x1", "x2"]
PRINTED_START = {"first_policy": {"x1*x2": -2}, "first_value": {"x1^2": 2, "x2^2": 2}}
A, B = np.array([[0.5, 1, 0], [0, -1, 1], [1, 0, -2]]), np.array([[0, 0], [1, 0], [0, 1]])


@cache
def example(amplitude):
    return dmpc.excite(
        plant(example_12_2, [0, 0]),
        100,
        1,
        sample_time=1,
        rows=100,
        start=dict.fromkeys(STATES, (-1, 1)),
        amplitude=amplitude,
        feedback=lambda t, x: {"u1[*]": -x["x1[*]"] * x["x2[*]"] / 2},
    )


def assert_example_12_2(found):
    assert list(found.policy.index) == ["x1", "x2", "x1^2", "x1*x2", "x2^2"]
    assert found.policy["u1[*]"].to_numpy() == pytest.approx([0, 0, 0, -1, 0], abs=5e-4)
    assert found.value.to_numpy() == pytest.approx([0.5, 0, 1], abs=5e-4)


@pytest.mark.parametrize("method", METHODS)
def test_example_12_2_with_exploration_needs_no_start(method):
    found = dmpc.learn_policy(example(0.5), STATES, "u1", policy_degrees=[1, 2], method=method)
    assert_example_12_2(found)
    assert found.doubts == []
    assert found.moves({"x1": 0.5, "x2": 0.4}) == pytest.approx({"u1[*]": -0.2}, abs=1e-4)
    assert found.cost_to_go({"x1": 1, "x2": 0.5}) == pytest.approx(0.75, abs=1e-4)


def test_example_12_2_as_printed_warns_of_its_mirror(caplog):
    options = {"policy_degrees": [1, 2], "duration": 1}
    printed = options | PRINTED_START | {"rho": 10, "max_iter": 4000}
    fast, slow = (
        dmpc.learn_policy(example(0), STATES, "u1", method=m, **printed) for m in METHODS[:2]
    )
    assert_example_12_2(fast)
    assert fast.residual < slow.residual / 30
    mirror = dmpc.learn_policy(example(0), STATES, "u1", first_policy={"x1*x2": 1}, **options)
    assert mirror.residual < 1e-4 and np.abs(mirror.policy.to_numpy()).max() < 0.02
    assert "no exploration: 'u1[*]'" in fast.doubts[0] and "no exploration" in mirror.doubts[0]
    assert "no exploration" in caplog.text


@cache
def unstable():
    return dmpc.excite(
        linear(A, B),
        50,
        5,
        rows=20,
        start={f"x{i}": (-1, 1) for i in (1, 2, 3)},
        amplitude=1,
        feedback=dmpc.PID(STATES, "u1", [[-6, -3]]),
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_linear_plant_gives_lqr(method):
    Q, R = np.diag([2, 1, 0.5]), np.array([[1, 0.3], [0.3, 0.5]])
    gain = -np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))
    center = {"x1[*]": 300, "u2[*]": -2}
    data = unstable().copy()
    data[list(center)] += pd.Series(center)
    found = dmpc.learn_policy(
        data, [*STATES, "x3"], ["u1", "u2"], Q, R, center=center, method=method
    )
    assert pytest.approx(gain, abs=5e-4) == found.policy.to_numpy().T
    assert found.doubts == []


@pytest.mark.parametrize("method", ["accelerated", "exact"])
def test_two_workers_take_the_same_steps(method):
    one, two = (
        dmpc.learn_policy(
            example(0.5), STATES, "u1", policy_degrees=[1, 2], method=method, workers=n
        )
        for n in (1, 2)
    )
    assert one.iterations == two.iterations
    assert one.policy.to_numpy() == pytest.approx(two.policy.to_numpy(), abs=1e-9)


def test_the_multipliers_sum_to_zero_and_the_slopes_are_right():
    random = np.random.default_rng(0)
    sizes = [(20, 3), (20, 5, 2), (20, 5, 2)]
    R, limits = np.array([[1, 0.3], [0.3, 2]]), ([-0.5, -1], [0.2, 1])
    share = PieceGroup(*(random.normal(size=s) for s in sizes), np.full((20, 5), 0.02), R, *limits)
    z = random.normal(size=7)
    residuals, slopes = share.residuals(z)
    differences = [(share.residuals(z + step)[0] - residuals) / 1e-7 for step in 1e-7 * np.eye(7)]
    assert slopes == pytest.approx(np.transpose(differences), abs=1e-5)
    for k in range(4):
        local, prices = share.solve_pieces(z, (30 + k) * np.eye(7), k == 0)
        assert prices == pytest.approx(np.zeros(7), abs=1e-9)
        z = local / 20


def test_example_12_1_has_the_exact_gain_at_the_origin():
    m, law = plant(example_12_1, [0, 0]), dmpc.PID(STATES, "u1", [[1, -5]])
    start = dict.fromkeys(STATES, (-0.5, 0.5))
    data = dmpc.excite(
        m, 100, 5, rows=20, start=start, amplitude=0.5, signal="offsets", feedback=law
    )
    found = dmpc.learn_policy(data, STATES, "u1", policy_degrees=[1, 3])
    assert found.policy.loc[STATES, "u1[*]"].to_numpy() == pytest.approx([0, -3], abs=0.02)
    assert found.value.to_numpy() == pytest.approx([0.5, 0, 1], abs=0.01)


def test_a_bounded_policy_reaches_the_open_loop_optimum():
    m, law = plant(example_12_4, [1.5, 1.5], limit=1), dmpc.PID("x2", "u1", -1)
    options = {
        "bounds": {m.u1: (-1, 1)},
        "policy_degrees": [1, 3, 5],
        "value_degrees": [2, 4, 6, 8],
    }
    start = dict.fromkeys(STATES, (-1.5, 1.5))
    explored, saturated = (
        dmpc.excite(m, 300, 1, sample_time=1, rows=20, start=start, amplitude=size, feedback=law)
        for size in (0.7, 0)
    )
    found = dmpc.learn_policy(explored, [m.x1, m.x2], m.u1, **options)
    comparison = dmpc.compare([dmpc.FeedbackController(m, given) for given in (law, found)], 300)
    assert comparison.to_frame()["cost"].to_dict() == pytest.approx(
        {"PID": 16.042, "learned policy": 15.747}, abs=3e-3
    )
    blind = dmpc.learn_policy(saturated, STATES, "u1", max_iter=20, **options)
    assert "no exploration" in blind.doubts[0]


def test_what_is_not_the_optimum_is_doubted():
    names = [*STATES, "x3"], ["u1", "u2"]
    assert "residual is" in dmpc.learn_policy(unstable(), *names, center={"x1": 0.5}).doubts[0]
    assert "not converged" in dmpc.learn_policy(unstable(), *names, max_iter=1).doubts[0]
    assert "negative" in dmpc.learn_policy(unstable(), *names, first_policy={"u1": {}}).doubts[-1]
    with pytest.raises(ValueError, match="diverged. Raise rho"):
        dmpc.learn_policy(unstable(), *names, rho=1e-3)
    with pytest.raises(ValueError, match="no monomial 'x2\\*x1'"):
        dmpc.learn_policy(unstable(), *names, first_value={"x2*x1": 1})
