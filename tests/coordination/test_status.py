"""Only optimal points are called optimal, and every other ending says why."""

import math
import signal
from contextlib import redirect_stdout

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.opt import TerminationCondition as Condition
from support import (
    SOLVERS,
    SPLITTING,
    chain,
    close,
    cost,
    decompose,
    reference,
    snapshot,
    solve,
)

from dmpc_flowsheets import gas_lift, quadruple_tank, reactor_separator


def convex_network(seed, spread):
    """Convex units on a random graph. With ``spread``, every quantity has a random unit."""
    rng, units = np.random.default_rng(seed), np.random.default_rng(seed + 1)
    m = pyo.ConcreteModel()
    m.unit = pyo.Block(range(rng.integers(2, 6)))

    def factor():
        return float(10 ** units.uniform(-spread, spread))

    feasible, x = rng.uniform(-1, 1, (len(m.unit), 3)), {}
    for i, unit in m.unit.items():
        unit.x = pyo.Var(range(3))
        for k, variable in unit.x.items():
            size, (below, above) = factor(), rng.uniform(0.01, 2, 2)
            variable.value = size * rng.uniform(-1, 1)
            variable.bounds = (size * (feasible[i, k] - below), size * (feasible[i, k] + above))
            x[i, k] = variable / size
    terms = []
    for i, unit in m.unit.items():
        reads = [(i, 0), (i, 1), *((int(rng.integers(len(m.unit))), k) for k in (0, 2))]
        gains = rng.normal(size=4).tolist()
        moves = [x[key] - feasible[key] for key in reads]
        unit.balance = pyo.Constraint(expr=factor() * np.dot(gains, moves) == 0)
        size = factor()
        unit.ball = pyo.Constraint(
            expr=size * sum(d**2 for d in moves[1:]) <= size * rng.uniform(0.1, 3)
        )
        for k in range(3):
            weight, aim = 10 ** rng.uniform(-2, 2), rng.normal()
            terms.append(
                weight * rng.choice([(x[i, k] - aim) ** 2, pyo.exp(aim * x[i, k]), aim * x[i, k]])
            )
    m.price = pyo.Param(initialize=factor() ** 2)
    m.objective = pyo.Objective(expr=m.price * sum(terms))
    return m


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    spread=st.sampled_from([0, 2, 4]),
    route=st.sampled_from(
        [(name, {}) for name in SOLVERS]
        + [(name, {"acceleration": "anderson", "max_iter": 60}) for name in SPLITTING]
        + [("dmpc.admm", {"acceleration": "none", "rho": 1e9, "max_iter": 20})]
    ),
)
def test_optimal_is_never_reported_with_a_wrong_cost(seed, spread, route):
    m, plain = convex_network(seed, spread), convex_network(seed, 0)
    results = pyo.SolverFactory(route[0]).solve(m, **route[1])
    optimal = pyo.check_optimal_termination(results)
    if optimal:
        assert cost(m) / m.price.value == pytest.approx(reference(plain), rel=1e-5, abs=1e-5)
    else:
        # Every network has an optimum, so only a route's own max_iter may stop short of it.
        ended = results.solver.termination_condition, results.dmpc.iterations
        assert ended == (Condition.maxIterations, route[1].get("max_iter")), results.solver.message


def test_copies_that_agree_at_a_wrong_point_are_not_optimal():
    results = pyo.SolverFactory("dmpc.admm").solve(
        quadruple_tank(), acceleration="none", rho=1e12, max_iter=20
    )
    assert results.dmpc.primal_residual < 1e-2
    assert results.solver.termination_condition == Condition.maxIterations
    assert results.dmpc.kkt_error > 1e-2


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("distraction", ["offset", "steep", "stiff", "paid", "tiny start"])
def test_large_and_small_numbers_do_not_blunt_the_check(solver, distraction):
    m, expected = chain(), chain()
    m.unit[1].slack = pyo.Var(bounds=(0, None), initialize=1)
    if distraction == "tiny start":
        for variable in m.component_data_objects(pyo.Var):
            variable.value = 1e-8
    else:
        slack = m.unit[1].slack
        m.unit[1].unavoidable = pyo.Constraint(expr=slack >= (1 if distraction == "paid" else -1))
        m.objective.expr += {
            "offset": 1e9,
            "steep": 1e12 * slack,
            "paid": 1e7 * slack,
            "stiff": 1e8 * slack**2,
        }[distraction]
    solve(m, solver)
    assert sum(pyo.value(unit.cost) for unit in m.unit.values()) == close(reference(expected))


def ending(m, solver, **options):
    before = snapshot(m)
    results = pyo.SolverFactory(solver).solve(m, **options)
    assert snapshot(m) == before
    return results.solver.termination_condition, results.solver.message


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_infeasible_unit(solver):
    m = chain()
    m.unit[1].spec = pyo.Constraint(expr=m.unit[1].u ** 2 >= 9)
    condition, message = ending(m, solver)
    assert condition == Condition.infeasible
    assert "is infeasible near the start: 'unit[1].spec' cannot be met" in message
    assert ("The model" if solver == "dmpc.ipopt" else "Subsystem 'unit[1]'") in message


@pytest.mark.parametrize("solver", SPLITTING)
@pytest.mark.parametrize("acceleration", ["auto", "anderson"])
def test_infeasible_coupling(solver, acceleration):
    m = chain()
    m.unit[1].low = pyo.Constraint(expr=m.unit[1].y <= 0)
    m.unit[2].high = pyo.Constraint(expr=m.unit[2].y >= 2)
    condition, message = ending(m, solver, acceleration=acceleration)
    assert condition == Condition.infeasible
    assert message.startswith("The coupling is infeasible")
    assert "'unit[1].y' is" in message
    assert "in 'unit[1]' and 1 in 'unit[2]'" in message


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_violated_row_of_fixed_variables(solver):
    m = chain()
    m.unit[0].u.fix(0)
    m.unit[0].y.fix(1)
    condition, message = ending(m, solver)
    assert condition == Condition.infeasible
    assert "'unit[0].balance' is violated by 0.3, and all its variables are fixed" in message


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_evaluation_error(solver):
    m = chain()
    m.unit[2].law = pyo.Constraint(expr=pyo.log(m.unit[2].u - 5) <= 1)
    condition, message = ending(m, solver)
    assert condition == Condition.error
    assert "has an evaluation error: 'unit[2].law'" in message


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_start_that_cannot_be_evaluated_is_moved(solver):
    m, expected = chain(), chain()
    for model in (m, expected):
        model.unit[2].z = pyo.Var()
        model.unit[2].law = pyo.Constraint(expr=pyo.log(model.unit[2].z) == model.unit[1].y)
        model.objective.expr += 1 / model.unit[2].z
    expected.unit[2].z.value = 3
    solve(m, solver)
    assert cost(m) == close(reference(expected))


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_external_function_that_raises(solver):
    m = chain()
    m.table = pyo.ExternalFunction(lambda _: {}["steam"], lambda *_: [1], lambda *_: [0])
    m.unit[2].law = pyo.Constraint(expr=m.table(m.unit[2].u) <= 1)
    condition, message = ending(m, solver)
    assert condition == Condition.error
    assert "'table' raised KeyError('steam')" in message


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shared", [False, True])
def test_an_unbounded_model(solver, shared):
    m = chain()
    m.unit[0].sales, m.unit[1].made = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.objective.expr -= m.unit[0].sales
    if shared:
        m.unit[1].supply = pyo.Constraint(expr=m.unit[1].made == m.unit[0].sales)
    condition, message = ending(m, solver)
    assert condition == Condition.unbounded, message
    assert "add the missing bounds" in message


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_kink_at_the_optimum_ends_at_the_iteration_limit(solver):
    """The slope jumps from one side to the other, so Newton steps circle the optimum."""
    m = chain(2)
    m.objective.expr += 10 * abs(m.unit[1].u - 0.1)
    results = pyo.SolverFactory(solver).solve(m, max_iter=100)
    assert results.solver.termination_condition == Condition.maxIterations
    assert results.dmpc.iterations == 100
    assert results.dmpc.kkt_error > 1e-2


def test_slow_convergence_names_the_stream():
    results = pyo.SolverFactory("dmpc.admm").solve(
        reactor_separator(), acceleration="none", max_iter=3
    )
    assert results.solver.termination_condition == Condition.maxIterations
    assert "Convergence is slowest where '" in results.solver.message
    assert "Raise max_iter" in results.solver.message


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("after", [1, 6, 12])
def test_ctrl_c_inside_an_external_function(solver, after):
    calls = []

    def exponential(x):
        calls.append(x)
        if len(calls) == after:
            signal.raise_signal(signal.SIGINT)
        return math.exp(x)

    m, expected, solver = chain(), chain(), pyo.SolverFactory(solver)
    m.exp = pyo.ExternalFunction(exponential, *[lambda x, _: [math.exp(x[0])]] * 2)
    m.objective.expr += m.exp(m.unit[1].u)
    expected.objective.expr += pyo.exp(expected.unit[1].u)
    before = snapshot(m)
    with pytest.raises(KeyboardInterrupt):
        solver.solve(m)
    assert snapshot(m) == before
    assert pyo.check_optimal_termination(solver.solve(m))
    assert cost(m) == close(reference(expected))


@pytest.mark.parametrize("solver", ["dmpc.ipopt", *SPLITTING])
def test_ctrl_c_while_ipopt_runs(solver):
    """The log is written from inside Ipopt, so the signal arrives there."""

    class Log:
        def write(self, text):
            if text.startswith("   2"):
                signal.raise_signal(signal.SIGINT)

        def flush(self):
            pass

    m, loud = quadruple_tank(), {"print_level": 5}
    decompose(m)
    before, solver = snapshot(m), pyo.SolverFactory(solver)
    options = loud if solver.name == "dmpc.ipopt" else {"subsolver_options": loud}
    with pytest.raises(KeyboardInterrupt), redirect_stdout(Log()):
        solver.solve(m, **options)
    assert snapshot(m) == before
    assert pyo.check_optimal_termination(solver.solve(m))


def test_ctrl_c_while_decomposing(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(
        "pyomo_dmpc.partition.decompose.build._SubsystemBuilder._inherit_scaling", interrupt
    )
    m = chain()
    before = snapshot(m)
    with pytest.raises(KeyboardInterrupt):
        decompose(m)
    assert snapshot(m) == before


@pytest.mark.parametrize("solver", SPLITTING)
def test_a_warm_solve_still_resolves_a_term_that_has_become_dwarfed(solver):
    m = pyo.ConcreteModel()
    m.target = pyo.Param(initialize=1000, mutable=True)
    m.unit = pyo.Block(range(2))
    first, second = m.unit.values()
    for unit in (first, second):
        unit.u = pyo.Var(bounds=(-2e3, 2e3), initialize=1)
        unit.y = pyo.Var(bounds=(-5e3, 5e3), initialize=1)
    second.slack = pyo.Var(initialize=1)
    first.row = pyo.Constraint(expr=first.y == first.u)
    second.row = pyo.Constraint(expr=second.y == first.y + second.u)
    second.unavoidable = pyo.Constraint(expr=second.slack >= 1)
    m.objective = pyo.Objective(
        expr=(second.y - m.target) ** 2 + first.u**2 + second.u**2 + 1e8 * second.slack**2
    )
    warm = pyo.SolverFactory(solver)
    warm.solve(m)
    m.target = 1
    pyo.assert_optimal_termination(warm.solve(m))
    assert first.u.value == pytest.approx(1 / 3, rel=1e-3)


@pytest.mark.parametrize("subsolver", [{}, {"subsolver_options": {"kappa_d": 1e-5}}], ids=str)
def test_a_variable_that_nothing_holds_at_the_first_point_does_not_loosen_the_check(subsolver):
    """Radau gives ``flare[0]`` no cost, so a barrier sends it away, and its scale with it."""
    m = gas_lift(elements=10)
    solve(m, "dmpc.ellada", **subsolver)
    assert cost(m) == close(reference(gas_lift(elements=10)))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("most", [None, 1e9])
def test_the_same_in_discrete_time(solver, most):
    m = pyo.ConcreteModel()
    m.time = pyo.RangeSet(0, 5)
    m.a, m.b = pyo.Block(), pyo.Block()
    m.a.x, m.b.slack = (
        pyo.Var(m.time, initialize=1),
        pyo.Var(m.time, bounds=(0, most), initialize=0),
    )
    m.b.limit = pyo.Constraint(m.time, rule=lambda b, t: m.a.x[t] - b.slack[t] <= 1)
    terms = ((m.a.x[t] - 3) ** 2 + m.b.slack[t] ** 2 for t in m.time if t)
    m.objective = pyo.Objective(expr=sum(terms) + m.a.x[0] ** 2)
    solve(m, solver)
    assert cost(m) == close(10)


@pytest.mark.parametrize("max_iter", [3000, 60])
def test_an_answer_that_errs_only_in_a_trace_says_so(max_iter):
    """No salt content meets its row, but the gap is too small for Ipopt to notice."""
    m = pyo.ConcreteModel()
    m.level, m.salt = pyo.Var(initialize=1), pyo.Var(initialize=1e-9)
    m.water = pyo.Constraint(expr=m.level**2 == 4)
    m.uptake = pyo.Constraint(expr=m.salt**2 == -1e-10 * m.level)
    results = pyo.SolverFactory("dmpc.ipopt").solve(m, max_iter=max_iter)
    assert results.solver.termination_condition == Condition.other
    assert "only rows on trace quantities fail, most 'uptake'" in results.solver.message
    assert m.level.value == close(2)
