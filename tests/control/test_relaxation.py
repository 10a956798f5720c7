"""Steps whose limits cannot all be met."""

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import hot_reactors, lag
from scipy.optimize import linprog
from support import snapshot

import pyomo_dmpc as dmpc

SOLVERS = {
    "real time": {"realtime": True},
    **{name: {"solver": f"dmpc.{name}"} for name in ("newton", "ipopt", "ellada", "admm")},
}


def two_stores(cost_weight=1.0):
    """One supply of at most 3 serves two demands of 2. Each store must keep 1."""
    m = pyo.ConcreteModel()
    m.k = pyo.RangeSet(0, 4)
    m.a, m.b = (pyo.Var(m.k, bounds=(1, 9), initialize=5) for _ in range(2))
    m.u, m.v = (pyo.Var(range(4), bounds=(0, 3), initialize=1) for _ in range(2))
    m.first = pyo.Constraint(range(4), rule=lambda m, k: m.a[k + 1] == m.a[k] + m.u[k] - 2)
    m.second = pyo.Constraint(range(4), rule=lambda m, k: m.b[k + 1] == m.b[k] + m.v[k] - 2)
    m.supply = pyo.Constraint(range(4), rule=lambda m, k: m.u[k] + m.v[k] <= 3)
    m.a[0].fix()
    m.b[0].fix()
    m.cost = pyo.Objective(expr=cost_weight * sum(m.u[k] ** 2 + 2 * m.v[k] ** 2 for k in m.u))
    return m


@pytest.mark.parametrize("solver", ["dmpc.newton", "pounce"])
def test_a_state_beyond_its_limit_is_taken_as_it_is(solver):
    m = two_stores()
    moves = dmpc.Controller(m, ["u", "v"], solver=solver).step({"a": 0.5, "b": 9})
    assert moves.flags == () and moves["u"] == pytest.approx(2.5, abs=1e-5)
    assert m.a[0].bounds == (1, 9)


@pytest.mark.parametrize("kind", [*SOLVERS, "pounce", "dmpc.cooperative"])
@pytest.mark.parametrize(
    "priorities, moves, victim",
    [(["a", "b"], [2, 1], "b"), (["b"], [1, 2], "a"), ({"a": 1, "b": 7}, [1, 2], "a")],
)
def test_the_less_important_limit_gives_way(kind, priorities, moves, victim):
    m, options = two_stores(), SOLVERS.get(kind, {"solver": kind})
    controller = dmpc.Controller(m, ["u", "v"], priorities=priorities, **options)
    assert controller.step({"a": 8, "b": 8}).flags == ()
    found = controller.step({"a": 1, "b": 1})
    assert list(found.values()) == pytest.approx(moves, abs=1e-4)
    assert found.flags == (f"relaxed {victim}[*]",)
    assert controller.step({"a": 8, "b": 8}).flags == ()
    assert pyo.check_optimal_termination(controller.results)


def test_the_violation_is_least_however_steep_the_cost():
    """The slack's usual weight is far too small here: the input barely moves the state."""
    m = lag("BACKWARD")
    m.gain = 1e-5
    m.x.setlb(1)
    m.objective.expr = sum(m.u[t] for t in m.time)
    moves = dmpc.Controller(m, solver="dmpc.newton").step({m.x: 0.5})
    # x+ = (x + gain u) / 2, so a linear programme gives the least sum of violations.
    response = 1e-5 * np.tril(0.5 ** (np.subtract.outer(range(8), range(8)) + 1.0))
    least = linprog(-response.sum(axis=0), bounds=(-5, 5), options={"presolve": False})
    assert moves[m.u] == pytest.approx(least.x[0], rel=0.02)
    assert moves.flags == ("relaxed x[*]",)


def test_rows_give_way_by_name_and_the_model_stays_as_it_was():
    m = lag()
    m.cap = pyo.Constraint(m.time, rule=lambda m, t: m.y[t] <= 4)
    m.u.setlb(0)
    controller = dmpc.Controller(m, solver="dmpc.newton", priorities=[m.cap])
    before = snapshot(m)
    run = dmpc.simulate(controller, 4, start={m.x: 12})
    assert snapshot(m) == before
    # From 12, the state decays to 4.4 and to 1.6. It is below 2 a third into the third sample.
    assert run["flags"].tolist() == ["relaxed cap[*]"] * 2 + [""] * 2
    assert run[m.u].tolist()[:2] == pytest.approx([0, 0], abs=1e-5)


def test_a_terminal_condition_gives_way_and_keeps_its_value():
    m = lag()
    m.x[8].fix(6)
    moves = dmpc.Controller(m, solver="dmpc.newton").step({m.x: 0})
    assert moves.flags == ("relaxed x[*]",)
    assert (m.x[8].fixed, m.x[8].value, m.u[8].value) == (True, 6, pytest.approx(5, abs=1e-4))


def test_what_the_inputs_alone_decide_never_gives_way():
    m = lag()
    m.flow = pyo.Var(m.time, bounds=(None, 4))
    m.valve = pyo.Constraint(m.time, rule=lambda m, t: m.flow[t] == 2 * m.u[t])
    m.x.setlb(3)
    moves = dmpc.Controller(m, solver="dmpc.newton").step({m.x: 0})
    assert (moves[m.u], moves.flags) == (pytest.approx(2, abs=1e-5), ("relaxed x[*]",))


def test_a_bound_that_is_set_later_gives_way_too():
    m = lag()
    controller = dmpc.Controller(m, solver="dmpc.newton")
    controller.step({m.x: 0})
    m.x.setlb(7)
    moves = controller.step({m.x: 1})
    assert (moves[m.u], moves.flags) == (pytest.approx(5, abs=1e-5), ("relaxed x[*]",))


def test_scenarios_give_way_together():
    m = lag()
    m.x.setub(1)
    m.u.setlb(0)
    controller = dmpc.Controller(m, solver="dmpc.newton", uncertain={"feed": [0, 3]})
    moves = controller.step({m.x: 1})
    assert (moves[m.u], moves.flags) == (pytest.approx(0, abs=1e-5), ("relaxed x[*]",))


@pytest.mark.parametrize("key, message", [("u", "no limit that can give way"), ("z", "not a var")])
def test_priorities_must_name_limits(key, message):
    with pytest.raises(ValueError, match=message):
        dmpc.Controller(two_stores(), ["u", "v"], priorities=[key])


@pytest.mark.parametrize("kind", SOLVERS)
def test_a_hot_feed_gets_full_cooling(kind):
    controller = dmpc.Controller(hot_reactors(1), **SOLVERS[kind])
    frame = dmpc.simulate(controller, 12, mismatch={"Tf": {0: 350, 0.15: 440, 0.2: 350}}).to_frame()
    hot = frame[frame["reactor[0].T[*]"] > 358]
    assert len(hot) and hot["reactor[0].Tc[*]"].max() < 270.01
    assert set(hot["flags"]) == {"relaxed reactor[0].T[*]"}
    assert frame["reactor[0].T[*]"].iloc[-1] < 355.1 and frame["flags"].iloc[-1] == ""


def riding_the_limit(steps, **options):
    estimator = dmpc.ExtendedKalmanFilter({"reactor[*].T": 0.2}, estimate={"Tf": 0.3})
    controller = dmpc.Controller(hot_reactors(), estimator=estimator, **options)
    run = dmpc.simulate(controller, steps, noise=0.2, mismatch={"Tf": 352})
    assert 355 < max(run[f"reactor[{i}].T"].max() for i in (0, 1)) < 357
    return run.cost


@pytest.mark.parametrize("steps", [15, pytest.param(100, marks=pytest.mark.slow)])
def test_unstable_reactors_ride_their_limit_under_every_solver(steps):
    costs = [riding_the_limit(steps, **options) for options in SOLVERS.values()]
    assert max(costs) < 1.01 * min(costs)


@pytest.mark.parametrize("kind", [dmpc.ExtendedKalmanFilter, dmpc.MovingHorizonEstimator])
@pytest.mark.parametrize("output", ["x", "y"])
def test_an_estimate_follows_the_plant_beyond_its_limit(kind, output):
    m = lag()
    m.x.setub(1.5)
    m.x[0].fix(1)
    m.u.setlb(0)
    controller = dmpc.Controller(
        m, solver="dmpc.newton", estimator=kind([output], estimate=["feed"])
    )
    run = dmpc.simulate(controller, 30, mismatch={"feed": lambda t: min(0.15 * t, 2.5)})
    last = run.to_frame().iloc[-1]
    assert [last["x[*] estimate"], last["feed[*] estimate"]] == pytest.approx([2.5, 2.5], abs=0.01)
    assert "beyond x[*]" in last["flags"] and last["u[*]"] < 1e-5
