"""Flowsheets from the IDAES unit and property libraries. They need the ``idaes`` extra.

Both are our own examples; their sizes, prices and set points are chosen, not published.
"""

from importlib.util import find_spec
from itertools import pairwise
from typing import Any

import pyomo.environ as pyo
from pyomo.network import Arc

import pyomo_dmpc as dmpc

FEED = {"H2O": 55388.0, "NaOH": 100.0, "EthylAcetate": 100.0, "SodiumAcetate": 0.0, "Ethanol": 0.0}


def _require_idaes(flowsheet: str) -> None:
    if find_spec("idaes") is None:
        raise ImportError(f'{flowsheet} needs IDAES. Run: pip install "pyomo-dmpc[idaes]"')


def cstr_train(n: int = 3, simulated: bool = False) -> Any:
    """``n`` dynamic saponification reactors in series, heated towards rising temperatures.

    The train starts from its unheated steady state. The inputs are the heat duties
    ``fs.cstr[i].heat_duty``, held over each of 10 Radau elements of 2 s. The start values
    are IDAES's constant guesses, or with ``simulated`` a simulation with no heating.
    """
    _require_idaes("cstr_train")
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.examples.saponification_reactions import (
        SaponificationReactionParameterBlock,
    )
    from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
    from idaes.models.unit_models import CSTR

    if n < 1:
        raise ValueError(f"A train needs at least 1 reactor, but n={n}.")
    m = pyo.ConcreteModel(name="cstr_train")
    m.fs = fs = FlowsheetBlock(dynamic=True, time_set=[0, 20], time_units=pyo.units.s)
    fs.properties = SaponificationParameterBlock()
    fs.reactions = SaponificationReactionParameterBlock(property_package=fs.properties)
    fs.cstr = CSTR(
        range(n),
        property_package=fs.properties,
        reaction_package=fs.reactions,
        has_holdup=True,
        has_heat_transfer=True,
        has_heat_of_reaction=True,
    )
    for i, (upstream, downstream) in enumerate(pairwise(fs.cstr.values())):
        fs.add_component(f"stream{i}", Arc(source=upstream.outlet, destination=downstream.inlet))
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=2)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)

    inlet = fs.cstr[0].inlet
    inlet.flow_vol.fix(1e-3)
    inlet.temperature.fix(303.15)
    inlet.pressure.fix(101325)
    for species, concentration in FEED.items():
        inlet.conc_mol_comp[:, species].fix(concentration)
    fs.fix_initial_conditions("steady-state")
    for reactor in fs.cstr.values():
        reactor.volume.fix(4e-3)
        reactor.heat_duty.fix(0)
    if simulated:
        pyo.assert_optimal_termination(pyo.SolverFactory("dmpc.ipopt").solve(m))

    fs.target = pyo.Param(range(n), initialize=lambda _, i: 310 + 4 * i, mutable=True)
    for reactor in fs.cstr.values():
        for t in list(fs.time)[1:]:
            reactor.heat_duty[t].unfix()
            reactor.heat_duty[t].bounds = (-2e4, 4e4)
        dmpc.hold_input(reactor.heat_duty)

    def stage_cost(t: float) -> Any:
        return sum(
            (reactor.outlet.temperature[t] - fs.target[i]) ** 2 + (reactor.heat_duty[t] / 2e4) ** 2
            for i, reactor in fs.cstr.items()
        )

    m.objective = pyo.Objective(expr=dmpc.quadrature(fs.time, stage_cost))
    return m


def flash_recycle() -> Any:
    """Recover benzene from toluene in a steady flash, with part of the liquid recycled.

    The decisions are the heater's duty and the recycled share. The profit is the benzene in
    the vapour less the heat, and the vapour must be at least 60 % benzene.
    """
    _require_idaes("flash_recycle")
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import (
        BTXParameterBlock,
    )
    from idaes.models.unit_models import Flash, Heater, Mixer, MomentumMixingType, Separator

    m = pyo.ConcreteModel(name="flash_recycle")
    m.fs = fs = FlowsheetBlock(dynamic=False)
    fs.properties = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
    package = {"property_package": fs.properties}
    fs.mixer = Mixer(
        inlet_list=["feed", "recycle"], momentum_mixing_type=MomentumMixingType.none, **package
    )
    fs.heater = Heater(**package)
    fs.flash = Flash(**package)
    fs.splitter = Separator(outlet_list=["recycle", "bottoms"], **package)
    fs.mixed = Arc(source=fs.mixer.outlet, destination=fs.heater.inlet)
    fs.heated = Arc(source=fs.heater.outlet, destination=fs.flash.inlet)
    fs.liquid = Arc(source=fs.flash.liq_outlet, destination=fs.splitter.inlet)
    fs.recycled = Arc(source=fs.splitter.recycle, destination=fs.mixer.recycle)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)

    feed = fs.mixer.feed
    feed.flow_mol.fix(1)
    feed.temperature.fix(340)
    feed.pressure.fix(101325)
    feed.mole_frac_comp[0, "benzene"].fix(0.5)
    feed.mole_frac_comp[0, "toluene"].fix(0.5)
    fs.mixer.outlet.pressure.fix(130000)
    fs.flash.heat_duty.fix(0)
    fs.flash.deltaP.fix(-28675)
    fs.heater.heat_duty[0].bounds = (0, 5e4)
    fs.heater.heat_duty[0].value = 2e4
    share = fs.splitter.split_fraction[0, "recycle"]
    share.bounds = (0.1, 0.8)

    vapour = fs.flash.vap_outlet
    fs.purity = pyo.Constraint(expr=vapour.mole_frac_comp[0, "benzene"] >= 0.6)
    m.objective = pyo.Objective(
        expr=100 * vapour.flow_mol[0] * vapour.mole_frac_comp[0, "benzene"]
        - 1e-3 * fs.heater.heat_duty[0],
        sense=pyo.maximize,
    )
    return m
