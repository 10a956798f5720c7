import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from dynamic_models import GAIN, RICCATI, A, B, double_integrator, lag, lags
from pyomo.contrib import mpc
from scipy.optimize import LinearConstraint, minimize
from support import decompose, snapshot

import pyomo_dmpc as dmpc
from dmpc_flowsheets import quadruple_tank, reactor_separator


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


@pytest.mark.parametrize("solver", ["dmpc.ellada", "dmpc.admm", "dmpc.ipopt", "pounce"])
def test_a_linear_plant_gets_the_lqr_law_and_its_cost(solver):
    m = double_integrator()
    controller = dmpc.Controller(m, inputs=[m.motor.u], solver=solver)

    def euler(_, state, moves):
        x = A @ [state[m.mass.x], state[m.motor.x]] + B[:, 0] * moves[m.motor.u]
        return {m.mass.x: x[0], m.motor.x: x[1]}

    assert dmpc.simulate(controller, 30, euler).cost == pytest.approx(RICCATI[0, 0], rel=1e-5)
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
    drift -= frame["motor.u[*]"] * 0.5 / 2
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
    assert moves.flags == ("missing unit[0].lo[*]", *moves.flags[1:4], "failed")


def test_a_control_law_among_the_rows_does_not_bind_the_plant():
    m = reactor_separator()
    volume = dmpc.simulate(dmpc.Controller(m), steps=3).to_frame()["reactor1.V[*]"]
    assert volume.tolist() == pytest.approx(1 - 0.3 * 0.75 ** np.arange(3), abs=1e-5)


@pytest.mark.parametrize("scheme", ["radau", "legendre", "backward", "forward"])
@pytest.mark.parametrize("by_equation", [False, True])
def test_a_forgotten_initial_condition_is_named(scheme, by_equation, caplog):
    m = lags(scheme)
    dmpc.Controller(m, inputs=[m.lag[:].u[:]])
    assert not caplog.records
    m.lag[2].x[0].unfix()
    if by_equation:
        m.start = pyo.Constraint(expr=m.lag[2].x[0] == 3)
    dmpc.Controller(m, inputs=[m.lag[:].u[:]])
    assert ("The initial value 'lag[2].x[0]' is not fixed" in caplog.text) != by_equation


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
    assert "missing lag[1].x[*]" in controller.step({"lag[1].x[*]": "high"}).flags


def first_move_by_slsqp(x0, previous, weight, rate):
    """The lag's problem by single shooting: x+ = (x + u) / 2 under backward Euler."""

    def cost(u):
        x, total = x0, weight * np.sum(np.diff(u, prepend=previous) ** 2)
        for move in u:
            x = (x + move) / 2
            total += (x - 1) ** 2
        return total

    steps, offset = np.eye(8) - np.eye(8, k=-1), np.eye(8)[0] * previous
    limits = LinearConstraint(steps, offset - rate, offset + rate)
    return minimize(cost, np.zeros(8), method="SLSQP", constraints=limits, tol=1e-14).x[0]


@pytest.mark.parametrize("solver", ["dmpc.ellada", "dmpc.newton", "dmpc.ipopt", "pounce"])
@pytest.mark.parametrize(("weight", "rate"), [(2, 50), (0, 0.3), (0.5, 0.45)])
def test_move_penalties_and_rate_limits(solver, weight, rate):
    m = lag("BACKWARD")
    controller = dmpc.Controller(m, solver=solver, move_penalty=weight, rate_limit={m.u: rate})
    previous = 0.0
    for x in (0.0, 0.4, 2.0):
        move = controller.step({m.x: x})[m.u]
        assert move == pytest.approx(first_move_by_slsqp(x, previous, weight, rate), abs=1e-4)
        assert abs(move - previous) <= rate + 1e-12
        previous = move


def test_the_input_that_was_really_applied_counts():
    m = lag()
    controller = dmpc.Controller(m, rate_limit=0.1)
    assert controller.step({m.x: 0, m.u: -2})[m.u] == pytest.approx(-1.9)


def test_a_bound_wins_over_a_rate_limit():
    m = lag()
    controller = dmpc.Controller(m, rate_limit=0.1)
    m.u.setlb(1)
    moves = controller.step({m.x: 0, m.u: 0})
    assert (moves[m.u], moves.flags) == (1, ())


@pytest.mark.parametrize("split", [False, True])
def test_a_soft_bound_holds_when_it_can_and_yields_when_it_must(split):
    m = quadruple_tank(200, 20)
    if split:
        decompose(m)
    before = snapshot(m)
    controller = dmpc.Controller(m, soft_bounds={m.unit[0].lo: (None, 12.65)})
    run = dmpc.simulate(controller, 12, start={m.unit[0].lo: 15})
    assert snapshot(m) == before
    assert run.to_frame()["optimal"].all()
    assert run[m.unit[0].v].iloc[0] == pytest.approx(2.5, abs=1e-6)
    assert run[m.unit[0].lo].iloc[4:].max() == pytest.approx(12.65, abs=1e-3)

    hard = quadruple_tank(200, 20)
    hard.unit[0].lo.setub(12.65)
    expected = dmpc.simulate(dmpc.Controller(hard, solver="dmpc.ipopt"), 5).cost
    assert dmpc.simulate(controller, 5).cost == pytest.approx(expected, rel=1e-4)


def test_a_soft_bound_with_a_weight_has_the_closed_form():
    m = lag("BACKWARD")
    run = dmpc.simulate(dmpc.Controller(m, soft_bounds={"x": (None, 0.5, 0.4)}), 12)
    assert run["x"].iloc[-1] == pytest.approx(1 - 0.4 / 2, abs=1e-4)


STEP = pd.DataFrame({"target[*]": [1.0, 3.0]}, index=[0, 5])


@pytest.mark.parametrize(
    "schedule",
    [
        STEP,
        {"target": {5: 3.0}},
        {"target": lambda t: 1.0 if t <= 5 else 3.0},
        mpc.TimeSeriesData({"target[*]": [1.0, 3.0]}, [0, 5]),
        mpc.IntervalData({"target[*]": [1.0, 3.0]}, [(0, 5), (5, 6)]),
    ],
)
def test_a_schedule_is_previewed(schedule):
    def run(**options):
        m = lag()
        result = dmpc.simulate(dmpc.Controller(m, move_penalty=0.05, **options), 14)
        assert m.target[8].value == 1
        return result

    ahead, blind = run(schedule=schedule), run(schedule=STEP, preview=False)
    assert ahead["x setpoint"].tolist() == pytest.approx([1] * 5 + [3] * 9)
    assert blind["x"][5] == pytest.approx(1, abs=0.01)
    assert ahead["x"][5] > 1.3
    assert ahead.cost < blind.cost
    assert ahead["x"].iloc[-1] == pytest.approx(3, abs=1e-2)


def test_measured_disturbances_by_schedule_or_by_step():
    m = lag()
    run = dmpc.simulate(dmpc.Controller(m, schedule={m.feed: {3: 0.5}}), 10)
    assert run[m.feed].tolist() == [0] * 3 + [0.5] * 7
    assert (run[m.x].iloc[-1], run[m.u].iloc[-1]) == pytest.approx((1, 0.5), abs=1e-4)

    controller = dmpc.Controller(m)
    assert controller.step(mpc.ScalarData({"x[*]": 1, "feed[*]": 0.25}))[m.u] == pytest.approx(0.75)
    held = controller.step({m.x: 1, m.feed: np.nan})
    assert (held[m.u], held.flags) == (pytest.approx(0.75), ("missing feed[*]",))


def test_an_economic_cost_that_is_maximised():
    m = lag()
    m.objective.set_value(dmpc.quadrature(m.time, lambda t: 3 * m.x[t] - m.u[t] ** 2))
    m.objective.sense = pyo.maximize
    run = dmpc.simulate(dmpc.Controller(m, move_penalty=0.1), 15)
    assert run[m.u].iloc[-1] == pytest.approx(1.5, abs=0.01)
    assert run.to_frame()["cost"].iloc[-1] == pytest.approx(2.25, abs=1e-3)


def test_set_points_move_the_objectives_minimum():
    m = lag(input_weight=1)
    assert dmpc.simulate(dmpc.Controller(m), 15)[m.x].iloc[-1] == pytest.approx(0.5, abs=0.01)
    run = dmpc.simulate(dmpc.Controller(m, setpoints={m.y: {0: 4, 15: 9, 30: 100}}), 45)
    flags = run.to_frame()["flags"]
    assert run[m.x][[14, 29, 44]].tolist() == pytest.approx([2, 3, 5], abs=0.15)
    assert run[m.x][6] == pytest.approx(2, abs=1e-3)
    assert (flags[flags.index < 30] == "").all()
    assert (flags[flags.index >= 30] == "unreachable").all()


def test_spare_inputs_go_where_the_objective_wants_them():
    m = lag(input_weight=1)
    m.feed.unfix()
    dmpc.hold_input(m.feed)
    m.objective.expr += dmpc.quadrature(m.time, lambda t: 3 * m.feed[t] ** 2)
    last = dmpc.simulate(dmpc.Controller(m, setpoints={m.x: 2}), 15).to_frame().iloc[-1]
    assert last[["x[*]", "u[*]", "feed[*]"]].tolist() == pytest.approx([2, 1.5, 0.5], abs=1e-3)


@pytest.mark.parametrize("solver", ["dmpc.ellada", "dmpc.newton", "dmpc.ipopt"])
def test_nothing_is_compiled_between_steps(solver, monkeypatch):
    from pyomo_dmpc.coordination.session import Session
    from pyomo_dmpc.modeling.expressions.table import ExpressionTable

    m = quadruple_tank(100, 10)
    controller = dmpc.Controller(
        m,
        solver=solver,
        move_penalty=1,
        rate_limit=0.1,
        soft_bounds={m.unit[0].up: (4, 5.1)},
        schedule={"unit[1].pump_gain": {20: 3.2}},
        setpoints={m.unit[0].lo: {0: 12.4, 30: 12.6}, m.unit[1].lo: 13},
        estimator=dmpc.ExtendedKalmanFilter([m.unit[:].lo]),
    )
    built = []

    def watch(_):
        for kind in (ExpressionTable, Session):
            monkeypatch.setattr(kind, "__init__", lambda self, *_: built.append(self))

    assert dmpc.simulate(controller, 6, callback=watch).to_frame()["optimal"].all()
    assert built == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"move_penalty": -1}, "move_penalty is -1"),
        ({"rate_limit": {"x": 1}}, r"rate_limit names 'x\[\*\]', which is no input"),
        ({"rate_limit": "fast"}, "rate_limit takes a dict"),
        ({"soft_bounds": {"x": (2, 1)}}, r"soft_bounds of 'x\[\*\]' are \(2, 1\)"),
        ({"soft_bounds": {"x": 2}}, r"Give \(lower, upper\)"),
        ({"soft_bounds": {"gain": (0, 1)}}, "'gain', which is not a time-indexed variable"),
        ({"schedule": {"x": 1}}, "which is a free variable"),
        ({"schedule": {"targett": 1}}, "'targett' is not a variable"),
        ({"schedule": {"frozen": 1}}, "Declare it with mutable=True"),
        ({"schedule": {"gain": {0: "high"}}}, "schedule for 'gain' cannot be read"),
        ({"schedule": {"gain": [1, 2]}}, "schedule for 'gain' cannot be read"),
        ({"schedule": STEP.set_axis(pd.to_datetime([0, 5]))}, "in the model's own units"),
        ({"schedule": {"gain": lambda t: np.nan}}, "not finite at time 0"),
        ({"setpoints": {"x": {3: 1}}}, "starts after time 0"),
        ({"setpoints": {"feed": 1}}, "which is fixed"),
        ({"deadline": 0}, "deadline is 0"),
        ({"estimator": "ekf"}, "estimator= takes an ExtendedKalmanFilter"),
        ({"rate_limits": 1}, "Did you mean 'rate_limit'"),
    ],
)
def test_a_wrong_option_leaves_the_model_as_it_was(options, message):
    m = lag()
    m.frozen = pyo.Param(initialize=1)
    before = snapshot(m)
    with pytest.raises((ValueError, TypeError), match=message):
        dmpc.Controller(m, **options)
    assert snapshot(m) == before


@pytest.mark.parametrize("solver", ["dmpc.ellada", "dmpc.newton", "pounce"])
@pytest.mark.parametrize("kind", ["bound", "row on the output", "row on the state"])
def test_a_plant_just_beyond_a_hard_limit_is_brought_back(kind, solver):
    m = lag("BACKWARD")
    if kind == "bound":
        m.y.setub(0.25)
    else:
        limited, most = (m.y, 0.25) if "output" in kind else (m.x, 0.5)
        m.limit = pyo.Constraint(m.time, rule=lambda m, t: limited[t] <= most)
    controller = dmpc.Controller(m, solver=solver)
    for x in (0.5, 0.52, 0.49, 0.6):
        moves = controller.step({m.x: x})
        assert (moves[m.u], moves.flags) == (pytest.approx(1 - x, abs=1e-5), ())
    assert m.y[0].ub == 0.25 if kind == "bound" else m.limit[0].active
