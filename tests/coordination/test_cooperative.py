"""Cooperative MPC and interaction prediction. The figures were computed independently."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import chain, close, cost, reference, snapshot, solve

import pyomo_dmpc as dmpc
from dmpc_flowsheets import (
    evaporator,
    quadruple_tank,
    reactor_separator,
    stewart_reactors,
    stewart_unstable,
    van_der_pol,
    wood_berry,
)

PLAIN = {"acceleration": "none"}
BOTH = ["dmpc.cooperative", "dmpc.interaction_prediction"]


def run(m, solver="dmpc.cooperative", **options):
    return pyo.SolverFactory(solver).solve(m, **options)


def loop(m, steps, solver="dmpc.cooperative", **options):
    record = dmpc.simulate(dmpc.Controller(m, solver=solver, **options), steps)
    assert record.stopped is None and not any(record.to_frame()["flags"])
    return record


def violation(m):
    rows = m.component_data_objects(pyo.Constraint, active=True)
    beyond = [(v.lb or -np.inf) - v.value for v in m.component_data_objects(pyo.Var) if v.value]
    return max([*beyond, *(-min(row.lslack(), row.uslack()) for row in rows)])


def two_units(objective, start, bounds=(None, None)):
    m = pyo.ConcreteModel()
    m.unit = pyo.Block([0, 1])
    for unit, level in zip(m.unit.values(), start, strict=True):
        unit.u = pyo.Var(initialize=level, bounds=bounds)
    m.objective = pyo.Objective(expr=objective(m.unit[0].u, m.unit[1].u))
    return m


def capped_tank():
    m = quadruple_tank(100, 10)
    for t in m.time:
        m.unit[0].up[t].setub(4.8)
        m.unit[1].lo[t].setub(12.6)
    return m


@pytest.mark.parametrize("solver", BOTH)
@pytest.mark.parametrize(
    ("build", "optimum"),
    [(wood_berry, 50.48147), (evaporator, 284.33079), (quadruple_tank, 4.908708)],
)
def test_default_options_reach_the_optimum(solver, build, optimum):
    m = build()
    assert solve(m, solver).dmpc.iterations < 30
    assert cost(m) == approx(optimum, abs=6e-6)


@pytest.mark.parametrize(
    "build", [capped_tank, reactor_separator, chain, lambda: van_der_pol(True, 10)]
)
def test_state_limits_and_models_without_declared_inputs(build):
    m = build()
    solve(m, "dmpc.cooperative")
    assert cost(m) == close(reference(build()))


@pytest.mark.parametrize("options", [{}, PLAIN])
@pytest.mark.parametrize("build", [wood_berry, capped_tank, stewart_unstable])
def test_every_iterate_is_feasible_and_none_costs_more(build, options):
    costs = []
    for count in (0, 1, 2, 3, 8):
        m = build()
        history = run(m, max_iter=count, **options).dmpc.history
        assert violation(m) < 1e-7
        costs.append(cost(m))
    assert costs[1:] == close(history.objective.iloc[[0, 1, 2, -1]].tolist(), rel=1e-9)
    assert np.diff([costs[0], *history.objective]).max() <= 1e-12 * costs[0]


def test_the_plain_iterates_of_wood_berry():
    results = run(wood_berry(), max_iter=100, **PLAIN)
    costs = results.dmpc.history.objective[[0, 1, 9, 99]].tolist()
    assert costs == approx([59.0077, 53.9866, 51.8114, 50.5022], abs=6e-5)
    assert not pyo.check_optimal_termination(results)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"solver": "dmpc.ipopt"}, 50.1661),
        ({"max_iter": 10} | PLAIN, 50.29),
        ({"max_iter": 1} | PLAIN, 54.0589),
    ],
)
def test_wood_berry_in_closed_loop(options, expected):
    assert loop(wood_berry(), 100, **options).cost == approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("delay", "expected"), [(1, 55.857), (5, 58.039), (10, 58.201), (20, 58.216)]
)
def test_wood_berry_with_a_delayed_exchange(delay, expected):
    record = loop(wood_berry(10 + delay), 100, max_iter=1, exchange_every=delay + 1, **PLAIN)
    assert record.cost == approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("cuts", "delay", "expected"),
    [
        ([2], 5, 16.3228),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ([2], 20, 16.4587),
                ([1], 5, 15.9814),
                ([1], 20, 16.0308),
                ([1, 2], 5, 16.7132),
                ([1, 2], 20, 17.5090),
            ]
        ),
    ],
)
def test_neighbourhoods_of_the_reactors(cuts, delay, expected):
    m = stewart_reactors(50 + delay)
    groups = [list(group) for group in np.split([unit.name for unit in m.unit.values()], cuts)]
    record = loop(m, 100, max_iter=1, exchange_every=delay + 1, neighborhoods=groups, **PLAIN)
    assert record.cost == approx(expected, abs=1e-4)


@pytest.mark.parametrize("every", [2, 15])
def test_neighbourhoods_in_one_solve_reach_the_optimum_too(every):
    m = wood_berry()
    solve(
        m,
        "dmpc.cooperative",
        neighborhoods=[[m.unit["top"]], [m.unit["bottom"]]],
        exchange_every=every,
    )
    assert cost(m) == close(50.48147)


def test_neighbourhoods_follow_set_points_but_a_terminal_cost_cannot():
    m = dmpc.linear_plant(([[-1, 0.3], [0.5, -1]], np.eye(2)), 0.5, 8)
    setpoints = {m.unit[0].y: 1, m.unit[1].y: -2}
    record = loop(m, 40, exchange_every=3, setpoints=setpoints)
    assert [record[unit.y].iloc[-1] for unit in m.unit.values()] == approx([1, -2], abs=1e-3)
    dmpc.add_terminal_cost(m)
    with pytest.raises(ValueError, match="setpoints= moves the steady state.*'terminal'"):
        dmpc.Controller(m, setpoints=setpoints)


def test_a_slow_subsystem_moves_only_at_its_own_samples():
    m = wood_berry(12)
    record = loop(m, 60, max_iter=2, periods={m.unit["top"]: 3})
    slow, fast = record[m.unit["top"].u].to_numpy(), record[m.unit["bottom"].u].to_numpy()
    assert (
        np.ptp(slow.reshape(-1, 3), axis=1).max()
        < 1e-12
        < np.ptp(fast.reshape(-1, 3), axis=1).max()
    )
    assert record[m.unit["bottom"].y].iloc[-1] == approx(-0.5, abs=0.01)


@pytest.mark.parametrize("options", [{}, PLAIN])
def test_a_coupled_constraint_does_not_stall_the_iteration(options):
    m = two_units(lambda a, b: (a - 1) ** 2 + (b - 1) ** 2, (1, 0))
    m.total = pyo.Constraint(expr=m.unit[0].u + m.unit[1].u <= 1)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, "dmpc.cooperative", **options)
    assert [cost(m), m.dual[m.total]] == close([0.5, -1])


@pytest.mark.parametrize(
    ("start", "end"), [((0.5, 0.5), -0.966817), ((3.9, 3.6), -1.094469), ((3.5, 3.9), -1.094469)]
)
def test_the_gradient_projection_on_a_nonconvex_function(start, end):
    def function(a, b):
        hill = 1.1 * pyo.exp(-0.4 * ((a + 0.2) ** 2 + (b + 0.2) ** 2))
        return hill + sum(pyo.exp(-2 * u) - 2 * pyo.exp(-u) for u in (a, b))

    m = two_units(function, start, (0.1, 4))
    solve(m, "dmpc.cooperative", **PLAIN)
    assert cost(m) == approx(end, abs=1e-6)


@pytest.mark.parametrize("options", [{}, PLAIN])
def test_three_iterates_stabilise_the_unstable_system(options):
    m = stewart_unstable()
    assert np.allclose(
        [m.terminal.P, m.terminal.K], np.multiply.outer([3.236068, -0.618034], np.eye(2))
    )
    record = loop(m, 20, max_iter=3, **options)
    assert abs(record[m.unit[0].x].iloc[-1]) < 1e-6
    assert record.cost == (approx(19.2248, abs=1e-4) if options else approx(16, abs=3.5))


def unstable_pair():
    A, B = [[1.2, 0, 0], [0.3, 0.5, 0.2], [0, 0, 1]], [[1, 0], [0.4, 0.3], [0, 1]]
    m = dmpc.linear_plant((A, B, [[1, 0.5, 0], [0, 0.5, 1]]), 1, 6, discrete=True, setpoint=[1, 2])
    dmpc.add_terminal_cost(m)
    return m


def test_unstable_modes_are_brought_to_zero_from_the_first_iterate():
    m = unstable_pair()
    assert len(m.terminal.modes) == 2 and violation(m) > 0.1
    run(m, max_iter=0)
    assert violation(m) < 1e-8
    solve(m, "dmpc.cooperative")
    assert cost(m) == close(reference(unstable_pair()))


def test_output_feedback_repairs_the_warm_start():
    m = unstable_pair()
    estimator = dmpc.ExtendedKalmanFilter([m.unit[0].y, m.unit[1].y])
    controller = dmpc.Controller(
        m, solver="dmpc.cooperative", estimator=estimator, max_iter=1, **PLAIN
    )
    gaps = []
    record = dmpc.simulate(
        controller,
        40,
        start={"unit[0].x[0,*]": 1.5},
        callback=lambda _: gaps.append(
            max(abs(pyo.value(r.body) - r.ub) for r in m.terminal.modes.values())
        ),
    )
    assert max(gaps) < 1e-7
    assert [record[m.unit[i].y].iloc[-1] for i in (0, 1)] == approx([1, 2], abs=1e-2)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_random_constrained_plants_against_pounce(seed, limits_outputs):
    def build():
        random = np.random.default_rng(seed)
        A, B, C = (
            0.35 * random.normal(size=(4, 4)),
            random.normal(size=(4, 3)),
            random.normal(size=(3, 4)),
        )
        m = dmpc.linear_plant((A, B, C), 1, 6, discrete=True, setpoint=random.normal(size=3), R=0.1)
        for unit in m.unit.values():
            for name, limit in [("u", 0.4), ("y", 0.3)][: 1 + limits_outputs]:
                unit.component(name).setlb(-limit)
                unit.component(name).setub(limit)
        return m

    m = build()
    history = solve(m, "dmpc.cooperative").dmpc.history
    assert cost(m) == close(reference(build()))
    assert np.diff(history.get("objective", [])).max(initial=0) <= 1e-9 * cost(m)


@pytest.mark.parametrize("solver", BOTH)
def test_two_workers_take_the_same_steps(solver):
    serial, parallel = (
        solve(wood_berry(), solver, workers=n).dmpc.history.objective for n in (1, 2)
    )
    assert parallel.tolist() == close(serial.tolist(), rel=1e-9)


@pytest.mark.parametrize("solver", BOTH)
def test_a_controller_with_rate_limits_follows_the_centralised_one(solver):
    costs = [
        loop(quadruple_tank(100, 10), 5, s, rate_limit=0.05).cost for s in (solver, "dmpc.ipopt")
    ]
    assert costs[0] == close(costs[1])


@pytest.mark.parametrize(("gamma", "printed"), [(1, 29), (2, 45), (5, 85), (10, 145)])
def test_table_2_of_the_evaporator(gamma, printed):
    m = evaporator(50)
    results = run(m, BOTH[1], gamma=gamma, stop_below=2.5e-5, tol=1e-10)
    assert abs(results.dmpc.iterations - printed) <= 3
    assert not pyo.check_optimal_termination(results)


def test_the_first_costs_of_the_evaporator():
    history = run(evaporator(), BOTH[1], gamma=1, max_iter=3).dmpc.history
    assert history.objective.tolist() == approx([880.58, 451.77, 337.52], abs=6e-3)


def test_gamma_rises_past_the_threshold_when_the_cost_does():
    history = solve(evaporator(25), BOTH[1], gamma=0).dmpc.history
    assert history.penalty.iloc[-1] > 0.482
    assert history.objective.diff().max() <= 1e-10


@pytest.mark.parametrize(
    ("build", "solver", "options", "message"),
    [
        (capped_tank, 0, {"scheme": "convex"}, "is nonlinear.*gradient projection"),
        (capped_tank, 0, {"exchange_every": 2}, "Neighbourhoods need linear.*dmpc.ellada"),
        (
            wood_berry,
            0,
            {"neighborhoods": [["unit[top]"]]},
            r"each subsystem once.*'unit\[bottom\]'",
        ),
        (wood_berry, 0, {"neighborhoods": [["unit[tpo]"]]}, r"Did you mean 'unit\[top\]'"),
        (wood_berry, 0, {"periods": {"unit[top]": 2}}, "samples of a Controller.*hold_input"),
        (unstable_pair, 1, {}, r"'terminal.modes\[0\]' constrains states.*dmpc.cooperative"),
        (capped_tank, 1, {}, "beyond its bound.*dmpc.cooperative"),
    ],
)
def test_a_model_outside_the_assumptions(build, solver, options, message):
    m = build()
    before = snapshot(m)
    with pytest.raises(ValueError, match=message):
        run(m, BOTH[solver], **options)
    assert snapshot(m) == before


def test_an_input_that_is_a_multiple_of_another_keeps_its_bound():
    def build():
        m = dmpc.linear_plant(([[-1]], [[1]]), 1, 4, setpoint=5)
        u = m.unit[0].u
        u.setub(1)
        m.unit[0].link = pyo.Constraint(expr=u[0, 1] == 2 * u[0, 0])
        return m

    solve(m := build(), "dmpc.cooperative")
    assert cost(m) == close(reference(build()))


def test_infeasible_and_unbounded_models():
    m = two_units(lambda a, b: a**2 + b**2, (0, 0), (0, 1))
    m.total = pyo.Constraint(expr=m.unit[0].u + m.unit[1].u >= 3)
    assert "infeasible near the start: 'total'" in run(m).solver.message
    results = run(two_units(lambda a, b: a + b**2, (0, 0)))
    assert not pyo.check_optimal_termination(results)
