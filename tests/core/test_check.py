"""Endings that a small residual alone gets wrong, each against a closed form."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import TerminationCondition as Condition
from support import chain, close, cost, reference, solve

pytestmark = pytest.mark.parametrize("solver", ["dmpc.ipopt", "dmpc.ellada", "dmpc.newton"])


def two_units():
    m = pyo.ConcreteModel()
    m.first, m.second = pyo.Block(), pyo.Block()
    return m, m.first, m.second


def assert_ending(results, condition):
    assert results.solver.termination_condition == condition, results.solver.message


@pytest.mark.parametrize(("purge", "feed"), [(1e-3, 1), (1e-5, 1e-6), (1e-7, 1e-3)])
def test_a_recycle_with_a_tiny_purge(solver, purge, feed):
    """The share ``1 / (1 + size)`` of the feed is lost, whatever the purge."""
    m, reactor, splitter = two_units()
    reactor.size = pyo.Var(bounds=(0.1, 10), initialize=1)
    reactor.inlet, reactor.outlet, splitter.back, splitter.lost = (
        pyo.Var(bounds=(0, None), initialize=1) for _ in range(4)
    )
    reactor.mix = pyo.Constraint(expr=reactor.inlet == feed + splitter.back)
    reactor.rate = pyo.Constraint(expr=reactor.outlet * (1 + purge * reactor.size) == reactor.inlet)
    splitter.recycle = pyo.Constraint(expr=splitter.back == (1 - purge) * reactor.outlet)
    splitter.bleed = pyo.Constraint(expr=splitter.lost == purge * reactor.outlet)
    m.cost = pyo.Objective(expr=reactor.size + 9 * splitter.lost / feed)
    solve(m, solver)
    assert reactor.size.value == close(2)
    assert reactor.outlet.value * purge / feed == close(1 / 3)


@pytest.mark.parametrize("contact", [1e7, 1e9])
@pytest.mark.parametrize("optimised", [False, True])
def test_an_exchange_far_faster_than_the_losses(solver, contact, optimised):
    """Both bodies are a quarter of the duty above ambient. The best duty is 8."""
    m, plate, block = two_units()
    plate.duty = pyo.Var(bounds=(0, 20), initialize=8)
    plate.T, block.T = pyo.Var(initialize=1), pyo.Var(initialize=1)
    plate.heat = pyo.Constraint(expr=plate.duty == plate.T + contact * (plate.T - block.T))
    block.heat = pyo.Constraint(expr=contact * (plate.T - block.T) == 3 * block.T)
    if optimised:
        plate.duty.value = 4
        m.cost = pyo.Objective(expr=(block.T - 4) ** 2 + plate.duty)
    else:
        plate.duty.fix()
    solve(m, solver)
    assert [plate.duty.value, plate.T.value, block.T.value] == close([8, 2, 2])


@pytest.mark.parametrize("line", [1e5, 3e7])
def test_a_flow_from_a_small_difference_of_large_pressures(solver, line):
    """The losses add up to ``flow + 2 flow^2 = 3`` pascals."""
    m, screen, orifice = two_units()
    screen.P, orifice.P = pyo.Var(initialize=line), pyo.Var(initialize=line)
    screen.flow = pyo.Var(bounds=(0, None), initialize=0)
    screen.loss = pyo.Constraint(expr=screen.P == line + 3 - screen.flow)
    orifice.loss = pyo.Constraint(expr=orifice.P == screen.P - 2 * screen.flow**2)
    orifice.outlet = pyo.Constraint(expr=orifice.P == line)
    solve(m, solver)
    assert screen.flow.value == close(1)
    assert screen.P.value - line == close(2)


@pytest.mark.parametrize(
    "shape",
    [lambda x, y: x**2 + y**2, lambda x, y: x**4 + y**2, lambda x, y: x + 2 * y],
    ids=["quadratic", "quartic", "linear"],
)
def test_a_degenerate_optimum_at_the_origin(solver, shape):
    """Four limits meet in two dimensions, so their multipliers are zero or not unique."""
    m, first, second = two_units()
    first.x, second.y = pyo.Var(bounds=(0, None), initialize=1), pyo.Var(initialize=2)
    first.below = pyo.Constraint(expr=second.y <= 3 * first.x)
    second.above = pyo.Constraint(expr=2 * second.y >= first.x)
    second.total = pyo.Constraint(expr=first.x + second.y >= 0)
    m.cost = pyo.Objective(expr=shape(first.x, second.y))
    solve(m, solver)
    assert [first.x.value, second.y.value] == pytest.approx([0, 0], abs=1e-5)


@pytest.mark.parametrize("shape", ["face", "valley", "circle"])
def test_an_optimum_that_is_not_unique(solver, shape):
    m, first, second = two_units()
    first.x, second.x, second.y = (pyo.Var(bounds=(0, 5), initialize=v) for v in (0.5, 1, 3))
    second.link = pyo.Constraint(expr=second.x == first.x)
    supply = second.x**2 + second.y**2 if shape == "circle" else second.x + second.y
    if shape == "face":
        second.demand = pyo.Constraint(expr=supply >= 2)
    m.cost = pyo.Objective(expr=supply if shape == "face" else 2 + (supply - 2) ** 2)
    solve(m, solver)
    assert [pyo.value(supply), cost(m)] == close([2, 2])
    assert second.x.value == close(first.x.value)


@pytest.mark.parametrize("extra", ["overall", "squared"])
def test_redundant_rows(solver, extra):
    """The extra row follows from the balances, so the square system has a degree of freedom."""
    m, splitter, mixer = two_units()
    splitter.top, splitter.bottom, mixer.out = (pyo.Var(initialize=1) for _ in range(3))
    splitter.balance = pyo.Constraint(expr=splitter.top + splitter.bottom == 6)
    mixer.balance = pyo.Constraint(expr=mixer.out == splitter.top + splitter.bottom)
    if extra == "overall":
        mixer.overall = pyo.Constraint(expr=mixer.out == 6)
    else:
        mixer.momentum = pyo.Constraint(expr=mixer.out**2 == 36)
    m.cost = pyo.Objective(expr=splitter.top**2 + 2 * splitter.bottom**2)
    solve(m, solver)
    assert [splitter.top.value, splitter.bottom.value, mixer.out.value] == close([4, 2, 6])


def effluent(permit):
    """The least throughput leaves ``3e-11`` of mercury."""
    m, works, river = two_units()
    works.throughput = pyo.Var(bounds=(3, 8), initialize=5)
    works.mercury = pyo.Var(initialize=0)
    works.slip = pyo.Constraint(expr=works.mercury >= 1e-11 * works.throughput)
    river.permit = pyo.Constraint(expr=works.mercury <= permit)
    m.profit = pyo.Objective(expr=works.throughput, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("fixed", [False, True])
def test_a_trace_limit_that_cannot_be_met(solver, fixed):
    m = effluent(permit=1e-11)
    if fixed:
        m.first.mercury.fix(4e-11)
    results = pyo.SolverFactory(solver).solve(m)
    assert_ending(results, Condition.infeasible)
    assert m.first.throughput.value == 5


def test_a_trace_limit_that_can_be_met(solver):
    m = effluent(permit=4e-11)
    solve(m, solver)
    assert m.first.throughput.value == close(4)


def flash(volatility):
    m, drum, vent = two_units()
    drum.feed = pyo.Var(bounds=(2, 3), initialize=2.5)
    drum.liquid = pyo.Var(bounds=(1e-12, None), initialize=1)
    vent.salt = pyo.Var(bounds=(1e-12, None), initialize=1e-12)
    drum.balance = pyo.Constraint(expr=drum.liquid == drum.feed / 2)
    vent.equilibrium = pyo.Constraint(expr=vent.salt == volatility * drum.liquid)
    m.cost = pyo.Objective(expr=drum.liquid**2)
    return m


def test_a_guard_bound_may_be_crossed_and_the_message_names_it(solver):
    m = flash(volatility=8e-13)
    message = solve(m, solver).solver.message
    assert [m.first.feed.value, m.second.salt.value / 1e-13] == close([2, 8])
    _, _, named = message.partition("bounds had to be relaxed")
    assert "second.salt" in named and "first." not in named, message


def test_a_guard_bound_that_holds_is_not_mentioned(solver):
    m = flash(volatility=3e-12)
    assert "relaxed" not in solve(m, solver).solver.message
    assert m.second.salt.value / 1e-12 == close(3)


@pytest.mark.parametrize("limit", ["bound", "row", "cost"])
def test_a_huge_optimum_is_not_unbounded(solver, limit):
    m, culture, harvest = two_units()
    culture.cells, harvest.cells = pyo.Var(initialize=1), pyo.Var(initialize=1)
    harvest.recovery = pyo.Constraint(expr=harvest.cells == culture.cells / 2)
    m.profit = pyo.Objective(expr=harvest.cells / 1e16, sense=pyo.maximize)
    if limit == "bound":
        culture.cells.setub(2e16)
    elif limit == "row":
        culture.crowding = pyo.Constraint(expr=culture.cells <= 2e16)
    else:
        m.profit.expr -= (culture.cells / 2e16) ** 2 / 2
    solve(m, solver)
    assert harvest.cells.value == close(1e16)


def test_unbounded_after_a_warm_solve(solver):
    m, plant, market = two_units()
    m.margin = pyo.Param(initialize=-2, mutable=True)
    plant.made, market.sold = pyo.Var(bounds=(0, None), initialize=1), pyo.Var(initialize=1)
    market.supply = pyo.Constraint(expr=market.sold <= plant.made)
    market.contract = pyo.Constraint(expr=market.sold >= 3)
    m.profit = pyo.Objective(expr=m.margin * market.sold - plant.made, sense=pyo.maximize)
    warm = pyo.SolverFactory(solver)
    for margin, profit in ((-2, -9), (2, None), (0.5, -1.5)):
        m.margin = margin
        assert_ending(warm.solve(m), Condition.optimal if profit else Condition.unbounded)
        assert plant.made.value == close(3)
        assert profit is None or cost(m) == close(profit)


def test_the_time_limit_is_reported_and_the_next_solve_finishes(solver):
    m, limited = chain(), pyo.SolverFactory(solver)
    assert_ending(limited.solve(m, time_limit=1e-9), Condition.maxTimeLimit)
    assert_ending(limited.solve(m), Condition.optimal)
    assert cost(m) == close(reference(chain()))


def test_huge_multipliers_of_a_repeated_row_do_not_hide_the_slope(solver):
    """Hock and Schittkowski's problem 46, from starts at which Ipopt's multipliers blow up."""

    def problem_46(start, repeated):
        m = pyo.ConcreteModel()
        m.x = x = pyo.Var(range(1, 6), initialize=dict(enumerate(start, 1)))
        first = x[1] ** 2 * x[4] + pyo.sin(x[4] - x[5]) - 1
        m.first = pyo.Constraint(expr=first == 0)
        m.second = pyo.Constraint(expr=x[2] + x[3] ** 4 * x[4] ** 2 == 2)
        if repeated:
            m.again = pyo.Constraint(expr=3 * first == 0)
        m.cost = pyo.Objective(
            expr=(x[1] - x[2]) ** 2 + (x[3] - 1) ** 2 + (x[4] - 1) ** 4 + (x[5] - 1) ** 6
        )
        return m

    random = np.random.default_rng(0)
    for start in np.array([0.7, 1.75, 0.5, 2, 2]) * random.uniform(0.5, 1.5, (4, 5)):
        m = problem_46(start.tolist(), repeated=True)
        solve(m, solver)
        from_there = problem_46([x.value for x in m.x.values()], repeated=False)
        assert cost(m) == close(reference(from_there))
