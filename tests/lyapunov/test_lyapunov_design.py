"""Chapter 9's designs, against its reactor's closed-form cost and the Riccati equation."""

import numpy as np
import pyomo.environ as pyo
import pytest
from lyapunov_models import analyse, design, linear, plant
from pytest import approx
from scipy.linalg import solve_continuous_are, sqrtm
from support import snapshot

from dmpc_flowsheets import unstable_reactor


def online_cost(P):
    """The mean of |x|^2 + 2.5 (max(a, 0) / b)^2 over the level set, by polar quadrature."""
    radii, weights = np.polynomial.legendre.leggauss(200)
    radii, angles = (radii + 1) / 2, (np.arange(2000) + 0.5) * np.pi / 1000
    disk = radii[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    x = disk @ np.linalg.inv(sqrtm(P)) * np.linalg.eigvalsh(P)[-1] ** 0.5
    c, T = 0.519626093 + 0.2 * x[..., 0], 1.076374817 + 0.03 * x[..., 1]
    reaction = 0.0637 * c * np.exp(37.7 * (1 - 1 / T))
    heating = 1 - T + 0.167 * reaction + 0.1356 * (1.048 - T)
    drift = np.stack([(1 - c - reaction) / 0.2, heating / 0.03], axis=-1)
    a, b = np.sum(x @ P * (2 * drift + x), axis=-1), 2 * 0.904 * (x @ P)[..., 1]
    costs = np.sum(x**2, axis=-1) + 2.5 * (np.maximum(a, 0) / b) ** 2
    return (weights * radii) @ costs.mean(axis=1)


def test_the_quadrature_has_the_known_costs():
    assert online_cost(np.eye(2)) == approx(3.38610, rel=1e-5)
    assert online_cost(np.array([[0.5608, 0.3721], [0.3721, 1]])) == approx(2.81498, rel=1e-5)


def test_the_online_design_reaches_the_optimum_and_can_be_certified():
    m = unstable_reactor()
    results = design(m, method="online", radius=1, seed=0)
    pyo.assert_optimal_termination(results)
    assert online_cost(results.dmpc.P) == approx(2.70829, rel=1e-3)
    assert results.dmpc.cost == approx(online_cost(results.dmpc.P), rel=1e-4)
    assert approx(results.dmpc.P) == m.clf.P
    certificate = analyse(m, level=results.dmpc.level)
    assert certificate.certified and certificate.bound == approx(2.142, abs=0.03)
    assert [axes.get_title() for axes in results.dmpc.plot().axes] == ["P[0,0]", "P[0,1]", "P[1,1]"]


def test_the_printed_gradient_gives_the_printed_matrix_and_is_not_called_optimal():
    results = design(unstable_reactor(), method="online", gradient="printed")
    assert results.dmpc.P[0] == approx([0.5608, 0.3721], abs=0.02)
    assert not pyo.check_optimal_termination(results) and "biased" in results.solver.message


def test_a_seed_repeats_and_a_short_run_is_not_optimal():
    options = {"method": "online", "max_iter": 30, "load_solutions": False}
    m = unstable_reactor()
    first, again, other = (design(m, seed=seed, **options) for seed in (1, 1, 2))
    assert np.array_equal(first.dmpc.P, again.dmpc.P) and first.dmpc.cost != other.dmpc.cost
    assert first.solver.termination_condition == "maxIterations"
    assert np.array_equal(m.clf.P, np.eye(2))


def test_the_offline_design_reaches_the_bound_on_two_workers():
    m = unstable_reactor()
    before = snapshot(m)
    results = design(m, samples=100, workers=2)
    pyo.assert_optimal_termination(results)
    assert 1.62381 <= results.dmpc.cost <= 1.002 * 1.62382
    assert results.dmpc.rounds < 60 and snapshot(m) == before
    assert (results.dmpc.failures > 0) == ("attempts that failed" in results.solver.message)
    assert analyse(m, level=results.dmpc.level).bound > 1


def with_cost(m):
    m.stage_cost = pyo.Expression(
        m.time, rule=lambda m, t: sum(v**2 for v in [*m.x[:, t], *m.u[:, t]])
    )
    return m


@pytest.mark.parametrize("subsolver", ["dmpc.ellada", "dmpc.admm", "pounce"])
def test_a_linear_plant_gets_the_cost_of_lqr_if_lqr_is_fast_enough(subsolver):
    A, B = np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0.0]]), np.array([[0], [0], [1.0]])
    m = with_cost(linear(A, B, [(None, None)]))
    m.clf.P = m.clf.lqr()
    starts = np.random.default_rng(0).uniform(-1, 1, (4, 3))
    results = design(m, rate=0.3, samples=starts, horizon=14, nodes=16, subsolver=subsolver)
    pyo.assert_optimal_termination(results)
    cost_to_go = solve_continuous_are(A, B, np.eye(3), 1)
    assert results.dmpc.cost == approx(
        np.mean(np.sum(starts @ cost_to_go * starts, axis=1)), rel=1e-3
    )


def test_a_binding_rate_has_its_closed_form_cost():
    # x' = z with z + z^3 = u + u^3 must decay as exp(-2 t), where LQR would take exp(-t).
    m = with_cost(plant(lambda x, u, m, t: m.z[t], bounds=[(None, None)]))
    m.link = pyo.Constraint(
        m.time, rule=lambda m, t: m.z[t] + m.z[t] ** 3 == m.u[0, t] + m.u[0, t] ** 3
    )
    assert design(m, rate=4, samples=[[1.0]], horizon=3).dmpc.cost == approx(5 / 4, rel=2e-3)
    assert design(m, rate=4, method="online").dmpc.cost == approx(5 / 3, rel=1e-4)


@pytest.mark.parametrize("options", [{"samples": 4}, {"method": "online", "max_iter": 50}])
def test_a_rate_that_cannot_be_met_is_reported_and_leaves_the_function(options):
    m = with_cost(linear([[1, 0], [0, -1]], [1, 0], [(-0.5, 0.5)]))
    results = design(m, **options)
    assert results.solver.termination_condition in ("infeasible", "error")
    assert "Lower rate= or radius=" in results.solver.message
    assert not np.isfinite(results.dmpc.cost) and np.array_equal(m.clf.P, np.eye(2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": None}, "needs rate="),
        ({"stage_cost": None}, "needs stage_cost="),
        ({"samples": [[1, 2, 3]]}, "a row of 2 finite states"),
        ({"method": "online", "workers": 2}, "no use for workers="),
        ({"stage_cost": "cost"}, "Cannot read stage_cost"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        design(unstable_reactor(), **options)
