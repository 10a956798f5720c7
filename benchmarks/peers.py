"""Control steps on the tank ring, beside do-mpc and fatrop. It needs `pip install do-mpc`.

All controllers steer the same simulated plant with the same cost and horizon. The command fails
if their closed loops differ.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from measure import table

import pyomo_dmpc as dmpc
from dmpc_flowsheets import tank_ring
from dmpc_flowsheets.tanks import INPUT_WEIGHT, NOMINAL_VOLTAGE, PAIRS, SAMPLE_TIME

SAMPLES, VOLTAGE_RANGE = 40, (2.5, 3.5)
REPEATS = 3
#: How far the closed loops' costs may differ.
AGREEMENT = 1e-3
#: The weights of Radau's quadrature with two points.
RADAU_WEIGHTS = (0.75, 0.25)


class Ring:
    """The ring in CasADi. The state is all lower levels, and then all upper ones."""

    def __init__(self, units: int) -> None:
        self.units, self._pairs = units, [PAIRS[i % 2] for i in range(units)]
        self.start = np.append(self._of("lower_start"), self._of("upper_start"))
        levels, voltages = ca.SX.sym("x", 2 * units), ca.SX.sym("u", units)
        self.rates = ca.Function("rates", [levels, voltages], self._rates(levels, voltages))
        problem = {"x": levels, "u": voltages}
        problem["ode"], problem["quad"] = self.rates(levels, voltages)
        tight = {"abstol": 1e-10, "reltol": 1e-10}
        self.plant = ca.integrator("plant", "cvodes", problem, 0, SAMPLE_TIME, tight)

    def _of(self, name: str) -> np.ndarray:
        return np.array([getattr(pair, name) for pair in self._pairs])

    def _rates(self, levels: ca.SX, voltages: ca.SX) -> list[ca.SX]:
        """Of the levels and of the cost."""
        of, following = self._of, np.roll(np.arange(self.units), -1).tolist()
        lower, upper = ca.vertsplit(levels, self.units)
        pumped, drain = of("pump_gain") * voltages, of("upper_outlet") * ca.sqrt(upper)
        into_lower = of("lower_share") * pumped + drain[following]
        rates = ca.vertcat(
            (into_lower - of("lower_outlet") * ca.sqrt(lower)) / of("lower_area"),
            ((1 - of("lower_share")) * pumped - drain) / of("upper_area"),
        )
        steady = of("steady_drain")[following]
        steady += of("lower_share") * of("pump_gain") * NOMINAL_VOLTAGE
        targets = np.append(steady / of("lower_outlet"), of("steady_drain") / of("upper_outlet"))
        cost = ca.sumsqr(levels - targets**2) + INPUT_WEIGHT * ca.sumsqr(voltages - NOMINAL_VOLTAGE)
        return [rates, cost / SAMPLE_TIME]


class Peer:
    def prepare(self) -> None:
        """Work between samples, which is not timed."""

    def step(self, levels: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class DoMpc(Peer):
    """The same collocation as ours, with Ipopt and do-mpc's own warm start."""

    def __init__(self, ring: Ring) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import do_mpc

        model = do_mpc.model.Model("continuous", "SX")
        levels = model.set_variable("_x", "levels", (2 * ring.units, 1))
        voltages = model.set_variable("_u", "voltages", (ring.units, 1))
        model.set_rhs("levels", ring.rates(levels, voltages)[0])
        model.setup()
        self._mpc = mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=SAMPLES, t_step=SAMPLE_TIME, collocation_deg=2)
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(lterm=ca.SX(0), mterm=ca.SX(0))
        mpc.set_rterm(voltages=0)
        mpc.bounds["lower", "_x", "levels"] = 0
        mpc.bounds["lower", "_u", "voltages"], mpc.bounds["upper", "_u", "voltages"] = VOLTAGE_RANGE
        mpc.prepare_nlp()
        for k in range(SAMPLES):
            for point, weight in enumerate(RADAU_WEIGHTS):
                at = mpc.opt_x["_x", k + 1, 0, point], mpc.opt_x["_u", k, 0]
                mpc.nlp_obj += weight * SAMPLE_TIME * ring.rates(*at)[1]
        mpc.create_nlp()
        mpc.x0, mpc.u0 = ring.start, np.full(ring.units, NOMINAL_VOLTAGE)
        mpc.set_initial_guess()

    def step(self, levels: np.ndarray) -> np.ndarray:
        voltages = self._mpc.make_step(levels[:, None])
        assert self._mpc.solver_stats["success"]
        return voltages.ravel()


class Fatrop(Peer):
    """Multiple shooting with one Runge-Kutta step a sample, warm from the shifted plan."""

    def __init__(self, ring: Ring) -> None:
        self._states, self._stage = states, stage = 2 * ring.units, 3 * ring.units
        plan, measured = ca.SX.sym("w", SAMPLES * stage + states), ca.SX.sym("p", states)
        rows, cost = [], 0
        for first in range(0, SAMPLES * stage, stage):
            levels, voltages = plan[first : first + states], plan[first + states : first + stage]
            reached, spent = _runge_kutta(ring.rates, levels, voltages)
            rows.append(plan[first + stage : first + stage + states] - reached)
            rows += [levels - measured] if first == 0 else []
            cost += spent
        options = {
            "structure_detection": "auto",
            "equality": [True] * (SAMPLES + 1) * states,
            "print_time": False,
            "fatrop": {"print_level": 0, "mu_init": 1e-6, "bound_push": 1e-6, "tol": 1e-6},
        }
        problem = {"x": plan, "p": measured, "f": cost, "g": ca.vertcat(*rows)}
        self._solver = ca.nlpsol("fatrop", "fatrop", problem, options)

        def along_horizon(levels: Any, voltage: float) -> np.ndarray:
            one = np.append(np.broadcast_to(levels, states), np.full(ring.units, voltage))
            return np.resize(one, plan.numel())

        self._plan = along_horizon(ring.start, NOMINAL_VOLTAGE)
        lower, upper = along_horizon(0, VOLTAGE_RANGE[0]), along_horizon(np.inf, VOLTAGE_RANGE[1])
        self._bounds = {"lbx": ca.DM(lower), "ubx": ca.DM(upper), "lbg": 0, "ubg": 0}

    def step(self, levels: np.ndarray) -> np.ndarray:
        self._plan[: self._states] = levels
        plan = self._solver(x0=self._plan, p=levels, **self._bounds)["x"].full().ravel()
        assert self._solver.stats()["success"]
        self._plan = np.append(plan[self._stage :], plan[-self._stage :])
        return plan[self._states : self._stage]


def _runge_kutta(rates: ca.Function, levels: ca.SX, voltages: ca.SX) -> tuple[ca.SX, ca.SX]:
    slope, change, cost = 0, 0, 0
    for share, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
        slope, spending = rates(levels + share * SAMPLE_TIME * slope, voltages)
        change, cost = change + weight * slope, cost + weight * spending
    return levels + SAMPLE_TIME * change, SAMPLE_TIME * cost


class Ours(Peer):
    def __init__(self, ring: Ring, prepares: bool = False, **options: Any) -> None:
        model = tank_ring(ring.units)
        pyo.TransformationFactory("dmpc.decompose").apply_to(model)
        self._controller, self._prepares = dmpc.Controller(model, **options), prepares
        self._names = [f"unit[{i}].{level}" for level in ("lo", "up") for i in range(ring.units)]

    def prepare(self) -> None:
        if self._prepares:
            self._controller.prepare()

    def step(self, levels: np.ndarray) -> np.ndarray:
        moves = self._controller.step(dict(zip(self._names, levels.tolist(), strict=True)))
        assert not moves.flags
        return np.array(list(moves.values()))


PEERS: dict[str, Callable[[Ring], Peer]] = {
    "do-mpc": DoMpc,
    "fatrop": Fatrop,
    "`dmpc.newton`, converged": lambda ring: Ours(ring, solver="dmpc.newton"),
    "`realtime=True`": lambda ring: Ours(ring, realtime=True),
    "The same after `prepare()`": lambda ring: Ours(ring, prepares=True, realtime=True),
}


def closed_loop(ring: Ring, peer: Peer, steps: int, noise: float) -> tuple[float, float]:
    """The mean seconds of the steps after the first, and the cost."""
    levels, cost, seconds, random = ring.start, 0.0, [], np.random.default_rng(0)
    for _ in range(steps):
        start = time.perf_counter()
        voltages = peer.step(levels)
        seconds.append(time.perf_counter() - start)
        peer.prepare()
        reached = ring.plant(x0=levels, u=voltages)
        levels = reached["xf"].full().ravel() + noise * random.normal(size=len(levels))
        cost += float(reached["qf"])
    return float(np.mean(seconds[1:])), cost


def rows(sizes: list[int], steps: int, noise: float) -> Iterator[list[Any]]:
    for units in sizes:
        ring = Ring(units)
        # The controllers take turns, so that a slow spell of the machine hits them alike.
        trials = [
            [closed_loop(ring, make(ring), steps, noise) for make in PEERS.values()]
            for _ in range(REPEATS)
        ]
        runs = dict(zip(PEERS, np.median(trials, axis=0).tolist(), strict=True))
        (do_mpc, reference), (fatrop, _) = runs["do-mpc"], runs["fatrop"]
        for name, (seconds, cost) in runs.items():
            excess = cost / reference - 1
            assert abs(excess) < AGREEMENT, f"{name} costs {cost}, and do-mpc {reference}"
            ratios = do_mpc / seconds, fatrop / seconds
            yield [units, name, 1e3 * seconds, *ratios, f"{100 * excess:+.4f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("units", nargs="*", type=int, default=[2, 16, 64], help="the rings' sizes")
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--noise", type=float, default=0.0, help="cm added to the levels a step")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    titles = ["Units", "Controller", "ms", "Against do-mpc", "Against fatrop", "Extra cost, %"]
    table(titles, rows(arguments.units, arguments.steps, arguments.noise))
