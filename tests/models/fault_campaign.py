"""A closed loop under every kind of fault at once, with a log of what was injected."""

import time
from dataclasses import dataclass, field

import numpy as np
from dynamic_models import hot_reactors, lag

import pyomo_dmpc as dmpc
from dmpc_flowsheets import quadruple_tank
from pyomo_dmpc.control.planning.solving import Solving

TEXTS = ["I/O Timeout", "Bad", "", None, float("nan")]
SENTINELS = [-9999, 1e30, 32767, -999.25, float("inf")]
#: A frozen signal repeats itself so often. The first repeats cannot be told from chance.
FROZEN_FOR, FROZEN_UNSEEN = 7, 3
FAULTS = ["text", "sentinel", "spike", "frozen", "readback", "skip", "restart", "solver", "late"]
FAULTS += ["manual", "upset", "setpoint"]


@dataclass
class Case:
    build: object
    options: dict
    noise: dict
    rate: float
    #: The plant's Param that an upset moves for one sample, its usual value, and its value then.
    upset: tuple
    #: An output with a set point, and the values between which that is moved.
    setpoint: tuple | None = None


def limited_lag():
    m = lag(input_weight=0.01)
    m.x.setub(1.2)
    return m


LEVELS = {"unit[0].lo[*]": 0.02, "unit[1].lo[*]": 0.02}
TEMPERATURES = {"reactor[0].T[*]": 0.1, "reactor[1].T[*]": 0.1}
CASES = {
    "lag": Case(
        limited_lag,
        {"solver": "dmpc.ipopt", "fallback": dmpc.PID(["x"], ["u"], P=-0.5, I=-0.5)},
        {"x[*]": 0.005},
        rate=0.2,
        upset=("feed", 0, 2),
    ),
    "tanks": Case(
        lambda: quadruple_tank(100, 10),
        {
            "solver": "dmpc.ellada",
            "estimator": dmpc.MovingHorizonEstimator(LEVELS, window=3),
            "setpoints": {"unit[0].lo": 12.6, "unit[1].lo": 13},
            "fallback": lambda time, measured: {},
        },
        LEVELS,
        rate=0.1,
        upset=("unit[0].pump_gain", 3.14, 6),
        setpoint=("unit[0].lo", (12.5, 12.7)),
    ),
    "reactors": Case(
        hot_reactors,
        {
            "realtime": True,
            "estimator": dmpc.ExtendedKalmanFilter(
                TEMPERATURES, initial_error={"reactor[*].C": 0.02}
            ),
            "fallback": dmpc.PID(
                list(TEMPERATURES), [f"reactor[{i}].Tc" for i in (0, 1)], P=-4, I=-4
            ),
        },
        TEMPERATURES,
        rate=15.0,
        upset=("Tf", 350, 390),
    ),
}


@dataclass
class Tally:
    steps: int = 0
    injected: dict = field(default_factory=dict)
    unflagged: list = field(default_factory=list)
    broken_limits: list = field(default_factory=list)
    clean: int = 0
    rejected: int = 0
    relaxed: int = 0
    #: The seconds by which each step overran its deadline, and those of an iteration.
    overruns: list = field(default_factory=list)
    iterations: list = field(default_factory=list)


class Campaign:
    """``simulate`` runs the plant. A controller that may be replaced makes the moves."""

    def __init__(self, case, folder, seed, deadline):
        self.case, self.path, self.random = case, folder / "state.json", np.random.default_rng(seed)
        self.deadline, self.tally, self.sample = deadline, Tally(), 0
        self.controller, self.moves, self.latest = self.new_controller(), None, {}
        self.fault, self.left, self.victim = None, 12, None

    def new_controller(self):
        options = self.case.options | {"rate_limit": self.case.rate, "deadline": self.deadline}
        return dmpc.Controller(self.case.build(), **options)

    def run(self, steps):
        plant, (name, usual, upset) = self.case.build(), self.case.upset
        driver = dmpc.FeedbackController(
            plant, self.law, outputs=list(self.case.noise), validate=False
        )
        mismatch = {name: lambda _: upset if self.fault == "upset" else usual}
        run = dmpc.simulate(driver, steps, noise=self.case.noise, mismatch=mismatch)
        assert run.stopped is None and not run["flags"].any()
        return run

    def law(self, now, measured):
        self.next_fault()
        if self.fault == "skip":
            return self.moves
        readings, expected = dict(measured) | (self.moves or {}), self.disturb(measured)
        readings |= self.spoiled(readings)
        bad = {name for name in readings if f"missing {name}" in expected}
        if self.fault == "frozen":
            bad.add(self.victim)
        moves = self.timed_step(readings, now)
        self.judge(moves, expected, readings.keys() - bad)
        self.moves, self.latest = dict(moves), readings
        return self.moves

    def next_fault(self):
        self.sample, self.left, self.ended = self.sample + 1, self.left - 1, None
        if self.left > 0:
            return
        if self.fault is not None:
            self.ended, self.fault, self.left = self.fault, None, self.random.integers(2, 7)
            self.controller.manual, self.controller.deadline = {}, self.deadline
            return
        self.fault = str(self.random.choice(FAULTS))
        self.left = {"frozen": FROZEN_FOR, "solver": 2, "manual": 2}.get(self.fault, 1)
        names = list(self.moves if self.fault in ("readback", "manual") else self.case.noise)
        self.victim = str(self.random.choice(names))
        self.tally.injected[self.fault] = self.tally.injected.get(self.fault, 0) + 1

    def disturb(self, measured):
        """Act on the controller, and return the flags that the coming step must raise."""
        expected = ["skipped"] if self.ended == "skip" else []
        if self.fault == "restart":
            self.controller.save(self.path)
            self.controller = self.new_controller()
            self.controller.restore(self.path)
        if self.fault == "setpoint" and self.case.setpoint:
            self.controller.setpoints[self.case.setpoint[0]] = self.random.uniform(
                *self.case.setpoint[1]
            )
        if self.fault == "manual":
            self.controller.manual[self.victim] = None
        if self.fault == "late":
            self.controller.deadline = 1e-6
        is_seen_frozen = self.fault == "frozen" and self.left <= FROZEN_FOR - FROZEN_UNSEEN
        if self.fault in ("text", "sentinel", "spike", "readback") or is_seen_frozen:
            expected.append(f"missing {self.victim}")
        others = {
            "manual": [f"manual {self.victim}"],
            "late": ["late", "fallback"],
            "solver": ["fallback"],
        }
        return expected + others.get(self.fault, [])

    def spoiled(self, readings):
        choose, sign = (
            lambda items: items[self.random.integers(len(items))],
            self.random.choice([-1, 1]),
        )
        if self.fault == "frozen":
            return {self.victim: self.latest[self.victim]}
        if self.fault == "spike":
            size = max(0.1 * abs(readings[self.victim]), 200 * self.case.noise[self.victim])
            return {self.victim: readings[self.victim] + sign * size * self.random.uniform(1, 3)}
        values = {"text": TEXTS, "sentinel": SENTINELS, "readback": TEXTS + SENTINELS}
        return {self.victim: choose(values[self.fault])} if self.fault in values else {}

    def timed_step(self, readings, now):
        call, is_first = Solving._call, self.moves is None or self.fault == "restart"
        if self.fault == "solver":
            Solving._call = lambda solving, *_: setattr(solving, "_results", None)
        try:
            began = time.perf_counter()
            moves = self.controller.step(readings, time=now)
            seconds = time.perf_counter() - began
        finally:
            Solving._call = call
        if self.controller.deadline is not None and not is_first:
            self.tally.overruns.append(seconds - self.controller.deadline)
        report = self.controller.results and self.controller.results.dmpc
        if report and report.iterations and not is_first:
            self.tally.iterations.append(report.timing["solve"] / report.iterations)
        return moves

    def judge(self, moves, expected, clean):
        tally, horizon = self.tally, self.controller._horizon
        tally.steps += 1
        tally.unflagged += [(self.sample, self.fault, f) for f in expected if f not in moves.flags]
        tally.clean += len(clean)
        tally.rejected += sum(f"missing {name}" in moves.flags for name in clean)
        tally.relaxed += any(flag.startswith("relaxed") for flag in moves.flags)
        for (name, move), lower, upper in zip(moves.items(), *horizon.input_bounds(), strict=True):
            change = abs(move - self.moves[name]) if self.moves else 0
            if not (lower <= move <= upper and change <= self.case.rate + 1e-9):
                tally.broken_limits.append((self.sample, name, move))
