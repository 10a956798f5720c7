"""Two stirred reactors and a separator with a recycle, for the reactions A -> B -> C.

Source: W. Tang, doctoral thesis, University of Minnesota, 2020, Appendix A. Flows are in
m3/h, volumes in m3, temperatures in K, duties in MJ/h and time in h. Three misprints are
corrected: the feeds enter the heat balances as (Tf - T), the overhead term of the
separator's A balance is negative, and the "backward" scheme (A.2) is forward Euler.
"""

from functools import cache
from itertools import pairwise
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Arc, Port

import pyomo_dmpc as dmpc

SAMPLE_TIME = 0.025
FEED_TEMPERATURE = 359.1
HEAT_CAPACITY = 4.2
MOLALITY = 2.79
PURGE_RATIO = 0.02
LEVEL_TIME_CONSTANT = 0.1
VOLATILITY = {"A": 5.0, "B": 1.0, "C": 0.5}

STATES = ("V", "T", "xA", "xB")
WEIGHTS = {"V": 1e3, "T": 10.0, "xA": 1e3, "xB": 1e3, "Q": 1e3}
FLOW_WEIGHT = 100.0
UNITS = {"V": "[m³]", "T": "[K]", "xA": "[-]", "xB": "[-]", "Q": "[MJ/h]"}
START = {
    "reactor1": (0.7, 388.7, 0.890, 0.110),
    "reactor2": (0.7, 386.3, 0.886, 0.113),
    "separator": (1.5, 390.6, 0.748, 0.251),
}
STEADY_VOLUME = {"reactor1": 1.0, "reactor2": 0.5, "separator": 1.0}
STEADY_INPUTS = {
    "reactor1": {"feed": 5.04, "outflow": 22.04, "Q": 715.3},
    "reactor2": {"feed": 5.04, "outflow": 27.08, "Q": 579.8},
    "separator": {"product": 9.74, "recycle": 17.0, "Q": 568.7},
}
UPSTREAM = {"reactor1": "separator", "reactor2": "reactor1", "separator": "reactor2"}


def _vessel(block: Any, time: Any) -> None:
    """States, inputs and an inlet Port, which reactors and the separator have in common."""
    name = block.local_name
    for state, start in zip(STATES, START[name], strict=True):
        block.add_component(state, pyo.Var(time, initialize=start, doc=UNITS[state]))
        block.add_component(f"d{state}", DerivativeVar(block.component(state), initialize=0))
        block.component(state)[time.first()].fix()
    for label, steady in STEADY_INPUTS[name].items():
        bounds, unit = (0.2 * steady, 1.8 * steady), UNITS.get(label, "[m³/h]")
        block.add_component(label, pyo.Var(time, bounds=bounds, initialize=steady, doc=unit))
    _, *upstream = START[UPSTREAM[name]]
    members = {}
    for label, start in zip(("F", "T", "xA", "xB"), (20.0, *upstream), strict=True):
        members[label] = pyo.Var(time, initialize=start)
        block.add_component(f"{label}_in", members[label])
    block.inlet = Port(initialize=members)


def reactor_unit(block: Any, time: Any) -> None:
    """A stirred reactor with a fresh feed of pure A."""
    _vessel(block, time)

    @block.Expression(time)
    def rate1(b: Any, t: float) -> Any:
        return 9.97e6 * pyo.exp(-50e3 / (8.314 * b.T[t])) * b.xA[t]

    @block.Expression(time)
    def rate2(b: Any, t: float) -> Any:
        return 9e6 * pyo.exp(-60e3 / (8.314 * b.T[t])) * b.xB[t]

    @block.Constraint(time, STATES)
    def balance(b: Any, t: float, state: str) -> Any:
        if state == "V":
            return b.dV[t] == b.feed[t] + b.F_in[t] - b.outflow[t]
        released = MOLALITY * (60 * b.rate1[t] + 70 * b.rate2[t])
        fed, made = {
            "T": (FEED_TEMPERATURE, (b.Q[t] / b.V[t] + released) / HEAT_CAPACITY),
            "xA": (1, -b.rate1[t]),
            "xB": (0, b.rate1[t] - b.rate2[t]),
        }[state]
        inside, inlet = b.component(state)[t], b.component(f"{state}_in")[t]
        mixed = b.feed[t] * (fed - inside) + b.F_in[t] * (inlet - inside)
        return b.component(f"d{state}")[t] == mixed / b.V[t] + made

    block.outlet = Port(
        initialize={"F": block.outflow, "T": block.T, "xA": block.xA, "xB": block.xB}
    )


def separator_unit(block: Any, time: Any) -> None:
    """A flash at constant relative volatility, whose overhead is recycled but for a purge."""
    _vessel(block, time)

    def overhead(b: Any, t: float, species: str) -> Any:
        liquid = {"A": b.xA[t], "B": b.xB[t], "C": 1 - b.xA[t] - b.xB[t]}
        total = sum(VOLATILITY[name] * fraction for name, fraction in liquid.items())
        return VOLATILITY[species] * liquid[species] / total

    block.xA_top = pyo.Expression(time, rule=lambda b, t: overhead(b, t, "A"))
    block.xB_top = pyo.Expression(time, rule=lambda b, t: overhead(b, t, "B"))

    @block.Constraint(time, STATES)
    def balance(b: Any, t: float, state: str) -> Any:
        top = (1 + PURGE_RATIO) * b.recycle[t]
        if state == "V":
            return b.dV[t] == b.F_in[t] - top - b.product[t]
        inside, inlet = b.component(state)[t], b.component(f"{state}_in")[t]
        if state == "T":
            change = b.Q[t] / HEAT_CAPACITY
        else:
            change = -top * (b.component(f"{state}_top")[t] - inside)
        return b.component(f"d{state}")[t] == (b.F_in[t] * (inlet - inside) + change) / b.V[t]

    block.outlet = Port(
        initialize={"F": block.recycle, "T": block.T, "xA": block.xA_top, "xB": block.xB_top}
    )


def _plant(samples: int, scheme: str) -> tuple[Any, list[Any]]:
    m = pyo.ConcreteModel(name="reactor_separator")
    m.time = ContinuousSet(bounds=(0, round(samples * SAMPLE_TIME, 6)), doc="[h]")
    m.reactor1, m.reactor2, m.separator = pyo.Block(), pyo.Block(), pyo.Block()
    reactor_unit(m.reactor1, m.time)
    reactor_unit(m.reactor2, m.time)
    separator_unit(m.separator, m.time)
    m.transfer = Arc(source=m.reactor1.outlet, destination=m.reactor2.inlet)
    m.effluent = Arc(source=m.reactor2.outlet, destination=m.separator.inlet)
    m.recycle = Arc(source=m.separator.outlet, destination=m.reactor1.inlet)
    if scheme == "radau":
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=samples, ncp=3)
    else:
        discretise = pyo.TransformationFactory("dae.finite_difference")
        discretise.apply_to(m, nfe=samples, scheme=scheme.upper())
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    return m, [m.reactor1, m.reactor2, m.separator]


@cache
def _steady_state() -> dict[str, dict[str, float]]:
    """Solve for the set point: the source's rounded one is not quite at rest."""
    m, units = _plant(1, "backward")
    for unit in units:
        for label, steady in STEADY_INPUTS[unit.local_name].items():
            unit.component(label).fix(steady)
        for state, guess in zip(STATES[1:], (430, 0.5, 0.5), strict=True):
            unit.component(state).unfix()
            unit.component(state).set_values(dict.fromkeys(m.time, guess))
            for derivative in unit.component(f"d{state}").values():
                derivative.fix(0)
            unit.component(f"d{state}_disc_eq").deactivate()
        unit.V.fix(STEADY_VOLUME[unit.local_name])
        unit.dV_disc_eq.deactivate()
    pyo.assert_optimal_termination(pyo.SolverFactory("dmpc.ipopt").solve(m, tol=1e-9))
    return {u.local_name: {state: u.component(state)[0].value for state in STATES} for u in units}


def reactor_separator(scheme: str = "forward", samples: int = 15) -> Any:
    """The regulation problem from the source's start, over ``samples`` steps of 90 s.

    ``scheme`` is ``"forward"`` or ``"backward"`` Euler, or ``"radau"`` with three points.
    The nine inputs are held over each sample. The cost adds up the weighted squares of the
    deviations at the sampling times, and each volume must close on its set point with a
    time constant of 0.1 h.
    """
    if scheme not in ("forward", "backward", "radau"):
        raise ValueError(f"scheme must be 'forward', 'backward' or 'radau', but is {scheme!r}.")
    m, units = _plant(samples, scheme)
    edges = m.time.get_finite_elements()
    # For each sample's start, a time point at which the inputs have that sample's values.
    held_at = {start: start if scheme == "forward" else end for start, end in pairwise(edges)}
    for unit in units:
        inputs, states = STEADY_INPUTS[unit.local_name], _steady_state()[unit.local_name]
        for label in inputs:
            dmpc.hold_input(unit.component(label))
        unit.target = pyo.Param([*states, *inputs], initialize=states | inputs, mutable=True)

        @unit.Constraint(list(held_at))
        def level_control(b: Any, t: float) -> Any:
            return b.dV[held_at[t]] == (b.target["V"] - b.V[t]) / LEVEL_TIME_CONSTANT

        points = [(state, t) for state in states for t in edges]
        points += [(label, t) for label in inputs for t in held_at.values()]
        unit.cost = pyo.Expression(
            expr=sum(
                WEIGHTS.get(label, FLOW_WEIGHT)
                * (unit.component(label)[t] - unit.target[label]) ** 2
                for label, t in points
            )
        )
    m.objective = pyo.Objective(expr=sum(unit.cost for unit in units))
    return m
