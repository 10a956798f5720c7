"""Two gas-lifted wells and a riser.

Source: M. A. S. de Aguiar, doctoral thesis, UFSC and NTNU, 2022, equations (313) to (340), which
come without parameters. These are the two-well data of the repository detu/licq-path-following,
after D. Krishnamoorthy, B. Foss and S. Skogestad, Processes 4 (2016) 52. The productivity is fitted
to the thesis's targets, and the costs and limits are chosen. Masses are in t, flows in kg/s,
pressures in bar.
"""

from functools import cache
from math import pi
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Arc, Port

import pyomo_dmpc as dmpc

TONNE, BAR, GRAVITY = 1e3, 1e5, 9.81
OIL_DENSITY, VISCOSITY, GAS_CONSTANT = 800, 1e-3, 8.314 / 0.020
WELL_LENGTH, BOTTOM_LENGTH, RISER_LENGTH, DIAMETER = 1500, 500, 500, 0.121
AREA = pi * DIAMETER**2 / 4
ANNULUS = WELL_LENGTH * (pi * 0.189**2 / 4 - AREA)
PRODUCTIVITY = 2.6e-6
#: The gas-oil ratio and the reservoir's pressure.
WELLS = {1: (0.10, 150), 2: (0.12, 155)}


def gas_lift(
    target: float = 43, gas_limit: float = 8, horizon: float = 300, elements: int = 60
) -> Any:
    """Two gas-lifted wells and a riser, at rest, which must then deliver ``target`` kg/s of oil.

    The inputs are ``well[i].ramp``, the change of the lift gas, and ``riser.flare``.
    """
    m = _field(horizon, elements, target, gas_limit)
    for variable in m.component_objects(pyo.Var):
        for member in variable.values():
            member.set_value(_steady_state()[variable.name])
    units = [*m.well.values(), m.riser]
    for unit in units:
        for name in unit.states:
            unit.component(name)[0].fix()
    m.objective = pyo.Objective(
        expr=sum(dmpc.quadrature(m.time, unit.stage_cost) for unit in units)
    )
    return m


@cache
def _steady_state() -> dict[str, float]:
    """With 1 kg/s of lift gas in each well."""
    m = _field(1, 1, 0, 100)
    m.riser.flare.fix(0)
    for unit in [*m.well.values(), m.riser]:
        for name in unit.states:
            unit.component(f"d{name}")[:].fix(0)
            unit.component(f"d{name}_disc_eq").deactivate()
    m.well[:].w_gl[:].fix(1)
    pyo.assert_optimal_termination(pyo.SolverFactory("dmpc.ipopt").solve(m, tol=1e-9))
    return {variable.name: variable[0].value for variable in m.component_objects(pyo.Var)}


def _field(horizon: float, elements: int, target: float, gas_limit: float) -> Any:
    m = pyo.ConcreteModel(name="gas_lift")
    m.time = ContinuousSet(bounds=(0, horizon), doc="[s]")
    m.well, m.riser = pyo.Block(list(WELLS)), pyo.Block()
    _riser(m.riser, m.time, target, gas_limit)
    for i, well in m.well.items():
        _well(well, m.time, *WELLS[i])
        m.add_component(
            f"line{i}", Arc(source=well.outlet, destination=m.riser.component(f"inlet{i}"))
        )
        m.add_component(f"back{i}", Arc(source=m.riser.manifold, destination=well.manifold))
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    return m


def _declare(b: Any, time: Any, states: dict[str, float], flows: dict[str, float]) -> None:
    b.states = list(states)
    for name, guess in states.items():
        unit, least = ("t", 0.01) if name.startswith("m") else ("kg/s", 0.1)
        b.add_component(
            name, state := pyo.Var(time, bounds=(least, None), initialize=guess, doc=f"[{unit}]")
        )
        b.add_component(f"d{name}", DerivativeVar(state, initialize=0))
    for name, guess in flows.items():
        b.add_component(name, pyo.Var(time, bounds=(0, None), initialize=guess, doc="[kg/s]"))
    b.p_m = pyo.Var(time, initialize=28, doc="manifold [bar]")
    b.manifold = Port(initialize={"p": b.p_m})


def _equations(b: Any, time: Any, rule: Any) -> None:
    """``rule(t)`` gives all the equations of one time point, by name."""
    for name in rule(time.first()):
        b.add_component(name, pyo.Constraint(time, rule=lambda _, t, name=name: rule(t)[name]))


def _well(b: Any, time: Any, gas_oil_ratio: float, reservoir: float) -> None:
    flows: dict[str, float] = {"w_iv": 1, "w_pc": 24, "w_pg": 3, "w_po": 21, "w_ro": 21}
    _declare(b, time, {"m_ga": 1, "m_gt": 0.5, "m_ot": 3.5, "w_gl": 1}, flows)
    b.ramp = pyo.Var(time, bounds=(-0.05, 0.05), initialize=0, doc="[kg/s²]")
    b.outlet = Port(initialize={"gas": b.w_pg, "oil": b.w_po})
    b.stage_cost = pyo.Expression(time, rule=lambda b, t: 100 * b.ramp[t] ** 2)

    def rule(t: float) -> dict[str, Any]:
        gas, oil, hot = TONNE * b.m_gt[t], TONNE * b.m_ot[t], GAS_CONSTANT * 305
        annulus = (GAS_CONSTANT * 301 + GRAVITY * WELL_LENGTH) / ANNULUS * TONNE * b.m_ga[t]
        volume = (WELL_LENGTH + BOTTOM_LENGTH) * AREA
        head = hot * gas / (volume - oil / OIL_DENSITY)
        injection = head + GRAVITY / AREA * (oil + gas - OIL_DENSITY * BOTTOM_LENGTH * AREA)
        bottom = injection + GRAVITY * OIL_DENSITY * BOTTOM_LENGTH
        # The valve laws are squared, which avoids the root of a negative pressure drop.
        return {
            "lift": b.dw_gl[t] == b.ramp[t],
            "annulus": TONNE * b.dm_ga[t] == b.w_gl[t] - b.w_iv[t],
            "gas": TONNE * b.dm_gt[t] == b.w_iv[t] - b.w_pg[t] + gas_oil_ratio * b.w_ro[t],
            "oil": TONNE * b.dm_ot[t] == b.w_ro[t] - b.w_po[t],
            "valve": b.w_iv[t] ** 2
            == 1e-8 * annulus / (GAS_CONSTANT * 301) * (annulus - injection),
            "choke": b.w_pc[t] ** 2 == 4e-6 * (gas + oil) / volume * (head - BAR * b.p_m[t]),
            "gas_share": b.w_pg[t] == gas / (gas + oil) * b.w_pc[t],
            "oil_share": b.w_po[t] == b.w_pc[t] - b.w_pg[t],
            "inflow": b.w_ro[t] == PRODUCTIVITY * (BAR * reservoir - bottom),
        }

    _equations(b, time, rule)


def _riser(b: Any, time: Any, target: float, gas_limit: float) -> None:
    flows = {f"{phase}{i}": guess for i in WELLS for phase, guess in (("w_pg", 3), ("w_po", 21))}
    _declare(
        b, time, {"m_gr": 0.1, "m_or": 0.6}, flows | {"w_pr": 49, "w_to": 42, "w_tg": 7, "flare": 0}
    )
    for i in WELLS:
        members = {"gas": b.component(f"w_pg{i}"), "oil": b.component(f"w_po{i}")}
        b.add_component(f"inlet{i}", Port(initialize=members))
    b.target = pyo.Param(initialize=target, mutable=True, doc="[kg/s]")
    b.gas_limit = pyo.Param(initialize=gas_limit, mutable=True, doc="[kg/s]")
    b.stage_cost = pyo.Expression(
        time, rule=lambda b, t: (b.w_to[t] - b.target) ** 2 + b.flare[t] ** 2
    )

    def rule(t: float) -> dict[str, Any]:
        gas, oil, volume = TONNE * b.m_gr[t], TONNE * b.m_or[t], RISER_LENGTH * AREA
        density = (gas + oil) / volume
        column = GRAVITY * RISER_LENGTH * density
        head = GAS_CONSTANT * 303 * gas / (volume - oil / OIL_DENSITY) - column / 2
        friction = 128 * VISCOSITY * RISER_LENGTH / (pi * DIAMETER**4) * b.w_pr[t] / density
        return {
            "gas": TONNE * b.dm_gr[t] == b.w_pg1[t] + b.w_pg2[t] - b.w_tg[t],
            "oil": TONNE * b.dm_or[t] == b.w_po1[t] + b.w_po2[t] - b.w_to[t],
            "valve": b.w_pr[t] ** 2 == 1e-4 * density * (head - 20 * BAR),
            "gas_share": b.w_tg[t] == gas / (gas + oil) * b.w_pr[t],
            "oil_share": b.w_to[t] == b.w_pr[t] - b.w_tg[t],
            "pressure": b.p_m[t] == (head + column + friction) / BAR,
            "capacity": b.w_tg[t] - b.flare[t] <= b.gas_limit,
        }

    _equations(b, time, rule)
