"""Case studies for pyomo-dmpc, and the unit blocks that they are built from."""

from dmpc_flowsheets.idaes_plants import cstr_train, flash_recycle
from dmpc_flowsheets.lyapunov_plants import (
    three_state_system,
    two_reactor_stand_in,
    unstable_reactor,
)
from dmpc_flowsheets.reactors import reactor_separator
from dmpc_flowsheets.tanks import quadruple_tank, tank_ring

__all__ = [
    "cstr_train",
    "flash_recycle",
    "quadruple_tank",
    "reactor_separator",
    "tank_ring",
    "three_state_system",
    "two_reactor_stand_in",
    "unstable_reactor",
]
