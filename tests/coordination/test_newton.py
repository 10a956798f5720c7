"""The distributed interior-point method, and real-time iteration."""

from collections import Counter
from itertools import groupby

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import GAIN, double_integrator
from pyomo.opt import TerminationCondition as Condition
from support import close, cost, decompose, reference, solve, workers

import pyomo_dmpc as dmpc
from dmpc_flowsheets import quadruple_tank, reactor_separator, tank_ring


def alone(m, **options):
    results = solve(m, "dmpc.newton", **options)
    assert set(results.dmpc.history["step"]) == {"interior"}
    return results


@pytest.mark.parametrize("build", [quadruple_tank, lambda: tank_ring(16), reactor_separator])
def test_it_needs_no_help_on_the_bundled_plants(build):
    m = build()
    assert alone(m).dmpc.iterations <= 20
    assert cost(m) == close(reference(build()))


def recycle():
    """Three reactors in a loop, with bilinear balances and a concave price of their size."""
    m = pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.feed = pyo.Param(initialize=1, mutable=True)
    m.unit = pyo.Block(range(3))
    for unit in m.unit.values():
        unit.flow = pyo.Var(bounds=(0.1, 10), initialize=2.5)
        unit.c = pyo.Var(bounds=(0, 1), initialize=0.5)
        unit.size = pyo.Var(bounds=(0.5, 4), initialize=2)
    for i, unit in m.unit.items():
        before = m.unit[(i - 1) % 3]
        fresh, carried = (m.feed, 0.6 * before.flow) if i == 0 else (0, before.flow)
        unit.mass = pyo.Constraint(expr=unit.flow == fresh + carried)
        unit.reactant = pyo.Constraint(
            expr=unit.flow * unit.c == fresh + carried * before.c - unit.size * unit.c**2
        )
    unit.purity = pyo.Constraint(expr=unit.c <= 0.3)
    m.cost = pyo.Objective(expr=sum((1 + i) * u.size**0.8 for i, u in m.unit.items()))
    return m


def duals(m):
    return {row.name: dual for row, dual in m.dual.items()}


def test_the_split_does_not_change_the_iterates():
    merged, apart, expected = recycle(), recycle(), recycle()
    one = alone(merged, workers=1).dmpc.history
    with pyo.SolverFactory("dmpc.newton", workers=3) as solver:
        results = solver.solve(apart)
        assert len(workers()) == 3
    pyo.assert_optimal_termination(results)
    three = results.dmpc.history
    assert len(one) == len(three) >= 10
    for column in ("objective", "length", "primal_residual", "dual_residual"):
        first_ten = pytest.approx(one[column][:10].tolist(), rel=1e-9, abs=1e-11)
        assert three[column][:10].tolist() == first_ten, column
    assert duals(apart) == pytest.approx(duals(merged), rel=1e-9)
    assert cost(apart) == close(reference(expected))
    assert duals(apart) == close(duals(expected))


@pytest.mark.parametrize("name", ["dmpc.newton", "dmpc.ellada"])
def test_a_warm_solve_after_a_worker_was_killed_between_solves(name):
    m, expected = recycle(), recycle()
    with pyo.SolverFactory(name, workers=2) as solver:
        pyo.assert_optimal_termination(solver.solve(m))
        victim = workers()[0]
        victim.kill()
        victim.wait(30)
        m.feed = expected.feed = 1.1
        results = solver.solve(m)
    assert pyo.check_optimal_termination(results), results.solver.message
    assert "lost and replaced: 1" in results.solver.message
    assert cost(m) == close(reference(expected))
    rows = m.component_data_objects(pyo.Constraint)
    assert min(row.slack() for row in rows) > -1e-6


def counterexample():
    """Wächter and Biegler (Math. Programming 88, 2000): steps to the linearised rows get stuck."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Block(), pyo.Block()
    m.a.x = pyo.Var(initialize=-2)
    m.a.s = pyo.Var(bounds=(0, None), initialize=3)
    m.a.parabola = pyo.Constraint(expr=m.a.x**2 - m.a.s == 1)
    m.b.line = pyo.Constraint(expr=m.a.x >= 0.5)  # The presolve would make a bound of an equation.
    m.objective = pyo.Objective(expr=m.a.x)
    return m


def test_the_restoration_phase_frees_iterates_that_are_stuck():
    m = counterexample()
    phases = alone(m).dmpc.history["phase"]
    assert [phase for phase, _ in groupby(phases)] == ["regular", "restoration", "regular"]
    assert [m.a.x.value, m.a.s.value] == close([1, 0])


def test_infeasibility_is_found_by_the_restoration_phase():
    m = recycle()
    m.feed = 3  # The largest reactors then leave more than the limit allows.
    results = pyo.SolverFactory("dmpc.newton").solve(m)
    assert results.solver.termination_condition == Condition.infeasible
    assert results.dmpc.history["phase"].iloc[-1] == "restoration"
    m.unit[2].purity.deactivate()
    m.unit[:].size.fix(4)
    reference(m)
    assert m.unit[2].c.value > 0.31


def test_it_leaves_a_maximum_of_the_coupled_problem():
    """Each subsystem is convex under the pull; only the interface shows the negative curvature."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Block(), pyo.Block()
    m.a.x, m.b.y = pyo.Var(initialize=0.1), pyo.Var(initialize=0.1)
    m.b.link = pyo.Constraint(expr=m.b.y == m.a.x)
    m.objective = pyo.Objective(expr=m.a.x**4 - 2 * m.b.y**2)
    alone(m)
    assert cost(m) == close(-1)


def test_the_line_search_tames_a_diverging_newton_step():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Block(), pyo.Block()
    m.a.x, m.b.y = pyo.Var(initialize=5), pyo.Var(initialize=5)
    m.b.link = pyo.Constraint(expr=m.b.y == m.a.x)
    m.objective = pyo.Objective(expr=pyo.sqrt(1 + m.a.x**2) + pyo.sqrt(1 + (m.b.y - 1) ** 2))
    assert alone(m).dmpc.history["length"].min() < 1
    assert m.a.x.value == close(0.5)


def test_ellada_says_when_the_interior_point_finished_its_work():
    m, records = counterexample(), []
    results = solve(m, "dmpc.ellada", callback=records.append)
    assert results.solver.message.startswith("Handed over to the interior point, because the")
    assert [m.a.x.value, m.a.s.value] == close([1, 0])
    kinds = [record["step"] for record in records]
    assert (kinds[0], kinds[-1]) == ("plain", "interior")
    steps = {kind: n for kind, n in results.dmpc.steps.items() if kind != "correction"}
    assert steps == Counter(kinds)
    assert sum(steps.values()) == results.dmpc.iterations


def test_a_hand_over_names_the_subsystem_that_the_subsolver_failed_on():
    m = recycle()
    results = solve(m, "dmpc.ellada", subsolver_options={"max_iter": 0})
    assert results.solver.message.startswith(
        "Handed over to the interior point, because subsystem 'unit[0]' could not be solved."
    )
    assert results.dmpc.steps["interior"] == results.dmpc.iterations
    assert cost(m) == close(reference(recycle()))


def test_ellada_says_when_the_coordinator_did_its_work():
    m = recycle()
    results = solve(m, "dmpc.ellada")
    steps, message = results.dmpc.steps, results.solver.message
    assert "interior" not in steps and "Handed over" not in message
    newton = steps["newton"] + steps.get("rejected", 0)
    assert f"{newton} of its {results.dmpc.iterations} iterations were Newton steps" in message
    assert cost(m) == close(reference(recycle()))


@pytest.mark.parametrize("split", [1, 4])
def test_real_time_control_is_within_half_a_percent(split):
    m = tank_ring(4)
    decompose(m, n_subsystems=split)
    controller, steps = dmpc.Controller(m, realtime=True), []
    run = dmpc.simulate(
        controller, 30, callback=lambda _: steps.append(controller.results.dmpc.iterations)
    )
    converged = dmpc.simulate(dmpc.Controller(tank_ring(4), solver="dmpc.ipopt"), 30)
    assert run.cost == pytest.approx(converged.cost, rel=5e-3)
    assert max(steps[1:]) <= 2
    assert run.to_frame()["optimal"].tolist() == [True] + [False] * 29


def test_real_time_moves_stay_in_their_bounds_under_large_disturbances():
    m, rng = quadruple_tank(), np.random.default_rng(0)
    controller = dmpc.Controller(m, realtime=1)
    moves = [
        list(controller.step({f"unit[{i}].lo[*]": rng.uniform(6, 20) for i in (0, 1)}).values())
        for _ in range(30)
    ]
    assert 2.5 <= np.min(moves) < 2.6
    assert 3.4 < np.max(moves) <= 3.5


def test_real_time_steps_that_lose_track_are_not_applied():
    """Under a linear cost, whole Newton steps jump between the bounds."""

    def closed_loop(**options):
        m = quadruple_tank(horizon=200, elements=20)
        m.price = pyo.Param(m.time, initialize=1.0, mutable=True)
        for unit in m.unit.values():
            unit.lo.setlb(11.5)
        m.objective.expr = dmpc.quadrature(
            m.time, lambda t: m.price[t] * (m.unit[0].v[t] + m.unit[1].v[t])
        )
        schedule = {"price": lambda t: 1 + 0.5 * np.sin(t / 25)}
        return dmpc.simulate(dmpc.Controller(m, schedule=schedule, **options), 15)

    run = closed_loop(realtime=True)
    assert not run.to_frame()["flags"].any()
    assert run.to_frame()["unit[0].lo[*]"].min() > 11.49
    assert run.cost == pytest.approx(closed_loop(solver="pounce").cost, rel=5e-4)


def test_real_time_steps_follow_the_lqr_law():
    m = double_integrator()
    controller = dmpc.Controller(m, [m.motor.u], realtime=True)
    controller.step()
    (move,) = controller.step({m.mass.x: 2, m.motor.x: -1}).values()
    assert move == pytest.approx(-GAIN @ [2, -1], abs=1e-2)
    with pytest.raises(ValueError, match="cannot use the solver 'pounce'"):
        dmpc.Controller(m, [m.motor.u], solver="pounce", realtime=True)
