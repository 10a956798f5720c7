"""Case studies for pyomo-dmpc, and the unit blocks that they are built from."""

from dmpc_flowsheets.cooperative_plants import (
    evaporator,
    stewart_reactors,
    stewart_unstable,
    wood_berry,
)
from dmpc_flowsheets.cstr_pair import two_cstr
from dmpc_flowsheets.disturbed_reactors import (
    oscillatory_reactor,
    polymerization_reactor,
    two_phase_reactor,
)
from dmpc_flowsheets.ether_plant import etherification
from dmpc_flowsheets.idaes_plants import cstr_train, flash_recycle
from dmpc_flowsheets.lyapunov_plants import (
    three_state_system,
    two_reactor_stand_in,
    unstable_reactor,
)
from dmpc_flowsheets.networks import four_tank_network, van_der_pol
from dmpc_flowsheets.oil_field import gas_lift
from dmpc_flowsheets.reactors import reactor_separator
from dmpc_flowsheets.tanks import quadruple_tank, tank_ring

__all__ = [
    "cstr_train",
    "etherification",
    "evaporator",
    "flash_recycle",
    "four_tank_network",
    "gas_lift",
    "oscillatory_reactor",
    "polymerization_reactor",
    "quadruple_tank",
    "reactor_separator",
    "stewart_reactors",
    "stewart_unstable",
    "tank_ring",
    "three_state_system",
    "two_cstr",
    "two_phase_reactor",
    "two_reactor_stand_in",
    "unstable_reactor",
    "van_der_pol",
    "wood_berry",
]
