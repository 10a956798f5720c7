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
    from pyomo_dmpc.lyapunov.function import Lyapunov

__all__ = [
    "Controller",
    "ExtendedKalmanFilter",
    "Lyapunov",
    "MovingHorizonEstimator",
    "compare",
    "hold_input",
    "quadrature",
    "simulate",
]

_DEFERRED = {
    "Controller": "control.controller",
    "ExtendedKalmanFilter": "control.estimators",
    "Lyapunov": "lyapunov.function",
    "MovingHorizonEstimator": "control.estimators",
    "compare": "control.simulation",
    "simulate": "control.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _DEFERRED:
        raise AttributeError(f"module 'pyomo_dmpc' has no attribute '{name}'")
    return getattr(import_module(f"pyomo_dmpc.{_DEFERRED[name]}"), name)


def __dir__() -> list[str]:
    return __all__
