"""The case studies of cooperative MPC and interaction prediction.

Sources: B. T. Stewart, doctoral thesis, University of Wisconsin-Madison, 2010, sections 3.7, 5.3
and 6.4; and A. Dallagi, N. I. Marcos and J. F. Forbes, Coordination of decentralized large-scale
process optimal control problems, 2008, section 4.
"""

from functools import cache
from itertools import pairwise
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_dmpc as dmpc

#: For each vessel: its inputs with their steady values and upper bounds, and its outputs' weights.
VESSELS = {
    "reactor1": ({"Ff": (8.33, 10), "Q": (10, 50)}, [1, 0, 0, 0.1]),
    "reactor2": ({"Ff": (0.5, 10), "Q": (10, 50)}, [1, 0, 0, 0.1]),
    "separator": ({"FR": (66.2, 75), "Q": (10, 50)}, [1, 0, 1e3, 0]),
}
STATES = ("H", "xA", "xB", "T")
#: Fitted, because the printed 0.02 and 0.018 do not give the printed steady state.
RATE_CONSTANTS = (0.338, 0.0912)


def evaporator(elements: int = 200) -> Any:
    """A forced-circulation evaporator, linear and in normalised deviations, over 100 minutes.

    The implicit midpoint rule discretises it.
    """
    m = pyo.ConcreteModel(name="evaporator")
    m.time = ContinuousSet(bounds=(0, 100), doc="[min]")
    s, c = m.separator, m.condenser = pyo.Block(), pyo.Block()
    names = {s: (["L2", "X2"], ["F2", "P100"]), c: (["P2"], ["F200"])}
    for block, (states, inputs) in names.items():
        for name in states + inputs:
            block.add_component(name, pyo.Var(m.time, initialize=float(name in states)))
        for name in states:
            block.add_component(f"d{name}", DerivativeVar(block.component(name), initialize=0))
            block.component(name)[0].fix()

    @s.Constraint(m.time)
    def level(s: Any, t: float) -> Any:
        return (
            s.dL2[t] == 0.10445 * s.X2[t] + 0.37935 * c.P2[t] - 0.1 * s.F2[t] + 0.37266 * s.P100[t]
        )

    @s.Constraint(m.time)
    def composition(s: Any, t: float) -> Any:
        return s.dX2[t] == -0.1 * s.X2[t] - 0.1 * s.F2[t]

    @c.Constraint(m.time)
    def pressure(c: Any, t: float) -> Any:
        driven = 0.036914 * s.P100[t] - 0.0075272 * c.F200[t]
        return c.dP2[t] == -0.01034 * s.X2[t] - 0.054738 * c.P2[t] + driven

    collocation = pyo.TransformationFactory("dae.collocation")
    collocation.apply_to(m, nfe=elements, ncp=1, scheme="LAGRANGE-LEGENDRE")
    for block, (states, inputs) in names.items():
        for name in inputs:
            dmpc.hold_input(block.component(name))
        weights = [(block.component(n), 100 if n in inputs else 1) for n in states + inputs]
        squares = (
            dmpc.quadrature(m.time, lambda t, v=v, w=w: w / 2 * v[t] ** 2) for v, w in weights
        )
        block.cost = pyo.Expression(expr=sum(squares))
    m.objective = pyo.Objective(expr=s.cost + c.cost)
    return m


def wood_berry(samples: int = 10) -> Any:
    """The Wood-Berry column, badly paired on purpose, which must lower its bottoms by 0.5.

    ``unit["top"]`` has the distillate ``y[0]`` and the steam ``u[1]``; ``unit["bottom"]`` has the
    bottoms ``y[1]`` and the reflux ``u[0]``. A sample is a minute.
    """
    fractions = [[(12.8, [16.7, 1]), (-18.9, [21, 1])], [(6.6, [10.9, 1]), (-19.4, [14.4, 1])]]
    pairing = {"top": {"inputs": [1], "outputs": [0]}, "bottom": {"inputs": [0], "outputs": [1]}}
    m = dmpc.linear_plant(
        fractions,
        1,
        samples,
        pairing,
        delays=[[1, 3], [7, 3]],
        setpoint=[0, -0.5],
        Q=[10, 100],
        R=0.1,
        S=1e-3,
    )
    m.name = "wood_berry"
    m.unit["bottom"].u.setlb(0)
    m.unit["bottom"].u.setub(0.15)
    dmpc.add_terminal_cost(m)
    return m


def stewart_reactors(samples: int = 50) -> Any:
    """Stewart's two reactors and separator, linearised, asked for 1 kg/s more feed.

    Each unit has the deviations of level, both fractions and temperature as its outputs, and of a
    flow and a heat duty as its inputs. A sample is 0.1 s.
    """
    import numpy as np

    A, B = _linearised_reactors()
    units = {
        name: {"inputs": [2 * i, 2 * i + 1], "outputs": list(range(4 * i, 4 * i + 4))}
        for i, name in enumerate(VESSELS)
    }
    weights, target = [w for _, own in VESSELS.values() for w in own], -np.linalg.solve(A, B[:, 0])
    m = dmpc.linear_plant((A, B), 0.1, samples, units, setpoint=target, Q=weights, R=0.01, S=1e-3)
    m.name = "stewart_reactors"
    for name, (inputs, _) in VESSELS.items():
        for number, (steady, most) in zip(units[name]["inputs"], inputs.values(), strict=True):
            for t in m.time:
                m.unit[name].u[number, t].bounds = (-steady, most - steady)
    dmpc.add_terminal_cost(m)
    return m


@cache
def _linearised_reactors() -> tuple[Any, Any]:
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 1))
    m.vessel = pyo.Block(list(VESSELS))
    first, second, flash = m.vessel.values()
    for name, vessel in m.vessel.items():
        for label, guess in zip(STATES, (3 if vessel is flash else 30, 0.4, 0.4, 315), strict=True):
            vessel.add_component(label, pyo.Var(m.time, initialize=guess))
            vessel.add_component(f"d{label}", DerivativeVar(vessel.component(label)))
        for label, (steady, _) in VESSELS[name][0].items():
            vessel.add_component(label, pyo.Var(m.time, initialize=steady))

    def balance(b: Any, label: str, t: float) -> Any:
        def stream(vessel: Any) -> tuple[Any, list[Any]]:
            return 2.5 * vessel.H[t], [1, vessel.xA[t], vessel.xB[t], vessel.T[t]]

        volatile = 3.5 * flash.xA[t], 1.1 * flash.xB[t], 0.5 * (1 - flash.xA[t] - flash.xB[t])
        top = [1, volatile[0] / sum(volatile), volatile[1] / sum(volatile), flash.T[t]]
        if b is flash:
            area, made, inflows = 1, [0, 0, 0, 0], [stream(second), (-1.01 * flash.FR[t], top)]
        else:
            of_a = RATE_CONSTANTS[0] * pyo.exp(100 / b.T[t]) * b.xA[t]
            of_b = RATE_CONSTANTS[1] * pyo.exp(150 / b.T[t]) * b.xB[t]
            area, made = 3, [0, -of_a, of_a - of_b, (40 * of_a + 50 * of_b) / 25]
            inflows = [
                (b.Ff[t], [1, 1, 0, 313]),
                (flash.FR[t], top) if b is first else stream(first),
            ]
        k, (outflow, inside) = STATES.index(label), stream(b)
        carried = sum(flow * levels[k] for flow, levels in inflows) - outflow * inside[k]
        carried += b.Q[t] / 25 if label == "T" else 0
        return (
            b.component(f"d{label}")[t] == carried / (0.15 * area * (b.H[t] if k else 1)) + made[k]
        )

    for vessel in m.vessel.values():
        vessel.balance = pyo.Constraint(STATES, m.time, rule=balance)
    inputs = [m.vessel[name].component(label) for name in VESSELS for label in VESSELS[name][0]]
    plant = dmpc.linearize(
        m, inputs, [v.component(label) for v in m.vessel.values() for label in STATES]
    )
    return plant.C @ plant.A @ plant.C.T, plant.C @ plant.B


def stewart_unstable(samples: int = 2) -> Any:
    """Stewart's unstable system of two states, whose cost is not convex in the inputs."""
    m = pyo.ConcreteModel(name="stewart_unstable")
    m.time = ContinuousSet(bounds=(0, samples))
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=samples, scheme="FORWARD")
    m.unit, after = pyo.Block([0, 1]), dict(pairwise(m.time))
    for unit, start in zip(m.unit.values(), (3, -3), strict=True):
        unit.x = pyo.Var(m.time, initialize=0)
        unit.u = pyo.Var(m.time, bounds=(-2.5, 2.5), initialize=0)
        unit.x[0].fix(start)
        dmpc.hold_input(unit.u)

    def dynamics(b: Any, t: float) -> Any:
        if t not in after:
            return pyo.Constraint.Skip
        other = m.unit[1 - b.index()]
        return b.x[after[t]] == b.x[t] ** 2 + other.x[t] + b.u[t] ** 3 + other.u[t]

    for unit in m.unit.values():
        unit.dynamics = pyo.Constraint(m.time, rule=dynamics)
        unit.cost = pyo.Expression(expr=sum(unit.x[t] ** 2 / 2 + unit.u[t] ** 2 / 2 for t in after))
    m.objective = pyo.Objective(expr=sum(unit.cost for unit in m.unit.values()))
    dmpc.add_terminal_cost(m)
    return m
