"""A steady state as a Lyapunov function's centre, and the LQR cost as its first matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, solve_continuous_are, solve_continuous_lyapunov

from pyomo_dmpc.core.arrays import Array
from pyomo_dmpc.dynamics.continuous.plant import SymbolicPlant
from pyomo_dmpc.dynamics.continuous.steady import Specifications, first_guess, steady_point
from pyomo_dmpc.lyapunov.declaration import Declaration
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.modeling.data.matrices import definite
from pyomo_dmpc.modeling.options import positive
from pyomo_dmpc.modeling.time.named_values import ValuesByName


def steady_state(
    declared: Declaration, build_plant: Callable[[Any], SymbolicPlant], given: Any, guess: Any
) -> ValuesByName:
    specifications = Specifications(declared.catalogue, given, "given")
    plant = build_plant(specifications.extras)
    start = first_guess(plant)
    better = declared.numbers(guess, "guess", declared.states + declared.inputs)
    start[: len(better)] = np.where(np.isnan(better), start[: len(better)], better)
    point = steady_point(plant, specifications, start, hold_inputs=given is None)
    if point is None:
        wanted = "the present inputs" if given is None else "the given values"
        raise ValueError(
            f"No steady state of model '{declared.catalogue.model.name}' was found for {wanted}, "
            "within its limits. Give at most as many values as there are inputs, or a guess=."
        )
    names = plant.x.names + plant.u.names
    return ValuesByName(declared.catalogue, zip(names, point.tolist(), strict=False))


def riccati(system: System, Q: Any, R: Any, rate: float) -> Array:
    """``P`` as ``Lyapunov.lqr`` defines it. Without inputs, it solves a Lyapunov equation."""
    system.require_steady()
    A, B = system.linearisation()
    scale = system.input_scale
    shifted = A + positive(rate, "rate", or_zero=True) / 2 * np.eye(system.n)
    state_weight = definite(1 if Q is None else Q, system.n, "Q", or_singular=True)
    input_weight = np.eye(len(scale))
    if R is not None:
        input_weight = definite(R, len(scale), "R") * np.outer(scale, scale)
    try:
        if len(scale):
            solution = solve_continuous_are(shifted, B, state_weight, input_weight)
        else:
            solution = solve_continuous_lyapunov(shifted.T, -state_weight)
        return definite((solution + solution.T) / 2, system.n, "P")
    except (LinAlgError, ValueError):
        raise ValueError(
            f"No quadratic function decays at the rate {rate:g} near the centre: the inputs cannot "
            "reach a slower mode, or Q does not see one. Lower rate=, add inputs, or raise Q."
        ) from None
