"""The simulated plant, against closed forms and SciPy's integrator."""

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import discretise, lag
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from support import decompose, snapshot

import pyomo_dmpc as dmpc
from dmpc_flowsheets import cstr_train, quadruple_tank, reactor_separator


def loop(m, steps=4, plant=None, **scenario):
    return dmpc.simulate(dmpc.Controller(m, solver="dmpc.ipopt"), steps, plant, **scenario)


def assert_lags(run, gain=1.0, feed=0.0, atol=1e-8):
    x, u = run["x"].to_numpy(), run["u"].to_numpy()
    level = gain * u + feed
    np.testing.assert_allclose(x[1:], (level + (x - level) / np.e)[:-1], atol=atol)
    assert np.ptp(x) > 0.1


def test_the_plant_follows_the_published_equations():
    controller = dmpc.Controller(quadruple_tank(), solver="dmpc.ipopt")
    frame = dmpc.simulate(controller, steps=4).to_frame()
    levels = frame[["unit[0].lo[*]", "unit[1].lo[*]", "unit[1].up[*]", "unit[0].up[*]"]].to_numpy()

    def tanks(_, h, v1, v2):
        q1, q2, q3, q4 = [3.145, 2.525, 3.145, 2.525] * np.sqrt(h)
        net = [q3 - q1 + 0.43 * 3.14 * v1, q4 - q2 + 0.34 * 3.29 * v2]
        return np.array([*net, 0.66 * 3.29 * v2 - q3, 0.57 * 3.14 * v1 - q4]) / [28, 32, 28, 32]

    for k, moves in enumerate(frame[["unit[0].v[*]", "unit[1].v[*]"]].to_numpy()[:-1]):
        exact = solve_ivp(tanks, (0, 10), levels[k], args=tuple(moves), rtol=1e-10).y[:, -1]
        np.testing.assert_allclose(levels[k + 1], exact, atol=1e-7)


@pytest.mark.parametrize("scheme", ["LAGRANGE-RADAU", "LAGRANGE-LEGENDRE", "BACKWARD", "FORWARD"])
def test_the_plant_is_exact_whatever_the_discretisation(scheme):
    run = loop(lag(scheme, input_weight=0.1), watch=["y"])
    assert_lags(run)
    np.testing.assert_allclose(run["y"], run["x"] ** 2, atol=1e-8)


def test_a_sample_of_two_elements():
    m = lag(input_weight=0.1)
    run = dmpc.simulate(dmpc.Controller(m, [m.u], sample_time=2), 3)
    x, u = run["x"].to_numpy(), run["u"].to_numpy()
    np.testing.assert_allclose(x[1:], (u + (x - u) / np.e**2)[:-1], atol=1e-8)


def test_mismatch_reaches_the_plant_only():
    m = lag()
    before = snapshot(m)
    run = loop(m, 6, mismatch={"gain": 1.3, m.feed: {3: 0.5}}, start={m.x: -1})
    assert_lags(run, gain=1.3, feed=np.repeat([0, 0.5], 3))
    assert run["x"][0] == -1
    assert snapshot(m) == before


def test_data_that_varies_within_a_sample():
    run = loop(lag(), mismatch={"feed": lambda t: 0.3 * t})
    x, u, t = run["x"].to_numpy(), run["u"].to_numpy(), np.arange(4)
    exact = u + 0.3 * t + (x - u - 0.3 * (t - 1)) / np.e
    np.testing.assert_allclose(x[1:], exact[:-1], atol=1e-5)


def test_an_index_two_model_gets_finer_collocation(tmp_path):
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 8))
    m.x, m.u, m.twin, m.force = (pyo.Var(m.time, initialize=0) for _ in range(4))
    m.dx, m.dtwin = DerivativeVar(m.x), DerivativeVar(m.twin)
    m.ode = pyo.Constraint(m.time, rule=lambda m, t: m.dx[t] == 2 * (m.u[t] - m.x[t]) - m.force[t])
    m.pulled = pyo.Constraint(m.time, rule=lambda m, t: m.dtwin[t] == m.force[t])
    m.rigid = pyo.Constraint(m.time, rule=lambda m, t: m.twin[t] == m.x[t])
    discretise(m, "BACKWARD", 8)
    m.x[0].fix()
    dmpc.hold_input(m.u)
    m.cost = pyo.Objective(expr=dmpc.quadrature(m.time, lambda t: (m.x[t] - 1) ** 2 + m.u[t] ** 2))
    run = loop(m)
    assert_lags(run)
    assert "finer Radau collocation" in run.report(tmp_path / "run.html").read_text("utf-8")


def test_a_delay_is_simulated_by_the_models_own_equations(tmp_path):
    m = lag("BACKWARD")
    for t in list(m.time)[1:]:
        m.ode[t].set_value(m.dx[t] == m.u[t] - m.x[t - 1] / 2)
    run = loop(m)
    x, u = run["x"].to_numpy(), run["u"].to_numpy()
    np.testing.assert_allclose(x[1:], (x / 2 + u)[:-1], atol=1e-9)
    assert "links different times" in run.report(tmp_path / "run.html").read_text("utf-8")


def test_an_external_function_in_the_dynamics():
    m = lag(input_weight=0.1)
    m.same = pyo.ExternalFunction(fgh=lambda args, fgh, fixed: (args[0], [1.0], [0.0]))
    for t, row in m.ode.items():
        row.set_value(m.dx[t] == m.u[t] - m.same(m.x[t]))
    assert_lags(loop(m))


def test_a_heated_rod():
    m = pyo.ConcreteModel()
    m.time, m.z = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, 1))
    m.T, m.u = pyo.Var(m.time, m.z, initialize=0), pyo.Var(m.time, initialize=0, bounds=(0, 2))
    m.dT, m.d2T = DerivativeVar(m.T, wrt=m.time), DerivativeVar(m.T, wrt=(m.z, m.z))
    m.heat = pyo.Constraint(
        m.time,
        m.z,
        rule=lambda m, t, z: m.dT[t, z] == m.d2T[t, z] if 0 < z < 1 else m.T[t, z] == m.u[t] * z,
    )
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=4, scheme="CENTRAL")
    discretise(m, "BACKWARD", 10)
    for z in (0.25, 0.5, 0.75):
        m.T[0, z].fix()
    dmpc.hold_input(m.u)
    m.cost = pyo.Objective(expr=dmpc.quadrature(m.time, lambda t: (m.T[t, 0.5] - 0.7) ** 2))
    run = loop(m, 2)
    heated = lambda _, T: 16 * np.diff([0, *T, run["u"][0]], 2)  # noqa: E731
    exact = solve_ivp(heated, (0, 0.1), np.zeros(3), rtol=1e-10, atol=1e-12).y[:, -1]
    assert [run[f"T[*,{z}]"][0.1] for z in (0.25, 0.5, 0.75)] == pytest.approx(exact, abs=1e-7)


def test_a_function_as_the_plant():
    m = lag(input_weight=0.1)

    def plant(time, state, moves):
        return {m.x: moves[m.u] + (state[m.x] - moves[m.u]) / np.e}

    run, expected = loop(m, plant=plant), loop(m)
    assert run["x"].tolist() == pytest.approx(expected["x"].tolist())
    assert run.cost == pytest.approx(expected.cost)
    with pytest.raises(ValueError, match=r"returned no 'x\[\*\]'"):
        loop(m, plant=lambda *_: {"z": 1})


def test_a_plant_model_without_an_objective_is_priced_by_the_controllers():
    plant = lag()
    plant.del_component("objective")
    assert loop(lag(), plant=plant).cost == pytest.approx(loop(lag()).cost)


def test_noise_is_seeded():
    first, again, other = (loop(lag(), 60, noise={"x": 0.1}, seed=seed) for seed in (1, 1, 2))
    assert first["u"].equals(again["u"])
    assert not first["u"].equals(other["u"])
    assert (first["x measured"] - first["x"]).std() == pytest.approx(0.1, rel=0.25)
    assert_lags(first)


def test_a_plant_that_cannot_go_on_keeps_its_steps(caplog):
    m = quadruple_tank(100, 10)
    run = loop(m, 9, mismatch={"unit[0].pump_gain": {30: -10}})
    assert "cannot be simulated beyond time 30" in run.stopped
    assert len(run.to_frame()) == 3
    assert "keeps its 3 steps" in caplog.text


def test_a_forgotten_input_is_named():
    m = quadruple_tank(100, 10)
    with pytest.raises(ValueError, match=r"Perhaps 'unit\[1\].v\[\*\]'"):
        dmpc.simulate(dmpc.Controller(m, [m.unit[0].v]))


def test_a_steady_start_is_switched_to_measured_states():
    m = lag(input_weight=0.1)
    m.x[0].unfix()
    m.dx[0].fix(0)
    m.feed.fix(0.25)
    before = snapshot(m)
    run = loop(m)
    assert run["x"][0] == pytest.approx(0.25)
    assert_lags(run, feed=0.25)
    assert snapshot(m) == before


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.slow
def test_the_cstr_train_tracks_a_set_point_change(split):
    m = cstr_train(3)
    if split:
        decompose(m)
    before = snapshot(m)
    run = dmpc.simulate(dmpc.Controller(m, schedule={"fs.target[1]": {24: 312}}), 24)
    frame = run.to_frame()
    assert frame["optimal"].all()
    assert (frame["flags"] == "").all()
    temperatures = np.array([run[m.fs.cstr[i].outlet.temperature] for i in range(3)]).T
    # The cost on the duties leaves an offset of a fraction of a kelvin.
    assert temperatures[11] == pytest.approx([310, 314, 318], abs=0.3)
    assert temperatures[-1] == pytest.approx([310, 312, 318], abs=0.3)
    assert snapshot(m) == before


@pytest.mark.slow
def test_a_train_rides_the_bound_of_its_property_package():
    m = cstr_train(5, simulated=True)
    outlet = m.fs.cstr[4].outlet.temperature
    run = dmpc.simulate(dmpc.Controller(m), 7, watch=[outlet])
    assert run["optimal"].all()
    assert run["rounds"].max() <= 20
    assert run[outlet].iloc[-1] == pytest.approx(outlet[0].ub, abs=0.05)


def test_the_reactor_separator_gives_the_published_indices():
    """The moves are replayed through the published equations, written here from scratch."""
    units, states = ("reactor1", "reactor2", "separator"), ("V", "T", "xA", "xB")
    inputs = [f"{u}.{label}" for u in units[:2] for label in ("feed", "outflow", "Q")]
    inputs += [f"separator.{label}" for label in ("product", "recycle", "Q")]
    steady_inputs = np.array([5.04, 22.04, 715.3, 5.04, 27.08, 579.8, 9.74, 17, 568.7])
    steady = [1, 432.388631, 0, 0.448167, 0.5, 427.066225, 0, 0.438312, 1, 432.066401, 0, 0.670013]

    def reactor(state, inlet, inflow, feed, outflow, heat):
        V, T, a, b = state
        first, second = 9.97e6 * np.exp(-5e4 / 8.314 / T) * a, 9e6 * np.exp(-6e4 / 8.314 / T) * b
        made = [heat / 4.2 / V + 2.79 / 4.2 * (60 * first + 70 * second), -first, first - second]
        mixed = feed * ([359.1, 1, 0] - state[1:]) + inflow * (inlet - state[1:])
        return [feed + inflow - outflow, *(mixed / V + made)]

    def rates(_, x, u):
        one, two, three = x[:12].reshape(3, 4)
        top = np.array([5, 1]) * three[2:] / (0.5 + 4.5 * three[2] + 0.5 * three[3])
        change = u[4] * (two[1:] - three[1:]) + [u[8] / 4.2, *(1.02 * u[7] * (three[2:] - top))]
        return [
            *reactor(one, np.array([three[1], *top]), u[7], *u[:3]),
            *reactor(two, one[1:], u[1], *u[3:6]),
            u[4] - 1.02 * u[7] - u[6],
            *(change / three[0]),
            np.tile([1e3, 10, 0, 1e3], 3) @ (x[:12] - steady) ** 2,
        ]

    def indices(solver):
        run = dmpc.simulate(dmpc.Controller(reactor_separator(), solver=solver), 80)
        assert run["optimal"].all()
        # The derivatives die away near the set point, which must not slow the solves.
        assert run["rounds"].max() < 25
        moves = np.array([run[name] for name in inputs]).T
        path = np.array([run[f"{unit}.{state}"] for unit in units for state in states]).T
        x = np.append(path[0], 0)
        for recorded, u in zip(path, moves, strict=True):
            np.testing.assert_allclose(recorded, x[:12], rtol=1e-6)
            x = solve_ivp(rates, (0, 0.025), x, args=(u,), rtol=1e-10, atol=1e-12).y[:, -1]
        return x[-1], 0.025 * np.sum((moves - steady_inputs) ** 2 * np.tile([100, 100, 1e3], 3))

    central = indices("dmpc.ipopt")
    assert central == pytest.approx((4132.8, 1411.5), rel=1e-2)
    assert indices("dmpc.ellada") == pytest.approx(central, rel=1e-3)
