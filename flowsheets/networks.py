"""The Van der Pol oscillator and the four-tank network, as DAEs with free inputs.

Source: M. A. S. de Aguiar, doctoral thesis, UFSC and NTNU, 2022, sections 2.6.1 and 3.5. It gives
no parameters for the tanks. These are the minimum-phase set of K. H. Johansson, IEEE Trans. Control
Syst. Technol. 8 (2000) 456, in cm and s.
"""

from math import sqrt
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Arc, Port

import pyomo_dmpc as dmpc

GRAVITY = 981
#: Cross-section, outlet, first level, and the target if there is one.
TANKS = {
    "T1": (28, 0.071, 12.4, 16),
    "T2": (32, 0.057, 12.7, 14),
    "T3": (28, 0.071, 1.8, None),
    "T4": (32, 0.057, 1.4, None),
}
#: The flow per unit of speed, and the lower tank's share.
PUMPS = {"P1": (3.33, 0.7), "P2": (3.35, 0.6)}
#: Each pipe's source, its outlet, and its destination.
PIPES = [
    ("P1", 0, "T1"),
    ("P1", 1, "T4"),
    ("P2", 0, "T2"),
    ("P2", 1, "T3"),
    ("T3", 0, "T1"),
    ("T4", 0, "T2"),
]


def van_der_pol(constrained: bool = False, elements: int = 40) -> Any:
    """The Van der Pol oscillator with one algebraic equation. ``constrained`` bounds u and x1."""
    m = pyo.ConcreteModel(name="van_der_pol")
    m.time = ContinuousSet(bounds=(0, 5))
    m.x1 = pyo.Var(m.time, initialize=0, bounds=(-0.4, None) if constrained else None)
    m.x2, m.y = pyo.Var(m.time, initialize=1), pyo.Var(m.time, initialize=0)
    m.u = pyo.Var(m.time, initialize=0, bounds=(-0.3, 1) if constrained else None)
    m.dx1, m.dx2 = DerivativeVar(m.x1, initialize=0), DerivativeVar(m.x2, initialize=0)
    m.speed = pyo.Constraint(m.time, rule=lambda m, t: m.dx1[t] == m.y[t] + m.u[t])
    m.position = pyo.Constraint(m.time, rule=lambda m, t: m.dx2[t] == m.x1[t])
    m.force = pyo.Constraint(
        m.time, rule=lambda m, t: (1 - m.x2[t] ** 2) * m.x1[t] - m.x2[t] == m.y[t]
    )
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)
    m.x1[0].fix()
    m.x2[0].fix()
    cost = dmpc.quadrature(m.time, lambda t: m.x1[t] ** 2 + m.x2[t] ** 2 + m.u[t] ** 2)
    m.objective = pyo.Objective(expr=cost)
    return m


def four_tank_network(horizon: float = 200, elements: int = 60) -> Any:
    """Four tanks and two pumps as six units, which must raise the lower levels to 16 and 14 cm.

    The inputs are the pumps' accelerations, ``P1.v`` and ``P2.v``.
    """
    m = pyo.ConcreteModel(name="four_tank_network")
    m.time = ContinuousSet(bounds=(0, horizon), doc="[s]")
    flows = {
        name: [3 * gain * share, 3 * gain * (1 - share)] for name, (gain, share) in PUMPS.items()
    }
    flows |= {
        name: [outlet * sqrt(2 * GRAVITY * level)] for name, (_, outlet, level, _) in TANKS.items()
    }
    inflows = {name: [flows[s][k] for s, k, to in PIPES if to == name] for name in flows}
    for name in flows:
        m.add_component(name, unit := pyo.Block())
        for side, levels in (("in", inflows[name]), ("out", flows[name])):
            for k, level in enumerate(levels):
                unit.add_component(
                    f"q_{side}{k}", flow := pyo.Var(m.time, initialize=level, doc="[cm³/s]")
                )
                unit.add_component(f"{side}let{k}", Port(initialize={"q": flow}))
        if name in PUMPS:
            _pump(unit, m.time, *PUMPS[name])
        else:
            _tank(unit, m.time, len(inflows[name]), *TANKS[name])

    # Each inlet takes the next pipe that leads to its tank.
    def pipe(m: Any, i: int) -> Any:
        source, outlet, to = PIPES[i]
        inlet = sum(earlier[2] == to for earlier in PIPES[:i])
        return {
            "source": m.find_component(f"{source}.outlet{outlet}"),
            "destination": m.find_component(f"{to}.inlet{inlet}"),
        }

    m.pipe = Arc(range(len(PIPES)), rule=pipe)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    priced = [m.component(name) for name in ("P1", "P2", "T1", "T2")]
    m.objective = pyo.Objective(
        expr=sum(dmpc.quadrature(m.time, unit.stage_cost) for unit in priced)
    )
    return m


def _pump(b: Any, time: Any, gain: float, share: float) -> None:
    b.speed, b.v = pyo.Var(time, initialize=3), pyo.Var(time, initialize=0)
    b.dspeed = DerivativeVar(b.speed, initialize=0)
    b.motor = pyo.Constraint(time, rule=lambda b, t: b.dspeed[t] == b.v[t])
    b.lower = pyo.Constraint(time, rule=lambda b, t: b.q_out0[t] == share * gain * b.speed[t])
    b.upper = pyo.Constraint(time, rule=lambda b, t: b.q_out1[t] == (1 - share) * gain * b.speed[t])
    b.stage_cost = pyo.Expression(time, rule=lambda b, t: b.v[t] ** 2)
    b.speed[0].fix()


def _tank(
    b: Any, time: Any, inlets: int, area: float, outlet: float, level: float, target: float | None
) -> None:
    b.h = pyo.Var(time, bounds=(1e-3, None), initialize=level, doc="level [cm]")
    b.dh = DerivativeVar(b.h, initialize=0)

    @b.Constraint(time)
    def balance(b: Any, t: float) -> Any:
        return (
            area * b.dh[t] == sum(b.component(f"q_in{k}")[t] for k in range(inlets)) - b.q_out0[t]
        )

    b.drain = pyo.Constraint(
        time, rule=lambda b, t: b.q_out0[t] == outlet * pyo.sqrt(2 * GRAVITY * b.h[t])
    )
    if target is not None:
        b.target = pyo.Param(initialize=target, mutable=True)
        b.stage_cost = pyo.Expression(time, rule=lambda b, t: (b.h[t] - b.target) ** 2)
    b.h[0].fix()
