"""Models in SI units, where what matters is tiny, or a tiny part of something large."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from support import SOLVERS, SPLITTING, close, solve

import pyomo_dmpc as dmpc


def two_units():
    m = pyo.ConcreteModel()
    m.first, m.second = pyo.Block(), pyo.Block()
    return m, m.first, m.second


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("line", [1e5, 2e6])
def test_a_limit_on_a_small_difference_of_large_pressures(solver, line):
    m, pump, valve = two_units()
    pump.head, valve.flow = pyo.Var(initialize=0), pyo.Var(initialize=0)
    pump.P, valve.P = pyo.Var(initialize=line), pyo.Var(initialize=line)
    pump.rise = pyo.Constraint(expr=pump.P == line + pump.head)
    valve.law = pyo.Constraint(expr=valve.flow == (pump.P - valve.P) / 10)
    valve.pipe = pyo.Constraint(expr=valve.P == line + 10 * valve.flow)
    valve.limit = pyo.Constraint(expr=pump.P - valve.P <= 5)
    m.cost = pyo.Objective(expr=(valve.flow - 1) ** 2)
    solve(m, solver)
    assert valve.flow.value == pytest.approx(0.5, abs=2e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("impurity", [1e-6, 1e-7])
def test_a_purity_limit_next_to_one_is_met(solver, impurity):
    m, column, tank = two_units()
    column.feed = pyo.Var(initialize=1, bounds=(0, 2))
    column.x, tank.x = (pyo.Var(initialize=1 - impurity, bounds=(0, 1)) for _ in range(2))
    column.slip = pyo.Constraint(expr=column.x == 1 - impurity * column.feed)
    tank.inlet = pyo.Constraint(expr=tank.x == column.x)
    tank.purity = pyo.Constraint(expr=tank.x >= 1 - impurity)
    m.profit = pyo.Objective(expr=column.feed, sense=pyo.maximize)
    solve(m, solver, max_iter=30)
    assert column.feed.value == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("start", [1e-6, 1e-8, 1e-10])
def test_a_flow_that_starts_next_to_zero_moves(solver, start):
    m, feed, tank = two_units()
    feed.flow, feed.outlet = pyo.Var(initialize=start, bounds=(0, 100)), pyo.Var(initialize=start)
    tank.level = pyo.Var(initialize=1)
    feed.balance = pyo.Constraint(expr=feed.outlet == feed.flow)
    tank.balance = pyo.Constraint(expr=tank.level == 1 + feed.outlet / 100)
    m.cost = pyo.Objective(expr=(tank.level - 1.5) ** 2)
    solve(m, solver)
    assert feed.flow.value == close(50, rel=1e-4)


@pytest.mark.parametrize("solver", SPLITTING)
def test_a_limit_in_parts_per_billion(solver):
    m, dosing, outfall = two_units()
    dosing.rate = pyo.Var(initialize=1, bounds=(0, 10))
    dosing.c, outfall.c = pyo.Var(initialize=1e-9), pyo.Var(initialize=1e-9)
    dosing.residue = pyo.Constraint(expr=dosing.c == 1e-9 * dosing.rate)
    outfall.dilution = pyo.Constraint(expr=outfall.c == dosing.c / 2)
    outfall.permit = pyo.Constraint(expr=outfall.c <= 1e-9)
    m.cost = pyo.Objective(expr=-dosing.rate)
    solve(m, solver)
    assert dosing.rate.value == close(2)


def heated_tanks(trace=1.0, target=338):
    """The heat forms an impurity, whose unit is ``trace``. It has no effect on the cost."""
    m, first, second = two_units()
    m.time = ContinuousSet(bounds=(0, 240))
    for b, upstream in ((first, None), (second, first)):
        b.T, b.Q = (
            pyo.Var(m.time, initialize=330),
            pyo.Var(m.time, initialize=0, bounds=(-3e5, 3e5)),
        )
        b.c = pyo.Var(m.time, initialize=trace, bounds=(0, None))
        b.dT, b.dc = DerivativeVar(b.T, initialize=0), DerivativeVar(b.c, initialize=0)
        b.inlet = pyo.Expression(m.time, rule=lambda _, t, u=upstream: u.T[t] if u else 330)
        b.carried = pyo.Expression(m.time, rule=lambda b, t, u=upstream: (u or b).c[t] - b.c[t])
        b.heat = pyo.Constraint(
            m.time, rule=lambda b, t: b.dT[t] == (b.inlet[t] - b.T[t]) / 400 + b.Q[t] / 4e6
        )
        b.impurity = pyo.Constraint(
            m.time,
            rule=lambda b, t: (
                b.dc[t] == (b.carried[t] + trace * pyo.exp((b.T[t] - 330) / 8) - b.c[t]) / 400
            ),
        )
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=4, ncp=3)
    for b in (first, second):
        b.T[0].fix()
        b.c[0].fix()
        dmpc.hold_input(b.Q)

    def stage_cost(t):
        return (second.T[t] - target) ** 2 + 1e-10 * (first.Q[t] ** 2 + second.Q[t] ** 2)

    m.cost = pyo.Objective(expr=dmpc.quadrature(m.time, stage_cost))
    return m


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("trace", [1e-7, 1e-12])
def test_a_trace_species_is_resolved_in_any_unit(solver, trace):
    m, plain = heated_tanks(trace), heated_tanks()
    solve(m, solver, max_iter=40)
    solve(plain, "pounce", options={"tol": 1e-10})
    assert m.second.c[240].value / trace == close(plain.second.c[240].value)


@pytest.mark.parametrize(
    "options",
    [
        {"soft_bounds": {"second.T": (300, 380)}},
        {"soft_bounds": {"second.T": (300, 334)}},
        {"rate_limit": 1e4},
    ],
    ids=str,
)
def test_what_a_controller_adds_does_not_slow_ellada(options):
    central, split = (
        dmpc.simulate(dmpc.Controller(heated_tanks(), solver=name, **options), 3)
        for name in ("dmpc.ipopt", "dmpc.ellada")
    )
    assert split["optimal"].all() and split["rounds"].max() <= 20
    assert split.cost == close(central.cost)


def test_an_input_that_its_rate_limit_takes_through_zero():
    m = heated_tanks(target=325)
    for b in (m.first, m.second):
        b.Q[:].set_value(2e4)
    m.steam = pyo.Constraint(m.time, rule=lambda m, t: m.first.Q[t] + m.second.Q[t] <= 1e5)
    run = dmpc.simulate(dmpc.Controller(m, rate_limit=1e4, max_iter=25), 4)
    assert run["optimal"].all()
    assert run[m.second.Q].to_numpy() == pytest.approx(np.array([1, 0, -1, -2]) * 1e4, abs=0.1)
