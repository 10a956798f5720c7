"""The quadruple tank, and rings of its units.

Source: W. Tang, doctoral thesis, University of Minnesota, 2020, equations (7.64) and
Table 7.1, after K. H. Johansson, IEEE Trans. Control Syst. Technol. 8 (2000) 456.
Levels are in cm, pump voltages in V and time in s. The source gives no cost weights and no
collocation scheme; those are chosen here.
"""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Arc, Port

import pyomo_dmpc as dmpc

NOMINAL_VOLTAGE = 3.15
INPUT_WEIGHT = 0.1
SAMPLE_TIME = 10


@dataclass(frozen=True)
class TankPair:
    """A pump, and the lower and upper tank that it feeds."""

    lower_area: float
    upper_area: float
    lower_outlet: float
    upper_outlet: float
    pump_gain: float
    lower_share: float
    lower_start: float
    upper_start: float

    @property
    def steady_drain(self) -> float:
        return (1 - self.lower_share) * self.pump_gain * NOMINAL_VOLTAGE


#: Tanks 1 and 4 with pump 1, and tanks 2 and 3 with pump 2.
PAIRS = (
    TankPair(28, 32, 3.145, 2.525, 3.14, 0.43, 12.6, 4.5),
    TankPair(32, 28, 2.525, 3.145, 3.29, 0.34, 12.4, 5.0),
)


def tank_unit(block: Any, time: Any, pair: TankPair, steady_inflow: float) -> None:
    """Fill ``block`` with a pump ``v``, levels ``lo`` and ``up``, and Ports for the drains."""
    steady_outflow = steady_inflow + pair.lower_share * pair.pump_gain * NOMINAL_VOLTAGE
    block.lo_target = pyo.Param(initialize=(steady_outflow / pair.lower_outlet) ** 2, mutable=True)
    block.up_target = pyo.Param(
        initialize=(pair.steady_drain / pair.upper_outlet) ** 2, mutable=True
    )
    block.pump_gain = pyo.Param(initialize=pair.pump_gain, mutable=True, doc="[cm³/(V s)]")
    block.v = pyo.Var(time, bounds=(2.5, 3.5), initialize=NOMINAL_VOLTAGE, doc="pump [V]")
    block.lo = pyo.Var(time, bounds=(0, None), initialize=pair.lower_start, doc="level [cm]")
    block.up = pyo.Var(time, bounds=(0, None), initialize=pair.upper_start, doc="level [cm]")
    block.inflow = pyo.Var(time, initialize=steady_inflow, doc="[cm³/s]")
    block.dlo = DerivativeVar(block.lo, wrt=time, initialize=0)
    block.dup = DerivativeVar(block.up, wrt=time, initialize=0)

    @block.Expression(time)
    def drain(b: Any, t: float) -> Any:
        return pair.upper_outlet * pyo.sqrt(b.up[t])

    @block.Constraint(time)
    def lower_balance(b: Any, t: float) -> Any:
        pumped = pair.lower_share * b.pump_gain * b.v[t]
        outflow = pair.lower_outlet * pyo.sqrt(b.lo[t])
        return pair.lower_area * b.dlo[t] == pumped + b.inflow[t] - outflow

    @block.Constraint(time)
    def upper_balance(b: Any, t: float) -> Any:
        pumped = (1 - pair.lower_share) * b.pump_gain * b.v[t]
        return pair.upper_area * b.dup[t] == pumped - b.drain[t]

    @block.Expression(time)
    def stage_cost(b: Any, t: float) -> Any:
        levels = (b.lo[t] - b.lo_target) ** 2 + (b.up[t] - b.up_target) ** 2
        return levels + INPUT_WEIGHT * (b.v[t] - NOMINAL_VOLTAGE) ** 2

    block.inlet = Port(initialize={"flow": block.inflow})
    block.outlet = Port(initialize={"flow": block.drain})
    block.lo[time.first()].fix()
    block.up[time.first()].fix()


def tank_ring(n: int = 4, horizon: float = 400, elements: int = 40) -> Any:
    """``n`` tank units in a ring: each lower tank is fed by the next unit's upper tank.

    The units alternate between the two halves of the quadruple tank. The inputs are
    ``unit[i].v``, held over each of the ``elements`` Radau elements of two points.
    """
    if n < 2:
        raise ValueError(f"A tank ring needs at least 2 units, but n={n}.")
    m = pyo.ConcreteModel(name="tank_ring")
    m.time = ContinuousSet(bounds=(0, horizon), doc="[s]")
    m.units = pyo.RangeSet(0, n - 1)

    @m.Block(m.units)
    def unit(block: Any, i: int) -> None:
        tank_unit(block, m.time, PAIRS[i % 2], PAIRS[(i + 1) % n % 2].steady_drain)

    m.stream = Arc(
        m.units,
        rule=lambda m, i: {"source": m.unit[(i + 1) % n].outlet, "destination": m.unit[i].inlet},
    )
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=2)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    for block in m.unit.values():
        dmpc.hold_input(block.v)
        block.cost = pyo.Expression(expr=dmpc.quadrature(m.time, block.stage_cost) / SAMPLE_TIME)
    m.objective = pyo.Objective(expr=sum(block.cost for block in m.unit.values()))
    return m


def quadruple_tank(horizon: float = 400, elements: int = 40) -> Any:
    """The quadruple tank: ``unit[0]`` holds tanks 1 and 4, and ``unit[1]`` tanks 2 and 3."""
    m = tank_ring(2, horizon, elements)
    m.name = "quadruple_tank"
    return m
