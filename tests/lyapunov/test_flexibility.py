"""Chapter 10, against a scalar plant whose gain is Gamma(s^2) = s / (4 (2 - 3 s))."""

import numpy as np
import pyomo.environ as pyo
import pytest
from lyapunov_models import analyse, estimate, linear, plant, scalar
from pytest import approx
from scipy.integrate import solve_ivp
from support import snapshot

import pyomo_dmpc as dmpc
from dmpc_flowsheets import two_reactor_stand_in


def flexibility(m, **options):
    return analyse(m, "flexibility_test", **{"time_constant": 1} | options)


def test_the_window_of_gains():
    result = flexibility(scalar())
    assert result.certified and result.flexible
    assert result.window == approx((1 / 36, 1 / 4), rel=1e-5)
    assert result.value <= result.bound == approx(1 / 36, rel=1e-4)


@pytest.mark.parametrize(("uncertainty", "flexible"), [(1.33, True), (1.34, False), (5, False)])
def test_the_window_closes_at_four_thirds(uncertainty, flexible):
    result = flexibility(scalar(), uncertainty=uncertainty)
    assert result.flexible is flexible and np.isfinite(result.value) == flexible
    assert ("not flexible" in result.message) != flexible


def test_the_index_and_a_test_at_it():
    m = scalar()
    m.x.setub(0.4)
    index = analyse(m, "flexibility_index", time_constant=1, correction=4)
    assert index.certified and index.boundary == approx(0.16)
    assert index.bound <= index.value == approx(1.12)
    assert flexibility(m, uncertainty=index.value).level == approx(0.04, rel=1e-5)
    assert flexibility(m, uncertainty=1.11, correction=4).flexible
    assert not flexibility(m, uncertainty=1.13, correction=4).flexible
    # The best level, 1/9, then lies inside the limits.
    assert analyse(m, "flexibility_index", time_constant=1).value == approx(4 / 3, rel=1e-5)


def test_the_boundary_of_linear_and_curved_limits():
    P = np.array([[2, 0.5], [0.5, 1]])
    m = linear(-np.eye(2), np.eye(2), [(-1, 1)] * 2, P=P)
    m.plane = pyo.Constraint(m.time, rule=lambda m, t: m.x[0, t] - 2 * m.x[1, t] <= 3)
    assert analyse(m, "boundary").value == approx(9 / ([1, -2] @ np.linalg.solve(P, [1, -2])))
    m.output = pyo.Constraint(m.time, rule=lambda m, t: m.z[t] == m.x[0, t] ** 2 + m.x[1, t] ** 2)
    m.z.setub(0.25)
    result = analyse(m, "boundary")
    assert result.certified and "upper bound of 'z[*]'" in result.message
    assert result.bound <= result.value == approx(0.25 * np.linalg.eigvalsh(P)[0], rel=1e-6)


def test_the_certified_level_holds_the_worst_disturbance():
    m = plant(
        lambda x, u, m, t: [x[1] - x[0] + m.w, x[0] ** 2 - x[1] + u[0]], n=2, scale={"w": 0.1}
    )
    result = flexibility(m, time_constant=2)

    def closed_loop(_, x):
        return [x[1] - x[0] + 0.1 * np.sign(x[0] + 1e-9), x[0] ** 2 - x[1] - np.tanh(1e4 * x[1])]

    values = np.sum(solve_ivp(closed_loop, (0, 20), [0, 0], "LSODA", rtol=1e-8).y ** 2, axis=0)
    assert result.certified and 0.5 * result.level < values.max() <= result.level


def test_the_stand_ins_gain_and_index():
    m = two_reactor_stand_in()
    result = flexibility(m, time_constant=0.05, uncertainty=2)
    assert result.certified and result.value == approx(2.7204e-5, rel=1e-4)
    index = analyse(m, "flexibility_index", time_constant=0.05, level=0.6289, correction=258)
    assert index.certified and index.value == approx(8.022, rel=1e-4)


@pytest.mark.slow
def test_the_design_loop_lowers_the_stand_ins_cost_and_passes_the_test_again():
    m = two_reactor_stand_in()
    capital = pyo.value(m.capital_cost)
    results = pyo.SolverFactory("dmpc.lyapunov_bilevel").solve(
        m,
        analysis="flexible_design",
        time_constant=0.05,
        design=[m.split, m.volume, m.duty],
        capital_cost=m.capital_cost,
        operating_cost=m.operating_cost,
        specifications={"C[2,*]": 0.01, "cooling": 0},
        samples=5,
        tol=1e-2,
    )
    pyo.assert_optimal_termination(results)
    result = results.dmpc
    assert result.test.certified and result.test.flexible
    assert pyo.value(m.capital_cost) < result.cost < 0.5 * result.initial_cost
    assert result.initial_cost == approx(capital + 2.5 * (1.01155 + 0.73688), rel=0.02)
    assert m.clf.center[2] == approx(0.01)
    assert estimate(
        m, "flexibility_test", time_constant=0.05, correction=result.correction
    ).flexible


def sized():
    """x' = -k x + w, with |x| <= 0.5. Then gamma^2 = 1 / (2 k - 1), so k = 2.5 just does."""
    m = plant(lambda x, u, m, t: 0, bounds=[(-1e-6, 1e-6)])
    m.k = pyo.Var(bounds=(0.6, 20), initialize=8)
    m.k.fix()
    m.ode.deactivate()
    m.sized = pyo.Constraint(
        m.time, rule=lambda m, t: m.dx[0, t] == m.u[0, t] - m.k * m.x[0, t] + m.w
    )
    m.x.setlb(-0.5), m.x.setub(0.5)
    return m


def sizing(m, **options):
    options = {"time_constant": 1, "design": [m.k], "capital_cost": m.k, "samples": 5} | options
    return analyse(m, "flexible_design", **options)


def test_a_design_with_a_closed_form():
    m = sized()
    result = sizing(m)
    # The design keeps 5 % to spare in the inequality, and 5 % in the limits.
    assert result.design["k"] == m.k.value == approx((1.05**2 * 4 + 1.05) / 2, rel=1e-3)
    assert result.test.flexible and result.initial_cost == 8


@pytest.mark.slow
def test_a_controller_that_does_worse_than_the_ideal_raises_the_correction():
    def controller(twin):
        """It wants to sit at 0.1, which the analysis knows nothing of."""
        pyo.TransformationFactory("dae.collocation").apply_to(twin, nfe=1, ncp=2)
        twin.u.setlb(-3), twin.u.setub(3)
        twin.x[0, 0].fix(0)
        twin.cost = pyo.Objective(expr=(twin.u[0, 1] - 0.8) ** 2)
        return dmpc.Controller(twin, inputs=[twin.u], solver="dmpc.ipopt")

    m = sized()
    result = sizing(m, controller=controller, load_solutions=False, max_iter=20)
    assert result.correction > 1.1 and result.design["k"] > 3 and m.k.value == 8
    assert result.history["correction"].iloc[0] == 1 and len(m.time) == 2


def test_an_impossible_design_leaves_the_model():
    m = sized()
    m.k.setub(2), m.k.fix(2)
    before = snapshot(m)
    assert "No flexible design" in sizing(m).message and snapshot(m) == before


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (lambda x, u, m, t: u[0] + pyo.exp(m.w) - 1, "enter the equations nonlinearly"),
        (lambda x, u, m, t: u[0] * (1 + m.w), "multiplies an input"),
        (lambda x, u, m, t: u[0], "no effect"),
    ],
)
def test_disturbances_outside_the_theory_are_refused(rates, message):
    with pytest.raises(ValueError, match=message):
        flexibility(plant(rates))
