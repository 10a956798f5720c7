"""A controller on a plant: restarts, skipped samples, an operator's changes, and the fallback."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from dynamic_models import lag
from fault_campaign import CASES, FAULTS, Campaign

import pyomo_dmpc as dmpc
from dmpc_flowsheets import quadruple_tank, tank_ring

LEVELS = ["unit[0].lo", "unit[1].lo"]
SAVED = Path(__file__).parent.parent / "data" / "controller-state-version-1.json"


def tracking(estimator=None, **options):
    options = {"setpoints": {"x": {0: 1, 9: 2}}, "move_penalty": 0.5} | options
    return dmpc.Controller(lag(), solver="dmpc.newton", estimator=estimator, **options)


KINDS = {
    "states": tracking,
    "filter": lambda: tracking(dmpc.ExtendedKalmanFilter({"x": 0.05})),
    "window": lambda: tracking(dmpc.MovingHorizonEstimator({"x": 0.05}, window=3)),
    "pid": lambda: dmpc.FeedbackController(lag(), dmpc.PID("x", "u", -1, -0.3, -0.1)),
}


def operated(controller):
    """Six steps, with a change of each kind."""
    for k in range(6):
        controller.step({"x": 0.2 * k} | ({"feed": {0: 0, 8: 0.5}} if k == 2 else {}))
        if k == 3:
            controller.setpoints["x"] = {7: 1.5}
    return controller


def later_moves(controller):
    return [controller.step({"x": x})["u"] for x in (1.1, None, 1.3, 1.4)]


@pytest.mark.parametrize("kind", KINDS)
def test_a_restored_controller_goes_on_as_the_first_would(kind, tmp_path):
    first, second = KINDS[kind](), KINDS[kind]()
    first.setpoints["x"] = 1
    operated(first).save(tmp_path / "state.json")
    second.restore(tmp_path / "state.json")
    assert second.estimates == first.estimates
    assert later_moves(second) == pytest.approx(later_moves(first), abs=1e-5)


def test_the_first_version_of_the_file_still_opens():
    restored = KINDS["window"]()
    restored.restore(SAVED)
    assert later_moves(restored) == pytest.approx(
        later_moves(operated(KINDS["window"]())), abs=1e-5
    )


@pytest.mark.parametrize(
    "change, message",
    [
        ({"version": 2}, "version 2"),
        ({"inputs": ["v[*]"]}, "inputs differ in 'u.*', 'v"),
        ({"clock": {"origin": 0, "sample_time": 2, "sample": 1}}, "sample time is 2"),
        ({"estimated": []}, "estimator has"),
        ({"moves": ["nan"]}, "damaged"),
        ({"estimator": {"mean": [1]}}, "damaged"),
        ({"parts": None}, "damaged"),
    ],
)
def test_a_file_that_does_not_fit_changes_nothing(change, message, tmp_path):
    (path := tmp_path / "state.json").write_text(json.dumps(json.loads(SAVED.read_text()) | change))
    controller, twin = KINDS["window"](), KINDS["window"]()
    controller.step({"x": 0.3}), twin.step({"x": 0.3})
    with pytest.raises(ValueError, match=message):
        controller.restore(path)
    assert later_moves(controller) == pytest.approx(later_moves(twin), abs=1e-5)


def test_a_kill_during_the_write_leaves_the_last_file(tmp_path):
    (path := tmp_path / "state.json").write_text(SAVED.read_text())
    script = (
        "import os, sys; from pyomo_dmpc.modeling.data.documents import write_json\n"
        "os.fsync = lambda _: os._exit(9)\n"
        "write_json(sys.argv[1], {'half': 1})"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == 9
    assert path.read_text() == SAVED.read_text()


@pytest.mark.parametrize("estimator", [None, dmpc.ExtendedKalmanFilter(["x"])])
def test_skipped_samples_are_predicted_with_the_inputs_held(estimator):
    controller = dmpc.Controller(
        lag("BACKWARD"), solver="dmpc.newton", estimator=estimator, schedule={"feed": {103: 1}}
    )
    u = controller.step({"x": 0.0}, time=100)["u"]
    moves = controller.step({}, time=103.2)
    x = (1 - 0.5**3) * u
    assert moves.flags == ("skipped", "missing x[*]")
    assert (controller.estimates["x"], moves["u"]) == pytest.approx((x, 2 - x - 1), abs=1e-5)
    with pytest.raises(ValueError, match="next sample is at 104"):
        controller.step({"x": 1}, time=103)


def test_a_punctual_step_after_a_late_one_gets_its_move(caplog):
    controller = dmpc.Controller(lag("BACKWARD"), solver="dmpc.newton", schedule={"feed": {4: 1}})
    moves = [controller.step({"x": 1}, time=time) for time in (0, 1.6, 2, 3, 4)]
    assert [own.flags for own in moves] == [(), ("skipped",), (), (), ()]
    assert [own["u"] for own in moves] == pytest.approx([1, 1, 1, 1, 0], abs=1e-5)
    assert "second in its sample" in caplog.text


@pytest.mark.parametrize("given", [None, {"x": 1}])
def test_a_live_set_point_is_reached_without_an_offset(given):
    controller = tracking(dmpc.ExtendedKalmanFilter(["x"]), setpoints=given)

    def operator(row):
        if row["time"] == 4:
            controller.setpoints["x"] = 2.5

    run = dmpc.simulate(controller, 50, callback=operator, mismatch={"gain": 1.2})
    assert run["x"].iloc[-1] == pytest.approx(2.5, abs=1e-3)
    assert controller.setpoints == {"x[*]": 2.5}


def test_a_bad_set_point_changes_nothing():
    controller = tracking()
    for key, setting in [("gain", 1), ("x", "high")]:
        with pytest.raises(ValueError, match=key):
            controller.setpoints[key] = setting
    assert controller.step({"x": 0}) == pytest.approx(tracking().step({"x": 0}))


def test_the_other_input_makes_up_for_one_in_manual():
    m = quadruple_tank(100, 10)
    controller = dmpc.Controller(m, solver="dmpc.newton", rate_limit=0.1)
    controller.manual["unit[0].v"] = 2.8
    run = dmpc.simulate(controller, 6)
    start = m.unit[0].v[0].value
    assert run["unit[0].v"].tolist() == pytest.approx(
        [max(start - 0.1 * k, 2.8) for k in range(1, 7)]
    )
    assert set(run["flags"]) == {"manual unit[0].v[*]"}

    fixed = quadruple_tank(100, 10)
    fixed.unit[0].v.fix(2.8)
    fixed.unit[0].v_held.deactivate()
    levels = dict.fromkeys(LEVELS, 12.5) | {"unit[0].up": 4.8, "unit[1].up": 4.9}
    alone = dmpc.Controller(fixed, ["unit[1].v"], solver="pounce").step(levels)
    controller = dmpc.Controller(m, solver="dmpc.newton")
    controller.manual = {"unit[0].v": None}
    moves = controller.step(levels | {"unit[0].v": 2.8})
    assert list(moves.values()) == pytest.approx([2.8, alone["unit[1].v"]], abs=1e-4)
    del controller.manual["unit[0].v"]
    assert controller.step(levels).flags == () and m.unit[0].v[10].bounds == (2.5, 3.5)


def test_no_assignment_passes_in_silence(caplog):
    controller = tracking()
    for name in ("rate_limit", "solver", "setpoint", "results", "estimates"):
        with pytest.raises(AttributeError, match=f"'{name}' cannot change"):
            setattr(controller, name, 1)
    with pytest.raises(ValueError, match="within its bounds"):
        controller.manual["u"] = 7
    controller.tag = "FIC-101"
    assert "never reads 'tag'" in caplog.text


def interrupted(law, **options):
    """The deadline cannot be met from the fourth step to the ninth."""
    controller = dmpc.Controller(lag(input_weight=0.1), fallback=law, **options)

    def load(row):
        controller.deadline = 1e-9 if 2 <= row["time"] < 8 else None

    run = dmpc.simulate(controller, 12, callback=load, mismatch={"feed": {4: 0.5}}, watch=["y"])
    assert run["flags"].str.contains("fallback").tolist() == [3 <= k <= 8 for k in range(12)]
    return run


@pytest.mark.parametrize("output", ["x", "y"])
def test_a_pid_takes_over_in_its_velocity_form(output):
    run = interrupted(dmpc.PID(output, "u", P=-0.3, I=-0.2), solver="dmpc.newton", validate=False)
    measured = run[output].to_numpy()
    # The objective has a set point for x. That of y is where it was.
    error = measured - (1 if output == "x" else measured[2])
    expected = -0.3 * np.diff(error) - 0.2 * (error[1:] + error[:-1]) / 2
    assert np.diff(run["u"])[2:8] == pytest.approx(expected[2:8], abs=1e-4)


def test_a_function_takes_over_within_the_rate_limit():
    moves = interrupted(lambda time, measured: {"u": -9}, rate_limit=0.3)["u"]
    assert np.diff(moves)[2:] == pytest.approx([-0.3] * 6 + [0.3] * 3, abs=1e-6)


def test_a_fallback_that_raises_leaves_the_old_plan(caplog):
    m = lag()
    controller = dmpc.Controller(m, deadline=1e-9, fallback=lambda time, measured: 1 / 0)
    controller.step({"x": 0})
    planned, moves = m.u[2].value, controller.step({"x": 1})
    assert (moves["u"], moves.flags) == (planned, ("late",)) and "ZeroDivision" in caplog.text


def test_the_deadline_covers_the_estimator_and_the_target():
    estimator = dmpc.MovingHorizonEstimator(["x"])
    hurried = tracking(estimator, deadline=1e-9)
    filtered = tracking(dmpc.ExtendedKalmanFilter(["x"]), deadline=1e-9)
    for x in (0.0, 0.5, 0.9):
        flags = hurried.step({"x": x}).flags
        filtered.step({"x": x})
    assert flags == ("late target", "late")
    assert hurried.estimates == pytest.approx(filtered.estimates, abs=1e-6)


@pytest.mark.skipif(sys.platform == "win32", reason="It sends POSIX signals.")
@pytest.mark.parametrize("fault", ["SIGKILL", pytest.param("SIGSTOP", marks=pytest.mark.slow)])
def test_a_lost_worker_is_replaced_while_the_steps_go_on(fault):
    controller = dmpc.Controller(tank_ring(2), solver="dmpc.newton", workers=2, deadline=0.05)
    controller.step()
    processes = controller._planner.hard.solver._session.placement.transport._processes
    lost, spared = (process.pid for process in processes)
    os.kill(lost, getattr(signal, fault))
    assert "late" in controller.step().flags
    for _ in range(600):
        time.sleep(0.1)
        controller.deadline *= 1.05
        if "late" not in controller.step().flags:
            break
    assert controller.results.dmpc.kkt_error < 1e-6
    assert processes[0].pid != lost and processes[1].pid == spared


@pytest.mark.parametrize("name, steps", [("lag", 330), ("tanks", 60), ("reactors", 100)])
def test_a_campaign_of_faults(name, steps, tmp_path):
    campaign = Campaign(CASES[name], tmp_path, seed=1, deadline=None)
    campaign.run(steps)
    tally = campaign.tally
    assert name != "lag" or set(tally.injected) == set(FAULTS)
    assert tally.unflagged == [] and tally.broken_limits == []
    assert tally.rejected <= max(tally.injected.get("upset", 0), 0.01 * tally.clean)
