"""Scenario MPC, against trees that are written by hand in CasADi."""

import logging
from itertools import product

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster
from pyomo.dae import ContinuousSet, DerivativeVar
from support import snapshot

import pyomo_dmpc as dmpc
from dmpc_flowsheets import cstr_train, quadruple_tank
from pyomo_dmpc.control.scenarios.multistage import ScenarioSolving
from pyomo_dmpc.modeling.time.horizon import horizon_of
from pyomo_dmpc.modeling.value_access import read_values

SAMPLES, STEP, START, HOTTEST, TARGET = 5, 0.5, 0.6, 1.0, 1.3
GAINS, INFLOWS = [1.0, 0.7, 1.4], [0.1, 0.3]
KINDS = {
    "scalar Param": lambda m, level: pyo.Param(initialize=level, mutable=True),
    "Param over time": lambda m, level: pyo.Param(m.time, default=level, mutable=True),
    "scalar Var": lambda m, level: pyo.Var(initialize=level),
    "Var over time": lambda m, level: pyo.Var(m.time, initialize=level),
}


def heater(scheme="BACKWARD", kind="scalar Param", points=()):
    """It is asked to be hotter than it may be."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(initialize=points or (0, SAMPLES * STEP))
    m.x = pyo.Var(m.time, bounds=(None, HOTTEST), initialize=START)
    m.u = pyo.Var(m.time, bounds=(0, 3), initialize=0.5)
    m.dx = DerivativeVar(m.x)
    m.gain, m.inflow = KINDS[kind](m, GAINS[0]), KINDS[kind](m, INFLOWS[0])
    m.loss = pyo.Param(initialize=1.0, mutable=True)

    def at(data, t):
        return data[t] if data.is_indexed() else data

    m.heat = pyo.Expression(m.time, rule=lambda m, t: at(m.gain, t) * m.u[t] + at(m.inflow, t))
    m.ode = pyo.Constraint(m.time, rule=lambda m, t: m.dx[t] == m.heat[t] - m.loss * m.x[t] ** 2)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=SAMPLES, scheme=scheme)
    if "Var" in kind:
        m.gain.fix(GAINS[0])
        m.inflow.fix(INFLOWS[0])
    m.x[0].fix()
    times = list(m.time)
    moved = times[1:] if scheme == "BACKWARD" else times[:-1]
    m.cost = pyo.Objective(
        expr=sum((m.x[t] - TARGET) ** 2 for t in times[1:]) + 0.1 * sum(m.u[t] ** 2 for t in moved)
    )
    return m


def by_hand(
    gains=GAINS,
    inflows=INFLOWS[:1],
    branchings=1,
    implicit=True,
    start=START,
    loss=1.0,
    hottest=lambda inflow: HOTTEST,
    price=None,
    move_penalty=0.0,
    rate=np.inf,
    previous=0.5,
    lengths=(STEP,) * SAMPLES,
    is_late=False,
):
    """The first move, the nominal states and the highest states, from a recursion over nodes."""
    problem, cases, states = ca.Opti(), list(product(gains, inflows)), [[] for _ in range(SAMPLES)]

    def node(k, x, before, case):
        u = problem.variable()
        problem.subject_to(problem.bounded(0, u, 3))
        problem.subject_to(problem.bounded(-rate, u - before, rate))
        cost, branches = 0, cases if k < branchings else [case]
        acting = before if is_late else u
        for gain, inflow in branches:
            after = problem.variable()
            states[k].append(after)
            cooled = loss * (after if implicit else x) ** 2
            problem.subject_to(after == x + lengths[k] * (gain * acting + inflow - cooled))
            if price is None:
                problem.subject_to(after <= hottest(inflow))
            else:
                excess = problem.variable()
                problem.subject_to([excess >= 0, after <= HOTTEST + excess])
                cost += price * excess
            cost += (after - TARGET) ** 2
            if k + 1 < SAMPLES:
                cost += node(k + 1, after, u, (gain, inflow))[1]
        return u, cost / len(branches) + 0.1 * u**2 + move_penalty * (u - before) ** 2

    move, cost = node(0, start, previous, None)
    problem.minimize(cost)
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    value = problem.solve().value
    return value(move), [value(own[0]) for own in states], [max(map(value, own)) for own in states]


def controller_of(m, **options):
    options = {"solver": "dmpc.newton", "uncertain": {"gain": GAINS}} | options
    return dmpc.Controller(m, [m.u], **options)


def move_of(controller, x=START, **others):
    moves = controller.step({"x": x, **others})
    assert not moves.flags
    return moves["u"]


def close(number):
    return pytest.approx(number, abs=2e-5)


@pytest.mark.parametrize("branchings", [1, 2])
@pytest.mark.parametrize("scheme", ["BACKWARD", "FORWARD"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_move_and_the_nominal_plan_are_those_of_the_tree(kind, scheme, branchings, caplog):
    m = heater(scheme, kind)
    uncertain = {"gain": GAINS[::2], "inflow": INFLOWS}
    controller = controller_of(m, uncertain=uncertain, robust_horizon=branchings)
    move, plan, _ = by_hand(GAINS[::2], INFLOWS, branchings, implicit=scheme == "BACKWARD")
    assert move_of(controller) == close(move)
    assert [m.x[t].value for t in m.time][1:] == close(plan)
    assert not caplog.records


@pytest.mark.parametrize("branchings", [1, 2])
@pytest.mark.parametrize("lag", [0, 1])
def test_discrete_time_and_dead_time(lag, branchings):
    m = pyo.ConcreteModel()
    m.k, m.moves = pyo.RangeSet(0, SAMPLES), pyo.RangeSet(0, SAMPLES - 1)
    m.x = pyo.Var(m.k, bounds=(None, HOTTEST), initialize=START)
    m.u = pyo.Var(m.moves, bounds=(0, 3), initialize=0.5)
    m.gain = pyo.Param(initialize=GAINS[0], mutable=True)
    acting = dmpc.delay(m.u, lag, past=0.5) if lag else m.u

    @m.Constraint(m.moves)
    def balance(m, k):
        return m.x[k + 1] == m.x[k] + STEP * (m.gain * acting[k] + INFLOWS[0] - m.x[k] ** 2)

    m.x[0].fix()
    m.cost = pyo.Objective(
        expr=sum((m.x[k + 1] - TARGET) ** 2 + 0.1 * m.u[k] ** 2 for k in m.moves)
    )
    controller, previous = controller_of(m, robust_horizon=branchings), 0.5
    for x in (START, 0.5):
        given = {"start": x, "previous": previous, "is_late": bool(lag)}
        previous = move_of(controller, x)
        assert previous == close(by_hand(branchings=branchings, implicit=False, **given)[0])


def test_a_grid_that_grows_along_the_horizon():
    points = [0, 0.5, 1, 2, 3, 5]
    controller = controller_of(heater(points=points), robust_horizon=3)
    assert move_of(controller) == close(by_hand(branchings=3, lengths=np.diff(points).tolist())[0])


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "dmpc.ipopt"},
        {"solver": "dmpc.ellada"},
        {"solver": "dmpc.admm"},
        {"solver": "dmpc.augmented_lagrangian"},
        {"solver": "pounce", "tol": 1e-10},
        pytest.param({"solver": "dmpc.newton", "workers": 2}, marks=pytest.mark.slow),
        {"solver": "dmpc.ellada", "workers": 2},
    ],
    ids=str,
)
def test_every_solver_follows_the_tree_with_penalised_and_limited_moves(options):
    terms, previous = {"move_penalty": 0.3}, 0.5
    controller = controller_of(heater(), robust_horizon=2, rate_limit=0.4, **terms, **options)
    for x in (START, 0.9, 0.3):
        expected = by_hand(branchings=2, start=x, rate=0.4, previous=previous, **terms)[0]
        previous = move_of(controller, x)
        assert previous == close(expected)


@pytest.mark.slow
def test_the_scenarios_run_on_a_dask_cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        controller = controller_of(heater(), solver="dmpc.ellada", executor=client)
        assert move_of(controller) == close(by_hand()[0])


def test_each_scenario_is_a_subsystem(capsys):
    move_of(controller_of(heater(), solver="dmpc.ellada", tee=True))
    assert "3 subsystems share" in capsys.readouterr().out


@pytest.mark.parametrize("options", [{}, {"realtime": True}, {"solver": "dmpc.ellada"}], ids=str)
def test_it_keeps_the_limit_that_nominal_control_breaks(options):
    def plant(time, state, moves):
        return {"x": state["x"] + STEP * (1.35 * moves["u"] + INFLOWS[0] - state["x"] ** 2)}

    nominal, robust = (
        dmpc.simulate(controller_of(heater("FORWARD"), uncertain=given, **options), 10, plant)
        for given in (None, {"gain": GAINS})
    )
    assert nominal["x"].max() > HOTTEST + 0.1
    assert HOTTEST - 0.05 < robust["x"].max() <= HOTTEST + 1e-6


@pytest.mark.parametrize("options", [{}, {"realtime": True}, {"solver": "dmpc.ellada"}], ids=str)
def test_a_prepared_step_gives_the_same_move(options):
    controller = controller_of(heater(), **options)
    move_of(controller)
    results = controller.results
    controller.prepare()
    assert controller.results is results
    error = 5e-3 if "realtime" in options else 2e-5
    assert move_of(controller, 0.85) == pytest.approx(by_hand(start=0.85)[0], abs=error)


def test_real_time_steps_suffice_on_a_plant_that_rides_its_limit():
    iterations = []
    controller = controller_of(heater("FORWARD"), realtime=True)
    run = dmpc.simulate(
        controller, 10, callback=lambda _: iterations.append(controller.results.dmpc.iterations)
    )
    assert max(iterations[5:]) <= 2
    assert run["u"].iloc[-1] == close(by_hand(implicit=False, start=run["x"].iloc[9])[0])


def test_real_time_steps_that_meet_another_limit_are_finished():
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 0.75))
    m.C = pyo.Var(m.time, bounds=(0, 1), initialize=0.5)
    m.T = pyo.Var(m.time, bounds=(300, 355), initialize=350)
    m.u = pyo.Var(m.time, bounds=(280, 312), initialize=300)
    m.feed = pyo.Param(initialize=350, mutable=True)
    m.dC, m.dT = DerivativeVar(m.C), DerivativeVar(m.T)
    m.rate = pyo.Expression(m.time, rule=lambda m, t: 7.2e10 * pyo.exp(-8750 / m.T[t]) * m.C[t])
    m.mass = pyo.Constraint(m.time, rule=lambda m, t: m.dC[t] == 1 - m.C[t] - m.rate[t])

    @m.Constraint(m.time)
    def energy(m, t):
        return m.dT[t] == m.feed - m.T[t] + 209.2 * m.rate[t] + 2.092 * (m.u[t] - m.T[t])

    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=15, ncp=2)
    m.C[0].fix(), m.T[0].fix()
    stage = dmpc.quadrature(m.time, lambda t: (m.C[t] - 0.38) ** 2 + 1e-6 * (m.u[t] - 300) ** 2)
    m.cost = pyo.Objective(expr=1e3 * stage)
    controller = controller_of(m, uncertain={"feed": [350, 347, 353]}, realtime=True)
    assert 354.9 < dmpc.simulate(controller, 8, mismatch={"feed": 352.5})["T"].max() < 355


def test_soft_bounds_give_way_in_each_scenario_by_itself():
    m = heater()
    m.x.setub(None)
    controller = controller_of(m, soft_bounds={"x": (None, HOTTEST, 0.2)})
    move, _, highest = by_hand(price=0.2)
    assert move_of(controller) == close(move)
    assert max(highest) > HOTTEST + 0.05


@pytest.mark.parametrize("solver", ["dmpc.newton", "dmpc.ellada", "pounce"])
def test_a_limit_that_only_one_scenario_cannot_keep_gives_way_and_is_flagged(solver):
    controller = controller_of(heater(), uncertain={"inflow": INFLOWS}, solver=solver)
    move_of(controller)
    moves = controller.step({"x": 1.4})
    assert moves["u"] == close(0) and moves.flags == ("relaxed x[*]",)
    for x in (0.9, 0.8):
        assert move_of(controller, x) == close(by_hand([1.0], INFLOWS, start=x)[0])


@pytest.mark.parametrize("form", ["bound", "row"])
def test_an_uncertain_limit_stays_so_when_limits_are_elastic(form):
    m = heater()
    if form == "bound":
        m.x.setub(HOTTEST - m.inflow)
    else:
        m.limit = pyo.Constraint(m.time, rule=lambda m, t: m.x[t] <= HOTTEST - m.inflow)
    controller = controller_of(m, uncertain={"inflow": INFLOWS})
    move_of(controller)
    assert controller.step({"x": 0.95}).flags
    expected = by_hand([1.0], INFLOWS, hottest=lambda inflow: HOTTEST - inflow)
    assert move_of(controller) == close(expected[0])


def test_the_largest_values_are_those_of_any_scenario():
    m, solving = heater(), ScenarioSolving("dmpc.newton", False, {}, {"gain": GAINS}, 2)
    with horizon_of(m, [m.u]) as horizon:
        start = read_values(horizon.expressions.variables)
        assert solving.solve(horizon, start, None, True, False).is_usable
    m.x[STEP] = 0.0
    assert solving.largest(list(m.x.values())) == close([START, *by_hand(branchings=2)[2]])


def test_the_first_value_is_nominal_whatever_the_model_holds():
    m = heater()
    m.gain = 1.2
    move, plan, _ = by_hand()
    assert move_of(controller_of(m)) == close(move)
    assert m.x[STEP].value == close(plan[0]) and m.gain.value == 1.2


@pytest.mark.parametrize("options", [{"uncertain": {"gain": [1.0]}}, {"robust_horizon": 0}])
def test_a_tree_without_branches_is_nominal_control(options):
    assert move_of(controller_of(heater(), **options)) == close(by_hand(GAINS[:1])[0])


def test_edits_count_from_the_next_step():
    m = heater()
    controller = controller_of(m)
    move_of(controller)
    m.loss = 0.8
    assert move_of(controller) == close(by_hand(loss=0.8)[0])
    m.x.setub(0.9)
    assert move_of(controller) == close(by_hand(loss=0.8, hottest=lambda _: 0.9)[0])
    m.cooler = pyo.Constraint(m.time, rule=lambda m, t: m.x[t] <= 0.8)
    assert move_of(controller) == close(by_hand(loss=0.8, hottest=lambda _: 0.8)[0])
    m.cooler.deactivate()
    assert move_of(controller, inflow=0.2) == close(
        by_hand(inflows=[0.2], loss=0.8, hottest=lambda _: 0.9)[0]
    )


def test_numbers_that_change_build_no_new_tree(monkeypatch):
    m = heater()
    controller = controller_of(m, rate_limit=1)
    move_of(controller)
    monkeypatch.delattr("pyomo_dmpc.control.scenarios.multistage.ScenarioTree")
    m.loss = 0.9
    m.x.setub(0.95)
    expected = by_hand(start=0.7, loss=0.9, hottest=lambda _: 0.95)
    assert move_of(controller, 0.7) == close(expected[0])


def test_the_model_is_left_as_it_was():
    m = heater(kind="Var over time")
    before = snapshot(m)
    dmpc.simulate(controller_of(m, robust_horizon=2, rate_limit=1, soft_bounds={"x": (0, 1)}), 2)
    assert snapshot(m) == before


@pytest.mark.parametrize("branchings", [1, 2])
@pytest.mark.parametrize("form", ["bound", "row"])
def test_a_limit_may_be_uncertain_itself(form, branchings):
    m = heater()
    if form == "bound":
        m.x.setub(HOTTEST - m.inflow)
    else:
        m.limit = pyo.Constraint(m.time, rule=lambda m, t: m.x[t] <= HOTTEST - m.inflow)
    controller = controller_of(m, uncertain={"inflow": INFLOWS}, robust_horizon=branchings)
    expected = by_hand([1.0], INFLOWS, branchings, hottest=lambda inflow: HOTTEST - inflow)
    assert move_of(controller) == close(expected[0])


def test_a_shared_move_is_within_the_bounds_of_all_scenarios():
    m = heater()
    m.u.setub(1 - m.inflow)
    assert move_of(controller_of(m, uncertain={"inflow": INFLOWS}), 0.0) == close(1 - max(INFLOWS))


@pytest.mark.parametrize("solver", ["dmpc.newton", "pounce"])
def test_a_present_that_is_beyond_a_bound_in_one_scenario_is_no_failure(solver):
    m = heater()
    m.wall = pyo.Var(m.time, bounds=(None, HOTTEST), initialize=START)
    m.film = pyo.Constraint(m.time, rule=lambda m, t: m.wall[t] == m.x[t] + m.inflow)
    controller = controller_of(m, uncertain={"inflow": INFLOWS}, solver=solver)
    expected = by_hand([1.0], INFLOWS, start=0.75, hottest=lambda inflow: HOTTEST - inflow)
    assert move_of(controller, 0.75) == close(expected[0])
    assert m.wall[0].ub == HOTTEST


def test_equations_among_the_shared_inputs_are_not_repeated():
    m = heater()
    m.bypass = pyo.Var(m.time, initialize=0.5)
    m.flow, m.rest = pyo.Var(m.time), pyo.Var(m.time)
    m.valve = pyo.Constraint(m.time, rule=lambda m, t: m.flow[t] == 2 * m.u[t])
    m.other = pyo.Constraint(m.time, rule=lambda m, t: m.rest[t] == m.bypass[t])
    m.total = pyo.Constraint(list(m.time)[1:], rule=lambda m, t: m.flow[t] + m.rest[t] == 4)
    many = np.linspace(1, 1.4, 20)
    controller = dmpc.Controller(m, [m.u, m.bypass], solver="pounce", uncertain={"gain": many})
    assert move_of(controller) == close(by_hand(many.tolist())[0])


def test_a_maximised_and_scaled_objective():
    m = heater()
    m.cost.deactivate()
    m.profit = pyo.Objective(expr=5 - m.cost.expr, sense=pyo.maximize)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x, 10), (m.ode, 0.1), (m.profit, 3)])
    assert move_of(controller_of(m, solver="dmpc.ipopt")) == close(by_hand()[0])


def test_a_decomposed_plant_with_collocation_set_points_and_an_estimator():
    def first_moves(decomposed, solver):
        m = quadruple_tank(horizon=50, elements=5)
        if decomposed:
            pyo.TransformationFactory("dmpc.decompose").apply_to(m)
        controller = dmpc.Controller(
            m,
            solver=solver,
            uncertain={"unit[*].pump_gain": [3.2, 2.9, 3.5]},
            setpoints={"unit[0].lo": 12.5, "unit[1].lo": 13.1},
            estimator=dmpc.ExtendedKalmanFilter(["unit[*].lo"]),
        )
        moves = controller.step({"unit[0].lo": 12.4, "unit[1].lo": 13.0})
        assert not moves.flags
        return list(moves.values())

    assert first_moves(True, "dmpc.ellada") == pytest.approx(first_moves(False, "pounce"), abs=1e-4)


@pytest.mark.slow
def test_an_idaes_plant_whose_scenarios_agree_gets_the_nominal_moves(caplog):
    m = cstr_train(2)
    feed = m.fs.cstr[0].inlet.temperature
    nominal, robust = (
        dmpc.simulate(dmpc.Controller(m, solver="dmpc.newton", **options), 2).cost
        for options in ({}, {"uncertain": [(feed, [feed[0].value] * 2)], "robust_horizon": 2})
    )
    assert robust == pytest.approx(nominal, rel=1e-6)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_values_may_have_units():
    m = heater()
    m.inflow._units = pyo.units.kW
    controller = controller_of(m, uncertain={"inflow": [0.1, 300 * pyo.units.W]})
    assert move_of(controller) == close(by_hand([1.0], INFLOWS)[0])


def test_a_value_that_no_scenario_provides_for_is_warned_of_once(caplog):
    controller = controller_of(heater(), schedule={"gain": {0: 1.1, STEP: 2.0}}, preview=False)
    with caplog.at_level(logging.WARNING):
        assert move_of(controller) == close(by_hand()[0])
        assert not caplog.records
        move_of(controller), move_of(controller)
    assert ["'gain' is 2" in record.message for record in caplog.records] == [True]


def test_a_number_that_goes_bad_fails_one_step_only():
    m = heater()
    controller = controller_of(m)
    move_of(controller)
    m.loss = float("nan")
    assert "failed" in controller.step({"x": START}).flags
    m.loss = 1.0
    assert move_of(controller) == close(by_hand()[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"uncertain": [1, 2]}, "takes a dict"),
        ({"uncertain": {"gian": GAINS}}, "'gian' is not a variable"),
        ({"uncertain": {"x": GAINS}}, "free variable"),
        ({"uncertain": {"u": GAINS}}, "free variable"),
        ({"uncertain": {"gain": 1.2}}, "list of its values"),
        ({"uncertain": {"gain": []}}, "list of its values"),
        ({"uncertain": {"gain": {1.0, 1.2}}}, "nominal one first"),
        ({"uncertain": {"gain": [1, float("nan")]}}, "value of 'gain' is nan"),
        ({"uncertain": {"gain": [1, "high"]}}, "value of 'gain' is 'high'"),
        ({"uncertain": [("gain", GAINS), ("gain", GAINS)]}, "'gain' twice"),
        ({"robust_horizon": 1.5}, "robust_horizon is 1.5"),
        ({"robust_horizon": SAMPLES + 1}, "only 5 samples"),
        ({"uncertain": {"gain": range(100)}, "robust_horizon": 5}, r"100\^5 scenarios"),
        ({"solver": "dmpc.cooperative"}, "inputs of its own"),
        ({"solver": "dmpc.decentralized"}, "inputs of its own"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        controller_of(heater(), **options)


def test_one_time_point_is_refused():
    with pytest.raises(ValueError, match="one time point"):
        controller_of(heater(kind="Param over time"), uncertain={"gain[0.5]": GAINS})


def test_a_name_that_nothing_uses_is_refused():
    m = heater()
    m.idle = pyo.Param(initialize=1, mutable=True)
    with pytest.raises(ValueError, match="'idle', but no active row"):
        move_of(controller_of(m, uncertain={"idle": [1, 2]}))


def test_a_variable_without_time_cannot_follow_values_that_change_in_time():
    m = heater(kind="scalar Var")
    m.fouling = pyo.Param(initialize=1.0, mutable=True)
    m.gain.unfix()
    m.transfer = pyo.Constraint(expr=m.gain == m.fouling)
    assert move_of(controller_of(m, uncertain={"fouling": GAINS})) == close(by_hand()[0])
    with pytest.raises(ValueError, match="'gain' has one value for the whole horizon"):
        move_of(controller_of(m, uncertain={"fouling": GAINS}, robust_horizon=2))
