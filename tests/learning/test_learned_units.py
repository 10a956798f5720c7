"""LSTM units and decentralised Lyapunov MPC, against PyTorch and the oracle of the two reactors."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from learning_models import linear
from pyomo.dae import ContinuousSet

import pyomo_dmpc as dmpc
from dmpc_flowsheets import two_cstr

SAMPLE = Path(__file__).parents[1] / "data" / "learned-unit-version-1.json"
STEADY = np.array([1.953688, 401.8727] * 2)
STATES = [f"reactor[{j}].{name}[*]" for j in (1, 2) for name in "CT"]
P = np.array([[1060, 22], [22, 0.52]])


def rates(x, u):
    """Equation (23) of the paper."""
    made = 8.46e6 * np.exp(-5e4 / (8.314 * x[1::2])) * x[::2] ** 2
    mass = 5 * (u[::2] - x[::2]) + [0, 5 * (x[0] - x[2])] - made
    heat = 5 * (300 - x[1::2]) + [0, 5 * (x[1] - x[3])] + (1.15e4 * made + u[1::2]) / 231
    return np.column_stack([mass, heat]).ravel()


def euler(time, state, moves):
    x, u = np.array([state[name] for name in STATES]), np.array(list(moves.values()))
    for _ in range(100):
        x = x + 1e-4 * rates(x, u)
    return dict(zip(STATES, x, strict=True))


def indices(run):
    errors = run.to_frame()[STATES].to_numpy() - STEADY
    pairs = errors.reshape(-1, 2, 2)
    return np.sum((errors / STEADY) ** 2), np.sum((pairs @ P) * pairs, axis=2)


def sontag(x):
    moves = []
    for j in (0, 2):
        gradient = 2 * P @ (x - STEADY)[j : j + 2]
        p, q = gradient @ rates(x, np.array([4.0, 0, 4, 0]))[j : j + 2], gradient * [5, 1 / 231]
        push = -(p + np.sqrt(p**2 + (q @ q) ** 2)) / (q @ q) * q
        moves += [*(np.clip(push, [-3.5, -5e5], [3.5, 5e5]) + np.array([4, 0]))]
    return np.array(moves)


def test_two_reactors_with_first_principles():
    m = two_cstr(samples=2)
    assert [*m.reactor[1].clf.center] == pytest.approx(STEADY[:2], rel=1e-6)
    before = [(v.value, v.fixed) for v in m.component_data_objects(pyo.Var)]
    run = dmpc.simulate(dmpc.DecentralizedLyapunovMPC(m, 10, domain=380), 31, plant=euler)
    assert before == [(v.value, v.fixed) for v in m.component_data_objects(pyo.Var)]
    total, levels = indices(run)
    assert total == pytest.approx(2.9844, abs=5e-5)
    assert levels[7:].max() <= 12 < levels[6].max()
    assert set(run["flags"]) == {""}
    frame = run.to_frame()
    moves = frame[[f"reactor[{j}].{name}[*]" for j in (1, 2) for name in ("feed", "Q")]].to_numpy()
    assert moves[0] == pytest.approx([7.5, -5e5, 0.5, 5e5], rel=1e-4)
    for x, u, level in zip(frame[STATES].to_numpy()[:8], moves, levels, strict=False):
        gradients = 2 * (x - STEADY).reshape(2, 2) @ P
        ours, laws = (np.sum(gradients * rates(x, v).reshape(2, 2), axis=1) for v in (u, sontag(x)))
        assert np.all((ours <= laws + 1e-4 * np.abs(laws)) | (level <= 10))


def test_sontags_law_takes_over_from_a_failing_solver():
    controller = dmpc.DecentralizedLyapunovMPC(two_cstr(samples=1), 10, domain=300, max_iter=0)
    run = dmpc.simulate(controller, 31, plant=euler)
    assert run["flags"].iloc[0] == "outside, failed, sontag"
    assert indices(run)[0] == pytest.approx(11.45, abs=0.01)


def test_inside_the_level_the_plan_stays_inside():
    m = linear([[1]], [[1]], start=[0.9], limit=5, samples=1)
    m.objective.expr = dmpc.quadrature(m.time, lambda t: m.u1[t] ** 2)
    m.clf = dmpc.Lyapunov([m.x1], [m.u1])
    run = dmpc.simulate(dmpc.DecentralizedLyapunovMPC(m, level=1), 25)
    assert 0.99 < run["x1"].max() <= 1 + 1e-5


def test_one_subsystem_inside_its_level_is_centralised_control():
    m = linear([[0, 1], [1, 0]], [[0], [1]], start=[0.5, 0], limit=1, samples=8)
    m.clf = dmpc.Lyapunov([m.x1, m.x2], [m.u1])
    controllers = [dmpc.Controller(m, solver="dmpc.ipopt"), dmpc.DecentralizedLyapunovMPC(m, 100)]
    assert dmpc.compare(controllers, 5).to_frame()["excess"].iloc[1] == pytest.approx(0, abs=1e-6)


def test_a_subsystem_sees_the_others_frozen():
    m = linear([[-1, 2], [0, -1]], np.eye(2), start=[0.5, 0.3], samples=4)
    m.first, m.second = dmpc.Lyapunov([m.x1], [m.u1]), dmpc.Lyapunov([m.x2], [m.u2])
    alone = linear([[-1, 2], [0, 0]], [[1], [0]], start=[0.5, 0.3], samples=4)
    expected = dmpc.Controller(alone, solver="dmpc.ipopt").step({"x1": 0.5, "x2": 0.3})["u1"]
    moves = dmpc.DecentralizedLyapunovMPC(m, 100).step({"x1": 0.5, "x2": 0.3})
    assert moves["u1"] == pytest.approx(expected, rel=1e-6)
    m.both = dmpc.Lyapunov([m.x1, m.x2], [m.u1])
    with pytest.raises(ValueError, match="'x1.*' is in two Lyapunov functions"):
        dmpc.DecentralizedLyapunovMPC(m, 100)


def test_two_reactors_with_networks_that_we_train():
    m = two_cstr(samples=2, steps=5)
    first, second = m.reactor.values()
    data = dmpc.excite(m, 3000, 1, rows=5, start={first.clf: 392, second.clf: 392})
    units = {
        j: dmpc.train_lstm(data, [b.C, b.T], [b.feed, b.Q], upstream, sample_time=0.01, epochs=40)
        for j, b, upstream in ((1, first, None), (2, second, [first.C, first.T]))
    }
    controller = dmpc.DecentralizedLyapunovMPC(two_cstr(2, 5, learned=units), 10)
    run = dmpc.simulate(controller, 31, plant=m)
    total, levels = indices(run)
    assert total == pytest.approx(2.9844, rel=0.06)
    assert levels[10:].max() <= 12 and levels.max() <= 380
    assert set(run["flags"]) == {""}


def timed(samples, length, method="dae.collocation", **options):
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, samples * length))
    pyo.TransformationFactory(method).apply_to(m, **{"nfe": samples} | options)
    m.unit = pyo.Block()
    return m


@pytest.mark.parametrize(("layers", "bias", "increments"), [(1, True, False), (2, False, True)])
def test_an_embedded_network_equals_pytorch(layers, bias, increments):
    import torch

    torch.manual_seed(0)
    lstm, head = torch.nn.LSTM(4, 5, layers, bias=bias), torch.nn.Linear(5, 2, bias=bias)
    mean, scale = torch.tensor([1.0, 300, 0, 2]), torch.tensor([1.0, 20, 2, 1])
    scalings = {"feature_mean": mean, "feature_scale": scale, "output_scale": [0.5, 3]}
    scalings["output_mean"] = 0 if increments else mean[:2]
    unit = dmpc.LearnedUnit.from_torch(
        lstm, head, ["c", "T"], "q", "w", sample_time=2, steps=4, increments=increments, **scalings
    )
    m = timed(3, 2, "dae.finite_difference", nfe=12)
    unit.embed(m.unit)
    m.unit.c[0].value, m.unit.T[0].value = x = [0.7, 310.0]
    for t in m.time:
        m.unit.q[t].fix(np.ceil(t / 2))
        m.unit.w[t].fix(t)
    m.cost = pyo.Objective(expr=0)
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    for k in range(3):
        features = ((torch.tensor([*x, k + 1, 2 * k]) - mean) / scale).double()
        outputs = head.double()(lstm.double()(features.repeat(4, 1))[0]).detach().numpy()
        expected = outputs * [0.5, 3] + (x if increments else [1, 300])
        predicted = unit.predict(dict(zip("cTqw", [*x, k + 1, 2 * k], strict=True)))
        assert predicted.to_numpy() == pytest.approx(expected, abs=1e-6)
        embedded = [[v[t].value for v in (m.unit.c, m.unit.T)] for t in 2 * k + predicted.index]
        assert np.array(embedded) == pytest.approx(expected, abs=1e-6)
        x = expected[-1].tolist()


def beside_a_tank():
    """The saved unit, which is level' = flow - level, feeds a tank on a collocation grid."""
    m = timed(4, 0.5, ncp=2)
    dmpc.LearnedUnit.load(SAMPLE).embed(m.unit)
    m.tank = pyo.Block()
    m.tank.level, m.unit.level[0].value = pyo.Var(m.time, initialize=0), 0
    m.tank.level[0].fix()
    after = dict(zip(m.time, list(m.time)[1:], strict=False))
    m.tank.balance = pyo.Constraint(
        list(after),
        rule=lambda b, t: b.level[after[t]] == b.level[t] + (after[t] - t) * m.unit.level[t],
    )
    m.unit.flow.setlb(-1)
    m.unit.flow.setub(1)
    dmpc.hold_input(m.unit.flow)
    m.cost = pyo.Objective(
        expr=dmpc.quadrature(m.time, lambda t: (m.tank.level[t] - 0.5) ** 2 + m.unit.flow[t] ** 2)
    )
    return m


@pytest.mark.parametrize("solver", ["ipopt", "ellada", "admm", "newton", "cooperative"])
def test_a_learned_unit_stands_beside_first_principles(solver):
    m, reference = beside_a_tank(), beside_a_tank()
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(reference))
    pyo.assert_optimal_termination(pyo.SolverFactory(f"dmpc.{solver}").solve(m))
    assert pyo.value(m.cost) == pytest.approx(pyo.value(reference.cost), rel=1e-5)


def test_one_network_serves_several_units_in_closed_loop():
    m, unit = timed(4, 0.5, ncp=2), dmpc.LearnedUnit.load(SAMPLE)
    m.other = pyo.Block()
    for block in (m.unit, m.other):
        unit.embed(block)
        block.level[0].value = 0.5
        dmpc.hold_input(block.flow)
    m.cost = pyo.Objective(
        expr=sum((m.unit.level[t] - 0.2) ** 2 + (m.other.level[t] + 0.3) ** 2 for t in m.time)
    )
    last = dmpc.simulate(dmpc.Controller(m), 6).to_frame().iloc[-1]
    assert [last["unit.level[*]"], last["other.flow[*]"]] == pytest.approx([0.2, -0.3], abs=0.02)


def test_version_1_loads_without_pytorch_and_saves_the_same(tmp_path):
    script = (
        "import sys, pyomo_dmpc as dmpc;"
        "unit = dmpc.LearnedUnit.load(sys.argv[1]); unit.save(sys.argv[2]);"
        "print(unit.predict({'level': 0.5, 'flow': -0.2}).iloc[-1, 0]);"
        "assert 'torch' not in sys.modules"
    )
    command = [sys.executable, "-c", script, SAMPLE, tmp_path / "again.json"]
    level = float(subprocess.run(command, capture_output=True, check=True).stdout)
    assert level == pytest.approx(-0.2 + 0.7 * np.exp(-0.5), abs=5e-3)
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(SAMPLE.read_text())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2"),
        ({"format": "other"}, 'lacks "format"'),
        ({"layers": []}, '"recurrent" is missing'),
        ({"head": [[1.0]]}, '"head" has the shape'),
        ({"offset": [float("nan")]}, '"offset" holds NaN'),
        ({"inputs": ["level"]}, "each name one role"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, change, message):
    (tmp_path / "unit.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(ValueError, match=f"unit.json.*{message}"):
        dmpc.LearnedUnit.load(tmp_path / "unit.json")


def test_a_grid_that_does_not_fit_leaves_the_block_empty():
    m = timed(3, 0.4)
    with pytest.raises(ValueError, match="No finite element of 'time' ends at 0.5"):
        dmpc.LearnedUnit.load(SAMPLE).embed(m.unit)
    assert not list(m.unit.component_objects())


def test_variables_can_be_mapped():
    m = timed(2, 0.5)
    m.h, m.q = pyo.Var([1, 2], m.time, initialize=1), pyo.Param(initialize=0, mutable=True)
    m.h[2, 0].fix()
    dmpc.LearnedUnit.load(SAMPLE).embed(m.unit, variables={"level": m.h[2, :], "flow": m.q})
    pyo.SolverFactory("dmpc.ipopt").solve(m)
    assert m.h[2, 1].value == pytest.approx(np.exp(-1), abs=0.01)


def test_training_repeats_and_ends_with_the_modelling_error_test(caplog):
    import torch

    data = dmpc.excite(linear([[-1]], [[1]], limit=1), 200, 1, start={"x1": (-1, 1)})
    state = torch.get_rng_state()
    unit, again = (dmpc.train_lstm(data, "x1", "u1", hidden=3, gamma=0.5) for _ in range(2))
    assert torch.equal(state, torch.get_rng_state())
    pd.testing.assert_frame_equal(unit.history, again.history)
    assert len(unit.history) < 100 and not caplog.records
    rows = data.to_numpy()[:, 2:].reshape(-1, 2, 2)
    errors = [unit.predict({"x1": x, "u1": u}).iloc[0, 0] - y for (x, u), (y, _) in rows]
    ratios = np.abs(errors) / 0.1 / np.abs(rows[:, 0, 0])
    assert np.mean(ratios <= unit.modeling_error(data) * (1 + 1e-9)) == pytest.approx(
        0.95, abs=0.01
    )
    dmpc.train_lstm(data, "x1", "u1", epochs=1, gamma=1e-6)
    assert "fails the modelling-error test" in caplog.text
    noise = data.assign(u1=np.random.default_rng(1).normal(size=len(data)))
    dmpc.train_lstm(noise, "x1[*]", "u1", epochs=3)
    assert "variance unexplained" in caplog.text


def lone_unit(hold=0.5, method="dae.collocation", **options):
    m = timed(4, 0.5, method, nfe=8, **options)
    dmpc.LearnedUnit.load(SAMPLE).embed(m.unit)
    m.unit.level[0].value = 0
    dmpc.hold_input(m.unit.flow, hold)
    level, flow = m.unit.level, m.unit.flow
    m.cost = pyo.Objective(
        expr=dmpc.quadrature(m.time, lambda t: (level[t] - 0.4) ** 2 + flow[t] ** 2)
    )
    return m


def test_each_move_within_a_sample_has_its_effect():
    slow, fast = lone_unit(), lone_unit(hold=0.25)
    for m in (slow, fast):
        pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    assert fast.unit.flow[0.25].value == pytest.approx(slow.unit.flow[0.25].value, rel=1e-5)


@pytest.mark.parametrize("scheme", [None, "BACKWARD", "FORWARD"])
def test_set_points_are_reached_under_any_scheme(scheme):
    m = lone_unit(0.5, "dae.finite_difference", scheme=scheme) if scheme else lone_unit()
    run = dmpc.simulate(dmpc.Controller(m, solver="dmpc.ipopt", setpoints={"unit.level": 0.3}), 15)
    assert set(run["flags"]) == {""}
    assert run["unit.level"].iloc[-1] == pytest.approx(0.3, abs=2e-3)


def test_what_needs_derivatives_says_that_the_unit_is_learned():
    with pytest.raises(ValueError, match="'unit' is a learned unit"):
        dmpc.excite(lone_unit(), 1, 1, amplitude=1)


def test_scalings_are_read_by_their_labels():
    import torch

    torch.manual_seed(0)
    parts = torch.nn.LSTM(2, 3), torch.nn.Linear(3, 1), "x", "u"
    first, *others = (
        dmpc.LearnedUnit.from_torch(*parts, sample_time=1, feature_mean=mean).predict(
            {"x": 1, "u": 2}
        )
        for mean in ([3, 4], {"u": 4, "x": 3}, pd.Series({"time": 9, "u": 4, "x": 3}))
    )
    assert all(first.equals(other) for other in others)


def test_misleading_data_is_named(caplog):
    data = dmpc.excite(linear([[-1]], [[1]], limit=1), 1, 900, rows=2)
    with pytest.raises(ValueError, match="'u1.*' changes within nearly every 3 rows"):
        dmpc.train_lstm(data, "x1", "u1", sample_time=0.15)
    with pytest.raises(ValueError, match="center lacks 'hot'"):
        dmpc.train_lstm(data.assign(hot=data["x1[*]"] + 300), "hot", "u1", gamma=1)
    assert "jumps" not in caplog.text
    data.loc[100, "x1[*]"] = -9999
    dmpc.train_lstm(data, "x1", "u1", epochs=1)
    assert "'x1[*]' jumps to -9999 in row 100" in caplog.text


def test_decentralised_control_refuses_what_it_would_ignore():
    m = two_cstr(1, 1)
    with pytest.raises(TypeError, match="rate_limit= is an option of Controller"):
        dmpc.DecentralizedLyapunovMPC(m, 10, rate_limit=1)
    with pytest.raises(ValueError, match=r"'reactor\[2\].feed.*' is in none of the Lyapunov"):
        dmpc.DecentralizedLyapunovMPC(m, 10, m.reactor[1].clf)
