"""Schedules and set points from tables, with units, and on the wrong clock."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_dmpc as dmpc
from pyomo_dmpc.control.schedule import Schedule, Signal, read_setpoints
from pyomo_dmpc.modeling.time.horizon import horizon_of

pint = pytest.importorskip("pint")
units = pyo.units


def tank():
    """x' = u + feed - x, over five samples of a minute. The cost asks for x = 1."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 5), doc="[min]")
    m.most = pyo.Param(m.time, default=9, mutable=True)
    m.feed = pyo.Param(m.time, default=0, mutable=True, units=units.m)
    m.warmth = pyo.Param(initialize=300, mutable=True, units=units.K)
    m.x = pyo.Var(m.time, initialize=0, units=units.m)
    m.u = pyo.Var(m.time, initialize=0, bounds=lambda m, t: (-9, m.most[t]))
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.time, rule=lambda m, t: m.dx[t] == m.u[t] + m.feed[t] - m.x[t])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=5)
    m.x[0].fix()
    dmpc.hold_input(m.u)
    m.cost = pyo.Objective(expr=dmpc.quadrature(m.time, lambda t: (m.x[t] - 1) ** 2))
    return m


@pytest.fixture
def horizon():
    with horizon_of(tank(), None) as found:
        yield found


def signal_of(horizon, given, option="schedule"):
    ((_, signal),) = Schedule.read(horizon, given, option).entries
    return signal


DATES = pd.to_datetime(["2026-01-05 08:00", "2026-01-05 08:02"])


@pytest.mark.parametrize(
    "given",
    [
        {"feed": {0: 50 * units.cm, 2: 0.8}},
        {"feed": [(0 * units.s, 0.5), (120 * units.s, 800 * units.mm)]},
        {"feed": {pint.Quantity(2, "min"): pint.Quantity(80, "cm"), 0: 0.5}},
        {"feed": dict(zip(DATES, [0.5, 0.8], strict=True))},
        {"feed": pd.Series([50 * units.cm, 80 * units.cm], [0, 2])},
        {"time": [0, 2], "feed": [0.5, 0.8]},
        pd.DataFrame({"time [s]": [120, 0, 60, 0], "feed [cm]": [80, 50, None, 50], "by": "ann"}),
        pd.DataFrame({"feed": [0.5, 0.8]}, DATES),
    ],
)
def test_forms_of_one_schedule(horizon, given, caplog):
    times, values = signal_of(horizon, given).points()
    assert times == pytest.approx([0, 2]) and values == pytest.approx([0.5, 0.8])
    assert not caplog.text


def test_functions_and_params_are_converted_each_time(horizon):
    at = np.array([0.0, 2.0])
    ramp = signal_of(horizon, {"feed": lambda t: (10 + t) * units.cm})
    assert ramp.at(at) == pytest.approx([0.1, 0.12]) and ramp.points() is None
    horizon.model.dial = dial = pyo.Param(initialize=30, mutable=True, units=units.cm)
    following = signal_of(horizon, {"feed": 2 * dial})
    dial.set_value(40)
    assert following.at(at) == pytest.approx([0.8, 0.8])
    celsius = pd.DataFrame({"warmth (°C)": [20.0]})
    assert signal_of(horizon, celsius).at(at) == pytest.approx([293.15, 293.15])


def test_a_signal_on_its_own(horizon):
    feed = horizon.catalogue.one("feed")
    assert Signal([(60 * units.s, 5 * units.cm)], "It", feed).points() == ([1], [0.05])
    constant = Signal(80 * units.cm, "It", feed).points()
    assert Signal(dict(zip(*constant, strict=True)), "It").at(np.array([-5.0])) == [0.8]
    with pytest.raises(ValueError, match="the date of the model's start is not known"):
        Signal(pd.Series([1, 2], DATES), "It", feed)


def test_the_tables_of_a_controller_share_a_calendar(horizon, caplog):
    signal_of(horizon, pd.DataFrame({"feed": [0, 1]}, DATES))
    later = pd.DataFrame({"feed": [1]}, DATES[1:])
    assert signal_of(horizon, later, "mismatch").points() == ([2], [1])
    assert not caplog.text
    earlier = pd.DataFrame({"x": [1, 2]}, DATES - pd.Timedelta(minutes=1))
    assert [s.points()[0] for s in read_setpoints(horizon, earlier).values()] == [[-1, 1]]
    assert "an earlier table has made 2026-01-05 08:00:00 the time 0" in caplog.text


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"feed": 3 * units.kg}, "schedule for 'feed' .* kilogram, which cannot be converted to m"),
        ({"most": 3 * units.m}, "'most' has no units"),
        ({"feed[3]": 1}, r"'feed\[3.*one time point of 'feed\[\*\]'.*\{3: value\}"),
        (pd.DataFrame({"feed": [1, "Bad"]}), "'feed' holds 'Bad' in row 1"),
        (pd.DataFrame({"feed": [1, -9999]}), "'feed' holds '-9999' in row 1"),
        (pd.DataFrame({"feed": [1, 2, 3]}, [0, 2, 2]), "time 2: 2 in row 1 and 3 in row 2"),
        (pd.DataFrame({"FEED": [1]}), "column 'FEED'.*Did you mean 'feed'"),
        (pd.DataFrame({"time;feed": ["0;1"]}), "give the path"),
        ("absent.csv", "Cannot read 'absent.csv'"),
    ],
)
def test_faults_are_named(horizon, given, message):
    with pytest.raises(ValueError, match=message):
        Schedule.read(horizon, given, "schedule")


def test_one_time_point_is_no_set_point(horizon):
    with pytest.raises(ValueError, match="one time point"):
        read_setpoints(horizon, [(horizon.model.x[3], 1)])


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({46000: 1, 46001: 2}, "begins at time 46000"),
        ({-9: 1, -3: 2}, "ends at time -3"),
        ({0: 1, 0.1: 2, 0.2: 1}, "within one sample"),
        ({0: 1, 1: -9999}, "-9999 at time 1"),
    ],
)
def test_suspect_schedules_are_warned_of(horizon, points, message, caplog):
    signal_of(horizon, {"feed": points})
    assert message in caplog.text


def test_a_run_that_never_reaches_its_schedule(horizon, caplog):
    schedule = Schedule.read(horizon, {"feed": {60: 1}}, "schedule")
    schedule.warn_if_unreached(58)
    assert not caplog.text
    schedule.warn_if_unreached(10)
    assert "begins at time 60, and the run ends at 10" in caplog.text


@pytest.mark.parametrize(
    ("schedule", "preview", "warnings"),
    [
        ({"warmth": {2: 310}}, True, 1),
        ({"warmth": lambda t: 300 + t}, True, 1),
        ({"warmth": {2: 310}}, False, 0),
        ({"warmth": {0: 310, 2: 310}, "feed": {2: 1}}, True, 0),
    ],
)
def test_a_param_without_time_has_no_preview(schedule, preview, warnings, caplog):
    controller = dmpc.Controller(tank(), solver="dmpc.ipopt", schedule=schedule, preview=preview)
    dmpc.simulate(controller, 2, mismatch={"warmth": {1: 305}})
    assert caplog.text.count("has no time index") == warnings


@pytest.mark.parametrize("solver", ["dmpc.ipopt", "dmpc.newton"])
def test_a_param_that_is_only_in_a_bound(solver, tmp_path):
    (path := tmp_path / "limits.csv").write_text("time;most\n0;0,25\n2;0,5\n")
    m = tank()
    run = dmpc.simulate(dmpc.Controller(m, solver=solver, schedule=path), 4)
    assert run["u"].tolist() == pytest.approx([0.25, 0.25, 0.5, 0.5], abs=1e-6)
    assert m.u[1].ub == 9


def test_a_mismatch_with_time_as_a_column():
    table = pd.DataFrame({"time": DATES, "feed [cm]": [0, 50]})
    runs = [
        dmpc.simulate(dmpc.Controller(tank(), solver="dmpc.ipopt"), 4, mismatch=mismatch)
        for mismatch in (table, {"feed": {2: 0.5}}, None)
    ]
    assert runs[0]["x"].tolist() == runs[1]["x"].tolist() != runs[2]["x"].tolist()


def test_a_param_that_is_only_in_a_soft_bound():
    m = tank()
    m.ceiling = pyo.Param(initialize=9, mutable=True)
    controller = dmpc.Controller(
        m,
        solver="dmpc.ipopt",
        schedule={"ceiling": {0: 0.25, 2: 0.5}},
        preview=False,
        soft_bounds={"x": (None, m.ceiling, 1e4)},
    )
    planned = [controller.step({"x": 0})[m.u] for _ in range(4)]
    # One implicit Euler step from zero reaches half of the input.
    assert planned == pytest.approx([0.5, 0.5, 1, 1], abs=1e-3)


def test_a_mismatch_is_read_as_a_schedule_is(tmp_path, caplog):
    (path := tmp_path / "feed.csv").write_text("Timestamp;feed\n0;0\n2;0,5\n")
    controller = dmpc.Controller(tank(), solver="dmpc.ipopt")
    saved, typed = (
        dmpc.simulate(controller, 4, tank(), mismatch=given)["x"].tolist()
        for given in (path, [(controller._horizon.model.feed, {2: 0.5})])
    )
    assert saved == typed and not caplog.text
    with pytest.raises(ValueError, match="one time point"):
        dmpc.simulate(controller, 1, mismatch={"feed[3]": 1})
    dmpc.simulate(controller, 1, mismatch={"feed": {60: 1}})
    assert "mismatch for 'feed[*]' begins at time 60, and the run ends at 1" in caplog.text
