"""Certificates of decay rates and domains, against the thesis's system and closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lyapunov_models import analyse, estimate, linear, plant, scalar
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.linalg import eigh
from support import snapshot

import pyomo_dmpc as dmpc
from dmpc_flowsheets import three_state_system, unstable_reactor


def certified(result, value, rel=1e-4):
    assert result.certified, result.message
    assert result.value == approx(value, rel=rel)
    assert result.bound <= value + 1e-5 * abs(value)
    assert result.bound == approx(value, rel=2 * rel)


def three_state_rates(x, v):
    coupling = 1 + x[0] ** 2 / (x @ x)
    drift = coupling * np.array([x[1] - x[0], x[0] + x[2] - 2 * x[1], x[1] - x[2]])
    return drift - [v[0] / (1 + x[2] ** 2), x[1] + np.tanh(x[1]), v[1] / (1 + x[2] ** 2)]


@pytest.mark.parametrize(("radius", "rate"), [(0.2, 5.92554), (1, 1.77025)])
def test_chapter_8_rates_and_a_simulation_from_the_edge(radius, rate):
    m = three_state_system(0.5)
    before = snapshot(m)
    result = analyse(m, level=radius**2 / 2)
    certified(result, rate)
    assert snapshot(m) == before
    worst = np.array([*result.worst_state.values()])
    reached = -2 * worst @ three_state_rates(worst, [*result.worst_input.values()]) / radius**2
    assert reached == approx(rate, rel=1e-4)

    # The square lies inside the disk, so the best input is at one of its corners.
    def closed_loop(_, x):
        return three_state_rates(x, 0.5 * np.clip(1e4 * x[[0, 2]], -1, 1))

    def in_the_ball(_, x):
        return np.linalg.norm(x) - result.ball

    in_the_ball.terminal = True
    for start in [worst, *np.random.default_rng(0).standard_normal((10, 3))]:
        start = radius * start / np.linalg.norm(start)
        path = solve_ivp(closed_loop, (0, 5), start, "LSODA", events=in_the_ball, rtol=1e-8)
        assert path.status == 1
        assert np.all(
            np.sum(path.y**2, axis=0) <= radius**2 * np.exp(-result.bound * path.t) * 1.001
        )


def test_chapter_8_domain():
    result = analyse(three_state_system(0.5), "domain", rate=3)
    certified(result, 0.118993)
    assert np.sum(np.square([*result.worst_state.values()])) / 2 == approx(result.value)


@pytest.mark.parametrize(("limit", "radius", "rate"), [(0.8, 0.6, 3.3083), (1, 0.4, 5.1096)])
def test_a_local_solver_gives_a_labelled_estimate(limit, radius, rate, caplog):
    result = analyse(three_state_system(limit), radius=radius, subsolver="pounce")
    assert result.value == approx(rate, rel=1e-4)
    assert (result.certified, result.bound) == (False, None)
    assert "estimate, not a certificate: pounce is a local solver" in caplog.text


def test_the_global_solver_finds_what_the_search_misses(monkeypatch):
    from pyomo_dmpc.lyapunov.analysis.search import LocalSearch

    monkeypatch.setattr(
        LocalSearch, "estimate", lambda self, *_, **__: self.improved(np.full(1, -0.4))
    )
    m = plant(lambda x, *_: -x[0] * (1 - 0.9 * pyo.exp(-1e4 * (x[0] - 0.3) ** 2)), bounds=())
    certified(analyse(m, level=0.25), 0.2)


@pytest.mark.parametrize("form", ["auto", "sos1", "bigm", "hull"])
def test_each_form_of_the_inner_problem_gives_the_same_rate(form):
    # The inputs reach least far along an axis, so the rate is 2 (0.8 - 0.1).
    m = linear(0.1 * np.eye(2), 1e3 * np.eye(2), [(-8e-4, 8e-4)] * 2)
    m.disk = pyo.Constraint(m.time, rule=lambda m, t: m.u[0, t] ** 2 + m.u[1, t] ** 2 <= 1e-6)
    certified(analyse(m, level=1, complementarity=form), 1.4)


@pytest.mark.parametrize(
    ("norm", "least_dual"),
    [
        (lambda u: u[0] ** 2 + 4 * u[1] ** 2, 0.5),
        (lambda u: pyo.sqrt(u[0] ** 2 + u[1] ** 2), 1),
        (lambda u: abs(u[0]) + abs(u[1]), 0.5**0.5),
        (lambda u: u[0] ** 4 + u[1] ** 4, 1),
    ],
    ids=["ellipse", "root", "one", "four"],
)
def test_norm_bounds_give_the_dual_norm(norm, least_dual):
    m = linear(0.1 * np.eye(2), np.eye(2), [(None, None)] * 2)
    m.norm = pyo.Constraint(m.time, rule=lambda m, t: norm([*m.u[:, t]]) <= 1)
    certified(analyse(m, level=1), 2 * (least_dual - 0.1))


def test_an_equation_between_inputs():
    m = plant(lambda x, u, *_: x[0] + 3 * u[0] + u[1], bounds=[(-1, 1), (-0.5, 0.5)])
    m.shared = pyo.Constraint(m.time, rule=lambda m, t: m.u[0, t] + m.u[1, t] == 0)
    certified(analyse(m, level=0.25), 2)


@settings(max_examples=8)
@given(st.integers(2, 3), st.integers(0, 1000))
def test_a_linear_plant_without_inputs_has_its_least_generalised_eigenvalue(n, seed):
    random = np.random.default_rng(seed)
    A, root = random.standard_normal((2, n, n))
    P = root @ root.T + np.eye(n)
    rate = eigh(-(A.T @ P + P @ A), P, eigvals_only=True)[0]
    certified(analyse(linear(A, np.zeros((n, 0)), (), P=P), level=3, tol=1e-3), rate, rel=2e-3)


@pytest.mark.parametrize(("P", "rate"), [(1, 3.849), ([[0.5471, 0.4299], [0.4299, 1]], 1.411)])
def test_an_unbounded_input_leaves_the_states_where_it_has_no_effect(P, rate):
    m = unstable_reactor()
    m.clf.P = P
    result = analyse(m, radius=1)
    assert result.certified and result.value == approx(rate, abs=1e-3)
    assert (m.clf.P @ [*result.worst_state.values()])[1] == approx(0, abs=1e-6)


def test_an_unbounded_input_on_every_state_achieves_any_rate():
    result = analyse(scalar(bounds=[(None, None)]), level=1)
    assert result.certified and result.value == np.inf and result.bound > 100


def test_a_one_sided_input():
    m = plant(lambda x, u, *_: -x[0] + x[0] ** 2 + u[0], bounds=[(0, None)])
    result = analyse(m, level=0.25)
    certified(result, 1)
    assert result.worst_state[m.x] == approx(0.5)


def test_scaling_v_or_the_states_keeps_the_rate():
    certified(analyse(scalar(P=1e-8), level=0.25e-8), 2)
    m = plant(lambda x, u, *_: x[0] - 3e5 + 1e4 * u[0], center=[3e5], scale=[1e3])
    certified(analyse(m, level=25), 2)


def test_the_rate_on_a_domain_is_the_domains_rate():
    m = scalar()
    level = analyse(m, "domain", rate=1)
    certified(level, 4 / 9)
    certified(analyse(m, level=level.value), 1)


def test_phases_from_levels_and_from_rates():
    by_level = analyse(scalar(), "phases", level=[0.25, 1 / 16])
    by_rate = analyse(scalar(), "phases", rate=[2, 6])
    for result in (by_level, by_rate):
        assert result.certified
        assert np.array(result.phases) == approx(np.array([(1 / 16, 6), (0.25, 2)]), rel=2e-4)


def test_a_power_of_v_suits_a_decay_that_is_not_exponential():
    m = plant(lambda x, *_: -(x[0] ** 3), bounds=())
    certified(analyse(m, level=1, alpha=2), 2)
    assert "Inside the ball, the rate falls" in analyse(m, level=1).message
    none = analyse(m, "domain", rate=1)
    assert (none.value, none.certified) == (0, False)


def test_a_function_that_is_not_quadratic():
    m = scalar()
    m.del_component(m.clf)
    m.V = pyo.Expression(m.time, rule=lambda m, t: pyo.exp(m.x[0, t]) - 1 - m.x[0, t])
    m.clf = dmpc.Lyapunov([m.x], [m.u], V=m.V)
    x = np.linspace(-1, 1, 2_000_000)
    x = x[np.exp(x) - 1 - x <= 0.1]
    rate = np.min((np.abs(np.exp(x) - 1) - (np.exp(x) - 1) * x) / (np.exp(x) - 1 - x))
    certified(analyse(m, level=0.1), rate)
    certified(analyse(m, "domain", rate=rate), 0.1)


def test_a_second_well_of_v_is_not_passed_over():
    m = linear(-np.eye(2), np.zeros((2, 0)), ())
    x, y = m.x[0, 0], m.x[1, 0]
    dent = 1 - pyo.exp(-1e3 * ((x - 0.31) ** 2 + (y - 0.52) ** 2))
    function = dmpc.Lyapunov([m.x], V=(x**2 + y**2) * dent)
    result = analyse(m, level=1, lyapunov=function, time_limit=20)
    assert not result.certified and "V could not be shown to be positive" in result.message


def test_a_tiny_ball_changes_nothing_and_an_absurd_one_is_refused():
    m = unstable_reactor()
    result = analyse(m, radius=1, ball=1e-3)
    assert result.certified and result.value == approx(3.849, abs=1e-3)
    assert result.ball == approx(1e-3)
    for ball, fault in ((1e-9, "small"), (2, "large")):
        with pytest.raises(ValueError, match=f"too {fault} .* near 0.05"):
            analyse(m, radius=1, ball=ball)


@pytest.mark.parametrize("form", ["auto", "bigm"])
def test_states_without_an_admissible_input_are_not_passed_over(form):
    m = plant(lambda x, u, *_: -x[0] + u[0])
    m.follow = pyo.Constraint(m.time, rule=lambda m, t: m.u[0, t] >= 4 * m.x[0, t] ** 2 - 3)
    result = analyse(m, level=4, complementarity=form)
    assert (result.value, result.certified) == (-np.inf, False)
    assert "no input is admissible" in result.message
    assert abs(result.worst_state[m.x]) == approx(1, rel=1e-3)
    certified(analyse(m, level=0.81, complementarity=form), 2 - 2 * 0.24 / 0.9)


def test_a_narrow_gap_in_the_admissible_inputs_is_found():
    m = plant(lambda x, u, *_: -x[0] + u[0])
    spike = lambda x: 3 * pyo.exp(-1e7 * (x - 0.4321) ** 2)  # noqa: E731
    m.gap = pyo.Constraint(m.time, rule=lambda m, t: m.u[0, t] >= spike(m.x[0, t]) - 1)
    result = analyse(m, level=1)
    assert not result.certified and result.worst_state[m.x] == approx(0.4321, abs=1e-3)


def test_a_domain_ends_where_the_model_or_its_limits_do():
    m = plant(lambda x, *_: 1 - pyo.sqrt(1 + x[0]), bounds=())
    assert "root of a negative number" in analyse(m, level=1.5).message
    result = analyse(m, "domain", rate=0.1)
    assert result.certified and 0.99 < result.bound < 1
    m.x.setub(0.5)
    result = analyse(m, "domain", rate=0.1)
    certified(result, 0.25)
    assert "upper bound of 'x[0,*]'" in result.message
    assert "crosses the upper bound" in analyse(m, level=0.5).message


def test_a_rate_that_holds_everywhere_says_so():
    result = analyse(plant(lambda x, *_: -x[0], bounds=()), "domain", rate=1)
    assert result.certified and "Give level= to certify a larger set" in result.message


def test_an_implicit_algebraic_variable():
    m = plant(lambda x, u, m, t: m.z[t] + u[0])
    m.root = pyo.Constraint(m.time, rule=lambda m, t: m.z[t] + m.z[t] ** 3 == m.x[0, t])
    # At x = 2 the root is 1, where the input is used up.
    certified(analyse(m, "domain", rate=0), 4)
    certified(analyse(m, level=0.625**2), 2 * 0.5 / 0.625)


def test_an_algebraic_variable_that_loses_its_root_is_not_passed_over():
    m = plant(lambda x, u, m, t: -m.z[t], bounds=())
    m.fold = pyo.Constraint(m.time, rule=lambda m, t: m.z[t] - m.z[t] ** 2 == m.x[0, t])
    result = analyse(m, level=0.09)
    assert not result.certified and result.worst_state[m.x] == approx(0.25, abs=0.02)


def test_inputs_that_enter_nonconvexly_are_not_certified():
    m = plant(lambda x, u, *_: x[0] + pyo.sin(u[0]), bounds=[(-2, 2)])
    result = analyse(m, level=0.25)
    assert not result.certified and "not known to be convex" in result.message
    assert result.value == approx(2, rel=1e-4) and (result.bound or 0) <= 2


def test_a_switch_in_the_model_is_not_certified():
    m = plant(lambda x, *_: pyo.Expr_if(x[0] >= 0, -x[0], -3 * x[0]), bounds=())
    result = analyse(m, level=1)
    assert not result.certified and result.value == approx(2) and "conditional" in result.message


def test_a_time_limit_gives_no_certificate():
    results = pyo.SolverFactory("dmpc.lyapunov_bilevel").solve(
        three_state_system(), level=0.5, time_limit=1e-3
    )
    assert results.solver.termination_condition == "maxTimeLimit" and not results.dmpc.certified


def test_a_solver_that_denies_a_known_state_gives_no_certificate(monkeypatch):
    from pyomo_dmpc.lyapunov.analysis.prover import Prover, SubsolverAnswer

    monkeypatch.setattr(Prover, "minimise", lambda *_: SubsolverAnswer(np.inf, None))
    result = analyse(scalar(), level=0.25)
    assert not result.certified and result.bound is None


def test_an_arrhenius_term_keeps_its_size():
    def rates(x, *_):
        return 1e3 * (1 - 7.2e13 * pyo.exp(-13000 / x[0]) / (7.2e13 * np.exp(-13000 / 350)))

    m = plant(rates, bounds=(), center=[350])
    certified(analyse(m, level=100), 200 * (1 - np.exp(13000 / 350 - 13000 / 340)))


def test_six_states_get_an_estimate():
    A = np.diag(np.linspace(-3, -0.5, 6))
    assert estimate(linear(A, np.eye(6)[0], [(-1, 1)]), level=1).value == approx(1, rel=1e-5)


def discretised(m):
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=4, ncp=3)
    return m


@pytest.mark.parametrize("form", ["bounds", "listed rows", "skipping rows"])
def test_a_limit_that_holds_at_some_time_points_counts(form):
    m = discretised(scalar())
    some = m.time.get_finite_elements()[-2:]
    if form == "bounds":
        for t in some:
            m.u[0, t].setlb(-0.1)
    else:
        m.limit = pyo.Constraint(
            some if form == "listed rows" else m.time,
            rule=lambda m, t: m.u[0, t] >= -0.1 if t in some else pyo.Constraint.Skip,
        )
    assert analyse(m, level=0.25).value == approx(-1.6)


def test_a_terminal_bound_is_no_limit_of_the_plant():
    m = discretised(scalar())
    m.u[0, 1].setlb(-0.1)
    certified(analyse(m, level=0.25), 2)


def test_explicit_time_is_found_between_the_two_points_of_an_undiscretised_model():
    m = plant(lambda x, u, m, t: (1 + t * (1 - t)) * x[0] + u[0])
    with pytest.raises(ValueError, match="'ode' differs between time points"):
        analyse(m, level=0.25)


def test_explicit_time_is_found_in_rows_that_no_time_indexes():
    m = discretised(scalar())
    m.ode.deactivate()
    m.rows = pyo.ConstraintList()
    for t in m.time:
        m.rows.add(m.dx[0, t] == (2 + t) * m.x[0, t] + m.u[0, t])
    with pytest.raises(ValueError, match="'rows' differs between time points"):
        analyse(m, level=0.25)


def test_friction_with_an_absolute_value():
    certified(analyse(plant(lambda x, u, m, t: x[0] * abs(x[0]) + u[0]), level=0.25), 3)


def test_a_set_with_two_pieces_is_certified_for_the_one_around_the_centre():
    m = plant(lambda x, u, m, t: -x[0] + u[0])
    x = m.x[0, 0]
    m.del_component(m.clf)
    m.clf = dmpc.Lyapunov([m.x], [m.u], V=x**2 * ((x - 3) ** 2 + 0.001))
    assert "in the piece of that set around the centre" in analyse(m, level=0.25).message
