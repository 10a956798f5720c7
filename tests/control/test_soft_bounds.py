import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import lag
from support import decompose, snapshot

import pyomo_dmpc as dmpc
from dmpc_flowsheets import quadruple_tank


def loop(m, steps, solver="dmpc.newton", scenario=None, **options):
    return dmpc.simulate(dmpc.Controller(m, solver=solver, **options), steps, **(scenario or {}))


@pytest.mark.parametrize("key", [lambda m: m.square, lambda m: m.square[:], lambda _: "square"])
def test_an_expression_is_bounded_and_recorded_like_its_variable(key):
    m = lag()
    m.square = pyo.Expression(m.time, rule=lambda m, t: m.x[t] ** 2, doc="Square [m2]")
    before, scenario = snapshot(m), {"start": {m.x: 1.5}}
    run = loop(m, 5, scenario=scenario, soft_bounds=[(key(m), (None, 0.25, 0.3))])
    expected = loop(m, 5, scenario=scenario, soft_bounds={m.y: (None, 0.25, 0.3)})
    assert run[key(m)].tolist() == pytest.approx(expected[m.y].tolist(), abs=1e-5)
    assert run.cost == pytest.approx(expected.cost, rel=1e-5)
    assert run.plot(m.square).axes[0].get_ylabel() == "square [m2]"
    assert snapshot(m) == before


def test_an_expression_of_two_subsystems_is_kept_like_a_hard_limit():
    m, hard = quadruple_tank(100, 10), quadruple_tank(100, 10)
    m.total = pyo.Expression(m.time, rule=lambda m, t: m.unit[0].v[t] + m.unit[1].v[t])
    hard.limit = pyo.Constraint(m.time, rule=lambda m, t: m.unit[0].v[t] + m.unit[1].v[t] <= 6)
    decompose(m)
    run = loop(m, 3, "dmpc.ellada", soft_bounds={"total[*]": (None, 6)})
    assert run.cost == pytest.approx(loop(hard, 3, "dmpc.ipopt").cost, rel=1e-4)
    assert run["total"].iloc[1:].max() == pytest.approx(6, abs=1e-4)


def test_with_forward_differences_the_first_move_is_bounded_too():
    m = lag("FORWARD")
    m.power = pyo.Expression(m.time, rule=lambda m, t: 2 * m.u[t])
    run = loop(m, 2, soft_bounds={m.power: (None, 0.6)})
    assert run[m.u].tolist() + run[m.power].tolist() == pytest.approx([0.3, 0.3, 0.6, 0.6])


def test_a_watched_expression_has_the_plants_data_and_its_past():
    m = lag("BACKWARD")
    m.drive = pyo.Expression(m.time, rule=lambda m, t: m.gain * m.x[t] + m.feed[t])
    m.rise = pyo.Expression(m.time, rule=lambda m, t: m.x[t] - m.x[max(t - 1, 0)])
    scenario = {"watch": [m.drive, "rise"], "mismatch": {"gain": 2, "feed": 0.1}}
    run = loop(m, 4, scenario=scenario)
    assert np.allclose(run[m.drive], 2 * run[m.x] + 0.1)
    assert np.allclose(run[m.rise], run[m.x].diff(), equal_nan=True)


@pytest.mark.parametrize("solver", ["dmpc.newton", "pounce"])
def test_a_limit_follows_its_schedule_ahead_of_time(solver):
    m = lag("BACKWARD")
    m.most = pyo.Param(m.time, default=0.8, mutable=True)
    controller = dmpc.Controller(
        m, solver=solver, soft_bounds={m.x: (None, m.most)}, schedule={m.most: {3: 0.4}}
    )
    controller.step({m.x: 0})
    planned = [m.x[t].value for t in range(1, 6)]
    assert planned == pytest.approx([0.8, 0.8, 0.8, 0.4, 0.4], abs=1e-4)
    (axes,) = dmpc.simulate(controller, 5).plot(m.x).axes
    assert [0.8] * 3 + [0.4] * 3 in [line.get_ydata().tolist() for line in axes.lines]


def test_a_limit_and_a_weight_follow_edits():
    m = lag("BACKWARD")
    m.most, m.price = (pyo.Param(initialize=v, mutable=True) for v in (0.5, 0.4))
    controller = dmpc.Controller(m, soft_bounds={m.x: (None, m.most, m.price)})
    for most, price, level in ((0.5, 0.4, 0.8), (0.5, 5, 0.5), (0.2, 5, 0.2), (np.inf, 5, 1)):
        m.most, m.price = most, price
        assert not controller.step({m.x: 0}).flags
        assert m.x[4].value == pytest.approx(level, abs=1e-5)


def test_limits_and_weights_with_units():
    units, m = pyo.units, lag("BACKWARD")
    m.T = pyo.Expression(m.time, rule=lambda m, t: (273.15 + m.x[t]) * units.K)
    m.most = pyo.Param(initialize=273650, mutable=True, units=units.mK)
    celsius = units.pint_registry.Quantity(0.5, "degC")
    for limits, level in [
        ((None, celsius), 0.5),
        ((None, m.most), 0.5),
        ((None, 273.65 * units.K, 0.0004 / units.mK), 0.8),
    ]:
        dmpc.Controller(m, solver="dmpc.ipopt", soft_bounds={m.T: limits}).step({m.x: 0})
        assert m.x[4].value == pytest.approx(level, abs=1e-4)
    run = loop(m, 2, soft_bounds={m.T: (None, celsius)})
    assert np.allclose(run[m.T], 273.15 + run[m.x])
    with pytest.raises(ValueError, match=r"upper soft bound of 'T\[\*\]' is in meter"):
        dmpc.Controller(m, soft_bounds={m.T: (None, 3 * units.m)})
    with pytest.raises(ValueError, match=r"weight of 'T\[\*\]' is in meter"):
        dmpc.Controller(m, soft_bounds={m.T: (None, 3, 3 * units.m)})


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"sum": (0, 1)}, "'sum', which is not a time-indexed"),
        ({"stray": (0, 1)}, "equations do not determine"),
        ({"x": (0, "y")}, "which is a free variable"),
        ({"x": (0, "unset")}, "with no value"),
        ({"x": (0, 1, 0)}, r"weight of 'x\[\*\]' is 0"),
        ({"x": (np.nan, 1)}, "lower soft bound"),
    ],
)
def test_a_wrong_soft_bound_is_named(bounds, message):
    m = lag()
    m.sum, m.unset, m.idle = (
        pyo.Expression(expr=m.x[1] + m.x[2]),
        pyo.Param(mutable=True),
        pyo.Var(),
    )
    m.stray = pyo.Expression(m.time, rule=lambda m, t: m.x[t] + m.idle)
    with pytest.raises(ValueError, match=message):
        dmpc.Controller(m, soft_bounds=bounds)
