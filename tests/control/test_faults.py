"""The closed loop when solves fail, come late, or lack their measurements."""

import gc
import logging
import os
import signal
import threading
import time
import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
from dynamic_models import lag
from support import snapshot

import pyomo_dmpc as dmpc
from dmpc_flowsheets import quadruple_tank, tank_ring


class Unreliable:
    """A solver that raises, stops short, or spoils the variables, in the steps that it is told."""

    def __init__(self, name, faults):
        self.solver, self.faults, self.step = pyo.SolverFactory(name), faults, -1

    def solve(self, model):
        fault = self.faults.get(self.step)
        if fault == "raise":
            raise OSError("the licence server is away")
        if fault == "slow":
            time.sleep(1.1)
        results = self.solver.solve(
            model, **({"max_iter": 0, "tol": 1e-14} if fault == "stop" else {})
        )
        if fault == "spoil":
            for variable in model.component_data_objects(pyo.Var):
                if not variable.fixed:
                    variable.set_value(1e9, skip_validation=True)
            results.solver.termination_condition = pyo.TerminationCondition.infeasible
        return results


@pytest.mark.slow
def test_a_thousand_steps_of_faults():
    random = np.random.default_rng(5)
    faults = {k: random.choice(["raise", "stop", "spoil"]) for k in random.choice(1000, 150)}
    faults |= dict.fromkeys(range(400, 420), "raise")
    blind = set(random.choice(1000, 150).tolist()) | set(range(410, 430))
    m, solver, used = quadruple_tank(60, 6), Unreliable("dmpc.newton", faults), {}

    def sensor(_, readings):
        solver.step += 1
        if solver.step in blind:
            readings[m.unit[0].lo] = [np.nan, None, np.inf][solver.step % 3]
        if solver.step == 700:
            tracemalloc.start()
        if solver.step in (750, 999):
            gc.collect()
            used[solver.step] = tracemalloc.get_traced_memory()[0]

    wave = {"unit[0].lo_target": lambda t: 10 + 8 * np.sin(t / 200)}
    controller = dmpc.Controller(m, solver=solver, rate_limit=0.2, schedule=wave)
    # Pytest would keep every warning.
    logging.disable(logging.WARNING)
    try:
        frame = dmpc.simulate(controller, 1000, sensor=sensor, noise=0.02).to_frame()
    finally:
        logging.disable(logging.NOTSET)
        tracemalloc.stop()
    moves = frame[["unit[0].v[*]", "unit[1].v[*]"]]
    assert (moves.min(axis=None), moves.max(axis=None)) == pytest.approx((2.5, 3.5), abs=1e-5)
    assert moves.ge(2.5).all(axis=None)
    assert moves.le(3.5).all(axis=None)
    assert moves.diff().abs().max(axis=None) <= 0.2 + 1e-12
    assert set(np.flatnonzero(frame["flags"].str.contains("failed"))) == set(faults)
    assert set(np.flatnonzero(frame["flags"].str.contains("missing"))) == blind
    # A row is a tuple of about 25 numbers.
    assert (used[999] - used[750]) / 249 < 1200


def test_a_late_step_applies_the_previous_plan():
    m, solver = lag(), Unreliable("dmpc.ipopt", {1: "slow"})
    controller = dmpc.Controller(m, solver=solver, deadline=1, move_penalty=1)
    controller.step({m.x: 0})
    planned, solver.step = m.u[2].value, 1
    moves = controller.step({m.x: 3})
    assert (moves[m.u], moves.flags) == (planned, ("late",))


@pytest.mark.parametrize("solver", ["dmpc.ellada", "dmpc.newton", "dmpc.ipopt"])
def test_an_impossible_deadline_plays_out_the_first_plan(solver):
    m = quadruple_tank(100, 10)
    controller = dmpc.Controller(m, solver=solver, deadline=1e-9)
    controller.step()
    plan = [m.unit[0].v[t].value for t in range(20, 101, 10)]
    later = [controller.step() for _ in range(11)]
    assert all("late" in moves.flags for moves in later)
    assert [moves[m.unit[0].v] for moves in later] == pytest.approx(plan + plan[-1:] * 2)


def test_an_infeasible_subsystem_is_flagged_and_recovers():
    m = quadruple_tank(100, 10)
    m.unit[1].least = pyo.Param(initialize=0, mutable=True)
    m.unit[1].limit = pyo.Constraint(expr=m.unit[1].up[10] >= m.unit[1].least)
    controller = dmpc.Controller(m, schedule={"unit[1].least": {20: 50, 30: 0}})
    flags = dmpc.simulate(controller, 5)["flags"].tolist()
    assert flags == ["", "", "relaxed unit[1].limit", "", ""]


def test_a_first_step_that_fails_keeps_the_inputs_where_they_are():
    m = lag()
    m.impossible = pyo.Constraint(expr=m.u[1] >= 99)
    moves = dmpc.Controller(m).step({m.x: 0, m.u: 0.7})
    assert (moves[m.u], moves.flags) == (0.7, ("failed",))


def test_a_measurement_beyond_a_physical_bound_is_clipped():
    m = lag()
    m.x.setlb(0)
    for t, row in m.output.items():
        row.set_value(m.y[t] == pyo.sqrt(m.x[t] + 1e-3))
    moves = dmpc.Controller(m).step({m.x: -0.01})
    assert moves.flags == ("clipped",)
    assert moves[m.u] == pytest.approx(dmpc.Controller(m).step({m.x: 0})[m.u], abs=1e-5)


@pytest.mark.parametrize("delay", [0.0, 0.013, 0.031, 0.07])
def test_ctrl_c_keeps_the_steps_so_far(delay):
    m = quadruple_tank(100, 10)
    controller = dmpc.Controller(m, move_penalty=1, soft_bounds={m.unit[0].lo: (0, 13)})
    before = snapshot(m)

    def press(row):
        if row["time"] == 20:
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()

    run = dmpc.simulate(controller, 1000, callback=press)
    assert run.stopped == "Interrupted."
    assert 3 <= len(run.to_frame()) < 1000
    assert snapshot(m) == before
    again = dmpc.simulate(controller, 3)
    assert again["cost"].tolist() == pytest.approx(run["cost"].tolist()[:3], rel=1e-5)


def test_levels_just_below_their_soft_limits_are_solved():
    """Relaxing the limits as Ipopt does would give another active set than the true one."""
    upper = [4.544365036115332, 5.044723066100158, 4.386730482581543, 4.809567262479893]
    lower = [12.499995464995784, 12.499998638674729, 12.134505749517437, 12.499958604296062]
    readings = {f"unit[{i}].up": level for i, level in enumerate(upper)}
    readings |= {f"unit[{i}].lo": level for i, level in enumerate(lower)}
    m = tank_ring(4)
    m.unit[0].lo_target = 14
    soft_bounds = {"unit[*].lo": (None, 12.5)}
    controller = dmpc.Controller(m, solver="dmpc.newton", soft_bounds=soft_bounds)
    assert controller.step(readings).flags == ()
    assert max(unit.lo[t].value for unit in m.unit.values() for t in m.time) <= 12.5 + 1e-7
