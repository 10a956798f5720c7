"""Flowsheets assembled from the IDAES libraries, all starting from IDAES's own guesses."""

from itertools import pairwise

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models import unit_models as units
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.properties.examples.saponification_reactions import (
    SaponificationReactionParameterBlock,
)
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.properties.modular_properties.examples import BT_ideal
from idaes.models.unit_models.heat_exchanger import delta_temperature_amtd_callback
from idaes.models.unit_models.pressure_changer import ThermodynamicAssumption
from pyomo.network import Arc

import pyomo_dmpc as dmpc
from dmpc_flowsheets.idaes_plants import FEED

NO_MOMENTUM = {"momentum_mixing_type": units.MomentumMixingType.none}


def flowsheet(package, horizon=None):
    m = pyo.ConcreteModel()
    dynamic = {"dynamic": True, "time_set": [0, horizon], "time_units": pyo.units.s}
    m.fs = FlowsheetBlock(**(dynamic if horizon else {"dynamic": False}))
    m.fs.properties = package
    return m, m.fs, {"property_package": package}


def saponification(horizon=None):
    m, fs, fluid = flowsheet(SaponificationParameterBlock(), horizon)
    fs.reactions = SaponificationReactionParameterBlock(property_package=fs.properties)
    reacting = {"reaction_package": fs.reactions, "has_heat_of_reaction": True, **fluid}
    return m, fs, fluid, reacting


def connect(fs, *ports):
    for i in range(0, len(ports), 2):
        fs.add_component(f"s{i // 2}", Arc(source=ports[i], destination=ports[i + 1]))


def finish(m, elements=None):
    if elements:
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=elements, wrt=m.fs.time)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)


def feed_liquor(port, flow=1e-3, temperature=303.15):
    port.flow_vol.fix(flow)
    port.temperature.fix(temperature)
    port.pressure.fix(101325)
    for species, concentration in FEED.items():
        port.conc_mol_comp[:, species].fix(concentration)


def feed_aromatics(port, flow, temperature, benzene, pressure=101325):
    port.flow_mol.fix(flow)
    port.temperature.fix(temperature)
    port.pressure.fix(pressure)
    port.mole_frac_comp[:, "benzene"].fix(benzene)
    port.mole_frac_comp[:, "toluene"].fix(1 - benzene)


def reactor_recycle():
    """Steady: a mixer, a heater, a CSTR and a splitter in a loop."""
    m, fs, fluid, reacting = saponification()
    fs.mixer = units.Mixer(inlet_list=["feed", "back"], **NO_MOMENTUM, **fluid)
    fs.heater = units.Heater(**fluid)
    fs.cstr = units.CSTR(**reacting)
    fs.split = units.Separator(outlet_list=["back", "product"], **fluid)
    connect(
        fs,
        *(fs.mixer.outlet, fs.heater.inlet, fs.heater.outlet, fs.cstr.inlet),
        *(fs.cstr.outlet, fs.split.inlet, fs.split.back, fs.mixer.back),
    )
    finish(m)
    feed_liquor(fs.mixer.feed)
    fs.mixer.outlet.pressure.fix(101325)
    fs.split.split_fraction[0, "back"].bounds = (0.2, 0.8)
    fs.cstr.volume[0].bounds = (1e-4, 1e-2)
    fs.cstr.volume[0].value = 1e-3
    fs.heater.heat_duty[0].bounds = (0, 1e5)
    m.objective = pyo.Objective(
        expr=fs.split.product.conc_mol_comp[0, "EthylAcetate"]
        + 1e-4 * fs.heater.heat_duty[0]
        + 2e3 * fs.cstr.volume[0]
    )
    return m


def tubular_reactor():
    """Steady, with a 1D unit: a heater, a PFR and a CSTR."""
    m, fs, fluid, reacting = saponification()
    fs.heater = units.Heater(**fluid)
    fs.pfr = units.PFR(finite_elements=10, **reacting)
    fs.cstr = units.CSTR(**reacting)
    connect(fs, fs.heater.outlet, fs.pfr.inlet, fs.pfr.outlet, fs.cstr.inlet)
    finish(m)
    feed_liquor(fs.heater.inlet, temperature=300)
    fs.pfr.area.fix(1e-3)
    fs.pfr.length.bounds = (0.1, 5)
    fs.cstr.volume.fix(1e-3)
    fs.heater.heat_duty[0].bounds = (0, 1e5)
    fs.conversion = pyo.Constraint(expr=fs.cstr.outlet.conc_mol_comp[0, "EthylAcetate"] <= 8)
    m.objective = pyo.Objective(expr=1e-4 * fs.heater.heat_duty[0] + 5 * fs.pfr.length)
    return m


def heat_recovery():
    """Steady: a reactor's effluent preheats its feed, so heat is recycled."""
    m, fs, fluid, reacting = saponification()
    fs.exchanger = units.HeatExchanger(
        hot_side=fluid, cold_side=fluid, delta_temperature_callback=delta_temperature_amtd_callback
    )
    fs.heater = units.Heater(**fluid)
    fs.cstr = units.CSTR(**reacting)
    connect(
        fs,
        *(fs.exchanger.cold_side_outlet, fs.heater.inlet, fs.heater.outlet, fs.cstr.inlet),
        *(fs.cstr.outlet, fs.exchanger.hot_side_inlet),
    )
    finish(m)
    feed_liquor(fs.exchanger.cold_side_inlet, temperature=300)
    fs.exchanger.overall_heat_transfer_coefficient.fix(1000)
    fs.exchanger.area.bounds = (0.1, 50)
    fs.cstr.volume.fix(1e-3)
    fs.heater.heat_duty[0].bounds = (0, 2e5)
    m.objective = pyo.Objective(
        expr=fs.cstr.outlet.conc_mol_comp[0, "EthylAcetate"]
        + 2e-4 * fs.heater.heat_duty[0]
        + 0.5 * fs.exchanger.area
    )
    return m


def exchanger_1d():
    """Steady, with a 1D unit: a counter-current exchanger between two heaters."""
    m, fs, fluid = flowsheet(BTXParameterBlock(valid_phase="Liq"))
    fs.boiler = units.Heater(**fluid)
    fs.exchanger = units.HeatExchanger1D(
        hot_side=fluid,
        cold_side=fluid,
        finite_elements=6,
        flow_type=units.HeatExchangerFlowPattern.countercurrent,
    )
    fs.trim = units.Heater(**fluid)
    exchanger = fs.exchanger
    connect(
        fs, fs.boiler.outlet, exchanger.hot_side_inlet, exchanger.cold_side_outlet, fs.trim.inlet
    )
    finish(m)
    feed_aromatics(fs.boiler.inlet, 5, 330, 0.5)
    feed_aromatics(exchanger.cold_side_inlet, 2, 300, 0.3)
    exchanger.length.fix(4)
    exchanger.heat_transfer_coefficient.fix(500)
    exchanger.area.bounds = (0.1, 20)
    fs.trim.outlet.temperature.fix(350)
    fs.boiler.heat_duty[0].setlb(0)
    m.objective = pyo.Objective(
        expr=1e-4 * fs.boiler.heat_duty[0] + (fs.trim.heat_duty[0] / 4e3) ** 2 + exchanger.area
    )
    return m


def two_flashes():
    """Steady, with modular properties: a second flash enriches the first one's vapour."""
    m, fs, fluid = flowsheet(GenericParameterBlock(**BT_ideal.configuration))
    fs.first = units.Flash(**fluid)
    fs.cooler = units.Heater(**fluid)
    fs.second = units.Flash(**fluid)
    connect(fs, fs.first.vap_outlet, fs.cooler.inlet, fs.cooler.outlet, fs.second.inlet)
    finish(m)
    feed_aromatics(fs.first.inlet, 100, 368, 0.5)
    fs.first.deltaP.fix(0)
    fs.second.deltaP.fix(0)
    fs.second.heat_duty.fix(0)
    fs.first.heat_duty[0].bounds = (0, 1.5e6)
    fs.cooler.heat_duty[0].bounds = (-1e6, -1e4)
    product = fs.second.vap_outlet
    fs.purity = pyo.Constraint(expr=product.mole_frac_comp[0, "benzene"] >= 0.68)
    m.objective = pyo.Objective(
        expr=product.flow_mol[0] - 2e-6 * fs.first.heat_duty[0], sense=pyo.maximize
    )
    return m


def compression():
    """Steady: two isentropic compressors with a cooler between them."""
    m, fs, fluid = flowsheet(GenericParameterBlock(**vapour_only()))
    stage = {"thermodynamic_assumption": ThermodynamicAssumption.isentropic, "compressor": True}
    fs.low = units.PressureChanger(**stage, **fluid)
    fs.cooler = units.Heater(**fluid)
    fs.high = units.PressureChanger(**stage, **fluid)
    connect(fs, fs.low.outlet, fs.cooler.inlet, fs.cooler.outlet, fs.high.inlet)
    finish(m)
    feed_aromatics(fs.low.inlet, 10, 380, 0.5, pressure=6e4)
    for compressor in (fs.low, fs.high):
        compressor.efficiency_isentropic.fix(0.8)
        compressor.ratioP[0].bounds = (1.05, 10)
    fs.high.outlet.pressure.fix(4e5)
    fs.cooler.outlet.temperature[0].setlb(370)
    m.objective = pyo.Objective(
        expr=fs.low.work_mechanical[0]
        + fs.high.work_mechanical[0]
        + 1e-6 * fs.cooler.heat_duty[0] ** 2
    )
    return m


def vapour_only():
    settings = dict(BT_ideal.configuration)
    settings["phases"] = {"Vap": settings["phases"]["Vap"]}
    for key in ("phases_in_equilibrium", "phase_equilibrium_state", "bubble_dew_method"):
        del settings[key]
    settings["components"] = {
        name: {key: entry for key, entry in component.items() if key != "phase_equilibrium_form"}
        for name, component in settings["components"].items()
    }
    for component in settings["components"].values():
        component["entr_mol_ig_comp"] = component["enth_mol_ig_comp"]
        reference = {"entr_mol_form_vap_comp_ref": (0, pyo.units.J / pyo.units.mol / pyo.units.K)}
        component["parameter_data"] = component["parameter_data"] | reference
    return settings


def dynamic_recycle():
    """Dynamic: two heated CSTRs in a loop track a temperature and a composition."""
    m, fs, fluid, reacting = saponification(horizon=20)
    fs.mixer = units.Mixer(inlet_list=["feed", "back"], dynamic=False, **NO_MOMENTUM, **fluid)
    fs.first = units.CSTR(has_holdup=True, has_heat_transfer=True, **reacting)
    fs.second = units.CSTR(has_holdup=True, has_heat_transfer=True, **reacting)
    fs.split = units.Separator(outlet_list=["back", "product"], dynamic=False, **fluid)
    connect(
        fs,
        *(fs.mixer.outlet, fs.first.inlet, fs.first.outlet, fs.second.inlet),
        *(fs.second.outlet, fs.split.inlet, fs.split.back, fs.mixer.back),
    )
    finish(m, elements=8)
    feed_liquor(fs.mixer.feed)
    fs.mixer.outlet.pressure.fix(101325)
    fs.split.split_fraction[:, "back"].fix(0.5)
    fs.fix_initial_conditions("steady-state")
    for reactor in (fs.first, fs.second):
        reactor.volume.fix(3e-3)
        reactor.heat_duty.setlb(-3e4)
        reactor.heat_duty.setub(3e4)
        reactor.heat_duty[0].fix(0)
    product = fs.split.product

    def stage_cost(t):
        tracking = (product.temperature[t] - 312) ** 2
        tracking += (product.conc_mol_comp[t, "EthylAcetate"] - 5) ** 2
        return tracking + 1e-9 * (fs.first.heat_duty[t] ** 2 + fs.second.heat_duty[t] ** 2)

    m.objective = pyo.Objective(expr=dmpc.quadrature(fs.time, stage_cost))
    return m


def parallel_reactors():
    """Steady: a feed is shared between two CSTRs, whose products meet again."""
    m, fs, fluid, reacting = saponification()
    fs.feed = units.Feed(**fluid)
    fs.split = units.Separator(outlet_list=["small", "large"], **fluid)
    fs.small = units.CSTR(has_heat_transfer=True, **reacting)
    fs.large = units.CSTR(**reacting)
    fs.mixer = units.Mixer(inlet_list=["small", "large"], **fluid)
    fs.product = units.Product(**fluid)
    connect(
        fs,
        *(fs.feed.outlet, fs.split.inlet, fs.split.small, fs.small.inlet),
        *(fs.split.large, fs.large.inlet, fs.small.outlet, fs.mixer.small),
        *(fs.large.outlet, fs.mixer.large, fs.mixer.outlet, fs.product.inlet),
    )
    finish(m)
    feed_liquor(fs.feed.outlet)
    fs.split.split_fraction[0, "small"].bounds = (0.05, 0.95)
    fs.small.volume.fix(1e-3)
    fs.large.volume.fix(2e-3)
    fs.small.heat_duty[0].bounds = (0, 5e4)
    m.objective = pyo.Objective(
        expr=fs.product.inlet.conc_mol_comp[0, "EthylAcetate"] + 1e-4 * fs.small.heat_duty[0]
    )
    return m


def flash_cascade():
    """Steady: three flashes at falling pressure, each fed by the liquid of the one before."""
    m, fs, fluid = flowsheet(BTXParameterBlock(valid_phase=("Liq", "Vap")))
    fs.flash = units.Flash(range(3), **fluid)
    connect(fs, *(p for a, b in pairwise(fs.flash.values()) for p in (a.liq_outlet, b.inlet)))
    finish(m)
    feed_aromatics(fs.flash[0].inlet, 1, 375, 0.5, pressure=1.6e5)
    for flash in fs.flash.values():
        flash.deltaP.fix(-2e4)
        flash.heat_duty[0].bounds = (1e3, 1.2e4)
        flash.heat_duty[0].value = 5e3
    fs.stripped = pyo.Constraint(expr=fs.flash[2].liq_outlet.mole_frac_comp[0, "benzene"] <= 0.35)
    m.objective = pyo.Objective(expr=sum((f.heat_duty[0] / 1e3) ** 2 for f in fs.flash.values()))
    return m


ALL = [
    reactor_recycle,
    tubular_reactor,
    heat_recovery,
    exchanger_1d,
    two_flashes,
    compression,
    dynamic_recycle,
    parallel_reactors,
    flash_cascade,
]
