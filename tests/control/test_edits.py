"""After an edit of the equations, a running controller does what a new one would."""

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_dmpc as dmpc


def loaded_lag():
    """x' = -x + u + load, so a backward step of 1 gives x+ = (x + u + load) / 2."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 5))
    m.x, m.u = pyo.Var(m.time, initialize=0), pyo.Var(m.time, bounds=(-3, 3), initialize=0)
    m.dx, m.disturbance = DerivativeVar(m.x), pyo.Expression(expr=0)
    m.weight = pyo.Param(initialize=1, mutable=True)
    m.ode = pyo.Constraint(m.time, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t] + m.disturbance)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=5)
    m.x[0].fix(0)
    dmpc.hold_input(m.u)
    m.cost = pyo.Objective(expr=squares(m, 1))
    return m


def squares(m, of_state):
    return sum(of_state * m.x[t] ** 2 + m.weight * m.u[t] ** 2 for t in m.time if t > 0)


def settled(controller, x, load=0.0):
    for _ in range(25):
        moves = controller.step({"x": x})
        assert not moves.flags
        x = (x + moves["u"] + load) / 2
    return x


def reweigh(m):
    m.cost.set_value(squares(m, 10))


def maximise(m):
    m.cost.set_value(-squares(m, 10))
    m.cost.sense = pyo.maximize


def swap(m):
    m.cost.deactivate()
    m.other = pyo.Objective(expr=squares(m, 10))


def limit(m):
    m.limit = pyo.Constraint(m.time, rule=lambda m, t: m.x[t] <= 0.1)


def add_load(m):
    m.disturbance.set_value(0.5)


OPTIONS = [{}, {"move_penalty": 0.5}, {"soft_bounds": {"x": (-2, 2)}}, {"setpoints": {"x": 0.05}}]


@pytest.mark.parametrize("prepared", [False, True])
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: next(iter(options), "plain"))
@pytest.mark.parametrize("edit", [reweigh, maximise, swap, limit, add_load])
def test_the_next_move_is_that_of_a_new_controller(edit, options, prepared):
    m, fresh = loaded_lag(), loaded_lag()
    controller = dmpc.Controller(m, solver="dmpc.newton", **options)
    controller.step({"x": 0.5})
    if prepared:
        controller.prepare()
    edit(m)
    edit(fresh)
    readings = {"x": 1.0, "u": 0.2}
    moves = controller.step(readings)
    expected = dmpc.Controller(fresh, solver="dmpc.ipopt", **options).step(readings)
    assert moves.flags == expected.flags == ()
    assert moves["u"] == pytest.approx(expected["u"], abs=1e-5)
    assert m.cost.active == fresh.cost.active


@pytest.mark.parametrize(("edit", "load"), [(reweigh, 0), (add_load, 0.5)])
def test_the_set_point_is_still_reached(edit, load):
    m = loaded_lag()
    controller = dmpc.Controller(m, setpoints={"x": 1}, realtime=True)
    controller.step({"x": 1})
    edit(m)
    assert settled(controller, 1, load) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "estimator",
    [
        dmpc.ExtendedKalmanFilter({"x": 0.1}, process_noise={"x": 0.01}),
        dmpc.MovingHorizonEstimator({"x": 0.1}, process_noise={"x": 0.01}),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_the_estimator_follows_the_new_equations(estimator):
    m = loaded_lag()
    controller = dmpc.Controller(m, solver="dmpc.newton", estimator=estimator)
    controller.step({"x": 0})
    add_load(m)
    x = settled(controller, 0, load=0.5)
    assert controller.estimates["x"] == pytest.approx(x, abs=1e-4)


def test_the_estimate_survives_an_edit_of_the_cost():
    def estimate(edit):
        m = loaded_lag()
        estimator = dmpc.ExtendedKalmanFilter({"x": 0.5}, process_noise={"x": 0.1})
        controller = dmpc.Controller(m, solver="dmpc.newton", estimator=estimator)
        for reading in (1.0, 0.7, 0.9):
            controller.step({"x": reading, "u": 0.5})
        edit(m)
        controller.step({"x": 0.2, "u": 0.5})
        return controller.estimates["x"]

    assert estimate(reweigh) == pytest.approx(estimate(lambda m: None), abs=1e-9)


def test_a_state_that_is_unfixed_is_still_measured():
    m = loaded_lag()
    controller = dmpc.Controller(m, solver="dmpc.newton")
    expected = controller.step({"x": 1})["u"]
    m.x[0].unfix()
    assert controller.step({"x": 1})["u"] == pytest.approx(expected, abs=1e-6)
    assert not m.x[0].fixed


def test_an_edit_overrules_a_param_that_step_was_given():
    m, fresh = loaded_lag(), loaded_lag()
    controller = dmpc.Controller(m, solver="dmpc.newton")
    controller.step({"x": 1, "weight": 2})
    m.weight = fresh.weight = 0.01
    expected = dmpc.Controller(fresh, solver="dmpc.ipopt").step({"x": 1})["u"]
    assert controller.step({"x": 1})["u"] == pytest.approx(expected, abs=1e-5)


def test_an_initial_state_that_is_set_after_preparing_counts():
    m = loaded_lag()
    controller = dmpc.Controller(m, solver="dmpc.newton")
    controller.prepare()
    m.x[0].fix(2)
    expected = dmpc.Controller(loaded_lag(), solver="dmpc.ipopt").step({"x": 2})["u"]
    assert controller.step()["u"] == pytest.approx(expected, abs=1e-5)


def test_a_second_run_is_priced_by_the_new_objective():
    m = loaded_lag()
    controller = dmpc.Controller(m, solver="dmpc.newton")
    first = dmpc.simulate(controller, 4, start={"x": 1}).cost
    m.cost.set_value(3 * squares(m, 1))
    assert dmpc.simulate(controller, 4, start={"x": 1}).cost == pytest.approx(3 * first, rel=1e-5)


def add_integral(m):
    later = list(m.time)[1:]
    m.z = pyo.Var(m.time, initialize=0)
    m.integral = pyo.Constraint(later, rule=lambda m, t: m.z[t] == m.z[t - 1] + m.x[t])
    m.z[0].fix(0)
    m.cost.set_value(squares(m, 1) + sum(m.z[t] ** 2 for t in later))


@pytest.mark.parametrize("readings", [{"x": 1}, {"x": 1, "z": 2}], ids=["missing", "measured"])
@pytest.mark.parametrize("prepared", [False, True])
def test_an_edit_can_add_a_state(readings, prepared):
    m, fresh = loaded_lag(), loaded_lag()
    controller = dmpc.Controller(m, solver="dmpc.newton")
    controller.step({"x": 1})
    add_integral(m)
    add_integral(fresh)
    if prepared:
        controller.prepare()
    moves = controller.step(readings)
    expected = dmpc.Controller(fresh, solver="dmpc.ipopt").step(readings)
    assert moves.flags == expected.flags
    assert moves["u"] == pytest.approx(expected["u"], abs=1e-5)


def test_a_pid_follows_the_set_point_of_a_rewritten_objective():
    m = loaded_lag()
    controller = dmpc.FeedbackController(m, dmpc.PID(m.x, m.u, P=-2))
    assert controller.step({"x": 0})["u"] == 0
    m.cost.set_value(sum((m.x[t] - 1) ** 2 for t in m.time))
    assert controller.step({"x": 0})["u"] == pytest.approx(2)


@pytest.mark.parametrize(
    "estimator",
    [dmpc.ExtendedKalmanFilter({"x": 0.1}), dmpc.LuenbergerObserver(["x"])],
    ids=lambda estimator: type(estimator).__name__,
)
def test_an_edit_does_not_act_on_the_sample_that_has_passed(estimator):
    m = loaded_lag()
    controller = dmpc.Controller(m, solver="dmpc.newton", estimator=estimator)
    for _ in range(8):
        controller.step({"x": 0})
    add_load(m)
    controller.step({"x": 0})
    assert controller.estimates["x"] == pytest.approx(0, abs=1e-6)


def test_a_model_without_an_objective_is_warned_of(caplog):
    m = loaded_lag()
    controller = dmpc.Controller(m, solver="dmpc.newton")
    controller.step({"x": 1})
    m.cost.deactivate()
    controller.step({"x": 1})
    assert "no active objective" in caplog.text
