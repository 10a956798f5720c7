"""The solvers' options, results and reuse."""

import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import lags
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.opt import TerminationCondition as Condition
from scipy.optimize import fsolve
from support import (
    DISTRIBUTED,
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

import dmpc_flowsheets
from dmpc_flowsheets import quadruple_tank


@pytest.mark.parametrize("name", SOLVERS)
def test_an_option_means_the_same_everywhere(name):
    def by_attribute():
        solver = pyo.SolverFactory(name)
        solver.options["max_iter"] = 1
        return solver.solve(chain())

    for results in (
        pyo.SolverFactory(name, max_iter=1).solve(chain()),
        pyo.SolverFactory(name, options={"max_iter": 1}).solve(chain()),
        pyo.SolverFactory(name, max_iter=50).solve(chain(), max_iter=1),
        pyo.SolverFactory(name).solve(chain(), options={"max_iter": 1}),
        by_attribute(),
    ):
        assert results.solver.termination_condition == Condition.maxIterations
        assert results.dmpc.iterations == 1


@pytest.mark.parametrize("name", SOLVERS)
def test_the_options_of_one_call_do_not_stay(name):
    solver = pyo.SolverFactory(name)
    solver.solve(chain(), options={"max_iter": 1}, timelimit=0)
    assert pyo.check_optimal_termination(solver.solve(chain()))


@pytest.mark.parametrize("name", SOLVERS)
def test_a_wrong_option_is_named(name):
    with pytest.raises(ValueError, match="no option 'max_itr'. Did you mean 'max_iter'"):
        pyo.SolverFactory(name, max_itr=3).solve(chain())
    with pytest.raises(ValueError, match="cannot use tol=-1"):
        solve(chain(), name, tol=-1)


def test_ipopts_own_options():
    with pytest.raises(ValueError, match="Did you mean 'mu_strategy'"):
        solve(chain(), "dmpc.ipopt", mu_stratgy="adaptive")
    with pytest.raises(ValueError, match="cannot use mu_strategy='fast'"):
        solve(chain(), subsolver_options={"mu_strategy": "fast"})
    log = io.StringIO()
    solve(chain(), "dmpc.ipopt", hessian_approximation="limited-memory", tee=log)
    assert "Lagrangian Hessian evaluations             = 0" in log.getvalue()


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(
    ("limit", "condition"),
    [
        ({"max_iter": 0}, Condition.maxIterations),
        ({"max_iter": 2}, Condition.maxIterations),
        ({"time_limit": 0}, Condition.maxTimeLimit),
    ],
)
def test_a_run_cut_short_is_not_optimal(name, limit, condition):
    results = pyo.SolverFactory(name).solve(quadruple_tank(), **limit)
    assert results.solver.termination_condition == condition
    assert not pyo.check_optimal_termination(results)
    assert results.dmpc.kkt_error > 1e-6


def test_the_time_limit_stops_a_slow_method_midway():
    results = pyo.SolverFactory("dmpc.ellada").solve(
        quadruple_tank(), variant="ell", rho=1e9, time_limit=1
    )
    assert results.solver.termination_condition == Condition.maxTimeLimit
    assert "time_limit=1.0 was reached" in results.solver.message


@pytest.mark.parametrize("name", DISTRIBUTED)
def test_the_table_the_history_and_the_callback(name, capsys):
    seen = []
    m = lags()
    results = solve(m, name, tee=True, callback=seen.append)
    report, lines = results.dmpc, capsys.readouterr().out.splitlines()
    assert lines[1].split()[:5] == ["iter", "rounds", "objective", "primal", "dual"]
    assert len(lines) - 3 == len(seen) == len(report.history) == report.iterations < report.rounds
    assert report.history["objective"].iloc[-1] == close(cost(m))
    assert max(report.kkt_error, report.primal_residual) <= 1e-6
    assert 0 < report.timing["subsystems"] < report.timing["solve"] < report.timing["total"]
    results.write()
    assert pickle.loads(pickle.dumps(results)).dmpc.rounds == report.rounds

    stopped = pyo.SolverFactory(name).solve(lags(), callback=lambda record: True)
    assert stopped.solver.termination_condition == Condition.userInterrupt


def test_rounds_count_every_exchange(monkeypatch):
    from pyomo_dmpc.agents.placement import Placement

    calls, call = [], Placement._round
    monkeypatch.setattr(Placement, "_round", lambda *arguments: calls.append(1) or call(*arguments))
    assert solve(dmpc_flowsheets.reactor_separator()).dmpc.rounds == len(calls)


@pytest.mark.parametrize("name", SOLVERS)
def test_without_loading_the_model_is_unchanged(name):
    m = lags(expand=None)
    before = snapshot(m)
    solve(m, name, load_solutions=False)
    assert snapshot(m) == before
    m = chain()
    m.solutions.load_from(solve(m, name, load_solutions=False))
    assert cost(m) == close(reference(chain()))


@pytest.mark.parametrize("name", SOLVERS)
def test_pyomos_newer_interface(name):
    m = chain()
    results = SolverFactory(name).solve(m)
    assert results.solution_status is SolutionStatus.optimal
    assert results.incumbent_objective == close(reference(chain()))
    with pytest.raises(NoOptimalSolutionError):
        SolverFactory(name).solve(chain(), max_iter=1)


def add_row(m):
    m.extra = pyo.Constraint(expr=m.unit[0].y + m.unit[2].y <= 2)


CHANGES = [
    lambda m: m.feed.set_value(0),
    lambda m: m.feed.set_value(2),
    lambda m: m.unit[1].u.setub(0.1),
    lambda m: m.unit[1].u.setub(m.feed / 10),
    lambda m: m.feed.set_value(1),
    lambda m: setattr(m.unit[0].u, "domain", pyo.NonPositiveReals),
    lambda m: m.unit[0].y.fix(0),
    lambda m: m.unit[0].y.fix(0.5),
    lambda m: m.unit[0].y.unfix(),
    add_row,
    lambda m: m.extra.set_value(m.unit[0].y + m.unit[2].y <= 1),
    lambda m: m.extra.deactivate(),
    lambda m: m.unit[2].balance.deactivate(),
    lambda m: m.unit[2].balance.activate(),
    lambda m: m.unit[1].balance.set_value(m.unit[1].y == 2 * m.unit[0].y + m.unit[1].u),
    lambda m: m.unit[0].cost.set_value((m.unit[0].y + 1) ** 2),
    lambda m: m.objective.set_value(m.objective.expr + m.unit[1].u),
    lambda m: m.unit[2].deactivate(),
]


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("decomposed", [False, True])
def test_one_solver_object_sees_every_change(name, decomposed):
    m, expected, solver = chain(), chain(), pyo.SolverFactory(name)
    if decomposed:
        decompose(m)
    solver.solve(m)
    for number, change in enumerate(CHANGES):
        change(m)
        change(expected)
        assert pyo.check_optimal_termination(solver.solve(m)), number
        assert cost(m) == close(reference(expected)), number


@pytest.mark.parametrize("name", SOLVERS)
def test_a_second_solve_compiles_nothing_and_starts_warm(name, monkeypatch):
    m, solver = quadruple_tank(), pyo.SolverFactory(name)
    first = solver.solve(m).dmpc.iterations
    monkeypatch.setattr("pyomo_dmpc.nlp.compiled.compile_program", None)
    monkeypatch.setattr("pyomo_dmpc.modeling.expressions.shapes.ShapeReader.read", None)
    warm, cold = solver.solve(m), solver.solve(m, warmstart=False)
    assert warm.dmpc.iterations < min(first, cold.dmpc.iterations)
    m.unit[0].lo_target = 12
    m.unit[1].up[0].fix(5.5)
    m.unit[0].v[10].setlb(3)
    solve_again = solver.solve(m)
    assert pyo.check_optimal_termination(solve_again)
    assert cost(m) == close(reference(m.clone()))


@pytest.mark.parametrize("name", SPLITTING)
@pytest.mark.parametrize("acceleration", ["auto", "anderson"])
def test_pounce_as_the_subsolver_of_an_nlp(name, acceleration):
    m = lags("backward")
    solve(m, name, subsolver="pounce", acceleration=acceleration)
    assert cost(m) == close(reference(lags("backward")))


def linear_quadratic():
    m = chain(4)
    for i, unit in m.unit.items():
        unit.balance.set_value(unit.y == 0.8 * m.unit[(i - 1) % 4].y + unit.u)
        unit.u.bounds = (0, 0.5)
    m.budget = pyo.Constraint(expr=sum(unit.u for unit in m.unit.values()) <= 1.2)
    return m


@pytest.mark.parametrize(
    ("name", "acceleration"),
    [("dmpc.ellada", "auto"), ("dmpc.admm", "auto"), ("dmpc.admm", "anderson")],
)
@pytest.mark.parametrize("factory", [str, pyo.SolverFactory, SolverFactory])
def test_highs_as_the_subsolver_of_a_qp(name, acceleration, factory, monkeypatch):
    monkeypatch.setattr("pyomo_dmpc.nlp.subsolvers.ipopt.run_ipopt", None)
    m = linear_quadratic()
    solve(m, name, subsolver=factory("highs"), acceleration=acceleration)
    assert cost(m) == close(reference(linear_quadratic()))


def test_a_subsolver_that_is_missing_or_unfit():
    with pytest.raises(
        ValueError, match="subsolver 'pouce' is not available. Did you mean 'pounce'"
    ):
        solve(chain(), subsolver="pouce")
    results = pyo.SolverFactory("dmpc.ellada").solve(chain(), subsolver="highs")
    assert results.solver.termination_condition == Condition.error
    assert "Subsystem 'unit[0]' could not be solved (highs raised" in results.solver.message


def test_a_failed_subproblem_is_retried_and_reported():
    class Flaky:
        calls, pounce = 0, pyo.SolverFactory("pounce")

        def solve(self, model, **options):
            self.calls += 1
            if self.calls % 5 == 0:
                raise RuntimeError("out of licences")
            return self.pounce.solve(model, **options)

    m = chain()
    assert "attempts that failed: 1 in" in solve(m, subsolver=Flaky()).solver.message
    assert cost(m) == close(reference(chain()))


@pytest.mark.parametrize("name", SOLVERS)
def test_a_tighter_tolerance_gives_more_digits(name):
    def residuals(u):
        y = [fsolve(lambda y: y + 0.1 * y**3 - 0.8 - u[0], 1, xtol=1e-11)[0]]
        y.append(fsolve(lambda z: z + 0.1 * z**3 - 0.8 * y[0] - u[1], 1, xtol=1e-11)[0])
        second = 2 * (y[1] - 1.5) / (1 + 0.3 * y[1] ** 2)
        return [u[0] + (2 * (y[0] - 1) + 0.8 * second) / (1 + 0.3 * y[0] ** 2), u[1] + second]

    m = chain(2)
    assert solve(m, name, tol=1e-10).dmpc.kkt_error <= 1e-10
    assert np.abs(residuals([unit.u.value for unit in m.unit.values()])).max() < 1e-9
