"""When and how far the inputs move, against least squares on the step responses."""

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import discretise, lag
from pyomo.dae import ContinuousSet, DerivativeVar
from support import decompose

import pyomo_dmpc as dmpc
from dmpc_flowsheets import quadruple_tank

SAMPLES = 10


def two_speeds(period=3, scheme="BACKWARD", units=None):
    """4 x' = u + slow - x, where ``slow`` is held for ``period`` samples."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, SAMPLES), doc="time [min]")
    m.x = pyo.Var(m.time, initialize=0)
    m.u, m.slow = (pyo.Var(m.time, bounds=(-9, 9), initialize=0, units=units) for _ in range(2))
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.time, rule=lambda m, t: 4 * m.dx[t] == m.u[t] + m.slow[t] - m.x[t])
    discretise(m, scheme, SAMPLES)
    m.x[0].fix(0)
    dmpc.hold_input(m.u, 1)
    dmpc.hold_input(m.slow, period)
    stage = lambda t: 9 * (m.x[t] - 1) ** 2 + m.u[t] ** 2 + m.slow[t] ** 2  # noqa: E731
    m.objective = pyo.Objective(expr=dmpc.quadrature(m.time, stage))
    return m


def best_plan(x, previous, starts, weight=0.0):
    """Of ``two_speeds``, with each input moving only at its ``starts``."""
    k = np.arange(SAMPLES)
    response = np.tril(0.2 * 0.8 ** np.subtract.outer(k, k).astype(float))
    changes = np.eye(SAMPLES)[:, np.concatenate(starts).astype(int)]
    is_first = np.arange(changes.shape[1]) < len(starts[0])
    levels = [np.cumsum(changes * own, axis=0) for own in (is_first, ~is_first)]
    free = x * 0.8 ** (k + 1) + response.sum(axis=1) * sum(previous)
    matrix = np.vstack([3 * response @ sum(levels), *levels, weight**0.5 * np.eye(len(is_first))])
    wanted = [3 * (1 - free), *(np.full(SAMPLES, -p) for p in previous), 0 * is_first]
    moves = np.linalg.lstsq(matrix, np.concatenate(wanted))[0]
    return [p + own @ moves for p, own in zip(previous, levels, strict=True)]


def plan_of(m):
    return [[own[t].value for t in list(m.time)[1:]] for own in (m.u, m.slow)]


@pytest.mark.parametrize("solver", ["dmpc.newton", "dmpc.ellada", "dmpc.cooperative", "pounce"])
@pytest.mark.parametrize(
    ("options", "starts"),
    [
        ({"control_horizon": 3}, [[0, 1, 2]] * 2),
        ({"move_blocking": [1, 1, 2, 4]}, [[0, 1, 2, 4]] * 2),
        (
            {"move_blocking": {"u": 4}, "control_horizon": {"slow": 1}, "move_penalty": 0.5},
            [[0, 4, 8], [0]],
        ),
    ],
)
def test_blocked_moves_are_the_best_of_their_kind(solver, options, starts):
    m = two_speeds(period=1)
    controller, previous = dmpc.Controller(m, solver=solver, **options), [0, 0]
    for x in (0.0, 0.7):
        moves = controller.step({m.x: x})
        expected = best_plan(x, previous, starts, options.get("move_penalty", 0))
        assert np.allclose(plan_of(m), expected, atol=1e-4) and not moves.flags
        previous = list(moves.values())


@pytest.mark.parametrize(
    "options",
    [
        *({"solver": f"dmpc.{name}"} for name in ("ipopt", "newton", "ellada", "admm")),
        {"solver": "dmpc.cooperative"},
        {"solver": "dmpc.interaction_prediction"},
        {"solver": "pounce"},
        {"realtime": True},
    ],
    ids=str,
)
def test_the_plan_knows_when_a_slow_input_moves_next(options):
    m = two_speeds()
    controller, previous = dmpc.Controller(m, **options), [0, 0]
    for step, x in enumerate((0.0, 0.3, 0.1, 0.6, 0.9)):
        moves = controller.step({m.x: x})
        starts = [range(SAMPLES), range(-step % 3, SAMPLES, 3)]
        assert not moves.flags
        assert np.allclose(plan_of(m), best_plan(x, previous, starts), atol=2e-3)
        assert (moves[m.slow] == previous[1]) == bool(step % 3)
        previous = list(moves.values())
    assert all(row.active for row in m.slow_held.values())


@pytest.mark.parametrize("scheme", ["LAGRANGE-RADAU", "LAGRANGE-LEGENDRE", "FORWARD"])
def test_a_slow_input_is_held_within_its_samples_too(scheme):
    m = two_speeds(scheme=scheme)
    controller = dmpc.Controller(m, solver="dmpc.newton", control_horizon={m.u: 2})
    first = controller.step({m.x: 0})[m.slow]
    assert not controller.step({m.x: 0.2}).flags
    inside = [t for t in m.time if t != round(t)] or list(m.time)[:-1]
    for t in inside:
        same = [s for s in inside if (s + 1) // 3 == (t + 1) // 3]
        assert m.slow[t].value == pytest.approx(first if t < 2 else m.slow[same[0]].value, abs=1e-6)
        assert m.u[t].value == pytest.approx(m.u[inside[-1 if t >= 1 else 0]].value, abs=1e-6)
    assert abs(m.slow[inside[-1]].value - first) > 0.1


def test_slow_inputs_of_a_split_plant_compile_once(monkeypatch):
    from pyomo_dmpc.coordination.session import Session

    def plant():
        m = quadruple_tank(120, 12)
        m.unit[1].del_component("v_held")
        dmpc.hold_input(m.unit[1].v, 30)
        return m

    options = {"sample_time": 10, "rate_limit": 0.2, "move_blocking": [1, 2, 3, 3]}
    central = dmpc.simulate(dmpc.Controller(plant(), solver="dmpc.ipopt", **options), 7)
    m, built = plant(), []
    decompose(m)

    def watch(_):
        monkeypatch.setattr(Session, "__init__", lambda self, *_: built.append(self))

    run = dmpc.simulate(dmpc.Controller(m, **options), 7, callback=watch)
    assert run.to_frame()["optimal"].all() and not built
    assert run.cost == pytest.approx(central.cost, rel=1e-5)
    changes = run["unit[1].v"].diff().abs()
    assert changes[changes > 0].index.tolist() == [30, 60] and changes.max() <= 0.2 + 1e-12


@pytest.mark.parametrize("solver", ["dmpc.ipopt", "dmpc.newton"])
def test_a_bound_moves_a_slow_input_out_of_turn(solver):
    m = two_speeds()
    controller = dmpc.Controller(m, solver=solver)
    first = controller.step({m.x: 0})[m.slow]
    m.slow[2].setub(0.1)
    moves = controller.step({m.x: 0})
    assert (moves[m.slow], moves.flags) == (first, ())
    assert m.slow[2].value == pytest.approx(0.1, abs=1e-6)
    m.slow.setub(0.1)
    moves = controller.step({m.x: 0})
    assert (moves[m.slow], moves.flags) == (0.1, ())


def test_blocking_does_not_repeat_the_models_own_ties():
    m = two_speeds(period=1)
    m.rest = pyo.Constraint(range(3, SAMPLES + 1), rule=lambda m, t: m.u[t] == m.u[t - 1])
    controller = dmpc.Controller(m, solver="dmpc.ipopt", control_horizon=1)
    assert not controller.step({m.x: 0}).flags
    assert np.allclose(plan_of(m), best_plan(0, [0, 0], [[0], [0]]), atol=1e-6)


def test_a_rate_limit_and_a_weight_follow_their_params():
    m = two_speeds(period=1)
    m.rate = pyo.Param(m.time, default=0.1, mutable=True)
    m.weight = pyo.Param(initialize=0, mutable=True)
    options = {"rate_limit": {m.u: m.rate}, "schedule": {m.rate: {2: 0, 3: 0.05}}}
    run = dmpc.simulate(dmpc.Controller(m, solver="dmpc.newton", **options), 4)
    assert run[m.u].tolist() == pytest.approx([0.1, 0.2, 0.2, 0.25], abs=1e-6)

    controller = dmpc.Controller(m, solver="dmpc.newton", move_penalty=m.weight)
    previous = list(controller.step({m.x: 0}).values())
    m.weight = 7
    controller.step({m.x: 0.5})
    assert np.allclose(plan_of(m), best_plan(0.5, previous, [range(SAMPLES)] * 2, 7), atol=1e-5)


def test_a_rate_limit_with_units():
    units = pyo.units
    m = two_speeds(period=1, units=units.m)
    m.rate = pyo.Param(initialize=3, mutable=True, units=units.cm)
    for given in (3 * units.cm, m.rate, 0.5 * units.mm / units.s, 30 * units.pint_registry.mm):
        controller = dmpc.Controller(m, solver="dmpc.newton", rate_limit=given)
        assert controller.step({m.x: 0, m.u: 0})[m.u] == pytest.approx(0.03, abs=1e-6)
    with pytest.raises(ValueError, match=r"rate_limit of 'u\[\*\]' is in kilogram"):
        dmpc.Controller(m, rate_limit=3 * units.kg)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control_horizon": 0}, r"control_horizon of 'u\[\*\]' is 0"),
        ({"control_horizon": 2.5}, "Give a whole number"),
        ({"control_horizon": 80}, "has only 8 samples"),
        ({"control_horizon": {"x": 2}}, "which is no input"),
        ({"move_blocking": []}, "lengths of the blocks"),
        ({"move_blocking": [1, 0]}, "A block in the move_blocking"),
        ({"move_blocking": [4, 4, 4]}, "last block after 8 samples"),
        ({"rate_limit": {"u": -1}}, r"rate_limit of 'u\[\*\]' is -1"),
        ({"rate_limit": {"u": [1, 2]}}, "Give a number or a mutable Param"),
        ({"rate_limit": {"u": "x"}}, "which is a free variable"),
        ({"move_penalty": {"u": np.nan}}, "with no value"),
    ],
)
def test_a_wrong_setting_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        dmpc.Controller(lag(), **options)


def test_sample_times_that_do_not_nest_are_refused():
    with pytest.raises(ValueError, match=r"'slow\[\*\]' is held for 3"):
        dmpc.Controller(two_speeds(), sample_time=2)


def test_on_a_growing_grid_a_move_stands_for_a_ramp():
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(initialize=[0, 1, 2, 4, 8, 16])
    m.x, m.u = (pyo.Var(m.time, initialize=0) for _ in range(2))
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.time, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t])
    discretise(m, "BACKWARD", 5)
    m.x[0].fix(0)
    dmpc.hold_input(m.u)
    m.objective = pyo.Objective(expr=-m.u[16])

    def plan(**options):
        dmpc.Controller(m, solver="dmpc.ipopt", **options).step({m.x: 0, m.u: 0})
        return [m.u[t].value for t in (1, 2, 4, 8, 16)]

    ramp = np.array([1, 2, 3, 5, 9])
    assert plan(rate_limit=0.1) == pytest.approx(0.1 * ramp, abs=1e-6)
    assert plan(move_penalty=2) == pytest.approx(ramp / 4, abs=1e-6)
    assert plan(rate_limit=1, move_blocking=[1, 2, 1]) == pytest.approx([1, 2, 2, 4, 4], abs=1e-6)
