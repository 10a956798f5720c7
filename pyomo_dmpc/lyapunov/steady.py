"""Helpers that give a Lyapunov function its centre and its first matrix."""

from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from scipy.linalg import LinAlgError, solve_continuous_are, solve_continuous_lyapunov

from pyomo_dmpc.exchange.messages import Array
from pyomo_dmpc.lyapunov.declaration import Declaration, definite, finite
from pyomo_dmpc.lyapunov.system import System
from pyomo_dmpc.modeling.named import Named
from pyomo_dmpc.modeling.options import pairs, positive
from pyomo_dmpc.symbolic.graph import column, numeric
from pyomo_dmpc.symbolic.plant import Plant
from pyomo_dmpc.symbolic.program import Program

if TYPE_CHECKING:
    from pyomo_dmpc.lyapunov.function import Lyapunov

_RESTARTS = 8


class Specifications:
    """Values, or ranges ``(lower, upper)``, of variables at a steady state."""

    def __init__(self, declared: Declaration, given: Any, option: str) -> None:
        #: The expressions that the plant must translate.
        self.extras: dict[str, Any] = {}
        self._ranges: dict[str, list[float]] = {}
        for key, wanted in pairs(given, option):
            ends = wanted if isinstance(wanted, tuple) and len(wanted) == 2 else (wanted, wanted)
            for series in declared.catalogue.all(key):
                label = f"'{series.name}' in {option}"
                self.extras[label] = series.member
                self._ranges[label] = [
                    missing if end is None and ends is wanted else finite(end, label)
                    for end, missing in zip(ends, (-np.inf, np.inf), strict=True)
                ]

    def place(self, program: Program, plant: Plant, at: list[Any], guess: Array) -> None:
        """Hold the plant at rest and within its limits. ``at`` is (x, u, w, d, z)."""
        equations = [plant.rates, plant.residuals, *(row.expression for row in plant.equalities)]
        limits = [row.expression for row in plant.inequalities]
        for label, (lower, upper) in self._ranges.items():
            term = plant.extras[label]
            if lower == upper:
                equations.append(term - lower)
            else:
                limits += [
                    row
                    for row, end in ((lower - term, lower), (term - upper, upper))
                    if np.isfinite(end)
                ]
        for rows, add in ((equations, program.zero), (limits, program.at_most_zero)):
            placed = plant.at(column(rows), *at)
            variables = column(program.symbols)
            slopes = numeric(ca.jacobian(placed, variables).T, variables)(guess)
            sizes = np.nan_to_num(np.abs(slopes), posinf=0).reshape(-1, len(guess)).max(axis=1)
            add(placed / ca.DM(np.where(sizes > 0, sizes, 1.0)) if len(sizes) else placed)


def steady_state(function: "Lyapunov", given: Any, guess: Any) -> Named:
    declared = function._declaration()
    specifications = Specifications(declared, given, "given")
    plant = function._plant(specifications.extras)
    n, known = len(plant.x), declared.states + declared.inputs
    start = np.concatenate([plant.x.guess, plant.u.guess, plant.z.guess])
    better = declared.numbers(guess, "guess", known)
    start[: len(known)] = np.where(np.isnan(better), start[: len(known)], better)
    sizes = np.where(start == 0, 1.0, np.abs(start))
    lower, upper = np.full((2, len(start)), [[-np.inf], [np.inf]])
    held = np.clip(start[n : len(known)], plant.u.lower, plant.u.upper)
    lower[n : len(known)], upper[n : len(known)] = (
        (held, held) if given is None else (plant.u.lower, plant.u.upper)
    )
    program = Program()
    scaled = program.variables(lower / sizes, upper / sizes)
    x, u, z = ca.vertsplit(scaled * ca.DM(sizes), [0, n, len(known), len(start)])
    specifications.place(program, plant, [x, u, plant.w.guess, [], z], start / sizes)
    solver = program.compile(ca.sumsqr(scaled - start / sizes), tol=1e-12, bound_relax_factor=1e-12)
    random = np.random.default_rng(0)
    for attempt in range(_RESTARTS):
        solution = solver(start / sizes * (1 + 0.05 * attempt * random.uniform(-1, 1, len(start))))
        if solution.solved:
            values = (solution.x * sizes).tolist()
            return Named(
                declared.catalogue, zip(plant.x.names + plant.u.names, values, strict=False)
            )
    wanted = "the present inputs" if given is None else "the given values"
    raise ValueError(
        f"No steady state of model '{declared.catalogue.model.name}' was found for {wanted}, "
        "within its limits. Give at most as many values as there are inputs, or a better guess=."
    )


def riccati(system: System, Q: Any, R: Any, rate: float) -> Array:
    system.require_steady()
    slopes, gains = system.linearisation()
    scale = system.input_scale
    shifted = slopes + positive(rate, "rate", or_zero=True) / 2 * np.eye(system.n)
    state_weight = definite(1 if Q is None else Q, system.n, "Q", or_singular=True)
    input_weight = np.eye(len(scale))
    if R is not None:
        input_weight = definite(R, len(scale), "R") * np.outer(scale, scale)
    try:
        if len(scale):
            solution = solve_continuous_are(shifted, gains, state_weight, input_weight)
        else:
            solution = solve_continuous_lyapunov(shifted.T, -state_weight)
        return definite((solution + solution.T) / 2, system.n, "P")
    except (LinAlgError, ValueError):
        raise ValueError(
            f"No quadratic function decays at the rate {rate:g} near the centre: the inputs cannot "
            "reach a slower mode, or Q does not see one. Lower rate=, add inputs, or raise Q."
        ) from None
