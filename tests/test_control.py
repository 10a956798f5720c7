import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.linalg import solve_discrete_are
from support import decompose
from test_patterns import lags

import pyomo_dmpc as dmpc
from dmpc_flowsheets import cstr_train, quadruple_tank, reactor_separator


def values(m):
    return [variable.value for variable in m.component_data_objects(pyo.Var)]


def test_the_distributed_closed_loop_matches_the_centralised_one():
    m = quadruple_tank()
    decompose(m)
    before, inputs = values(m), [m.unit[0].v, m.unit[1].v]
    run = dmpc.simulate(dmpc.Controller(m, inputs=inputs, sample_time=10), steps=60)
    central = dmpc.simulate(dmpc.Controller(quadruple_tank(), solver="dmpc.ipopt"), steps=60)
    frame = run.to_frame()
    assert frame["optimal"].all()
    assert run.cost == pytest.approx(central.cost, rel=1e-6)
    assert frame["unit[0].lo[*]"].iloc[-1] == pytest.approx(12.44, abs=0.02)
    assert len(run.step_times) == 60
    assert values(m) == before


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
        np.testing.assert_allclose(levels[k + 1], exact, atol=2e-4)


def double_integrator(gain=1.0):
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 20))
    m.mass, m.motor = pyo.Block(), pyo.Block()
    m.mass.x, m.motor.x = pyo.Var(m.time, initialize=1), pyo.Var(m.time, initialize=0)
    m.motor.u = pyo.Var(m.time, initialize=0)
    m.mass.dx, m.motor.dx = DerivativeVar(m.mass.x), DerivativeVar(m.motor.x)
    m.mass.ode = pyo.Constraint(m.time, rule=lambda b, t: b.dx[t] == m.motor.x[t])
    m.motor.ode = pyo.Constraint(m.time, rule=lambda b, t: b.dx[t] == gain * b.u[t])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=40, scheme="FORWARD")
    m.mass.x[0].fix()
    m.motor.x[0].fix()
    stage = lambda t: m.mass.x[t] ** 2 + m.motor.x[t] ** 2 + m.motor.u[t] ** 2  # noqa: E731
    m.objective = pyo.Objective(expr=dmpc.quadrature(m.time, stage))
    return m


A, B = np.array([[1, 0.5], [0, 1]]), np.array([[0], [0.5]])
RICCATI = solve_discrete_are(A, B, 0.5 * np.eye(2), 0.5)
GAIN = np.linalg.solve(0.5 + B.T @ RICCATI @ B, B.T @ RICCATI @ A)[0]


@pytest.mark.parametrize("solver", ["dmpc.ellada", "dmpc.admm", "dmpc.ipopt", "pounce"])
def test_a_linear_plant_gets_the_lqr_law_and_its_cost(solver):
    m = double_integrator()
    controller = dmpc.Controller(m, inputs=[m.motor.u], solver=solver)
    assert dmpc.simulate(controller, steps=30).cost == pytest.approx(RICCATI[0, 0], rel=1e-5)
    moves = controller.step({"mass.x[*]": 2, m.motor.x: -1})
    assert moves == {"motor.u[*]": pytest.approx(-GAIN @ [2, -1], abs=1e-5)}
    assert moves[m.motor.u] == moves[m.motor.u[:]] == moves["motor.u"]


def test_a_missing_measurement_is_predicted():
    m = double_integrator()
    controller = dmpc.Controller(m, inputs=m.motor.u[:])
    (first,) = controller.step().values()
    (second,) = controller.step({m.mass.x[:]: 3}).values()
    assert second == pytest.approx(-GAIN @ [3, 0.5 * first], abs=1e-5)


def test_a_different_plant():
    m = double_integrator()
    run = dmpc.simulate(dmpc.Controller(m, ["motor.u"]), steps=2, plant=double_integrator(gain=3))
    assert run.to_frame()["motor.x[*]"].tolist() == pytest.approx([0, -1.5 * GAIN[0]], abs=1e-5)


def test_the_default_plant_sees_a_changed_param():
    m = double_integrator()
    m.wind = pyo.Param(initialize=0, mutable=True)
    for t, row in m.mass.ode.items():
        row.set_value(m.mass.dx[t] == m.motor.x[t] + m.wind)
    controller = dmpc.Controller(m, [m.motor.u])
    frame = dmpc.simulate(controller, 3, callback=lambda _: m.wind.set_value(4)).to_frame()
    drift = frame["mass.x[*]"].diff().shift(-1) / 0.5 - frame["motor.x[*]"]
    assert drift.tolist()[:2] == pytest.approx([0, 4], abs=1e-7)


def test_inputs_are_held_over_the_sample_for_the_step_only():
    m = lags(expand=None)
    m.lag[1].u.setlb(-5)
    moves = dmpc.Controller(m, [m.lag[:].u], sample_time=1).step()
    first = [m.lag[1].u[t].value for t in m.time if t <= 1]
    assert first == pytest.approx([moves["lag[1].u[*]"]] * 7)
    assert abs(m.lag[1].u[2].value - first[0]) > 1e-2
    assert m.component("dmpc_inputs") is None


def test_a_failed_step_continues_the_plan_within_the_bounds():
    m = quadruple_tank()
    controller = dmpc.Controller(m)
    controller.step()
    planned = m.unit[1].v[20].value
    m.unit[0].v.setub(2.6)
    m.unit[1].impossible = pyo.Constraint(expr=m.unit[1].v[50] >= 9)
    moves = controller.step()
    assert not pyo.check_optimal_termination(controller.results)
    assert list(moves.values()) == [2.6, planned]


def test_a_control_law_among_the_rows_does_not_bind_the_plant():
    m = reactor_separator()
    volume = dmpc.simulate(dmpc.Controller(m), steps=3).to_frame()["reactor1.V[*]"]
    assert volume.tolist() == pytest.approx(1 - 0.3 * 0.75 ** np.arange(3), abs=1e-5)


def test_the_controllers_errors():
    m = lags()
    m.size = pyo.Var()
    for arguments, message in [
        ({}, "has no inputs to move"),
        ({"inputs": ["lag[3].u"]}, r"'lag\[3\].u' is not a variable of model"),
        ({"inputs": [lags().lag[1].u]}, "is not a variable of model"),
        ({"inputs": [m.lag[1].u, m.size]}, "cannot be told from the input 'size'"),
        ({"inputs": [m.lag[1].u], "sample_time": 0.7}, "No finite element of 'time' ends at 0.7"),
        ({"inputs": [m.lag[1].u], "solver": "dmpc.elada"}, "Did you mean 'dmpc.ellada'"),
        ({"inputs": [m.lag[1].u], "tool": 1}, "Did you mean 'tol'"),
    ]:
        with pytest.raises(ValueError, match=message):
            dmpc.Controller(m, **arguments)
    controller = dmpc.Controller(m, [m.lag[1].u])
    with pytest.raises(ValueError, match=r"not a state.*'lag\[1\].x\[\*\]', 'lag\[2\].x\[\*\]'"):
        controller.step({"lag[1].feed[*]": 1})
    with pytest.raises(ValueError, match=r"measurement of 'lag\[1\].x\[\*\]' is 'high'"):
        controller.step({"lag[1].x[*]": "high"})
    with pytest.raises(ValueError, match="it fixes the derivatives"):
        dmpc.Controller(cstr_train(1))
