"""Distributed optimisation and model predictive control of Pyomo flowsheets.

Importing the package registers ``dmpc.decompose`` and the ``dmpc.*`` solvers with Pyomo's
factories. The numerics load at first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import pyomo.environ  # noqa: F401  (loads the dae and network transformations)

import pyomo_dmpc.lyapunov.plugins
import pyomo_dmpc.partition.decompose.plugin
import pyomo_dmpc.plugins.solvers  # noqa: F401
from pyomo_dmpc.modeling.collocation import hold_input, quadrature

if TYPE_CHECKING:
    from pyomo_dmpc.control.controller import Controller
    from pyomo_dmpc.control.decentralized import DecentralizedLyapunovMPC
    from pyomo_dmpc.control.feedback import FeedbackController
    from pyomo_dmpc.control.laws import PID, LinearizingLaw
    from pyomo_dmpc.control.simulation.closed_loop import compare, simulate
    from pyomo_dmpc.dynamics.discretized.terminal import add_terminal_cost
    from pyomo_dmpc.dynamics.linear.plant import linear_plant
    from pyomo_dmpc.estimation.estimators import (
        ExtendedKalmanFilter,
        GradientObserver,
        LuenbergerObserver,
        MovingHorizonEstimator,
    )
    from pyomo_dmpc.feedback.gains import sparse_gain, structured_gain
    from pyomo_dmpc.feedback.generator import modular_graph
    from pyomo_dmpc.feedback.topology import design_network
    from pyomo_dmpc.learning.adp.design import learn_policy
    from pyomo_dmpc.learning.derivatives import differentiate, relative_degrees
    from pyomo_dmpc.learning.dissipativity.design import learn_pid
    from pyomo_dmpc.learning.experiments import excite
    from pyomo_dmpc.learning.lstm.training import train_lstm
    from pyomo_dmpc.learning.lstm.unit import LearnedUnit
    from pyomo_dmpc.learning.records import estimate
    from pyomo_dmpc.learning.regression import sobolev_regression
    from pyomo_dmpc.lyapunov.function import Lyapunov
    from pyomo_dmpc.modeling.data.read_table import read_table
    from pyomo_dmpc.modeling.time.delay import delay
    from pyomo_dmpc.partition.linear import Linearization
    from pyomo_dmpc.partition.linearize import linearize
    from pyomo_dmpc.plugins.compare_splits import compare_splits
    from pyomo_dmpc.plugins.ipopt_alias.registration import use_as_ipopt

__all__ = [
    "PID",
    "Controller",
    "DecentralizedLyapunovMPC",
    "ExtendedKalmanFilter",
    "FeedbackController",
    "GradientObserver",
    "LearnedUnit",
    "Linearization",
    "LinearizingLaw",
    "LuenbergerObserver",
    "Lyapunov",
    "MovingHorizonEstimator",
    "add_terminal_cost",
    "compare",
    "compare_splits",
    "delay",
    "design_network",
    "differentiate",
    "estimate",
    "excite",
    "hold_input",
    "learn_pid",
    "learn_policy",
    "linear_plant",
    "linearize",
    "modular_graph",
    "quadrature",
    "read_table",
    "relative_degrees",
    "simulate",
    "sobolev_regression",
    "sparse_gain",
    "structured_gain",
    "train_lstm",
    "use_as_ipopt",
]

_DEFERRED = {
    "Controller": "control.controller",
    "DecentralizedLyapunovMPC": "control.decentralized",
    "ExtendedKalmanFilter": "estimation.estimators",
    "FeedbackController": "control.feedback",
    "GradientObserver": "estimation.estimators",
    "LearnedUnit": "learning.lstm.unit",
    "Linearization": "partition.linear",
    "LinearizingLaw": "control.laws",
    "LuenbergerObserver": "estimation.estimators",
    "Lyapunov": "lyapunov.function",
    "MovingHorizonEstimator": "estimation.estimators",
    "PID": "control.laws",
    "add_terminal_cost": "dynamics.discretized.terminal",
    "compare": "control.simulation.closed_loop",
    "compare_splits": "plugins.compare_splits",
    "delay": "modeling.time.delay",
    "design_network": "feedback.topology",
    "differentiate": "learning.derivatives",
    "estimate": "learning.records",
    "excite": "learning.experiments",
    "learn_pid": "learning.dissipativity.design",
    "learn_policy": "learning.adp.design",
    "linear_plant": "dynamics.linear.plant",
    "linearize": "partition.linearize",
    "modular_graph": "feedback.generator",
    "read_table": "modeling.data.read_table",
    "relative_degrees": "learning.derivatives",
    "simulate": "control.simulation.closed_loop",
    "sobolev_regression": "learning.regression",
    "sparse_gain": "feedback.gains",
    "structured_gain": "feedback.gains",
    "train_lstm": "learning.lstm.training",
    "use_as_ipopt": "plugins.ipopt_alias.registration",
}


def __getattr__(name: str) -> Any:
    if name not in _DEFERRED:
        raise AttributeError(f"module 'pyomo_dmpc' has no attribute '{name}'")
    return getattr(import_module(f"pyomo_dmpc.{_DEFERRED[name]}"), name)


def __dir__() -> list[str]:
    return __all__
