"""Scenario MPC beside do-mpc, on the reactor of do-mpc's manual. It needs `pip install do-mpc`.

That is the reactor of K.-U. Klatt and S. Engell (Journal of Process Control 8, 1998), with the
cost, limits and uncertain values of do-mpc's example. For 27 scenarios the feed's concentration is
uncertain too. All controllers are given the states of do-mpc's closed loop, and the command fails
if their first moves differ.
"""

import argparse
import time
import warnings
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from measure import table
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_dmpc as dmpc

SAMPLES, SAMPLE_TIME = 20, 0.005
#: Each state's start, bounds and size, and each input's bounds, size and the weight of its moves.
STATES = {
    "C_a": (0.8, (0.1, 2), 1),
    "C_b": (0.5, (0.1, 2), 1),
    "T_R": (134.14, (50, None), 100),
    "T_K": (130.0, (50, 140), 100),
}
INPUTS = {"F": ((5, 100), 100, 0.1), "Q_dot": ((-8500, 0), 2000, 1e-3)}
FIRST_INPUTS = {"F": 5.0, "Q_dot": 0.0}
TARGET, HOTTEST, PRICE_OF_HEAT = 0.6, 140, 100
UNCERTAIN = {"alpha": [1, 1.05, 0.95], "beta": [1, 1.1, 0.9], "feed": [5.1, 5.4, 4.8]}
CONTROLLERS: dict[str, dict[str, Any]] = {
    "dmpc.ipopt": {"solver": "dmpc.ipopt"},
    "dmpc.newton": {"solver": "dmpc.newton"},
    "dmpc.ellada": {"solver": "dmpc.ellada"},
    "real time": {"realtime": True},
}
#: How far the first moves may differ, as a share of the input's range.
AGREEMENT = 1e-4
#: The cost hardly depends on the cooling, so Ipopt's usual tolerance leaves that uncertain. Moves
#: are compared with those of a second do-mpc, which has this tolerance and is not timed.
TIGHT = 1e-12


def rates(states: Any, inputs: Any, uncertain: Any, exp: Any) -> list[Any]:
    """In hours, mol/l, degrees Celsius and kJ."""
    (C_a, C_b, T_R, T_K), (F, Q_dot), (alpha, beta, feed) = states, inputs, uncertain
    arrhenius = 1.287e12 * exp(-9758.3 / (T_R + 273.15))
    forming, decaying = beta * arrhenius * C_a, arrhenius * C_b
    pairing = 9.043e9 * exp(-alpha * 8560 / (T_R + 273.15)) * C_a**2
    released, cooling = 11 * decaying + 41.85 * pairing - 4.2 * forming, 4032 * 0.215 * (T_R - T_K)
    return [
        F * (feed - C_a) - forming - pairing,
        forming - decaying - F * C_b,
        F * (130 - T_R) + (released - cooling / 10.01) / (0.9342 * 3.01),
        (Q_dot + cooling) / (5 * 2),
    ]


def reactor() -> Any:
    """The problem as do-mpc discretises it: costs and the soft limit count at samples' starts."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, SAMPLES * SAMPLE_TIME))
    m.x = pyo.Var(list(STATES), m.time, bounds=lambda m, name, t: STATES[name][1])
    m.u = pyo.Var(list(INPUTS), m.time, bounds=lambda m, name, t: INPUTS[name][0])
    m.dx = DerivativeVar(m.x, wrt=m.time)
    m.p = pyo.Param(list(UNCERTAIN), initialize=lambda m, name: UNCERTAIN[name][0], mutable=True)

    @m.Constraint(list(STATES), m.time)
    def balance(m: Any, name: str, t: float) -> Any:
        found = rates(list(m.x[:, t]), list(m.u[:, t]), list(m.p.values()), pyo.exp)
        return m.dx[name, t] == found[list(STATES).index(name)]

    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=SAMPLES, ncp=2)
    for name, (start, _, _) in STATES.items():
        m.x[name, :].set_value(start)
        m.x[name, 0].fix()
    for name, level in FIRST_INPUTS.items():
        m.u[name, :].set_value(level)
    edges = m.time.get_finite_elements()
    # do-mpc does not bound the states in the last sample.
    for (_, t), state in m.x.items():
        if t > edges[-2]:
            state.bounds = (None, None)
    m.excess = pyo.Var(m.time, bounds=(0, None), initialize=0)
    m.hottest = pyo.Constraint(m.time)
    for t in edges[:-1]:
        m.hottest[t] = m.x["T_R", t] <= HOTTEST + m.excess[t]
    # do-mpc adds up the penalties of all scenarios, where it averages their other costs.
    m.price = pyo.Param(initialize=PRICE_OF_HEAT, mutable=True)
    m.cost = pyo.Objective(
        expr=sum((m.x["C_b", t] - TARGET) ** 2 for t in edges)
        + m.price * sum(m.excess[t] for t in edges[:-1])
    )
    return m


def our_controller(names: list[str], robust_horizon: int, options: dict[str, Any]) -> Any:
    m = reactor()
    m.price = PRICE_OF_HEAT * 3 ** (len(names) * robust_horizon)
    return dmpc.Controller(
        m,
        inputs=[m.u],
        move_penalty={
            f"u[{name},*]": weight / size**2 for name, (_, size, weight) in INPUTS.items()
        },
        uncertain={f"p[{name}]": UNCERTAIN[name] for name in names},
        robust_horizon=robust_horizon,
        **options,
    )


def their_controller(names: list[str], robust_horizon: int, tol: float = 1e-8) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import do_mpc

    model = do_mpc.model.Model("continuous", "SX")
    states = [model.set_variable("_x", name) for name in STATES]
    inputs = [model.set_variable("_u", name) for name in INPUTS]
    uncertain = [model.set_variable("_p", name) for name in UNCERTAIN]
    for name, rate in zip(STATES, rates(states, inputs, uncertain, ca.exp), strict=True):
        model.set_rhs(name, rate)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=SAMPLES, t_step=SAMPLE_TIME, n_robust=robust_horizon, collocation_deg=2)
    mpc.settings.nlpsol_opts["ipopt.tol"] = tol
    mpc.settings.supress_ipopt_output()
    for kind, name, bounds, size in [
        *(("_x", name, bounds, size) for name, (_, bounds, size) in STATES.items()),
        *(("_u", name, bounds, size) for name, (bounds, size, _) in INPUTS.items()),
    ]:
        mpc.scaling[kind, name] = size
        for side, bound in zip(("lower", "upper"), bounds, strict=True):
            if bound is not None:
                mpc.bounds[side, kind, name] = bound
    deviation = (model.x["C_b"] - TARGET) ** 2
    mpc.set_objective(lterm=deviation, mterm=deviation)
    mpc.set_rterm(**{name: weight for name, (_, _, weight) in INPUTS.items()})
    soft = {"soft_constraint": True, "penalty_term_cons": PRICE_OF_HEAT}
    mpc.set_nl_cons("hottest", model.x["T_R"], ub=HOTTEST, **soft)
    mpc.set_uncertainty_values(
        **{name: np.array(own if name in names else own[:1]) for name, own in UNCERTAIN.items()}
    )
    mpc.setup()
    mpc.x0 = np.array([start for start, _, _ in STATES.values()])
    mpc.u0 = np.array(list(FIRST_INPUTS.values()))
    mpc.set_initial_guess()
    return mpc


def nominal_plant() -> ca.Function:
    states, inputs = ca.SX.sym("x", len(STATES)), ca.SX.sym("u", len(INPUTS))
    nominal = [values[0] for values in UNCERTAIN.values()]
    ode = ca.vertcat(*rates(ca.vertsplit(states), ca.vertsplit(inputs), nominal, ca.exp))
    return ca.integrator("plant", "cvodes", {"x": states, "u": inputs, "ode": ode}, 0, SAMPLE_TIME)


def compare(names: list[str], robust_horizon: int, steps: int) -> list[list[Any]]:
    """The controllers take turns, so that a slow spell of the machine hits them alike."""
    seconds: dict[str, list[float]] = {label: [] for label in ("do-mpc", *CONTROLLERS)}
    moves: dict[str, list[Any]] = {label: [] for label in seconds}

    def timed(label: str, work: Any, *arguments: Any) -> Any:
        started = time.perf_counter()
        found = work(*arguments)
        seconds[label].append(time.perf_counter() - started)
        return found

    theirs = timed("do-mpc", their_controller, names, robust_horizon)
    ours = {
        label: timed(label, our_controller, names, robust_horizon, options)
        for label, options in CONTROLLERS.items()
    }
    exact, exact_moves = their_controller(names, robust_horizon, TIGHT), []
    plant, applied = nominal_plant(), list(FIRST_INPUTS.values())
    state = np.array([start for start, _, _ in STATES.values()])
    keys = [f"x[{name},*]" for name in STATES] + [f"u[{name},*]" for name in INPUTS]
    for _ in range(steps):
        readings = dict(zip(keys, [*state, *applied], strict=True))
        for label, controller in ours.items():
            found = timed(label, controller.step, readings)
            if found.flags:
                raise SystemExit(f"{label} has the flags {found.flags}.")
            moves[label].append(list(found.values()))
        theirs.u0 = np.array(applied)
        moves["do-mpc"].append(timed("do-mpc", theirs.make_step, state).ravel())
        applied = exact.make_step(state).ravel()
        if not (theirs.solver_stats["success"] and exact.solver_stats["success"]):
            raise SystemExit("do-mpc found no optimum.")
        exact_moves.append(applied)
        state = plant(x0=state, u=applied)["xf"].full().ravel()

    ranges = np.array([upper - lower for (lower, upper), _, _ in INPUTS.values()])
    scenarios, rows = 3 ** (len(names) * robust_horizon), []
    for label, (building, first, *later) in seconds.items():
        apart = (np.abs(np.array(moves[label]) - exact_moves) / ranges).max(axis=1)
        times = building + first, 1e3 * float(np.median(later)), 1e3 * max(later)
        rows.append([scenarios, robust_horizon, label, *times, apart[0], apart.max()])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=6)
    warnings.simplefilter("ignore", FutureWarning)
    steps, names = parser.parse_args().steps, list(UNCERTAIN)
    trees = [(names[:2], 1), (names, 1), (names[:1], 2)]
    rows = [row for tree in trees for row in compare(*tree, steps)]
    titles = ["Scenarios", "Robust horizon", "Controller", "Set-up and first step, s"]
    titles += ["Median step, ms", "Slowest step, ms", "First move apart", "Any move apart"]
    table(titles, rows)
    if not all(row[-2] <= AGREEMENT for row in rows if row[2] != "do-mpc"):
        raise SystemExit("The first moves differ.")


if __name__ == "__main__":
    main()
