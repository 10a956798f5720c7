"""The distributed interior-point method, and real-time iteration."""

import numpy as np
import pyomo.environ as pyo
import pytest
from support import chain, close, cost, decompose, reference, solve
from test_control import GAIN, double_integrator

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


def test_gmres_and_the_schur_complement_agree(monkeypatch):
    iterated, formed = quadruple_tank(), quadruple_tank()
    first = alone(iterated).dmpc
    monkeypatch.setattr("pyomo_dmpc.algorithms.interior_point._MOST_PRODUCTS", 1000)
    assert alone(formed).dmpc.rounds < first.rounds
    assert cost(formed) == close(cost(iterated), rel=1e-6)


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


def test_a_hand_over_is_reported(monkeypatch):
    monkeypatch.setattr("pyomo_dmpc.nlp.ldl.Ldl.factorise", lambda *_: False)
    m = chain()
    assert solve(m, "dmpc.newton").solver.message.startswith(
        "Handed over to ELLADA, because no shift"
    )
    assert cost(m) == close(reference(chain()))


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


def test_real_time_steps_follow_the_lqr_law():
    m = double_integrator()
    controller = dmpc.Controller(m, [m.motor.u], realtime=True)
    controller.step()
    (move,) = controller.step({m.mass.x: 2, m.motor.x: -1}).values()
    assert move == pytest.approx(-GAIN @ [2, -1], abs=1e-2)
    with pytest.raises(ValueError, match="cannot use the solver 'pounce'"):
        dmpc.Controller(m, [m.motor.u], solver="pounce", realtime=True)
