"""Declaring a Lyapunov function, reading its plant from a model, and the helpers."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from lyapunov_models import analyse, design, estimate, linear, plant, scalar
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx
from scipy.linalg import solve_continuous_are
from support import snapshot

import pyomo_dmpc as dmpc
from dmpc_flowsheets import (
    cstr_train,
    quadruple_tank,
    three_state_system,
    two_reactor_stand_in,
    unstable_reactor,
)


def test_the_reactors_steady_states_and_linearisation():
    m = unstable_reactor()
    A, B = m.clf.linearize()
    assert approx(np.array([[-1.92446, -2.34469], [1.02923, 1.47482]]), abs=1e-5) == A
    assert B.ravel() == approx([0, 0.904])
    for guess, expected in [((2, -2), (0.849845, 1.027813)), ((-2, 2), (0.199646, 1.123431))]:
        steady = m.clf.steady_state(guess=guess)
        found = 0.519626093 + 0.2 * steady[m.x1], 1.076374817 + 0.03 * steady[m.x2]
        assert found == approx(expected, abs=1e-6)


def test_the_stand_ins_steady_state():
    m = two_reactor_stand_in()
    assert m.clf.center == approx([0.0091219, 460, 0.01, 474.844], rel=1e-5)
    assert [duty.value for duty in m.duty.values()] == approx([1.01155, 0.73688], rel=1e-5)


def test_lqr_solves_the_riccati_equation_and_gives_the_rate():
    A, B = np.array([[0, 1], [2, -1.0]]), np.array([[0], [3.0]])
    m = linear(A, B, [(-5, 5)])
    assert m.clf.lqr([1, 2], 0.3) == approx(solve_continuous_are(A, B, np.diag([1, 2]), 0.3))
    m.clf.P = m.clf.lqr(rate=4)
    assert analyse(m, radius=0.01).bound > 4


@pytest.mark.parametrize("scheme", [None, "LAGRANGE-RADAU", "LAGRANGE-LEGENDRE", "FORWARD"])
def test_only_the_rows_of_one_instant_are_the_plant(scheme):
    m = scalar()
    if scheme:
        kind = "finite_difference" if scheme == "FORWARD" else "collocation"
        pyo.TransformationFactory(f"dae.{kind}").apply_to(m, nfe=4, scheme=scheme)
        dmpc.hold_input(m.u)
    m.x[0, 0].fix(0.3)
    m.terminal = pyo.Constraint(expr=m.u[0, 1] == 0)
    m.listed = pyo.ConstraintList()
    for t in m.time:
        m.listed.add(4 * m.u[0, t] <= 3)
    assert analyse(m, level=0.25).value == approx(1)


def test_a_flowsheet_with_arcs_decomposed_or_not():
    m = quadruple_tank(100, 10)
    levels = [level for unit in m.unit.values() for level in (unit.lo, unit.up)]
    m.clf = dmpc.Lyapunov(levels, [unit.v for unit in m.unit.values()])
    m.clf.center = m.clf.steady_state()
    targets = [t.value for unit in m.unit.values() for t in (unit.lo_target, unit.up_target)]
    assert m.clf.center == approx(targets)
    A, _ = m.clf.linearize()
    assert A[0, 0] == approx(-3.145 / (2 * 28 * targets[0] ** 0.5))
    assert A[0, 3] == approx(3.145 / (2 * 28 * targets[3] ** 0.5))
    m.clf.P = m.clf.lqr()
    whole = estimate(m, radius=0.5).value
    pyo.TransformationFactory("dmpc.decompose").apply_to(m)
    assert estimate(m, radius=0.5).value == approx(whole) and whole > 0


def test_an_idaes_reactor_in_terms_of_its_temperature_and_concentrations():
    m = cstr_train(1)
    reactor = m.fs.cstr[0]
    outlet = reactor.control_volume.properties_out
    species = ["NaOH", "EthylAcetate", "SodiumAcetate", "Ethanol"]
    states = [outlet[:].temperature, *(outlet[:].conc_mol_comp[name] for name in species)]
    m.clf = dmpc.Lyapunov(states, [reactor.heat_duty], scale=[1, 5, 5, 5, 5])
    m.clf.center = m.clf.steady_state({reactor.heat_duty: 1e4})
    A, B = m.clf.linearize()
    volume, capacity = reactor.volume[0].value, 55388 * 75.327
    assert B[0, 0] == approx(1 / (volume * capacity), rel=1e-6)
    assert np.linalg.eigvals(A).real.max() == approx(-1e-3 / volume, rel=1e-6)
    m.clf.P = m.clf.lqr()
    assert 0 < estimate(m, radius=0.2).value <= 2e-3 / volume * 1.001


def test_a_linear_algebraic_loop_is_solved():
    m = plant(lambda x, u, m, t: m.z[t])
    m.y = pyo.Var(m.time)
    m.first = pyo.Constraint(m.time, rule=lambda m, t: m.z[t] + m.y[t] == 2 * m.x[0, t])
    m.second = pyo.Constraint(m.time, rule=lambda m, t: m.z[t] - m.y[t] == 2 * m.u[0, t])
    result = analyse(m, level=0.25)
    assert result.certified and result.value == approx(2)


def test_a_clone_has_its_own_function_and_a_result_can_be_pickled():
    m = three_state_system()
    twin = m.clone()
    twin.clf.P = 2
    twin.v.setlb(-0.2), twin.v.setub(0.2)
    assert estimate(twin, radius=1).value == approx(1.3020, abs=1e-4)
    assert m.clf.evaluate([1, 1, 0]) == 1
    m.clf.scale = {"x[1,*]": 2}
    assert pickle.loads(pickle.dumps(estimate(twin, radius=1))).worst_state.keys() == {
        f"x[{i},*]" for i in (1, 2, 3)
    }
    assert m.clf.evaluate({"x": 2}) == 4.5


def test_other_solvers_ignore_the_component():
    costs = []
    for solver in ("pounce", "dmpc.ellada"):
        m = unstable_reactor()
        pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
        costs.append(pyo.value(m.objective))
    assert costs[0] == approx(costs[1], rel=1e-5)


def test_sontags_formula_with_and_without_bounds():
    x, a, b = 0.3, 3 * 0.09, 0.6
    free = -(a + np.hypot(a, b**2)) / b
    m = scalar(bounds=[(None, None)])
    assert m.clf.sontag([x], rate=1)[m.u] == approx(free)
    m = scalar()
    assert m.clf.sontag([x], rate=1)[m.u] == approx(free / (1 + np.hypot(1, b)))
    assert m.clf.sontag([0])[m.u] == 0 and m.clf.sontag([5])[m.u] == -1


def test_sontags_law_meets_the_constraints_and_the_certified_rate():
    from test_lyapunov_rates import three_state_rates

    m = three_state_system(0.8)
    for x in np.random.default_rng(1).standard_normal((8, 3)):
        x /= np.linalg.norm(x)
        v = np.array([*m.clf.sontag(x, rate=2.1).values()])
        assert v @ v <= 1 + 1e-8 and np.abs(v).max() <= 0.8
        assert -2 * x @ three_state_rates(x, v) >= 2.1 - 1e-8


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"P": [[1, 2], [2, 1]]}, "P is not positive definite: its least eigenvalue is -1"),
        ({"P": [[1, 0.5], [0, 1]]}, "P is not symmetric"),
        ({"P": np.eye(3)}, "finite 2 by 2 matrix"),
        ({"P": 1, "V": 1}, "either P= or V="),
        ({"center": [1, 2, 3]}, "center has 3 numbers, but the states are 'x1"),
        ({"center": [1, np.nan]}, "The center of 'x2.*' is"),
        ({"scale": {"x1": 0}}, "The scale of 'x1.*' is 0"),
        ({"scale": {"dx1": 1}}, "scale names 'dx1"),
        ({"inputs": ["x1"]}, "'x1.*' has two roles"),
        ({"inputs": ["w"]}, "'w' is not a variable"),
    ],
)
def test_a_bad_declaration_is_refused(declared, message):
    m = unstable_reactor()
    with pytest.raises(ValueError, match=message):
        m.other = dmpc.Lyapunov(**{"states": [m.x1, m.x2], "inputs": [m.u]} | declared)
    assert m.component("other") is None


def forgetting(name):
    def change(m):
        states, inputs = ([v for v in kind if v.name != name] for kind in ([m.x1, m.x2], [m.u]))
        m.del_component(m.clf)
        m.clf = dmpc.Lyapunov(states, inputs)

    return change


OTHER = scalar()


def with_a_ramp(m):
    m.heat_balance.deactivate()
    m.ramp = pyo.Constraint(m.time, rule=lambda m, t: m.dx2[t] == m.u[t] - t * m.x2[t])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (forgetting("x2"), {"level": 1}, "leave .*'x2.* open. Add what is missing to states="),
        (forgetting("u"), {"level": 1}, r"leave 'u\[\*\]' open"),
        (with_a_ramp, {"level": 1}, "'ramp' differs between time points"),
        (lambda m: m.del_component(m.clf), {"level": 1}, "has no Lyapunov function"),
        (lambda m: setattr(m, "b", dmpc.Lyapunov([m.x1])), {"level": 1}, "Choose one"),
        (None, {}, "either level= or radius="),
        (None, {"level": -1}, "cannot use level=-1"),
        (None, {"level": [1, 2]}, "analysis='phases'"),
        (None, {"levl": 1}, "Did you mean 'level'"),
        (None, {"level": 1, "rate": 2}, "no use for rate="),
        (None, {"analysis": "domain"}, "needs rate="),
        (None, {"analysis": "flexibility_test", "time_constant": 1}, "needs disturbances"),
        (None, {"analysis": "boundary"}, "no limit"),
        (None, {"level": 1, "lyapunov": OTHER.clf}, "another model"),
    ],
)
def test_a_bad_analysis_is_refused_and_leaves_the_model(change, options, message):
    m = unstable_reactor()
    if change:
        change(m)
    before = snapshot(m)
    with pytest.raises(ValueError, match=message):
        analyse(m, **options)
    assert snapshot(m) == before


def test_more_faults_of_the_plant():
    m = scalar()
    m.apart = pyo.Constraint(m.time, rule=lambda m, t: (m.u[0, t] - 3) ** 2 <= 1)
    with pytest.raises(ValueError, match="No input meets its bounds together with 'apart"):
        analyse(m, level=1)
    m = scalar(center=[3])
    m.stage_cost = pyo.Expression(m.time, rule=lambda m, t: m.u[0, t] ** 2)
    assert "no steady state: 'x[0,*]' changes there by 2" in analyse(m, level=1).message
    with pytest.raises(ValueError, match="no steady state"):
        design(m)
    with pytest.raises(ValueError, match="No steady state of model 'plant'"):
        m.clf.steady_state({"x": 3})
    with pytest.raises(ValueError, match="cannot reach a slower mode"):
        linear([[1, 0], [0, 1]], [1, 0], [(-1, 1)]).clf.lqr()
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.time)
    m.ddx = DerivativeVar(m.x, wrt=(m.time, m.time))
    m.ode = pyo.Constraint(m.time, rule=lambda m, t: m.ddx[t] == -m.x[t])
    with pytest.raises(ValueError, match="'ddx' is a higher or mixed derivative"):
        dmpc.Lyapunov([m.x]).linearize()


def test_plots_show_the_sets_and_the_worst_state():
    from matplotlib import pyplot

    m = three_state_system()
    result = estimate(m, "phases", level=[0.1, 0.5])
    figure = result.plot(states=[m.x[1, :], m.x[3, :]])
    assert figure.axes[0].get_ylabel() == "x[3,*]"
    assert figure.axes[0].lines[-1].get_xdata() == approx(result.worst_state["x[1,*]"])
    assert " V = 0.5" in [text.get_text() for text in figure.legends[0].texts]
    assert estimate(scalar(), level=0.25).plot().axes[0].get_ylabel() == "V"
    with pytest.raises(ValueError, match="two of"):
        result.plot(states=["v"])
    pyplot.close("all")
