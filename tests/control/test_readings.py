"""Bad readings, and what ``step`` is told of Params."""

import math

import numpy as np
import pandas as pd
import pytest
from dynamic_models import lag

import pyomo_dmpc as dmpc
from pyomo_dmpc.control.operation.signal_quality import Fault, SignalMonitor


def faults(readings, predicted=350.0, is_readback=False, is_data=False):
    monitor = SignalMonitor(350.0, (300.0, 355.0), is_readback, is_data)
    expected = np.broadcast_to(predicted, len(readings))
    found = (monitor.judge(float(r), float(p)) for r, p in zip(readings, expected, strict=True))
    return {k: fault for k, fault in enumerate(found) if fault}


def noisy(count, seed=0):
    return 350 + 0.2 * np.random.default_rng(seed).standard_normal(count)


@pytest.mark.parametrize("step", [0, 0.05, 0.2, 1.0])
@pytest.mark.parametrize("predicted", [350.0, 349.0, math.nan])
def test_clean_noise_passes_even_if_it_is_read_in_steps(step, predicted):
    readings = noisy(3000)
    readings = np.round(readings / step) * step if step else readings
    assert len(faults(readings, predicted)) <= 6


@pytest.mark.parametrize("is_readback", [False, True])
@pytest.mark.parametrize("step", [0.5, 2.0])
def test_a_slow_signal_without_noise_may_be_read_in_steps(step, is_readback):
    truth = 330 + 20 * np.exp(-np.arange(400) / 8) + 3 * np.sin(np.arange(400) / 30)
    assert faults(np.round(truth / step) * step, truth, is_readback) == {}


def test_the_first_change_of_a_steady_signal_can_be_a_spike():
    assert faults([350] * 9 + [310, 350]) == {9: Fault.SPIKE}


@pytest.mark.parametrize("marker", [-9999, 1e30, -999.25, 32767, 5000])
def test_a_marker_is_never_believed(marker):
    assert faults([marker] * 6) == dict.fromkeys(range(6), Fault.IMPLAUSIBLE)


def test_a_true_pressure_may_look_like_a_marker():
    assert SignalMonitor(1e4, (0, math.inf), False).judge(9999.0, 10010.0) is None


def test_a_spike_is_rejected_and_a_step_is_believed_a_sample_later():
    readings = noisy(60)
    readings[20] += 8
    readings[40:] -= 8
    assert faults(readings) == {20: Fault.SPIKE, 40: Fault.SPIKE}


def test_a_frozen_signal_is_rejected_until_it_moves():
    readings = noisy(60)
    readings[30:45] = readings[29]
    assert faults(readings) == dict.fromkeys(range(32, 45), Fault.FROZEN)


def test_a_signal_that_jumps_and_sticks_is_never_believed():
    readings = noisy(45)
    readings[30:] = 310
    assert sorted(faults(readings)) == list(range(30, 45))


@pytest.mark.parametrize("is_readback", [False, True])
@pytest.mark.parametrize("noise", [0, 1])
def test_a_transmitter_that_fails_to_a_bound_is_never_believed(noise, is_readback):
    truth = np.linspace(350, 345, 45)
    readings = truth + noise * (noisy(45) - 350)
    readings[30:] = 300
    assert sorted(faults(readings, truth, is_readback)) == list(range(30, 45))


def test_a_shut_valve_is_only_frozen_once_it_is_told_to_open():
    commands = np.concatenate([np.linspace(320, 300, 12), np.full(12, 300), np.full(4, 310)])
    readbacks = np.append(commands[:24], np.full(4, 300))
    assert faults(readbacks, commands, True) == dict.fromkeys(range(24, 28), Fault.FROZEN)


def test_a_steady_param_may_step_but_not_by_a_thousand_sizes():
    monitor = SignalMonitor(40.0, (-math.inf, math.inf), False, is_data=True)
    found = [monitor.judge(reading, math.nan) for reading in [40] * 6 + [90] * 3 + [4e6, 90]]
    assert found == [None] * 9 + [Fault.SPIKE, None]


def test_an_observer_judges_a_reading_by_its_prediction():
    controller = dmpc.Controller(
        lag(), solver="dmpc.newton", estimator=dmpc.LuenbergerObserver(["x"])
    )
    x = 0.0
    for _ in range(12):
        moves = controller.step({"x": x})
        x += (1 - math.exp(-1)) * (moves["u"] - x)
        assert moves.flags == ()
    assert "spike x[*]" in controller.step({"x": x + 5}).flags
    assert controller.estimates["x"] == pytest.approx(x, abs=0.01)


def test_a_tank_may_stay_empty():
    levels = np.maximum(np.linspace(350, 250, 60), 300)
    assert faults(np.maximum(levels + (noisy(60) - 350) * (levels > 300), 300), levels) == {}


def test_a_feed_that_is_shut_off_is_believed():
    readings = noisy(45)
    readings[30:] = 0
    assert sorted(faults(readings, math.nan, is_data=True)) == [30, 31, 32]


def test_true_upsets_do_not_hide_a_later_spike():
    readings = noisy(60)
    for start in (24, 29, 34, 39):
        readings[start : start + 2] += 20
    readings[46] += 8
    assert faults(readings) == dict.fromkeys((24, 29, 34, 39, 46), Fault.SPIKE)


def test_the_gate_follows_noise_that_grows():
    readings = np.append(noisy(50), 350 + 40 * (noisy(150, seed=1) - 350))
    assert max(faults(readings)) < 80


def test_an_old_excursion_is_forgotten():
    readings = noisy(160)
    readings[20:23] *= 5
    readings[150] += 8
    assert faults(readings)[150] == Fault.SPIKE


def test_a_readback_that_stays_behind_its_command_is_frozen():
    commands = 320 + np.arange(20.0)
    readbacks = np.minimum(commands, 330)
    assert faults(readbacks, commands, True) == dict.fromkeys(range(11, 20), Fault.FROZEN)


@pytest.mark.parametrize("reading", ["I/O Timeout", None, pd.NA, math.inf, -9999, [1, 2], 1j, {}])
@pytest.mark.parametrize("key", ["x", "u", "gain"])
def test_a_bad_reading_gives_the_move_of_none(reading, key):
    if key == "gain" and reading.__class__ is list:
        reading = ["Bad"]
    clean, controller = (dmpc.Controller(lag(), solver="dmpc.newton") for _ in range(2))
    clean.step({"x": 0.0}), controller.step({"x": 0.0})
    others = {} if key == "x" else {"x": 0.9}
    moves = controller.step(others | {key: reading})
    assert moves["u"] == pytest.approx(clean.step(others)["u"], abs=1e-9)
    assert any(flag.startswith(f"missing {key}") for flag in moves.flags)


def test_without_validation_every_number_is_believed():
    controller = dmpc.Controller(lag(), solver="dmpc.newton", validate=False)
    for level in [1.0] * 9 + [-9999]:
        assert controller.step({"x": level}).flags == ()
    assert controller.estimates["x"] == -9999


def test_a_missing_state_is_predicted_from_the_input_that_was_applied():
    controller = dmpc.Controller(lag("BACKWARD"), solver="dmpc.newton")
    controller.step({"x": 0.4})
    controller.step({"u": -3})
    assert controller.estimates["x"] == pytest.approx((0.4 - 3) / 2)


def planned_feed(controller, m, told=()):
    """The feed that the plan has assumed, from x+ = (x + u + feed) / 2."""
    controller.step([(m.x, 1.0), *dict(told).items()])
    return [round(2 * m.x[t].value - m.x[t - 1].value - m.u[t].value, 6) for t in range(1, 9)]


@pytest.mark.parametrize(
    "forecast", [{0: 0, 3: 2}, pd.Series({0: 0, 3: 2}), [0, 0, 0, 2], lambda t: 2 * (t > 3)]
)
def test_a_forecast_moves_on_with_the_clock(forecast):
    m = lag("BACKWARD")
    controller = dmpc.Controller(m, solver="dmpc.newton", schedule={"feed": 1})
    assert planned_feed(controller, m, {"feed": forecast}) == [0, 0, 0, 2, 2, 2, 2, 2]
    assert planned_feed(controller, m) == [0, 0, 2, 2, 2, 2, 2, 2]
    assert planned_feed(controller, m, {"feed": -1}) == [-1, 2, 2, 2, 2, 2, 2, 2]


def test_a_forecast_that_has_ended_is_flagged_and_left_out():
    controller = dmpc.Controller(lag("BACKWARD"), solver="dmpc.newton")
    moves = controller.step({"x": 1, "feed": pd.Series([1.0, 2.0])}, time=4)
    assert (moves["u"], moves.flags) == (pytest.approx(1, abs=1e-6), ("missing feed[*]",))


def test_a_reading_holds_until_the_schedule_changes():
    m = lag("BACKWARD")
    controller = dmpc.Controller(m, solver="dmpc.newton", schedule={"feed": {0: 0, 2: 2}})
    assert planned_feed(controller, m, {"feed": 1})[:4] == [1, 1, 2, 2]
    assert planned_feed(controller, m)[:2] == [1, 2]
    assert planned_feed(controller, m)[:2] == [2, 2]


def test_a_key_with_a_time_means_that_point():
    m = lag("BACKWARD")
    controller = dmpc.Controller(m, solver="dmpc.newton")
    assert planned_feed(controller, m, {"feed[3]": 2}) == [0, 0, 2, 0, 0, 0, 0, 0]
    assert planned_feed(controller, m) == [0, 2, 0, 0, 0, 0, 0, 0]
    with pytest.raises(ValueError, match="a time to come"):
        controller.step({"x[5]": 1})
