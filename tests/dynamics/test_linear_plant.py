import control
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg, signal
from support import close, cost, reference, snapshot, solve

import pyomo_dmpc as dmpc
from dmpc_flowsheets import quadruple_tank, wood_berry

A, B, C = np.array([[-1, 0.5], [0.2, -2]]), np.array([[1, 0.3], [0, 1]]), np.array([[1, 0], [1, 1]])


def step_response(m, stepped=0):
    """Times by outputs."""
    for unit in m.unit.values():
        unit.del_component("u_held")
        for (number, _), variable in unit.u.items():
            variable.fix(float(number == stepped))
    solve(m, "dmpc.ipopt")
    outputs = {key: y.value for unit in m.unit.values() for key, y in unit.y.items()}
    return np.array([outputs[key] for key in sorted(outputs)]).reshape(-1, len(m.time)).T


@pytest.mark.parametrize(
    "system",
    [
        (A, B, C),
        dmpc.Linearization(A, B, C),
        signal.StateSpace(A, B, C, np.zeros((2, 2))),
        control.ss(A, B, C, 0),
        control.ss(A, B, C, 0).sample(0.5),
        control.tf(control.ss(A, B, C, 0)),
        control.tf(control.ss(A, B, C, 0).sample(0.5)),
    ],
    ids=range(7),
)
def test_every_form_has_the_exact_step_response(system):
    exact = [C @ np.linalg.solve(A, linalg.expm(A * k / 2) - np.eye(2)) @ B[:, 1] for k in range(7)]
    assert np.allclose(step_response(dmpc.linear_plant(system, 0.5, 6), 1), exact, atol=1e-7)


@pytest.mark.parametrize("delay", [0, 0.3, 1, 2.7])
def test_dead_times_need_not_be_whole_samples(delay):
    fractions = [[([4, 2], [3, 1])], [(5, 1)], [None]]
    m = dmpc.linear_plant(fractions, 1, 6, delays=np.full((3, 1), delay))
    since = np.arange(7) - delay
    exact = np.column_stack([2 + (4 / 3 - 2) * np.exp(-since / 3), 5 + 0 * since, 0 * since])
    assert np.allclose(step_response(m), exact * (since >= 0)[:, None], atol=1e-7)


def test_the_wood_berry_column_has_its_states_and_targets():
    m = wood_berry()
    assert len(m.terminal.P) == 18
    targets = m.unit["bottom"].u_target[0].value, m.unit["top"].u_target[1].value
    assert targets == pytest.approx((0.0765, 0.0518), abs=5e-5)


@pytest.mark.parametrize("feedback", [False, True])
def test_a_terminal_cost_is_that_of_the_time_after_the_horizon(feedback):
    short, long = (dmpc.linear_plant((A, B, C), 0.5, n, setpoint=[1, 2], R=0.1) for n in (3, 60))
    dmpc.add_terminal_cost(short, feedback=feedback)
    for unit in long.unit.values() if not feedback else ():
        unit.del_component("u_held")
        for (number, t), variable in unit.u.items():
            if t >= 1.5:
                variable.fix(unit.u_target[number].value)
    assert reference(short) == close(reference(long))


def test_a_terminal_cost_lets_a_nonlinear_plant_do_with_a_short_horizon():
    plain, m = quadruple_tank(30, 3), quadruple_tank(30, 3)
    block = dmpc.add_terminal_cost(m)
    assert block.steady_state["unit[0].lo[*]"] == close(m.unit[0].lo_target.value)
    costs = [
        dmpc.simulate(dmpc.Controller(x, solver="dmpc.cooperative"), 40).cost for x in (m, plain)
    ]
    assert costs[0] < 1.05 * 4.909 < costs[1]
    solve(m)
    assert cost(m) == close(reference(m))


@pytest.mark.parametrize("delays", [None, [[1, 2.5], [0, 0]]])
def test_two_inputs_of_one_level_share_its_integrator(delays):
    fractions = [[(0.01, [1, 0]), (-0.005, [1, 0])], [(2, [30, 1]), (5, [20, 1])]]
    m = dmpc.linear_plant(fractions, 5, 6, delays=delays, setpoint=[1, 0.5])
    assert [m.unit[i].u_target[i].value for i in (0, 1)] == close([1 / 24, 1 / 12])
    assert len(dmpc.add_terminal_cost(m).modes) == 1
    since = np.maximum(5 * np.arange(7) - (2.5 if delays else 0), 0)
    response = step_response(dmpc.linear_plant(fractions, 5, 6, delays=delays), 1)
    assert np.allclose(response[:, 0], -0.005 * since, atol=1e-8)


def test_set_points_of_a_controller_in_discrete_time():
    m = dmpc.linear_plant([[(2, [3, 1])]], 1, 8, delays=[[1.5]])
    run = dmpc.simulate(dmpc.Controller(m, solver="dmpc.ipopt", setpoints={m.unit[0].y: 3}), 30)
    assert [run[m.unit[0].y].iloc[-1], run[m.unit[0].u].iloc[-1]] == close([3, 1.5], rel=1e-4)


def test_a_target_beyond_a_shared_limit():
    m = dmpc.linear_plant((A, B, C), 0.5, 3, setpoint=[10, 20])
    m.total = pyo.Constraint(m.time, rule=lambda m, t: m.unit[0].u[0, t] + m.unit[1].u[1, t] <= 5)
    with pytest.raises(ValueError, match=r"violates 'total\[0\]'"):
        dmpc.add_terminal_cost(m)


def test_a_target_beyond_the_bounds_leaves_the_model_as_it_was():
    m = dmpc.linear_plant((A, B, C), 0.5, 3, setpoint=[10, 20])
    m.unit[0].u.setlb(0)
    before = snapshot(m)
    with pytest.raises(ValueError, match=r"'unit\[0\].u\[0,\*\]' at .* beyond its bound"):
        dmpc.add_terminal_cost(m)
    assert snapshot(m) == before
    assert not list(m.component_objects(pyo.Block, descend_into=False))[1:]


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        ([A, B], {}, "Give matrices as a tuple"),
        ((A, B[:1]), {}, "B has the shape"),
        ((A, B), {"delays": [[1]]}, "belongs to transfer functions"),
        ([[([1, 0, 0], [1, 1])]], {}, "from input 0 to output 0.*proper"),
        ([[(1, [1, 1])]], {"delays": [[-1]]}, "not negative"),
        (control.ss(A, B, C, 0, 0.1), {}, "sampled every 0.1"),
        ((A, B), {"subsystems": {"a": {"inputs": [0], "outputs": [0, 1]}}}, r"the inputs \[0\]"),
        ((A, B), {"Q": [1, 2, 3]}, "Q is .*or a list of 2"),
    ],
    ids=range(8),
)
def test_bad_input(system, options, message):
    with pytest.raises(ValueError, match=message):
        dmpc.linear_plant(system, 1, 5, **options)
