"""Distributed optimisation and model predictive control of Pyomo flowsheets.

Importing the package registers ``dmpc.decompose`` and the ``dmpc.*`` solvers with Pyomo's
factories. The numerics load at first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import pyomo.environ  # noqa: F401  (loads the dae and network transformations)

import pyomo_dmpc.lyapunov.plugins
import pyomo_dmpc.plugins.solvers
import pyomo_dmpc.transform.plugin  # noqa: F401
from pyomo_dmpc.modeling.collocation import hold_input, quadrature

if TYPE_CHECKING:
    from pyomo_dmpc.control.controller import Controller
    from pyomo_dmpc.control.estimators import ExtendedKalmanFilter, MovingHorizonEstimator
    from pyomo_dmpc.control.simulation import compare, simulate
    from pyomo_dmpc.dynamics.terminal import add_terminal_cost
    from pyomo_dmpc.feedback.gains import sparse_gain, structured_gain
    from pyomo_dmpc.feedback.generator import modular_graph
    from pyomo_dmpc.feedback.topology import design_network
    from pyomo_dmpc.lyapunov.function import Lyapunov
    from pyomo_dmpc.modeling.linear_plant import linear_plant
    from pyomo_dmpc.partition.linear import Linearization
    from pyomo_dmpc.partition.linearize import linearize
    from pyomo_dmpc.plugins.splits import compare_splits

__all__ = [
    "Controller",
    "ExtendedKalmanFilter",
    "Linearization",
    "Lyapunov",
    "MovingHorizonEstimator",
    "add_terminal_cost",
    "compare",
    "compare_splits",
    "design_network",
    "hold_input",
    "linear_plant",
    "linearize",
    "modular_graph",
    "quadrature",
    "simulate",
    "sparse_gain",
    "structured_gain",
]

_DEFERRED = {
    "Controller": "control.controller",
    "ExtendedKalmanFilter": "control.estimators",
    "Linearization": "partition.linear",
    "Lyapunov": "lyapunov.function",
    "MovingHorizonEstimator": "control.estimators",
    "add_terminal_cost": "dynamics.terminal",
    "compare": "control.simulation",
    "compare_splits": "plugins.splits",
    "design_network": "feedback.topology",
    "linear_plant": "modeling.linear_plant",
    "linearize": "partition.linearize",
    "modular_graph": "feedback.generator",
    "simulate": "control.simulation",
    "sparse_gain": "feedback.gains",
    "structured_gain": "feedback.gains",
}


def __getattr__(name: str) -> Any:
    if name not in _DEFERRED:
        raise AttributeError(f"module 'pyomo_dmpc' has no attribute '{name}'")
    return getattr(import_module(f"pyomo_dmpc.{_DEFERRED[name]}"), name)


def __dir__() -> list[str]:
    return __all__
