"""Experiments on a model, feedback laws in closed loop, and data as users have it."""

from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from learning_models import linear, plant
from scipy.linalg import expm

import pyomo_dmpc as dmpc
from dmpc_flowsheets import reactor_separator, two_cstr
from pyomo_dmpc.cli import main


@pytest.mark.parametrize("fast", [3.0, 1e6], ids=["mild", "stiff"])
def test_an_experiment_follows_the_exact_solution(fast):
    A, B = np.array([[-1, 1], [0, -fast]]), np.array([[0], [fast]])
    m = linear(A, B, limit=2)
    data = dmpc.excite(m, 3, 4, rows=2, start={m.x1: (1, 2), m.x2: 0.5})
    assert list(data) == ["run", "time", "x1[*]", "x2[*]", "u1[*]"]
    rows = data.to_numpy()[:, 2:].reshape(3, 9, 3)
    step = expm(0.05 * np.block([[A, B], [np.zeros((1, 3))]]))[:2]
    assert rows[:, 1:, :2] == pytest.approx(rows[:, :-1] @ step.T, abs=1e-7)
    assert np.all(rows[:, :-1:2, 2] == rows[:, 1::2, 2]) and np.abs(rows[..., 2]).max() <= 2
    assert data.equals(dmpc.excite(m, 3, 4, rows=2, start={m.x1: (1, 2), m.x2: 0.5}))


def test_an_experiment_with_arcs_leaves_the_model_alone():
    m = reactor_separator("radau", samples=2)
    before = [(c.name, c.active) for c in m.component_objects()]
    data = dmpc.excite(m, 1, 3, amplitude=0, start={})
    assert before == [(c.name, c.active) for c in m.component_objects()]
    run = dmpc.simulate(dmpc.FeedbackController(m), 4)
    assert data["separator.T[*]"].to_numpy() == pytest.approx(run[m.separator.T], rel=1e-7)


def test_starts_fill_a_level_set_and_runs_that_escape_end_early(caplog):
    m = two_cstr(1, 1)
    starts = dmpc.excite(m, 200, 1, start={m.reactor[1].clf: 50}).query("time == 0")
    levels = [m.reactor[1].clf.evaluate(x) for x in starts.to_numpy()[:, 2:4]]
    assert 48 < max(levels) <= 50 and np.mean(levels) == pytest.approx(25, abs=3)
    escaping = plant(lambda x, u, _: [x[0] ** 2 + u[0]], [0], step=0.5)
    data = dmpc.excite(escaping, 6, 4, amplitude=0.01, start={"x1": (-1, 1.9)})
    assert "runs end early" in caplog.text and data.groupby("run").size().nunique() > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "'u1.*' lacks a bound.*amplitude"),
        ({"amplitude": {"x1": 1}}, "amplitude names 'x1"),
        ({"amplitude": 1, "signal": "prbs"}, "signal is 'prbs'. Give one of 'steps'"),
        ({"amplitude": 1, "start": {"u1": 1}}, "start names 'u1"),
        ({"amplitude": 1, "disturbances": "x1"}, "free variable"),
        ({"runs": 0}, "runs is 0"),
    ],
)
def test_a_faulty_experiment(options, message):
    with pytest.raises(ValueError, match=message):
        dmpc.excite(linear([[-1]], [[1]]), **options)


def test_a_pid_has_its_three_terms_and_does_not_wind_up():
    m = linear([[-1]], [[1]], limit=1)
    controller = dmpc.FeedbackController(
        m, dmpc.PID(m.x1, m.u1, -2, -1, -0.01), setpoints={m.x1: 0.2}
    )
    moves = [controller.step({"x1": x})["u1"] for x in (0.0, 0.1)]
    assert moves == pytest.approx([0.4, 0.2 + 0.015 - 0.01])
    for _ in range(200):
        assert controller.step({"x1": -5})["u1"] == 1
    controller.step({"x1": 0.2})
    assert abs(controller.step({"x1": 0.2})["u1"]) < 0.3
    run = dmpc.simulate(controller, 200)
    assert run["x1"].iloc[-1] == pytest.approx(0.2, abs=1e-3) and run["x1 setpoint"].iloc[0] == 0.2


def test_faults_in_a_feedback_loop_are_flagged():
    m = linear([[-1]], [[1]], start=[1], limit=1)
    controller = dmpc.FeedbackController(
        m, lambda t, x: {m.u1: np.nan if x[m.x1] < 0 else 3 * x[m.x1]}
    )
    assert controller.step({"x1": 0.1})["u1"] == pytest.approx(0.3)
    moves = controller.step({"x1": None})
    assert (moves["u1"], moves.flags) == (pytest.approx(0.3), ("missing x1[*]",))
    moves = controller.step({"x1": -1})
    assert (moves["u1"], moves.flags) == (pytest.approx(0.3), ("failed",))
    assert controller.step({"x1": 9})["u1"] == 1
    m.objective.deactivate()
    with pytest.raises(ValueError, match="no set point for 'x1"):
        dmpc.FeedbackController(m, dmpc.PID("x1", "u1", -1))


def test_a_feedback_controller_runs_from_the_shell_with_a_report(tmp_path):
    (tmp_path / "loop.py").write_text(
        "import pyomo_dmpc as dmpc\nfrom dmpc_flowsheets import two_cstr\n"
        "def build():\n    return dmpc.DecentralizedLyapunovMPC(two_cstr(2, 4), 10)\n"
    )
    arguments = [
        "run",
        f"{tmp_path}/loop.py:build",
        "--steps",
        "2",
        "--report",
        f"{tmp_path}/r.html",
    ]
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 0 and "dmpc.ipopt" in result.stdout
    assert "decentralised Lyapunov MPC" in (tmp_path / "r.html").read_text("utf-8")


MODEL = plant(lambda x, u, d: [d[0] + 2 * u[0] - x[0]], [0], theta=[0], limit=1)
CALM = plant(lambda x, u, d: [2 * u[0] - d[0] * x[0]], [0], theta=[0.5], limit=1)


@cache
def clean(method):
    options = (
        {"disturbances": "theta", "amplitude": 1, "signal": "cosines"} if method == "pid" else {}
    )
    data = dmpc.excite(MODEL, 40, 10, rows=4, **options)
    return data.rename(columns={"x1[*]": "x1", "u1[*]": "u1"})


LEARNERS = {
    "lstm": lambda d: dmpc.train_lstm(d, "x1", "u1", epochs=8, hidden=3).predict(
        {"x1": 0, "u1": 1}
    ),
    "policy": lambda d: dmpc.learn_policy(d, "x1", "u1").policy,
    "pid": lambda d: dmpc.learn_pid(d, "x1", "u1", "theta[0]", region="pca", components=3).P,
    "regression": lambda d: dmpc.sobolev_regression(CALM, d, "x1", "theta")["theta[0]"],
    "estimate": lambda d: dmpc.estimate(
        MODEL, d[d["run"] < 2], dmpc.LuenbergerObserver("x1")
    ).sort_values(["run", "time"])["x1[*]"],
}


@cache
def learned(method):
    return np.ravel(LEARNERS[method](clean(method)))


def with_cell(data, column, cell, rows=slice(20, 20)):
    changed = data.astype({column: object}) if isinstance(cell, str) else data.copy()
    changed.loc[rows, column] = cell
    return changed


@pytest.mark.parametrize("method", LEARNERS)
def test_untidy_data_gives_the_same_result(method):
    data = clean(method)
    untidy = pd.concat([data, data[5:30]]).sample(frac=1, random_state=0)
    untidy = untidy.assign(note="text", idle=1).rename(columns={"time": " Time"})
    assert np.ravel(LEARNERS[method](untidy)) == pytest.approx(learned(method), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("method", ["lstm", "policy", "pid", "regression"])
def test_gaps_and_nan_are_cut_out(method, caplog):
    holed = with_cell(clean(method), "x1", np.nan).drop(index=[70, 71, 72, 400])
    assert np.ravel(LEARNERS[method](holed)) == pytest.approx(
        learned(method), rel=0.15 if method == "pid" else 0.05
    )
    assert "'x1' is NaN in 1 rows, 'time' has 2 gaps" in caplog.text


@pytest.mark.parametrize("method", LEARNERS)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: with_cell(d, "time", d["time"][19]), "'time' repeats .* two values of"),
        (lambda d: with_cell(d, "x1", "1,5"), "'x1' holds '1,5' in row 20"),
        (lambda d: with_cell(d, "u1", np.inf), "'u1' holds 'inf' in row 20"),
        (lambda d: with_cell(d, "time", np.nan), "'time' is empty in row 20"),
        (lambda d: d.assign(x1=np.nan), "'x1' holds no number"),
        (lambda d: d.drop(columns="time"), "no column 'time'"),
        (lambda d: d.rename(columns={"u1": "U1"}), "no column 'u1"),
        (lambda d: d.assign(time=pd.to_datetime(d["time"])), "'time' holds dates"),
        (lambda d: pd.concat([d, d["x1"]], axis=1), "two columns 'x1'"),
    ],
)
def test_faulty_data_names_the_column(method, spoil, message):
    with pytest.raises(ValueError, match=message):
        LEARNERS[method](spoil(clean(method)))


@pytest.mark.parametrize("method", ["lstm", "policy", "pid"])
def test_a_constant_column_teaches_nothing(method):
    with pytest.raises(ValueError, match="'u1' is constant at 0.5"):
        LEARNERS[method](clean(method).assign(u1=0.5))


def test_an_estimator_cannot_bridge_a_gap_in_the_inputs():
    with pytest.raises(ValueError, match="'u1' is NaN at time 0.5"):
        LEARNERS["estimate"](with_cell(clean("estimate"), "u1", np.nan))
    with pytest.raises(ValueError, match="'time' is uneven: it goes from 0.475 to 0.525"):
        LEARNERS["estimate"](clean("estimate").drop(index=20))


def test_a_list_of_frames_and_the_record_of_a_run_are_data():
    runs = [run.drop(columns="run").set_index("time") for _, run in clean("policy").groupby("run")]
    assert np.ravel(LEARNERS["policy"](runs)) == pytest.approx(learned("policy"))
    wobbling = dmpc.FeedbackController(MODEL, lambda t, _: {"u1": np.sin(t) * np.cos(3 * t)})
    found = dmpc.learn_policy(dmpc.simulate(wobbling, 100).to_frame(), MODEL.x1, MODEL.u1)
    assert found.policy.iloc[0, 0] == pytest.approx((1 - np.sqrt(5)) / 2, abs=0.01)
    assert pyo.value(MODEL.x1[0]) == 0


def test_a_law_refuses_set_points_that_it_would_not_follow():
    m = linear([[-1, 1], [0, -1]], [[0], [1]], limit=1)
    with pytest.raises(ValueError, match="names 'x2.*', but the law controls 'x1"):
        dmpc.FeedbackController(m, dmpc.PID(m.x1, m.u1, P=-1), setpoints={"x2": 0.5})
    data = dmpc.excite(m, 30, 3, rows=10, start={"x1": (-1, 1), "x2": (-1, 1)})
    policy = dmpc.learn_policy(data, [m.x1, m.x2], m.u1)
    with pytest.raises(ValueError, match="setpoints= lacks 'x2.*', 'u1"):
        dmpc.FeedbackController(m, policy, setpoints={"x1": 0.5})
    whole = dmpc.FeedbackController(m, policy, setpoints=dict.fromkeys(["x1", "x2", "u1"], 0.5))
    assert dmpc.simulate(whole, 100)[m.x1].iloc[-1] == pytest.approx(0.5, abs=1e-3)


def test_a_law_that_returns_nothing_is_no_open_loop():
    with pytest.raises(TypeError, match="returned None"):
        dmpc.simulate(dmpc.FeedbackController(linear([[-1]], [[1]]), lambda t, y: None), 1)


def test_costs_over_unequal_durations_are_not_compared(caplog):
    controllers = [dmpc.FeedbackController(linear([[-1]], [[1]], [1], step=h)) for h in (0.1, 0.2)]
    assert np.isnan(dmpc.compare(controllers, 3).to_frame()["excess"].iloc[1])
    assert "unequal durations" in caplog.text
