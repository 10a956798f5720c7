"""``Controller.prepare``, and edits of the model between steps."""

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import GAIN, A, B, double_integrator, lag
from pyomo.dae import ContinuousSet, DerivativeVar
from support import snapshot

import pyomo_dmpc as dmpc
from dmpc_flowsheets import quadruple_tank
from pyomo_dmpc.core.linalg.kkt import KktSystem

CONTROLLERS = {
    "real time": {"realtime": True},
    "newton": {"solver": "dmpc.newton"},
    "ellada": {"solver": "dmpc.ellada"},
    "ipopt": {"solver": "dmpc.ipopt"},
}
LEVELS = {"unit[0].lo": 12.3, "unit[1].lo": 13.2, "unit[0].up": 4.9, "unit[1].up": 4.8}


def tanks():
    return quadruple_tank(horizon=100, elements=10)


def moves_of(controller, measurements):
    moves = controller.step(measurements)
    assert not moves.flags
    return list(moves.values())


def outside_moves(m, measurements):
    """By a solver that shares no code with ours, and that keeps nothing."""
    return moves_of(dmpc.Controller(m, solver="pounce", tol=1e-9), measurements)


@pytest.mark.parametrize("kind", [*CONTROLLERS, "pounce"])
def test_prepared_steps_follow_the_lqr_law_under_disturbances(kind):
    m = double_integrator()
    controller = dmpc.Controller(m, [m.motor.u], **CONTROLLERS.get(kind, {"solver": kind}))
    x, random = np.array([1.0, 0.0]), np.random.default_rng(0)
    for _ in range(5):
        controller.prepare()
        (move,) = moves_of(controller, {"mass.x": x[0], "motor.x": x[1]})
        assert move == pytest.approx(-GAIN @ x, abs=1e-5)
        x = A @ x + B[:, 0] * move + random.normal(size=2)


def test_it_leaves_the_model_and_the_results_alone():
    m = tanks()
    controller = dmpc.Controller(m, realtime=True)
    controller.step(LEVELS)
    before, results = snapshot(m), controller.results
    controller.prepare()
    controller.prepare()
    assert snapshot(m) == before
    assert controller.results is results


@pytest.mark.parametrize("kind", CONTROLLERS)
@pytest.mark.parametrize("first, second", [(-5, 5), (5, 0), (0, -5)])
def test_a_disturbance_that_changes_the_active_bounds(kind, first, second):
    def levels(offset):
        return LEVELS | {name: LEVELS[name] + offset for name in ("unit[0].lo", "unit[1].lo")}

    controller = dmpc.Controller(tanks(), **CONTROLLERS[kind])
    before = moves_of(controller, levels(first))
    controller.prepare()
    expected = outside_moves(tanks(), levels(second))
    assert np.abs(np.subtract(before, expected)).max() > 0.1
    assert moves_of(controller, levels(second)) == pytest.approx(expected, abs=2e-3)


def raise_target(m):
    m.unit[0].lo_target = 13.0


def cap_level(m):
    m.unit[0].lo[10].setub(12.25)


def fix_pump(m):
    for t in m.time:
        if t > 10:
            m.unit[1].v[t].fix(2.6)


def add_row(m):
    m.supply = pyo.Constraint(expr=m.unit[0].v[10] + m.unit[1].v[10] <= 5.6)


def reweight(m):
    m.objective.expr = 20 * m.unit[0].cost + m.unit[1].cost


@pytest.mark.parametrize("edit", [raise_target, cap_level, fix_pump, add_row, reweight])
@pytest.mark.parametrize(
    "kind, prepares", [("real time", True), ("newton", True), ("newton", False)]
)
def test_an_edit_counts_from_the_next_step(edit, kind, prepares):
    m, twin = tanks(), tanks()
    controller = dmpc.Controller(m, **CONTROLLERS[kind])
    for _ in range(2):
        before = moves_of(controller, LEVELS)
    if prepares:
        controller.prepare()
    edit(m)
    edit(twin)
    expected = outside_moves(twin, LEVELS)
    assert np.abs(np.subtract(before, expected)).max() > 0.02
    assert moves_of(controller, LEVELS) == pytest.approx(expected, abs=2e-3)


def oscillating_masses():
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 3.5))
    m.p = pyo.Var([1, 2], m.time, bounds=(-4, 4), initialize=0)
    m.v = pyo.Var([1, 2], m.time, bounds=(-10, 10), initialize=0)
    m.u = pyo.Var(m.time, bounds=(-0.5, 0.5), initialize=0)
    m.dp, m.dv = DerivativeVar(m.p, wrt=m.time), DerivativeVar(m.v, wrt=m.time)
    m.speed = pyo.Constraint([1, 2], m.time, rule=lambda m, i, t: m.dp[i, t] == m.v[i, t])
    m.force = pyo.Constraint(
        [1, 2],
        m.time,
        rule=lambda m, i, t: m.dv[i, t] == m.p[3 - i, t] - 2 * m.p[i, t] + int(i == 1) * m.u[t],
    )
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=7, ncp=2)
    m.p[:, 0].fix(0)
    m.v[:, 0].fix(0)
    dmpc.hold_input(m.u)
    stages = [m.p[i, t] ** 2 + m.v[i, t] ** 2 + 0.05 * m.u[t] ** 2 for i, t in m.p if t > 0]
    m.cost = pyo.Objective(expr=sum(stages))
    return m


@pytest.mark.parametrize("prepared", [False, True])
def test_a_real_time_step_leaves_a_bound_that_a_jump_has_made_the_wrong_one(prepared):
    names = ["p[1,*]", "v[1,*]", "p[2,*]", "v[2,*]"]
    before = dict(zip(names, [1.304, -1.121, -0.557, 1.660], strict=True))
    after = dict(zip(names, [2.163, 1.695, -1.711, 0.1], strict=True))
    controller = dmpc.Controller(oscillating_masses(), realtime=True)
    assert controller.step(before)["u"] == pytest.approx(0.5, abs=1e-4)
    if prepared:
        controller.prepare()
    assert controller.step(after)["u"] == pytest.approx(-0.5, abs=1e-4)


def test_a_prepared_real_time_step_is_one_back_solve(monkeypatch):
    controller = dmpc.Controller(tanks(), realtime=True)
    moves_of(controller, LEVELS)
    controller.prepare()
    predicted = {name: controller._plans.prepared[0][i] for name, i in state_positions(controller)}
    near = {name: level + 0.01 for name, level in predicted.items()}
    expected, solves, back_solve = outside_moves(tanks(), near), [], KktSystem.back_solve
    monkeypatch.delattr(KktSystem, "factorise")
    monkeypatch.setattr(KktSystem, "back_solve", lambda *a: solves.append(1) or back_solve(*a))
    assert moves_of(controller, near) == pytest.approx(expected, abs=1e-4)
    assert len(solves) == 1


def state_positions(controller):
    horizon = controller._horizon
    return zip((series.name for series in horizon.states), horizon.initial, strict=True)


def test_a_coefficient_that_changes_after_preparing_counts():
    m = lag("BACKWARD")
    controller = dmpc.Controller(m, realtime=True)
    controller.step({"x": 0.5})
    controller.prepare()
    m.gain = 2
    # x+ = (x + gain u) / 2 reaches 1 in a sample.
    assert controller.step({"x": 1.0})["u"] == pytest.approx(0.5, abs=1e-4)
